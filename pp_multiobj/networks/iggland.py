"""The test system of Iggland et al., "Multi-Area DC-OPF for HVAC and HVDC Grids" (2015)."""

from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.create import create_vsc

_BASE_MVA = 100.0
_BASE_LOADS = {"fitted": np.array([1, 1.25, 1.2]) / 1.2, "stated": np.array([1, 1.25, 1])}
"""Factors on each area's stock load."""
_LOAD_FACTORS = {
    "base": (1, 1, 1),
    "lc1": (1.6, 0.75, 0.75),
    "lc2": (1, 0.75, 1),
    "transit": (1, 1, 1),
    "h1": (1.6, 0.75, 0.75),
    "h2": (1.6, 0.75, 0.75),
    "h3": (1, 1, 1),
}
_AC_RATING_FACTORS = {"h2": 0.8, "h3": 0.5}
# From bus, to bus, x in p.u. and MW, as in the RTS-96. The last one is inside area 3.
_ADDED_LINES = (
    (107, 203, 0.161, 175),
    (113, 215, 0.075, 500),
    (123, 217, 0.074, 500),
    (325, 121, 0.097, 500),
    (318, 223, 0.104, 500),
    (323, 325, 0.009, 722),
)
_DC_KV, _DC_R_PU = 400.0, 0.01
_DC_OWNERS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 3, 6: 3, 7: 1, 8: 2}
_DC_NEIGHBOURS = {1: (2, 3, 5, 7), 2: (4, 7), 3: (4, 5, 7, 8), 4: (6, 7, 8), 5: (6, 8), 6: (8,)}
_TERMINALS = {1: 115, 2: 109, 3: 216, 4: 210, 5: 316, 6: 309}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")
_UNITS = ("ext_grid", "gen", "sgen")


def iggland_rts96(case: str = "base", hvdc: bool = True, scheme: int = 3, *, loading: str = "fitted") -> pandapowerNet:
    """Return three IEEE RTS-24 areas, joined as in the RTS-96 and overlaid by a meshed DC grid with six terminals.

    A bus's index is its number in the paper. The default loads are not those that the paper states: they are fitted to
    its printed costs, and the units' constant costs are left out. The paper does not give the DC grid's voltage and
    resistance, which are taken as 400 kV within 5 %, and 0.01 p.u. on 100 MVA.

    Args:
        case: "base", the paper's load cases "lc1" and "lc2", or "transit", where area 3 has no loads or generators.
            The paper's cases are uncongested, so there are three more: "h1" is "lc1" and never has a DC grid, "h2" is
            "lc1" with 80 % of the AC ratings and DC lines of 40 MW, and "h3" is "base" with half the AC ratings and
            terminals of 100 MW.
        hvdc: Whether there is a DC grid.
        scheme: Who operates what, as `zone` of `bus` and `bus_dc`. 1: all is zone 1. 2: the AC areas are zones 1 to 3,
            and the DC grid is zone 4. 3: each area also has its part of the DC grid.
        loading: The base loads, which each `case` scales. "stated" is the paper's text: the stock loads, with 25 % more
            in area 2. "fitted" divides those of areas 1 and 2 by 1.2, which gives the paper's printed costs.
            With the stated loads, "h1" to "h3" are infeasible, and so is the AC OPF of "lc1".

    Examples:
        The paper prints a cost of 133,735 for the loads that it states.

        >>> round(mo.rundcopp(mo.networks.iggland_rts96()).cost)
        133735
        >>> round(mo.rundcopp(mo.networks.iggland_rts96(loading="stated")).cost)
        186618
    """
    if case not in _LOAD_FACTORS:
        raise ValueError(f"case must be one of {', '.join(map(repr, _LOAD_FACTORS))}, not {case!r}")
    if scheme not in (1, 2, 3):
        raise ValueError(f"scheme must be 1, 2 or 3, not {scheme!r}")
    if loading not in _BASE_LOADS:
        raise ValueError(f"loading must be 'fitted' or 'stated', not {loading!r}")
    net = deepcopy(_ac_grid(transit=case == "transit"))
    net.name = f"iggland_rts96 {case}"
    for column in ("p_mw", "q_mvar"):
        net.load[column] *= (_BASE_LOADS[loading] * _LOAD_FACTORS[case])[net.load["bus"] // 100 - 1]
    net.line["max_i_ka"] *= _AC_RATING_FACTORS.get(case, 1.0)
    net.trafo["df"] *= _AC_RATING_FACTORS.get(case, 1.0)
    net.bus["zone"] = (np.ones(len(net.bus), dtype=int) if scheme == 1 else net.bus.index // 100).astype(object)
    if hvdc and case != "h1":
        net.update(deepcopy(_dc_tables(terminal_mw=100 if case == "h3" else 500)))
        net.line_dc["max_i_ka"] = (40 if case == "h2" else 300) / _DC_KV
        zones = [{1: 1, 2: 4, 3: owner}[scheme] for owner in _DC_OWNERS.values()]
        net.bus_dc["zone"] = np.array(zones, dtype=object)
    return net


@cache
def _stock() -> pandapowerNet:
    """Reading it takes longer than all the rest. It is only ever copied from."""
    return pn.case24_ieee_rts()


@cache
def _ac_grid(transit: bool) -> pandapowerNet:
    """The three areas with the stock loads and ratings. It is only ever copied from."""
    net, stock = pp.create_empty_network(sn_mva=_BASE_MVA), _stock()
    net.f_hz = stock.f_hz
    for area in (1, 2, 3):
        _add_area(net, stock, area, empty=transit and area == 3)
    _join_areas(net)
    net.bus["name"] = net.bus.index.astype(str)
    return net


def _add_area(net: pandapowerNet, stock: pandapowerNet, area: int, empty: bool) -> None:
    offset = 100 * area + 1
    _append(net, "bus", stock.bus.set_axis(stock.bus.index + offset).assign(geo=None))
    first = {table: len(net[table]) for table in _UNITS}
    frames = {table: stock[table] for table in ("line", "trafo", "shunt")}
    if not empty:
        frames |= {table: stock[table] for table in ("load", "gen", "sgen")}
    if area == 1:
        frames["ext_grid"] = stock.ext_grid.assign(controllable=True)
    for table, frame in frames.items():
        moved = frame.assign(**{column: frame[column] + offset for column in _BUS_COLUMNS if column in frame})
        _append(net, table, moved.set_axis(frame.index + len(net[table])))
    if empty:
        return
    costs = stock.poly_cost.assign(cp0_eur=0.0, element=stock.poly_cost.element + stock.poly_cost.et.map(first))
    if area > 1:
        slack = stock.ext_grid.iloc[0]
        limits = slack[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].to_dict()
        gen = pp.create_gen(net, slack.bus + offset, slack.min_p_mw, slack.vm_pu, controllable=True, **limits)
        costs.loc[costs.et == "ext_grid", ["et", "element"]] = "gen", gen
    _append(net, "poly_cost", costs.set_axis(costs.index + len(net.poly_cost)))


def _append(net: pandapowerNet, table: str, rows: pd.DataFrame) -> None:
    net[table] = pd.concat([net[table], rows]) if len(net[table]) else rows.copy()


def _join_areas(net: pandapowerNet) -> None:
    pp.create_bus(net, 230.0, index=325, min_vm_pu=0.95, max_vm_pu=1.05)
    for start, end, x_pu, mw in _ADDED_LINES:
        kv = net.bus.at[start, "vn_kv"]
        x_ohm, max_i_ka = x_pu * kv**2 / _BASE_MVA, mw / (np.sqrt(3) * kv)
        pp.create_line_from_parameters(
            net, start, end, 1.0, 0.0, x_ohm, 0.0, max_i_ka, name=f"{start}-{end}", max_loading_percent=100.0
        )


@cache
def _dc_tables(terminal_mw: float) -> dict[str, pd.DataFrame]:
    """The DC grid, still without its zones and line ratings. It is only ever copied from."""
    net = deepcopy(_ac_grid(transit=False))
    for bus in _DC_OWNERS:
        pp.create_bus_dc(net, _DC_KV, name=str(bus), index=bus, min_vm_pu=0.95, max_vm_pu=1.05)
    r_ohm = _DC_R_PU * _DC_KV**2 / _BASE_MVA
    for start, ends in _DC_NEIGHBOURS.items():
        for end in ends:
            pp.create_line_dc_from_parameters(
                net, start, end, 1.0, r_ohm, np.nan, name=f"{start}-{end}", max_loading_percent=100.0
            )
    for bus_dc, bus in _TERMINALS.items():
        create_vsc(net, bus, bus_dc, terminal_mw, name=f"{bus_dc}-{bus}")
    return {table: net[table] for table in ("bus_dc", "line_dc", "vsc")}
