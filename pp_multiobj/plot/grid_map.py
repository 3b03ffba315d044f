"""The map of nodal prices."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.copies import in_plain_types
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.switch_decisions import in_chosen_topology, pending_moves
from pp_multiobj.grid.columns import INFEED_SIGNS, SWITCH_TARGETS, UNITS
from pp_multiobj.plot.axes import legend_above, new_axes
from pp_multiobj.plot.layout import bus_coordinates
from pp_multiobj.results.report import Report
from pp_multiobj.results.staleness import prices_are_money, require_report, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCALE_LABELS = {True: "price (per MWh)", False: "lam_p (objective per MW)", None: "lam_p (per MW)"}
_DC_STYLES = {"dcline": ("--", "DC line"), "line_dc": ("--", "DC line"), "vsc": (":", "converter")}
_MOVE_STYLES: dict[str, dict] = {
    "open": {"label": "opened", "color": "C6", "linestyle": "--", "marker": "X", "markersize": 10},
    "close": {"label": "closed", "color": "black", "marker": "o", "markersize": 15, "markerfacecolor": "none"},
}
"""A cross and a ring both show where an open point has moved by one short line."""
_REDISPATCH_STYLES = ((1, "^", "C1", "more"), (-1, "v", "white", "less"))
_LARGEST_TRIANGLE, _LEAST_SHARE, _LEAST_MW = 700, 1e-3, 1e-5


def price_map(net: pandapowerNet, report: Report | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the grid with its buses coloured by nodal price.

    Buses stand at their geodata, and those without any near their neighbours. DC buses are squares, DC lines are
    dashed, and converters dotted. Outliers do not stretch the scale. If the objective had no weight on money, the
    colours are `lam_p` in the objective's units, and the scale says so. What the OPF has opened or closed is marked.
    After `apply_setpoints`, only the report knows those moves. After a `Redispatch`, triangles show by their area how
    much more or less each bus feeds in.

    Args:
        net: A net with the results of an OPF.
        report: The report of that OPF. With it, the binding limits are marked.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> report = mo.runopp(net)
        >>> mo.plot.price_map(net, report).figure.savefig("prices.png")
    """
    require_result(net)
    if "lam_p" not in net.res_bus:
        raise ValueError("This result has no prices, as it is no optimum of the whole net. Call runopp or rundcopp.")
    if report is not None:
        require_report(net, report)
    moves = report.switching if report else pending_moves(net)
    net = in_plain_types(in_chosen_topology(net))
    ax, places = new_axes(ax, figsize=(7.5, 5.5)), {table: bus_coordinates(net, table) for table in ("bus", "bus_dc")}
    binding = report.binding if report else pd.DataFrame(columns=["table", "element", "limit"])
    binding = binding[~binding["limit"].str.contains("(", regex=False)] if len(binding) else binding
    _draw_branches(ax, net, places, binding)
    _draw_buses(ax, net, places)
    _draw_moves(ax, net, places["bus"], moves)
    _draw_redispatch(ax, net, places["bus"])
    for limit, marker, label in (("max_vm_pu", "^", "highest voltage"), ("min_vm_pu", "v", "lowest voltage")):
        at_limit = binding.loc[(binding["table"] == "bus") & (binding["limit"] == limit), "element"]
        if len(at_limit):
            style = {"markerfacecolor": "none", "markeredgecolor": "C1", "markersize": 15, "zorder": 4}
            ax.plot(*places["bus"].loc[at_limit].to_numpy().T, marker, label=f"bus at its {label}", **style)
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.set_axis_off()
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax, columns=3)
    return ax


def _draw_branches(ax: "Axes", net: pandapowerNet, places: dict[str, pd.DataFrame], binding: pd.DataFrame) -> None:
    from matplotlib.collections import LineCollection

    legend: dict[str, dict] = {}
    for table in (table for table in ENDS if table != "switch"):
        rows = net[table][net[table]["in_service"].astype(bool)]
        first, *others = (
            places["bus_dc" if end.endswith("_dc") else "bus"].loc[rows[end]].to_numpy() for end in ENDS[table]
        )
        congested = rows.index.isin(binding.loc[binding["table"] == table, "element"])
        dashes, name = _DC_STYLES.get(table, ("-", ""))
        usual = {"color": "C0" if name else "0.7", "linestyle": dashes}
        marked = {"color": "C3", "linewidth": 3.0}
        for chosen, style in ((~congested, usual), (congested, usual | marked)):
            for other in others if chosen.any() else ():
                ax.add_collection(LineCollection(list(np.stack([first, other], axis=1)[chosen]), zorder=1, **style))
        legend |= ({name: usual} if name and len(rows) else {}) | (
            {"branch at a limit": marked} if congested.any() else {}
        )
    for name, style in legend.items():
        ax.plot([], [], label=name, **style)


def _draw_moves(ax: "Axes", net: pandapowerNet, places: pd.DataFrame, moves: pd.DataFrame) -> None:
    """Each move also gets a marker above the buses, as a coupler or a transformer may have no length on the map."""
    for action, style in _MOVE_STYLES.items():
        own = moves[moves["action"] == action]
        if len(own):
            buses = [_ends_of(net, *move) for move in zip(own["table"], own["element"], strict=True)]
            first, second = (places.loc[list(end)].to_numpy() for end in zip(*buses, strict=True))
            path = np.stack([first, (first + second) / 2, second, np.full_like(first, np.nan)], axis=1).reshape(-1, 2)
            ax.plot(*path.T, linewidth=2, markevery=(1, 4), markeredgecolor="black", zorder=5, **style)


def _draw_redispatch(ax: "Axes", net: pandapowerNet, places: pd.DataFrame) -> None:
    infeed = pd.Series(0.0, net.bus.index)
    for table in UNITS:
        if "up_mw" in (results := net[f"res_{table}"]):
            moved = INFEED_SIGNS[table] * (results["up_mw"] - results["down_mw"])
            infeed = infeed.add(moved.groupby(net[table]["bus"]).sum(), fill_value=0.0)
    largest = infeed.abs().max()
    for sign, marker, color, word in _REDISPATCH_STYLES:
        own = sign * infeed[sign * infeed > max(_LEAST_SHARE * largest, _LEAST_MW)]
        if len(own):
            style: dict = {"marker": marker, "color": color, "alpha": 0.85, "zorder": 4}
            sizes = _LARGEST_TRIANGLE * own / largest
            ax.scatter(*places.loc[own.index].to_numpy().T, s=sizes, edgecolors="black", linewidths=1.0, **style)
            label = f"up to {own.max():.4g} MW {word}"
            ax.plot([], [], linestyle="", markersize=10, markeredgecolor="black", label=label, **style)


def _ends_of(net: pandapowerNet, table: str, element: int) -> tuple[int, int]:
    """Return the buses between which a move lies. That of a switch lies on its branch."""
    if table != "switch":
        return tuple(net[table].loc[element, list(ENDS[table])])
    bus, other, kind = net.switch.loc[element, ["bus", "element", "et"]]
    ends = [other] if kind == "b" else _ends_of(net, SWITCH_TARGETS[kind], other)
    return bus, next((end for end in ends if end != bus), bus)


def _draw_buses(ax: "Axes", net: pandapowerNet, places: dict[str, pd.DataFrame]) -> None:
    prices = {table: net[f"res_{table}"]["lam_p"].dropna() for table in places if len(net[table])}
    every = np.concatenate(list(prices.values()))
    (low, high), size = _colour_range(every), np.clip(5000 / len(every), 8, 170)
    dots = [
        ax.scatter(
            *places[table].loc[own.index].to_numpy().T, s=size, c=own, marker=marker, vmin=low, vmax=high, zorder=3
        )
        for (table, own), marker in zip(prices.items(), "os", strict=False)
    ]
    extend = ("neither", "min", "max", "both")[int(every.min() < low) + 2 * int(every.max() > high)]
    bar = ax.figure.colorbar(dots[0], ax=ax, label=_SCALE_LABELS[prices_are_money(net)], shrink=0.8, extend=extend)
    bar.formatter.set_useOffset(False)


def _colour_range(prices: Floats) -> tuple[float, float]:
    """Return the range of the prices, without the few that lie far beyond the others."""
    low, high = np.quantile(prices, 0.05, method="lower"), np.quantile(prices, 0.95, method="higher")
    if (spread := high - low) > 1e-4 * max(abs(low), abs(high)):
        prices = prices[(prices >= low - spread / 2) & (prices <= high + spread / 2)]
    return prices.min() - 1e-6, prices.max() + 1e-6
