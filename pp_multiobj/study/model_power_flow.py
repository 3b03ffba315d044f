"""The power flow by the OPF's own model, for the nets on which pandapower's is not reliable."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import stack, total
from pp_multiobj.errors import InvalidNet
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

logger = logging.getLogger(__name__)

_FRAGILE_IN_RUNPP = ("tcsc", "svc", "ssc", "vsc", "source_dc")
"""With these, runpp often diverges, finds a collapsed state, or depends on how the buses are numbered."""


def is_fragile_in_runpp(grid: Grid) -> bool:
    return any(len(grid.tables[table]) for table in _FRAGILE_IN_RUNPP)


def model_power_flow(grid: Grid, solver: Solver) -> dict[str, Any]:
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
