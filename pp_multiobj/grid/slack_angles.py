"""Several slacks in one island: the ext_grids whose voltage angle is fixed in addition to the reference's."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.costs import cost_signatures
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid

_SAME_DEGREE = 1e-8


def given_degree(grid: Grid, rows: Rows) -> Floats:
    """Return the angles at which a power flow holds these slacks."""
    given = rows.table == "ext_grid" and grid.options.calculate_voltage_angles
    return rows["va_degree"] if given else np.zeros(len(rows))


def with_default_angles(grid: Grid) -> Grid:
    """Fill the blank cells of `fixed_angle`.

    A further ext_grid at the cost of its island's first is another connection to the same upstream grid, and holds its
    angle. One that is controllable or has another cost is a plant, whose power the OPF chooses.
    """
    rows, nodes = grid.live("ext_grid"), grid.nodes["bus"]
    if len(rows) < 2:
        return grid
    island, is_first = nodes.island[grid.node(rows)], nodes.is_reference(rows)
    costs, first_cost = cost_signatures(grid.tables, rows), np.zeros(island.max() + 1, dtype=int)
    first_cost[island[is_first]] = costs[is_first]
    by_default = np.where(~is_first & ~rows["controllable"] & (costs == first_cost[island]), 1.0, np.nan)
    flags = rows.columns["fixed_angle"].astype(float)
    flags[rows.positions] = np.where(grid.tables.is_blank(rows, "fixed_angle"), by_default, rows["fixed_angle"])
    return replace(grid, tables=grid.tables.changed({("ext_grid", "fixed_angle"): flags}))


def held_ext_grids(grid: Grid) -> Rows:
    """Return one ext_grid with `fixed_angle` for each node that has any, and is not its island's reference."""
    rows = grid.tables.in_service("ext_grid")
    if not len(rows := rows.where(rows["fixed_angle"] == 1)):
        return rows
    references = np.concatenate([grid.node(each) for each in grid.nodes["bus"].references])
    nodes, first = np.unique(grid.node(rows), return_index=True)
    return rows.where(first[(nodes >= 0) & ~np.isin(nodes, references)])


def angle_holders(grid: Grid) -> Rows:
    """Return the ext_grids whose power follows from the angles: the held ones, and the references beside them."""
    rows, held, nodes = grid.live("ext_grid"), held_ext_grids(grid), grid.nodes["bus"]
    beside = nodes.is_reference(rows) & np.isin(nodes.island[grid.node(rows)], nodes.island[grid.node(held)])
    return rows.where(beside | np.isin(rows.positions, held.positions))


def refuse_conflicting_angles(grid: Grid) -> None:
    """Record a fault for each ext_grid that is to hold its bus at another angle than an earlier one does."""
    rows = grid.tables.in_service("ext_grid")
    if len(rows) > 1:
        rows = rows.where(((rows["fixed_angle"] == 1) | grid.nodes["bus"].is_reference(rows)) & (grid.node(rows) >= 0))
        _, first, group = np.unique(grid.node(rows), return_index=True, return_inverse=True)
        angle = given_degree(grid, rows)
        problem = "differs from the held angle of another ext_grid at the same bus; set one fixed_angle to False"
        rows.refuse(np.abs(angle - angle[first][group]) > _SAME_DEGREE, "va_degree", problem)
