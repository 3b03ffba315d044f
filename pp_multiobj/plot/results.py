"""Plots of one OPF's result."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.plot.axes import legend_above, new_axes
from pp_multiobj.plot.feeders import Feeders
from pp_multiobj.results.prices import PARTS
from pp_multiobj.results.staleness import require_prices, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BUS_LABELS, _MOST_BARS = 20, 60


def price_components(net: pandapowerNet, ax: "Axes | None" = None) -> "Axes":
    """Draw the components of each bus's nodal price around the energy price, in order of rising price.

    Args:
        net: A net with the results of an OPF whose objective is money, including `res_price`.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.runopp(net)
        >>> mo.plot.price_components(net).figure.savefig("components.png")
    """
    require_prices(net)
    if "res_price" not in net:
        raise ValueError("The parts of the prices are in net.res_price. Run the OPF without extra_results=False.")
    prices = net.res_price.dropna(subset="price").sort_values("price")
    ax, places = new_axes(ax), np.arange(len(prices))
    above = below = prices["energy"].to_numpy()
    for number, part in enumerate(PARTS[1:]):
        values = prices[part].to_numpy()
        if np.abs(values).max() > 1e-6 * prices["price"].abs().max():
            _draw_bars(ax, values, np.where(values > 0, above, below), color=f"C{number}", label=part)
            above, below = above + values.clip(0), below + values.clip(max=0)
    ax.step(places, prices["energy"], where="mid", color="grey", linewidth=1, label="energy")
    ax.plot(places, prices["price"], "k.", markersize=6 if len(places) <= _MOST_BARS else 2, label="price")
    ax.use_sticky_edges = False
    _label_buses(ax, prices.index)
    ax.set(xlabel="bus, by rising price", ylabel="price (per MWh)")
    legend_above(ax)
    return ax


def _draw_bars(ax: "Axes", heights: Floats, bottoms: Floats, **style: Any) -> None:
    """Many bars are drawn as one area: apart they would be slow, and their gaps would make stripes."""
    if len(heights) <= _MOST_BARS:
        ax.bar(np.arange(len(heights)), heights, 0.85, bottoms, **style)
    else:
        ax.stairs(bottoms + heights, np.arange(len(heights) + 1) - 0.5, baseline=bottoms, fill=True, **style)


def voltage_profile(net: pandapowerNet, ax: "Axes | None" = None, *, by_distance: bool | None = None) -> "Axes":
    """Draw each bus's voltage between its limits: along the feeders in a radial grid, and else bus by bus.

    If the OPF had a `LoadingMargin`, the voltages at its critical point are drawn too.

    Args:
        net: A net with the results of an OPF.
        ax: The axes to draw on. Default: a new figure.
        by_distance: Place each bus at the length of the lines from the nearest slack. Default: if the grid is radial.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.runopp(net)
        >>> mo.plot.voltage_profile(net).figure.savefig("voltages.png")
    """
    require_result(net)
    ax, feeders = new_axes(ax), Feeders.of(net)
    vm_pu = net.res_bus["vm_pu"].reindex(net.bus.index)
    if by_distance is None:
        # A bus that only a converter feeds has no distance.
        supplied_km = feeders.distance_km[vm_pu.notna()]
        by_distance = feeders.is_radial and bool(supplied_km.sum() > 0) and not np.isnan(supplied_km).any()
    places = feeders.distance_km if by_distance else np.arange(len(net.bus))
    ax.plot(places, vm_pu, "o", color="C0", markersize=3 if by_distance else 4, label="voltage")
    if "res_bus_critical" in net:
        critical = net.res_bus_critical["vm_pu"].reindex(net.bus.index)
        ax.plot(places, critical, "v", color="C3", markersize=4, label="at the critical point")
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    limits = limits.where((limits > 0) & (limits < 2))
    limits = limits.dropna(axis=1, how="all")
    if by_distance:
        _draw_feeders(ax, feeders, vm_pu, limits)
    else:
        for number, column in enumerate(limits):
            ax.step(places, limits[column], where="mid", color="grey", linewidth=1, label=None if number else "limits")
        _label_buses(ax, net.bus.index)
    ax.set(xlabel="distance from the slack (km)" if by_distance else "bus", ylabel="voltage (p.u.)")
    legend_above(ax)
    return ax


def _draw_feeders(ax: "Axes", feeders: Feeders, vm_pu: pd.Series, limits: pd.DataFrame) -> None:
    def draw(branches: pd.DataFrame, values: pd.Series, **style: Any) -> None:
        ends, gaps = branches[["first", "second"]].to_numpy(), np.full(len(branches), np.nan)
        x, y = (np.column_stack([each[ends], gaps]).ravel() for each in (feeders.distance_km, values.to_numpy()))
        ax.plot(x, y, linewidth=1, **style)

    is_transformer = feeders.branches["table"].isin(["trafo", "trafo3w"])
    lines = feeders.branches[~is_transformer]
    draw(lines, vm_pu, color="C0")
    if is_transformer.any():
        draw(feeders.branches[is_transformer], vm_pu, color="C1", linestyle=":", label="transformer", zorder=1)
    for number, column in enumerate(limits):
        # A bus behind a transformer may have no line to carry its limit.
        ax.plot(feeders.distance_km, limits[column], "_", color="grey", label=None if number else "limits")
        draw(lines, limits[column], color="grey")


def _label_buses(ax: "Axes", buses: pd.Index) -> None:
    places = np.arange(0, len(buses), -(-len(buses) // _MOST_BUS_LABELS))
    ax.set_xticks(places, map(str, buses[places]), rotation=90 if max(len(str(bus)) for bus in buses) > 2 else 0)
