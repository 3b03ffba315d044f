"""The base case: the power flow at the net's own set points, which gives the schedule."""

from dataclasses import replace
from typing import Any

from pp_multiobj.data.options import read_options
from pp_multiobj.errors import Infeasible, InvalidNet
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.study.model_power_flow import is_fragile_in_runpp, model_power_flow
from pp_multiobj.study.power_flow import power_flow, results_at_set_points

_NOT_IN_RUNPP = ("discrete_taps", "init", "OPF_FLOW_LIM", "trafo_loading", "run_control")


def own_power_flow(grid: Grid, solver: Solver, holds_exports: bool) -> dict[str, Any]:
    """Return the result tables at the net's own set points, with its controllers and without Q limits.

    If there is no AC power flow, the DC power flow serves only where the net itself states all powers that are held.
    """
    net = grid.tables.net
    unread = {name: getattr(grid.options, name) for name in _NOT_IN_RUNPP}
    as_in_runpp = replace(read_options(net, "ac", {}), **unread) == grid.options
    suits_runpp = as_in_runpp and not (is_fragile_in_runpp(grid) or grid.controllers)
    tables = ({} if suits_runpp else model_power_flow(grid, solver)) or power_flow(net)
    if not tables:
        try:
            tables = results_at_set_points(grid)
        except IndexError as error:  # rundcpp takes no converter beside an xward, ssc or trafo3w
            problem = "The net has no power flow at its own set points, and rundcpp cannot run it either"
            raise InvalidNet(f"{problem}, so there is no dispatch to hold.") from error
        if holds_exports or len(grid.live("vsc")) or len(grid.live("ext_grid")) > 1:
            raise Infeasible(
                "The net has no power flow at its own set points, so the exchanges that are to be held are unknown. "
                "Correct the set points, for example by runopp and apply_setpoints."
            )
    # An earlier OPF may have left its settings in further columns.
    return {
        name: frame[frame.columns.intersection(net[f"_empty_{name}"].columns)]
        for name, frame in tables.items()
        if f"_empty_{name}" in net and len(frame)
    }
