"""Units as branches that have one end, so that the compensation method covers their outage too.

They are numbered after the grid's branches, table by table. A unit with reactive power is no such branch.
"""

import numpy as np

from pp_multiobj.arrays import Expr, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.point import Point


def _tables(grid: Grid) -> list[Rows]:
    units = (grid.tables[name] for name in ("gen", "sgen", "load", "storage"))
    return [rows for rows in units if len(rows) and not form_of(grid).has_result(rows.table, "q_mvar")]


def branches_of_units(grid: Grid, rows: Rows) -> Ints:
    """Return each row's number as a branch, or -1."""
    first = len(grid.branches)
    for units in _tables(grid):
        if units.table == rows.table:
            return first + rows.positions
        first += len(units)
    return np.full(len(rows), -1)


def ends_of_branches(grid: Grid) -> list[Ints]:
    """Return the from and the to nodes of the grid's branches and of the units, which have their own at both ends."""
    nodes = [grid.node(rows).clip(0) for rows in _tables(grid)]
    return [np.concatenate([each, *nodes]) for each in (grid.branches.from_node, grid.branches.to_node)]


def flows_into_units(point: Point) -> list[Expr]:
    """Return the power that each takes from its node."""
    tables = (rows.table for rows in _tables(point.grid))
    return [point.outputs.column(table, "p_mw") * (-INFEED_SIGNS[table] / point.base) for table in tables]
