"""From a solution to the result tables of each operating point."""

from typing import Any

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.grid.conversion import EXTRACTED_TABLES
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.prices import nodal_prices
from pp_multiobj.results.tables import branch_tables, complete_tables


def pandapower_tables(point: Point, solution: Solution, price_weights: Floats | None) -> list[dict[str, Any]]:
    """Return pandapower's own result tables for each operating point. Without `price_weights` they have no prices."""
    grids, flows, no_q = point.grid.parts(), point.flows, np.zeros(len(point.grid.branches))
    vm, va, *ends = solution.evaluate(
        point.vm_at(np.arange(point.va.size)),
        point.va.expr,
        *(no_q if flow is None else flow for flow in (flows.p_from, flows.q_from, flows.p_to, flows.q_to)),
    )
    voltages = np.split(np.column_stack([vm, np.rad2deg(va)]), np.cumsum([len(each.nodes["bus"]) for each in grids]))
    powers = np.split(np.column_stack(ends) * point.base, np.cumsum([len(each.branches) for each in grids]))
    extracted = {(table, column) for table in EXTRACTED_TABLES for column in point.outputs.standard_columns(table)}
    computed = point.outputs.evaluate(solution, skip=extracted)
    if price_weights is not None:
        for table in point.networks:
            computed[table] |= nodal_prices(point, table, solution.priced, price_weights)
    branches = [
        branch_tables(grid, voltage[:, 0], voltage[:, 1], power)
        for grid, voltage, power in zip(grids, voltages, powers, strict=False)
    ]
    return complete_tables(point.grid, branches, computed)
