"""Plots of one OPF's result."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.plot.axes import legend_above, new_axes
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


def voltage_profile(net: pandapowerNet, ax: "Axes | None" = None) -> "Axes":
    """Draw each bus's voltage between its limits.

    If the OPF had a `LoadingMargin`, the voltages at its critical point are drawn too.

    Args:
        net: A net with the results of an OPF.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.runopp(net)
        >>> mo.plot.voltage_profile(net).figure.savefig("voltages.png")
    """
    require_result(net)
    ax, places = new_axes(ax), np.arange(len(net.bus))
    ax.plot(places, net.res_bus["vm_pu"].reindex(net.bus.index), "o", markersize=4, label="voltage")
    if "res_bus_critical" in net:
        critical = net.res_bus_critical["vm_pu"].reindex(net.bus.index)
        ax.plot(places, critical, "v", color="C3", markersize=4, label="at the critical point")
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    limits = limits.where((limits > 0) & (limits < 2))
    for number, column in enumerate(limits.dropna(axis=1, how="all")):
        ax.step(places, limits[column], where="mid", color="grey", linewidth=1, label=None if number else "limits")
    _label_buses(ax, net.bus.index)
    ax.set(xlabel="bus", ylabel="voltage (p.u.)")
    legend_above(ax)
    return ax


def _label_buses(ax: "Axes", buses: pd.Index) -> None:
    places = np.arange(0, len(buses), -(-len(buses) // _MOST_BUS_LABELS))
    ax.set_xticks(places, map(str, buses[places]), rotation=90 if max(len(str(bus)) for bus in buses) > 2 else 0)
