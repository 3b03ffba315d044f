"""Plots of trade-offs between terms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_multiobj.plot.axes import label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def front(front: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw a Pareto front and mark its knee.

    Two terms give a curve, three give numbered points in colour, and more give parallel coordinates.

    Args:
        front: What `pareto_front` has returned.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> front = mo.pareto_front(net, [mo.Cost(), mo.MaxLoading()], points=5, dc=True)
        >>> mo.plot.front(front).figure.savefig("front.png")
    """
    ax, table = new_axes(ax), front.table
    if table.shape[1] <= 3:
        x, y, *third = table.to_numpy().T
        if third:
            dots = ax.scatter(x, y, c=third[0], s=60, zorder=3)
            ax.figure.colorbar(dots, ax=ax, label=label(table.columns[2])).formatter.set_useOffset(False)
            for row, place in enumerate(zip(x, y, strict=True)):
                ax.annotate(str(row), place, xytext=(5, 4), textcoords="offset points", fontsize=8)
        else:
            ax.plot(x, y, "o-", markersize=4, label="front")
        ax.plot(x[[front.knee]], y[[front.knee]], "*", color="C3", markersize=20 if third else 14, label="knee")
        ax.set(xlabel=label(table.columns[0]), ylabel=label(table.columns[1]))
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=6)
        ax.grid(alpha=0.3)
        ax.legend()
        return ax
    more_is_better = table.columns.isin(front.maximised)
    best = np.where(more_is_better, table.max(), table.min())
    worst = np.where(more_is_better, table.min(), table.max())
    shares = (table.to_numpy() - best) / np.where(worst == best, 1, worst - best)
    positions = np.arange(table.shape[1])
    ax.plot(positions, shares.T, color="C0", alpha=0.45, linewidth=1)
    ax.plot(positions, shares[front.knee], color="C3", linewidth=2.5, label="knee")
    for position in positions:
        ax.plot([position, position], [0, 1], color="black", linewidth=0.8)
        ax.text(position, -0.02, f"{best[position]:.6g}", ha="center", va="top")
        ax.text(position, 1.02, f"{worst[position]:.6g}", ha="center", va="bottom")
    ax.set_xticks(positions, map(label, table.columns))
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.set(xlim=(-0.3, positions[-1] + 0.3), ylim=(-0.1, 1.22))
    ax.legend(loc="upper center", frameon=False)
    return ax


def flexibility_area(area: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the active and reactive power that a grid can exchange, with the points that were found on the border.

    Args:
        area: What `mo.flexibility_area` has returned.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pp.create_empty_network()
        >>> bus = pp.create_bus(net, 20.0)
        >>> _ = pp.create_ext_grid(net, bus)
        >>> _ = pp.create_sgen(net, bus, 0, controllable=True, min_p_mw=1, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
        >>> area = mo.flexibility_area(net, points=8)
        >>> mo.plot.flexibility_area(area).figure.savefig("flexibility.png")
    """
    ax, (p, q) = new_axes(ax), area.table.to_numpy().T
    ax.fill(p, q, alpha=0.2)
    ax.plot(np.append(p, p[0]), np.append(q, q[0]), "o-", markersize=4)
    ax.set(xlabel="active power into the grid (MW)", ylabel="reactive power into the grid (Mvar)")
    ax.grid(alpha=0.3)
    return ax


def settings_map(table: pd.DataFrame, term: str, ax: "Axes | None" = None) -> "Axes":
    """Draw a term over the settings of one device as a curve, or of two in colour. Infeasible settings stay blank.

    Args:
        table: What `map_settings` has returned.
        term: The name of the term to draw, which is a column of `table`.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> line = mo.create_line_tcsc(net, 1, min_percent=-40, max_percent=10)
        >>> table = mo.map_settings(net, {("line", line): [-40, -20, 0]}, mo.Losses())
        >>> mo.plot.settings_map(table, "losses").figure.savefig("settings.png")
    """
    if table.index.nlevels > 2:
        raise ValueError("Only one or two devices can be drawn. Pick a slice of the table with .xs() first.")
    ax, names = new_axes(ax), [str(name).replace("_", " ") for name in table.index.names]
    if len(names) == 1:
        ax.plot(table.index.get_level_values(0), table[term], "o-")
        ax.set(xlabel=names[0], ylabel=label(term))
        return ax
    values = table[term].unstack(0)
    mesh = ax.pcolormesh(values.columns, values.index, values.to_numpy(), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=label(term))
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax
