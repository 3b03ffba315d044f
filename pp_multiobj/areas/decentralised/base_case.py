"""The base case: the power flow at the net's own set points, which gives the schedule."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import stack, total
from pp_multiobj.data.options import read_options
from pp_multiobj.errors import Infeasible, InvalidNet
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.slack_angles import given_degree
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model import ELEMENTS, build_point, voltage_holders
from pp_multiobj.model.controls.control_loop import add_control_loop
from pp_multiobj.model.elements.units import UNIT_TABLES
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.study.power_flow import power_flow, results_at_set_points

logger = logging.getLogger(__name__)

_FRAGILE_IN_RUNPP = ("tcsc", "svc", "ssc", "vsc", "source_dc")
"""With these, runpp often diverges, finds a collapsed state, or depends on how the buses are numbered."""
_NOT_IN_RUNPP = ("discrete_taps", "init", "OPF_FLOW_LIM", "trafo_loading", "run_control")


def own_power_flow(grid: Grid, solver: Solver, holds_exports: bool) -> dict[str, Any]:
    """Return the result tables at the net's own set points, with its controllers and without Q limits.

    If there is no AC power flow, the DC power flow serves only where the net itself states all powers that are held.
    """
    net = grid.tables.net
    unread = {name: getattr(grid.options, name) for name in _NOT_IN_RUNPP}
    as_in_runpp = replace(read_options(net, "ac", {}), **unread) == grid.options
    is_fragile = any(len(grid.tables[table]) for table in _FRAGILE_IN_RUNPP)
    suits_runpp = as_in_runpp and not (is_fragile or grid.controllers)
    tables = ({} if suits_runpp else _solve_model(grid, solver)) or power_flow(net)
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


def _solve_model(grid: Grid, solver: Solver) -> dict[str, Any]:
    """Solve the OPF's model with every control at its set point. Return no tables if there is no solution.

    It takes the OPF's solver, because Newton's method often misses the solution where a TCSC regulates its flow.
    """
    tables = grid.tables
    flags = [(table, "controllable") for table in (*UNIT_TABLES, "load_dc", "source_dc")]
    flags += [(table, "optimize") for table, columns in TABLES.items() if "optimize" in columns]
    unset = {(table, column): np.zeros(len(tables[table]), dtype=bool) for table, column in flags}
    fixed = tables.changed(unset | {("gen", "controllable"): tables["gen"]["slack"]})
    try:
        for element in ELEMENTS:
            if element.check:
                element.check(fixed, grid.options)
        fixed.raise_faults()
        point = build_point(Problem(), make_grid(fixed, grid.options, grid.base_mva))
    except InvalidNet as error:
        logger.info("The net's own set points are incomplete: %s", error)
        return {}
    _hold_set_points(point)
    add_control_loop(point)
    # Sources at one bus can trade any amount of Mvar, on which the solver would diverge. Elsewhere this has no effect.
    q = stack([each.expr for (_, name), owned in point.variables.items() if name.startswith("q_") for _, each in owned])
    program = Program(point.problem, total(q**2), solver)
    solution = minimise(program, 1.0) if grid.controllers else program.solve(persist=False)
    found = point.outputs.evaluate(solution) if solution.solved else {}
    return {f"res_{table}": pd.DataFrame(columns, tables[table].labels) for table, columns in found.items()}


def _hold_set_points(point: Point) -> None:
    """Fix the voltages, angles and transfers that a power flow holds and an OPF does not, and drop all limits."""
    grid, problem, vm = point.grid, point.problem, point.networks["bus"].vm
    problem.limits = [limit for limit in problem.limits if limit.is_set_point]
    for holder in (each for each in voltage_holders(grid) if each.set_point):
        is_live = np.isin(holder.rows.positions, grid.live(holder.rows.table).positions)
        holder = holder.where(is_live & ~np.isnan(holder.rows[holder.set_point]))
        vm.lower[holder.nodes(grid)] = vm.upper[holder.nodes(grid)] = holder.rows[holder.set_point]
    slacks = grid.live("gen").where(grid.live("gen")["slack"])
    vm.lower[grid.node(slacks)] = vm.upper[grid.node(slacks)] = slacks["vm_pu"]  # it overrides others at its bus
    for rows in (slacks, grid.live("ext_grid")):
        point.va.lower[grid.node(rows)] = point.va.upper[grid.node(rows)] = np.deg2rad(given_degree(grid, rows))
    for rows, sent in point.variables.get(("dcline", "sent"), []):
        sent.lower[:] = sent.upper[:] = np.abs(rows["p_mw"]) / point.base
