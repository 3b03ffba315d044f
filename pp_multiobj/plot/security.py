"""Plots of security: loadings after contingencies, and voltage stability."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.ends import RATED
from pp_multiobj.plot.axes import new_axes
from pp_multiobj.results.staleness import require_result
from pp_multiobj.stability import margin as margin_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BUSES_SHOWN, _MOST_LABELS = 4, 40


def contingency_loading(net: pandapowerNet, most: int | None = 30, ax: "Axes | None" = None) -> "Axes":
    """Draw each branch's loading in the intact grid and after its worst contingency.

    Args:
        net: A net with the results of an OPF that had `contingencies`.
        most: How many branches to show, from the highest loading down. None shows all.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net, contingencies=[("line", 1), ("line", 7)])
        >>> mo.plot.contingency_loading(net).figure.savefig("loading.png")
    """
    require_result(net)
    parts = {table: net[f"res_{table}"] for table in RATED if "max_loading_percent" in net[f"res_{table}"]}
    if not parts:
        raise ValueError("The net has no loadings after contingencies. Run the OPF with contingencies='n-1' first.")
    rows = pd.concat(parts).dropna(subset="max_loading_percent")
    rows = rows.sort_values("max_loading_percent", ascending=False, kind="stable").iloc[:most]
    ax, places = new_axes(ax, figsize=(8, 4.5)), np.arange(len(rows))
    width = 0.8 if len(rows) <= _MOST_LABELS else 1.0
    ax.bar(places, rows["max_loading_percent"], width, color="C1", label="after the worst contingency")
    ax.bar(places, rows["loading_percent"], width * (0.5 if width < 1 else 1), color="C0", label="intact")
    ax.axhline(100, color="grey", linewidth=1)
    if len(rows) <= _MOST_LABELS:
        ax.set_xticks(places, [f"{table} {index}" for table, index in rows.index], rotation=90)
    ax.set(xlabel="branch, by worst loading", ylabel="loading (% of the normal rating)")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False)
    return ax


def nose_curve(
    net: pandapowerNet, buses: Iterable[int] | None = None, ax: "Axes | None" = None, **margin: Any
) -> "Axes":
    """Compute and draw PV curves, which show how the voltages fall as the load grows up to the loading margin.

    Args:
        net: The grid, as for `mo.nose_curve`.
        buses: The buses to show. Default: those whose voltage falls most.
        ax: The axes to draw on. Default: a new figure.
        margin: Keywords of `mo.nose_curve`, which takes those of `LoadingMargin`.

    Examples:
        >>> mo.plot.nose_curve(pn.case9(), buses=[4, 8]).figure.savefig("pv_curves.png")
    """
    curve, ax = margin_study.nose_curve(net, **margin), new_axes(ax)
    shown = (curve.max() - curve.min()).nlargest(_BUSES_SHOWN).index if buses is None else list(buses)
    for bus in shown:
        ax.plot(curve.index, curve[bus], label=f"bus {bus}")
    end = curve.attrs["margin"]
    ax.axvline(end, color="grey", linestyle="--", label=f"margin {end:.4g}")
    ax.set(xlabel="load growth λ (share of load)", ylabel="voltage (p.u.)")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left")
    return ax
