"""The 57-bus system of Rosehart, Cañizares and Quintana."""

import numpy as np
import pandapower.networks as pn
from pandapower.auxiliary import pandapowerNet


def rosehart57(loading: float = 0.9, free_taps: bool = False) -> pandapowerNet:
    """Return the IEEE 57-bus system as MATPOWER has it, with every load times `loading`.

    From Rosehart, Cañizares and Quintana, "Multi-objective Optimal Power Flows to Evaluate Voltage Security Costs in
    Power Networks", 2003, whose λ* is `loading * (1 + margin)`. The paper's own system is only based on this one, and
    its data are not given.

    Args:
        loading: The factor on every load's P and Q, which the paper calls λp.
        free_taps: Whether the OPF moves the 15 off-nominal transformers. Their ratios of 0.9 to 1.1 are our choice.

    Examples:
        At full load, the cost is MATPOWER's for `case57`.

        >>> round(mo.runopp(mo.networks.rosehart57(loading=1.0)).cost)
        41738
    """
    net = pn.case57()
    net.name = "rosehart57"
    net.load[["p_mw", "q_mvar"]] *= loading
    net.ext_grid["controllable"] = True
    for table in ("line", "trafo"):
        net[table]["max_loading_percent"] = np.nan
    trafos = net.trafo
    tapped = trafos["tap_step_percent"].fillna(0) != 0
    trafos["tap_side"] = "lv"  # pandapower's copy has the taps on the wrong side
    trafos["tap_max"] = 10 / trafos["tap_step_percent"].where(tapped)
    trafos["tap_min"] = -trafos["tap_max"]
    trafos["optimize"] = (tapped & free_taps).astype("boolean")
    return net
