"""Whether results without a stamp fit the net: its fixed units have their powers, and every bus is in balance.

Such results come from version 0.1, from pandapower's own OPF, or from a file saved after `extra_results=False`.
"""

from itertools import product

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.results import get_relevant_elements

from pp_multiobj.data.ends import RATED
from pp_multiobj.data.options import read_options
from pp_multiobj.errors import Fault
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import ELEMENTS, read_grid
from pp_multiobj.results.balance import power_balance

_MISMATCH_SHARE = 1e-4
"""Of the largest flow. pandapower's own OPF is not much more exact."""


def grid_of_results(net: pandapowerNet) -> Grid:
    """Read a net as the OPF did whose results it holds. Only the DC OPF leaves no reactive power."""
    # pandapower's DC OPF leaves in res_bus the Q of an earlier run, but not in the branches.
    flows = [net[f"res_{table}"].filter(regex="^q_.+_mvar$") for table in RATED if len(net.get(f"res_{table}", ()))]
    is_dc = net.res_bus["q_mvar"].isna().all() or (flows and not any(each.any(axis=None) for each in flows))
    return read_grid(net, read_options(net, "dc" if is_dc else "ac", {}))


def contradictions(net: pandapowerNet) -> list[Fault]:
    """Return where the input tables contradict the result tables, which have the same rows."""
    grid = grid_of_results(net)
    # A decentralised run, which leaves no lam_p, may end at another load than the net's.
    return (unmet_powers(grid) if "lam_p" in net.res_bus else []) or _unbalanced(grid)


def unmet_powers(grid: Grid) -> list[Fault]:
    """Return the fixed units whose results are not their powers, which the balance alone would not show."""
    net, found = grid.tables.net, []
    vm = net.res_bus["vm_pu"].reindex(net.bus.index).to_numpy(dtype=float)
    for table, column in product(("load", "sgen", "storage"), ("p_mw", "q_mvar")):
        rows = grid.live(table)
        if not len(rows := rows.where(~rows["controllable"])):
            continue
        result = net[f"res_{table}"][column].reindex(rows.index).to_numpy(dtype=float)
        given = rows[column] * rows["scaling"]
        miss = np.abs(result - given)
        if table == "load":  # the net does not record whether its loads followed the voltage
            v, kind = vm[rows["bus"]], column[0]
            percent = rows[f"const_i_{kind}_percent"] * (v - 1) + rows[f"const_z_{kind}_percent"] * (v * v - 1)
            miss = np.fmin(miss, np.abs(result - given * (1 + percent / 100)))
        if (wrong := miss > 1e-6 * np.abs(given) + 1e-9).any():
            found.append(Fault(table, rows.index[wrong][0], column, "the result is not the power that it asks for"))
    return found


def _unbalanced(grid: Grid) -> list[Fault]:
    if grid.tables["bus"]["border"].any() or any(element.columns for element in ELEMENTS):
        return []  # no result table shows what crosses an area's border, or what a user's own element draws
    net = grid.tables.net
    results = {}
    for table in get_relevant_elements("pf"):
        if len(net.get(name := f"res_{table}", ())):
            results[name] = net[name].reindex(net[table].index).apply(pd.to_numeric, errors="coerce")
    worst = power_balance(grid, results)
    if worst.mismatch_mva <= _MISMATCH_SHARE * worst.flow_mva:
        return []
    return [Fault(worst.table, worst.bus, "", "the results of the elements and switches at this bus do not add up")]
