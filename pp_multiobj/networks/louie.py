"""The two-area system of Louie and Strunz."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.create import create_line_tcsc, create_pst

_LOADS_MW = {2: 80, 3: 150, 4: 120, 7: 40, 8: 200, 11: 90, 15: 50}
_OFFERS = {1: (0.175, 5.0), 2: (0.1684, 8.0), 8: (0.2067, 9.0), 28: (0.32, 9.5)}
_ADDED_LINES = ((7, 8), (17, 20), (29, 22))
_AREA_B = (10, 21, 22, 24, 25, 26, 27, 29, 30)
_WEIGHTS = dict.fromkeys([(9, 10), (10, 20), (10, 17), (23, 24), (28, 27)], 0.125) | {(6, 10): 0.0, (25, 27): 2.0}


def louie30() -> pandapowerNet:
    """Return the modified IEEE 30-bus system, with zones "A" and "B", a phase shifter and a TCSC.

    From Louie and Strunz, "Hierarchical Multiobjective Optimization for Independent System Operators (ISOs) in
    Electricity Markets", 2006. The paper's bus k has the index k - 1, and branches are named like "2-4". The phase
    shifter's sign is pandapower's, so the paper's -20° is +20. The paper leaves these open, and they are our choice:
    the three added lines have x = 0.06 p.u., loads draw no Q, generators have ±300 Mvar, and voltages stay within 10 %.

    Examples:
        The market costs what the paper prints.

        >>> round(mo.rundcopp(mo.networks.louie30()).cost)
        19110
    """
    stock, net = pn.case_ieee30(), pp.create_empty_network("louie30", f_hz=60, sn_mva=100)
    zones = np.where(np.isin(np.arange(1, 31), _AREA_B), "B", "A")
    # One voltage level: the paper has no transformer ratios.
    kv = 132.0
    pp.create_buses(net, 30, kv, name=np.arange(1, 31).astype(str), zone=zones, min_vm_pu=0.9, max_vm_pu=1.1)
    net.bus["geo"] = stock.bus["geo"]
    base_ohm = kv**2 / net.sn_mva
    for (first, second), (r, x, b) in (_branches(stock) | dict.fromkeys(_ADDED_LINES, (0.0, 0.06, 0.0))).items():
        ends, name = (first - 1, second - 1), f"{first}-{second}"
        weight = _WEIGHTS.get((first, second), np.nan)
        if name == "4-6":
            vk, vkr = np.hypot(r, x) * 500, r * 500
            create_pst(net, *ends, 500.0, vk, -15.0, 20.0, name, vkr_percent=vkr, impact_weight=weight)
            continue
        nf = b / base_ohm / (2 * np.pi * net.f_hz) * 1e9
        limit = 50.0 if name == "2-4" else np.nan
        line = pp.create_line_from_parameters(
            net, *ends, 1.0, r * base_ohm, x * base_ohm, nf, 2.0, name=name, impact_weight=weight, max_p_mw=limit
        )
        if name == "6-10":
            create_line_tcsc(net, line, -20.0, 0.0)
    pp.create_loads(net, np.array(list(_LOADS_MW)) - 1, list(map(float, _LOADS_MW.values())))
    limits = {"min_p_mw": 0.0, "max_p_mw": 500.0, "min_q_mvar": -300.0, "max_q_mvar": 300.0, "controllable": True}
    for bus, (curvature, price) in _OFFERS.items():
        gen = pp.create_gen(net, bus - 1, 180.0, slack=bus == 1, name=f"G{bus}", **limits)
        pp.create_poly_cost(net, gen, "gen", price, cp2_eur_per_mw2=curvature / 2)
    return net


def _branches(stock: pandapowerNet) -> dict[tuple[int, int], tuple[float, float, float]]:
    """Return r, x and b on 100 MVA, by the paper's bus numbers."""
    branches = {}
    for line in stock.line.itertuples():
        per_ohm = line.length_km * 100 / stock.bus.vn_kv[line.from_bus] ** 2
        b = line.c_nf_per_km * 1e-9 * 2 * np.pi * stock.f_hz * line.length_km**2 / per_ohm
        branches[line.from_bus + 1, line.to_bus + 1] = line.r_ohm_per_km * per_ohm, line.x_ohm_per_km * per_ohm, b
    for trafo in stock.trafo.itertuples():
        z, r = trafo.vk_percent / trafo.sn_mva, trafo.vkr_percent / trafo.sn_mva
        ends = trafo.hv_bus + 1, trafo.lv_bus + 1
        branches[ends if ends == (28, 27) else (min(ends), max(ends))] = r, np.sqrt(z**2 - r**2), 0.0
    return branches
