"""Copying an optimum into the input tables."""

from dataclasses import replace

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.commitment import chosen_commitment
from pp_multiobj.data.switch_decisions import chosen_states
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model import ELEMENTS, voltage_holders
from pp_multiobj.results.answer_check import grid_of_results
from pp_multiobj.results.controller_stamp import options_of
from pp_multiobj.results.staleness import require_result
from pp_multiobj.results.stamp import read_stamp, write_stamp


def apply_setpoints(net: pandapowerNet) -> None:
    """Write the last OPF's set points, device settings and switching into the net's input tables.

    Then `pp.runpp(net, init="results")` repeats the result of `runopp`, and `pp.rundcpp(net)` that of `rundcopp`.
    Only the result tables are read, so it also works on a net that was saved after the OPF.

    A committable unit that is off goes out of service and is marked `idle`, so that a later OPF can start it. To keep
    such a unit out, set `idle` to False.

    Args:
        net: A net with the results of an OPF. Its input tables are changed.

    Raises:
        ValueError: The net has no OPF result, or it has changed since.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.runopp(net)
        >>> optimum = net.res_bus.vm_pu.copy()
        >>> mo.apply_setpoints(net)
        >>> pp.runpp(net, init="results", numba=False)
        >>> np.allclose(net.res_bus.vm_pu, optimum)
        True
    """
    require_result(net, with_extra_tables=False)
    write_setpoints(net)
    if stamp := read_stamp(net):
        # The results still belong to the net. Whether they are the ones that the stamp was made for does not change.
        write_stamp(net, stamp.money, stamp.secured, options_of(stamp.controllers), stamp.result)


def write_setpoints(net: pandapowerNet, grid: Grid | None = None) -> None:
    """Do the work of `apply_setpoints` without asking where the results come from. They may be those of `grid`."""
    states = chosen_states(net) | chosen_commitment(net)
    grid = grid_of_results(net) if grid is None else grid
    grid = replace(grid, tables=grid.tables.reread(net, ()))
    setpoints = Setpoints(grid, np.concatenate([holder.nodes(grid) for holder in voltage_holders(grid)]))
    for element in ELEMENTS:
        if element.apply:
            element.apply(setpoints)
    setpoints.write()
    for (table, column), cells in states.items():
        net[table][column] = cells
