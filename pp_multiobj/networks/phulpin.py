"""The three systems of Phulpin, Begovic, Petit, Heyberger and Ernst.

From "Evaluation of Network Equivalents for Voltage Optimization in Multi-Area Power Systems", 2009. The data is
MATPOWER's. The paper draws one partition, that of 118 buses into three areas, and cites other papers for the other
two. Our partitions are not taken from that picture or those papers, so they may differ. The tap ranges are ours too,
as the paper gives none. `bus.name` counts from 1.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.errors import finite_number

# r, x and b on 100 MVA, from `case118` of MATPOWER and PYPOWER (Zimmerman, Murillo-Sánchez, Thomas; Lincoln).
_LINES_BETWEEN_VOLTAGE_LEVELS = {
    (65, 68): (0.00138, 0.016, 0.638),
    (68, 81): (0.00175, 0.0202, 0.808),
    (86, 87): (0.02828, 0.2074, 0.0445),
    (68, 116): (0.00034, 0.00405, 0.164),
}
_RATING_MVA = 9900.0


def phulpin39(stock_q_limits: bool = False, *, q_limit_mvar: float | None = None) -> pandapowerNet:
    """Return the New England system of 39 buses in the areas 1, 2 and 3, for the study of Phulpin et al.

    It is pandapower's `case39` without branch limits, with our own areas and with tap ratios from 0.9 to 1.1.
    By default it has one more edit: the generators at buses 30 and 32 may go down to 0 Mvar. That edit matters,
    because the PQ equivalent ends far above the central optimum without it.

    Args:
        stock_q_limits: Whether those two generators keep their lower limits of 140 and 150 Mvar.
        q_limit_mvar: Gives every generator and the slack a range of plus or minus this value instead.
            MATPOWER's case had 9999 when the paper was written.

    Examples:
        >>> net = mo.networks.phulpin39()
        >>> net.bus.groupby("zone").size().tolist()
        [14, 13, 12]
        >>> mo.networks.phulpin39(stock_q_limits=True).gen["min_q_mvar"].tolist()[:2]
        [140.0, 150.0]
    """
    if q_limit_mvar is not None and finite_number(q_limit_mvar, "q_limit_mvar") <= 0:
        raise ValueError(f"q_limit_mvar must be positive, not {q_limit_mvar}")
    if q_limit_mvar is not None and stock_q_limits:
        raise ValueError("q_limit_mvar replaces the stock Q limits, so it cannot be combined with stock_q_limits=True")
    net = deepcopy(_stock(pn.case39))
    if q_limit_mvar is not None:
        for units in (net.gen, net.ext_grid):
            units["min_q_mvar"], units["max_q_mvar"] = -float(q_limit_mvar), float(q_limit_mvar)
    elif not stock_q_limits:
        net.gen.loc[net.gen["bus"].isin([29, 31]), "min_q_mvar"] = 0.0
    areas = [[*range(4, 15), 31, 32, 39], [1, 2, 3, 17, 18, *range(25, 31), 37, 38]]
    return _finish(net, "phulpin39", areas, balancing=[38, 35])


def phulpin118(areas: int = 3) -> pandapowerNet:
    """Return the IEEE 118-bus system in two or three areas, for the study of Phulpin et al.

    It has MATPOWER's data without branch limits, with our own areas and with tap ratios from 0.9 to 1.1.

    Args:
        areas: 3 gives the areas 1, 2 and 3. With 2, the first two of them are joined, and the third is called 2.

    Examples:
        >>> mo.networks.phulpin118().bus.groupby("zone").size().tolist()
        [36, 35, 47]
    """
    if areas not in (2, 3):
        raise ValueError(f"areas must be 2 or 3, not {areas!r}")
    net = deepcopy(_stock(pn.case118))
    # pandapower's copy makes transformers of four lines, and so turns their charging into magnetising current.
    net.trafo = net.trafo[net.trafo["tap_pos"].notna()].reset_index(drop=True)
    for (first, second), (r, x, b) in _LINES_BETWEEN_VOLTAGE_LEVELS.items():
        size = _RATING_MVA / 100
        pp.create_impedance(net, first - 1, second - 1, r * size, x * size, _RATING_MVA, gf_pu=0.0, bf_pu=b / 2 / size)
    west, middle = [*range(1, 33), 113, 114, 115, 117], list(range(33, 68))
    if areas == 2:
        return _finish(net, "phulpin118", [west + middle], balancing=[10])
    return _finish(net, "phulpin118", [west, middle], balancing=[10, 65])


@cache
def _stock(read: Callable[[], pandapowerNet]) -> pandapowerNet:
    """Reading it takes longer than all the rest. It is only ever copied from."""
    return read()


def _finish(net: pandapowerNet, name: str, areas: list[list[int]], balancing: list[int]) -> pandapowerNet:
    """The buses that `areas` leaves out form the last area."""
    net.name = name
    numbers = net.bus.index + 1
    net.bus["zone"] = np.select([numbers.isin(buses) for buses in areas], range(1, len(areas) + 1), len(areas) + 1)
    net.gen["balancing"] = (net.gen["bus"] + 1).isin(balancing).astype("boolean")
    net.ext_grid["controllable"] = True
    for table in ("line", "trafo"):
        net[table]["max_loading_percent"] = 1e9
    net.trafo["tap_max"] = 10 / net.trafo["tap_step_percent"]
    net.trafo["tap_min"] = -net.trafo["tap_max"]
    net.trafo["optimize"] = pd.Series(True, net.trafo.index, "boolean")
    return net
