"""AC islands that HVDC joins. Each has a slack of its own, which must not stand in for the shift."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, add_up, components, pick, stack
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.point import Point
from pp_multiobj.studies.transfer.path import ShiftPath, islands_of_units

_TERMINALS = (("dcline", "from_bus", "p_from_mw"), ("dcline", "to_bus", "p_to_mw"), ("vsc", "bus", "p_mw"))


def send_shift_over_hvdc(point: Point, path: ShiftPath, moves_mw: Expr) -> None:
    """Add HVDC export - that at the set points = the moves of the island's units.

    Of the islands that are joined, one is left out, and takes the DC losses. It is one whose units fall, if any is.
    """
    grid, units = point.grid, islands_of_units(point.grid)
    count, group = grid.nodes["bus"].island.max() + 1, _groups(grid)
    rises, falls = (np.unique(units[each.shares > 0]) for each in path.forward)
    if len(np.unique(group[np.append(rises, falls)])) > 1:
        raise ValueError("The units that are to shift lie in parts of the net that nothing joins, in AC or DC")
    with_slack = np.unique(units[path.is_slack])
    with_slack = with_slack[np.argsort(~np.isin(with_slack, falls), kind="stable")]
    held = np.delete(with_slack, np.unique(group[with_slack], return_index=True)[1])
    if not len(held):
        return
    changes, islands = [], []
    for table, bus, column in _TERMINALS:
        if len(rows := grid.live(table)):
            before: Floats = np.nan_to_num(path.flow[f"res_{table}"][column].to_numpy(float))[rows.positions]
            changes.append(pick(point.outputs.column(table, column), rows.positions) - before)
            islands.append(_island(grid, rows, bus))
    gap = add_up(stack(changes), np.concatenate(islands), count) - add_up(moves_mw, units, count)
    block = point.problem.constrain("HVDC export", pick(gap, held) / point.base)
    for slacks in grid.nodes["bus"].references:
        if len(rows := slacks.where(np.isin(_island(grid, slacks), held))):
            at = np.argmax(_island(grid, rows)[:, None] == held, axis=1)
            for upper in (True, False):
                zero = np.zeros(len(rows))
                point.limit(rows, "HVDC export", block, "constraint", point.base, at=at, bound=zero, upper=upper)


def _island(grid: Grid, rows: Rows, column: str = "bus") -> Ints:
    return grid.nodes["bus_dc" if column == "bus_dc" else "bus"].island[grid.node(rows, column)]


def _groups(grid: Grid) -> Ints:
    """Give the same number to the AC islands that HVDC joins."""
    ac, dc = (grid.nodes[table].island.max(initial=-1) + 1 for table in ("bus", "bus_dc"))
    dclines, converters = grid.live("dcline"), grid.live("vsc")
    first = np.append(_island(grid, dclines, "from_bus"), _island(grid, converters))
    second = np.append(_island(grid, dclines, "to_bus"), ac + _island(grid, converters, "bus_dc"))
    return components(ac + dc, first, second)[:ac]
