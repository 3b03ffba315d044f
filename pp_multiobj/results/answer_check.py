"""The check of every answer: its power balance and its limits, from the result tables and in the user's units."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet
from pandapower.results import get_relevant_elements

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.commitment import COMMITTED, is_committable, tables_with_commitment, with_idle_units
from pp_multiobj.data.ends import RATED
from pp_multiobj.data.frames import float_frames
from pp_multiobj.data.options import read_options
from pp_multiobj.data.size_factors import FACTOR, SCALED_LIMITS, is_sized
from pp_multiobj.data.switch_decisions import in_chosen_topology
from pp_multiobj.data.tables import Rows, as_numbers
from pp_multiobj.errors import Fault
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.per_unit import round_base
from pp_multiobj.methods.continuation.complementarity import reached_limits
from pp_multiobj.model import ELEMENTS, read_grid
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE, violations
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.balance import Drawn, cells, power_balance
from pp_multiobj.results.readings import readings

MISMATCH_SHARE = 1e-6
"""The largest mismatch that passes, as a share of the largest flow."""
_STORED_MISMATCH_SHARE = 1e-4
"""The same for a stored answer, which may come from pandapower's own OPF."""
_COARSEST_BASE = 300.0
"""On a base this many times the largest flow, even a balanced answer may be far from the optimum."""
_SWEEPS = 8


class Inaccurate(OPFNotConverged):
    """The solver reported success, but its answer fails the check. `base_mva` suits the flows that it has."""

    def __init__(self, message: str, base_mva: float | None = None) -> None:
        super().__init__(message)
        self.base_mva = base_mva


def check_answer(
    point: Point,
    solution: Solution,
    results: Sequence[dict[str, Any]],
    tolerated: float | None,
    least_flow_mva: float = 0.0,
) -> float:
    """Return the largest mismatch in MVA, and move results that lie a rounding error outside a limit onto it.

    `results` has the tables of each operating point. `tolerated` is the mismatch that the user allows, in per unit.
    `least_flow_mva` is for a part of a grid, whose accuracy is that of the whole.

    Raises:
        Inaccurate: The tables break the balance, or a limit that the solver was to keep.
    """
    if not all(reached_limits(rule, solution)[1] for rule in point.saturations):
        raise OPFNotConverged("The answer is no power flow: a voltage has left its set point before its Q limit.")
    grid, further = point.grid, list(registered_draws(point, solution))
    columns = _as_arrays(results)
    balance = power_balance(grid, columns, further)
    flow_mva = max(least_flow_mva, balance.flow_mva)
    if not balance.mismatch_mva <= max(MISMATCH_SHARE * flow_mva, 2 * (tolerated or 0.0) * point.base):
        fault = f"leaves a mismatch of {balance.mismatch_mva:.3g} MVA at {balance.table} {balance.bus}"
        raise _inaccurate(fault, point.base, flow_mva)
    if point.base > _COARSEST_BASE * flow_mva:
        raise _inaccurate(f"was found on a base of {point.base:g} MVA, too coarse for its flows", point.base, flow_mva)
    share = max(VIOLATION_TOLERANCE, 2 * (tolerated or 0.0))
    limits = [_LimitCells.of(point, each, share) for each in _limits_to_hold(point, solution)]
    changed: set[str] = set()
    # Moving one angle may push another out.
    for _ in range(_SWEEPS):
        moved = [each for each in limits if _move_inside(grid, columns, each, flow_mva)]
        limits = [each for each in moved if each.column.endswith("_degree")]
        changed |= {each.rows.table for each in moved} | ({"bus", "line", "trafo"} if limits else set())
        if any(each.kind != "voltage" for each in moved):
            balance = power_balance(grid, columns, further)
        if not limits:
            break
    for name in {f"res_{table}" for table in changed} & columns.keys():
        for own, frame in zip(results, float_frames(columns[name], results[0][name].index, len(results)), strict=True):
            own[name] = frame
    return balance.mismatch_mva


def suits_flow(mismatch_mva: float, base_mva: float, flow_mva: Floats) -> Flags:
    """Tell for which of some largest flows this mismatch and this base would pass the check."""
    return (mismatch_mva <= MISMATCH_SHARE * flow_mva) & (base_mva <= _COARSEST_BASE * flow_mva)


def _as_arrays(results: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Floats]]:
    """Return a copy of the elements' result tables as columns, with one operating point after the other."""
    names = [name for name in results[0] if name.removeprefix("res_") in TABLES]
    cells = {name: np.hstack([each[name].to_numpy().T for each in results]) for name in names}
    return {name: dict(zip(results[0][name].columns.tolist(), cells[name], strict=True)) for name in names}


def _inaccurate(fault: str, base_mva: float, flow_mva: float) -> Inaccurate:
    message = (
        f"The solver's answer {fault}, where the largest flow is {flow_mva:.3g} MVA. "
        "Look for impedances near zero, and for powers in the wrong unit."
    )
    suitable = round_base(flow_mva / 3)
    return Inaccurate(message, base_mva if 1e-2 < base_mva / suitable < 3 else suitable)


def registered_draws(point: Point, solution: Solution) -> Iterator[Drawn]:
    """Yield what the devices of `register` take. No standard result column has it."""
    for table, draw in point.registered_draws:
        p, q = solution.evaluate(draw.p, np.zeros(len(draw.buses)) if draw.q is None else draw.q)
        yield Drawn(table, point.grid.nodes[table].of_bus[draw.buses], (p + 1j * q) * point.base)


def _limits_to_hold(point: Point, solution: Solution) -> Iterator[Limit]:
    """Yield the limits of the user's tables, without the cells that were soft and are reported as broken."""
    hard = set(solution.program.problem.limits) if solution.program else set()
    limits = [
        each for each in point.problem.limits if each.kind != "balance" and each.table in TABLES and not each.place
    ]
    if not (soft := [each for each in limits if each not in hard]):
        yield from limits
        return
    broken = violations(soft, solution)
    for limit in limits:
        listed = broken[(broken["table"] == limit.table) & (broken["limit"] == limit.column)]
        if len(listed):
            own = [limit.elements] + ([] if limit.points is None else [limit.points])
            cells = pd.MultiIndex.from_frame(listed.filter(["element", "point"]))
            limit = limit.take(~pd.MultiIndex.from_arrays(own).isin(cells))
        yield limit


class _LimitCells(NamedTuple):
    """The rows of a limit in its table."""

    rows: Rows
    column: str
    kind: str
    bound: Floats
    tolerance: Floats

    @classmethod
    def of(cls, point: Point, limit: Limit, share: float) -> "_LimitCells":
        rows = point.grid.tables[limit.table].where(point.limit_positions(limit))
        return cls(rows, limit.column, limit.kind, limit.bound, _rounding_error(limit, share))


def _move_inside(grid: Grid, results: Mapping[str, Any], limit: _LimitCells, flow_mva: float) -> bool:
    """Tell whether any row lay outside the limit."""
    rows, moved = limit.rows, False
    column = TABLES[rows.table].get(limit.column)
    sign = -1 if column and column.side == "lower" else 1
    size = _size(results, rows) if limit.column in SCALED_LIMITS else 1.0
    bound = limit.bound * size
    if limit.kind in ("p", "q") and limit.column in SCALED_LIMITS and is_committable(rows).any():
        bound = bound * cells(results, rows, COMMITTED)
    for reading in readings(grid, results, rows, limit.column) if len(rows) and column else ():
        beyond = sign * (reading.values - bound)
        if (beyond > 0).any():
            if (too_far := beyond > limit.tolerance * np.maximum(size, 1.0)).any():
                row = too_far.argmax()
                fault = f"breaks {limit.column} of {rows.table} {rows.index[row]} by {beyond[row]:.3g}"
                raise _inaccurate(fault, grid.base_mva, flow_mva)
            reading.move_to(np.where(beyond > 0, bound, np.nan))
            moved = True
    return moved


def _size(results: Mapping[str, Any], rows: Rows) -> Floats | float:
    sized = is_sized(rows)
    return np.where(sized, cells(results, rows, FACTOR).clip(0), 1.0) if sized.any() else 1.0


def _rounding_error(limit: Limit, share: float) -> Floats:
    """Return the excess that a solver's tolerance explains, in the column's unit."""
    step = share * np.maximum(limit.excess_unit, 0.1 * np.abs(limit.edge)) * (1 if limit.upper else -1)
    return 1.01 * np.abs(limit.measure(limit.edge + step) - limit.measure(limit.edge))


def grid_of_results(net: pandapowerNet) -> Grid:
    """Read a net as the OPF did whose results it holds. Only the DC OPF leaves no reactive power."""
    # pandapower's DC OPF leaves in res_bus the Q of an earlier run, but not in the branches.
    flows = [net[f"res_{table}"].filter(regex="^q_.+_mvar$") for table in RATED if len(net.get(f"res_{table}", ()))]
    is_dc = net.res_bus["q_mvar"].isna().all() or (flows and not any(each.any(axis=None) for each in flows))
    net = with_idle_units(net, tables_with_commitment(net))
    return read_grid(in_chosen_topology(net), read_options(net, "dc" if is_dc else "ac", {}))


def faults_of_stored_answer(net: pandapowerNet) -> list[Fault]:
    """Check an answer of which only the result tables are left. They must have the rows of the net."""
    grid = grid_of_results(net)
    # A decentralised run, which leaves no lam_p, may end at another load than the net's.
    return (unmet_powers(grid) if "lam_p" in net.res_bus else []) or _unbalanced(grid)


def unmet_powers(grid: Grid) -> list[Fault]:
    """Return the fixed units whose results are not their powers, which the balance alone would not show."""
    net, found = grid.tables.net, []
    vm = net.res_bus["vm_pu"].reindex(net.bus.index).to_numpy(dtype=float)
    for table, column in product(("load", "sgen", "storage"), ("p_mw", "q_mvar")):
        rows = grid.live(table)
        if not len(rows := rows.where(~rows["controllable"] & ~grid.is_controlled(rows) & ~is_sized(rows))):
            continue
        result = net[f"res_{table}"][column].reindex(rows.index).to_numpy(dtype=float)
        given = rows[column] * rows["scaling"]
        if table in tables_with_commitment(net):
            given = given * (as_numbers(net[f"res_{table}"][COMMITTED].reindex(rows.index).to_numpy())[0] != 0)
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
    if worst.mismatch_mva <= _STORED_MISMATCH_SHARE * worst.flow_mva:
        return []
    return [Fault(worst.table, worst.bus, "", "the results of the elements and switches at this bus do not add up")]
