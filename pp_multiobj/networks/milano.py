"""The six-bus market of Milano, Cañizares and Invernizzi."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

# price, largest bid and fixed MW; loads also have their fixed Mvar
_GENCOS = ((9.7, 20.0, 90.0), (8.8, 25.0, 140.0), (7.0, 20.0, 60.0))
_ESCOS = ((12.0, 25.0, 90.0, 60.0), (10.5, 10.0, 100.0, 70.0), (9.5, 20.0, 90.0, 60.0))
# r, x and half the charging in p.u., then the limits in MW and in A
_LINES = {
    (1, 2): (0.1, 0.2, 0.02, 15.4, 37),
    (1, 4): (0.05, 0.2, 0.02, 50.1, 133),
    (1, 5): (0.08, 0.3, 0.03, 42.9, 122),
    (2, 3): (0.05, 0.25, 0.03, 21.6, 46),
    (2, 4): (0.05, 0.1, 0.01, 68.2, 200),
    (2, 5): (0.1, 0.3, 0.02, 33.6, 103),
    (2, 6): (0.07, 0.2, 0.025, 52.1, 132),
    (3, 5): (0.12, 0.26, 0.025, 26.1, 95),
    (3, 6): (0.02, 0.1, 0.01, 65.0, 200),
    (4, 5): (0.2, 0.4, 0.04, 9.8, 26),
    (5, 6): (0.1, 0.3, 0.03, 2.2, 29),
}


def milano6(mw_limits: bool = True) -> pandapowerNet:
    """Return the market of Tables V and VI. The paper's bus k has the index k - 1.

    From Milano, Cañizares and Invernizzi, "Multi-objective Optimization for Pricing System Security in Electricity
    Markets", 2003. Each participant is one gen or load: `min_p_mw` is its fixed part, and what lies above it is its
    bid, which alone is priced. So `-res_cost` is the welfare.

    Args:
        mw_limits: Whether the lines have the printed limits as `max_p_mw`. The paper's standard market has them, and
            the one with a loading margin does not.

    Examples:
        The paper's Table I has the nodal prices 9.70 and 8.80 at its first two buses.

        >>> net = mo.networks.milano6()
        >>> _ = mo.runopp(net)
        >>> net.res_bus.lam_p[:2].round(2).tolist()
        [9.7, 8.8]
    """
    net = pp.create_empty_network("milano6", sn_mva=100)
    pp.create_buses(net, 6, 400.0, name=list("123456"), min_vm_pu=0.9, max_vm_pu=1.1)
    base_ohm = 400.0**2 / net.sn_mva
    for (first, second), (r, x, half_b, mw, ampere) in _LINES.items():
        nf = 2 * half_b / base_ohm / (2 * np.pi * net.f_hz) * 1e9
        limits = {"max_loading_percent": 100.0, "max_p_mw": mw if mw_limits else np.nan}
        pp.create_line_from_parameters(
            net,
            first - 1,
            second - 1,
            1.0,
            r * base_ohm,
            x * base_ohm,
            nf,
            ampere / 1000,
            f"{first}-{second}",
            **limits,
        )
    for bus, (price, bid, fixed) in enumerate(_GENCOS):
        limits = {"min_p_mw": fixed, "max_p_mw": fixed + bid, "min_q_mvar": -150.0, "max_q_mvar": 150.0}
        gen = pp.create_gen(net, bus, fixed, 1.05, name=f"GENCO {bus + 1}", slack=bus == 0, controllable=True, **limits)
        pp.create_poly_cost(net, gen, "gen", price, cp0_eur=-price * fixed)
    for number, (price, bid, fixed, mvar) in enumerate(_ESCOS):
        limits = {"min_p_mw": fixed, "max_p_mw": fixed + bid}
        load = pp.create_load(net, number + 3, fixed, mvar, name=f"ESCO {number + 1}", controllable=True, **limits)
        pp.create_poly_cost(net, load, "load", -price, cp0_eur=price * fixed)
    net.load["constant_power_factor"] = pd.Series(True, net.load.index, "boolean")
    return net
