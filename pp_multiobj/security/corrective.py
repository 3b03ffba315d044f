"""Corrective action: the least moves of the controls that bring one contingency's state within its limits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick, stack, total
from pp_multiobj.methods.feasibility.relaxation import Relaxation
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Bounds, Variable
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.state import ContingencyState, FlowResult, Intact, Moves

PENALTY = 1e4
"""What a violation weighs beside the moves. Soft limits give an answer even where only one set of moves will do."""
_MOST_SWITCHES = 4
_WIDEST = 1e3


class Correction(NamedTuple):
    """Moves, and the power flow that they give."""

    moves: Moves
    rows: Floats | None
    secure: bool


def weights_of_moves(state: ContingencyState) -> Floats:
    """Powers count in per unit. A setting counts as a share of the largest range among the settings of its kind."""
    weights = [np.zeros(0)]
    for rows, name, block in state.movable:
        ranges = [np.abs(each.edge).max() for each in state.problem.limits if each.block is block]
        weights.append(np.full(len(rows), 1.0 if name.endswith("_mw") else 1 / min(max(ranges, default=1), _WIDEST)))
    return np.concatenate(weights)


def weighted_moves(state: ContingencyState) -> Expr:
    moves = stack([pick(block.expr, np.flatnonzero(state.link.movable[block])) for _, _, block in state.movable])
    return moves * weights_of_moves(state) if moves.numel() else moves


def size_of_moves(problem: Problem, weighted: Iterable[Expr]) -> Variable:
    """Add to `problem` a variable that is no less than the magnitudes of some weighted moves."""
    moves = stack(list(weighted))
    size = problem.variable("size of move", np.full(moves.numel(), 0.01))
    problem.constrain("size of move", stack([size.expr - moves, size.expr + moves]), lower=0.0)
    return size


def correct(
    intact: Intact,
    state: ContingencyState,
    values: Values,
    solver: Solver,
    near: FlowResult | None = None,
    allowed: Floats | float = 0,
) -> Correction:
    """Return the least moves that keep the limits, or else those with the least violation.

    The state must be in no other problem. `near` is its power flow after moves that are nearly the least, and
    `allowed` is an excess that counts as keeping a row of its `LimitRows`.
    """
    limits = LimitRows(state)

    def outcome(moves: Moves, rows: Floats | None) -> Correction:
        is_secure = rows is not None and (limits.excess(rows) - np.maximum(allowed, 0) <= VIOLATION_TOLERANCE).all()
        return Correction(moves, rows, bool(is_secure))

    best = outcome({}, (flow := state.solve(values)).rows)
    if best.secure or not state.link.movable:
        return best
    flow = near or flow
    problem = state.problem.including(state.link.ranges, intact.own)
    relaxed = Relaxation(problem, hard=["balance", "setting"])
    moves = total(size_of_moves(relaxed.problem, [weighted_moves(state)]).expr)
    program = Program(relaxed.problem, moves + PENALTY * relaxed.violation, solver)
    fixed: Bounds = {each: (values[each], values[each]) for each in intact.own.variables}
    rows = state.rows_at(values, state.power_flow.start_state(values)) if flow.rows is None else flow.rows
    state.start_at(rows)
    tried = []
    for _ in range(_MOST_SWITCHES):
        state.q_limits.hold(flow.saturated)
        state.hold(state.held_steps(rows))
        tried.append(_equations_of(state, flow))
        if not (found := minimise(program, 1.0, bounds=fixed)).solved:
            break
        chosen = state.moves_in(state.rows_in(found.values))
        if (flow := state.solve(values, chosen)).rows is not None:
            best = outcome(chosen, rows := flow.rows)
        if _equations_of(state, flow) in tried:
            break
    return best


def _equations_of(state: ContingencyState, flow: FlowResult) -> list[float]:
    """Return the Q limits that a power flow has reached, and the positions at which its controllers have ended."""
    blocks = None if flow.rows is None else state.power_flow.equations.by_block(flow.rows)
    return [*flow.saturated, *(state.steps.positions(blocks) if blocks else ())]
