"""Corrective action: the least moves of the controls that bring one contingency's state within its limits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick, stack, total
from pp_multiobj.methods.feasibility.relaxation import Relaxation
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Bounds
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.state import ContingencyState, Intact, Moves

_PENALTY = 1e4
"""What a violation weighs beside the moves. Soft limits give an answer even where only one set of moves will do."""
_MOST_SWITCHES = 4
_WIDEST = 1e3


class Correction(NamedTuple):
    """Moves, and the power flow that they give."""

    moves: Moves
    rows: Floats | None
    secure: bool


def size_of_moves(problem: Problem, states: Iterable[ContingencyState]) -> Expr:
    """Return the sum of all moves' magnitudes, and add what that takes to `problem`.

    Powers count in per unit. A setting counts as a share of the largest range among the settings of its kind.
    """
    sizes = []
    for state in states:
        kept = {each.block: each for each in state.link.kept}
        for block, free in state.link.movable.items():
            ranges = [np.abs(each.edge).max() for each in state.problem.limits if each.block is block]
            is_power = block in kept and kept[block].name.endswith("_mw")
            move = pick(block.expr, np.flatnonzero(free)) / (1.0 if is_power else min(max(ranges, default=1), _WIDEST))
            size = problem.variable("size of move", np.full(move.numel(), 0.01)).expr
            problem.constrain("size of move", stack([size - move, size + move]), lower=0.0)
            sizes.append(size)
    return total(stack(sizes))


def correct(
    intact: Intact, state: ContingencyState, values: Values, solver: Solver, allowed: Floats | float = 0
) -> Correction:
    """Return the least moves that keep the limits, or else those with the least violation.

    The state must be in no other problem. `allowed` is an excess that counts as keeping a row of its `LimitRows`.
    """
    limits, flow = LimitRows(state), state.solve(values)
    best = Correction([], flow.rows, False)
    if not state.link.movable:
        return best
    problem = state.problem.including(state.link.ranges, intact.own)
    relaxed = Relaxation(problem, hard=["balance", "setting"])
    moves = size_of_moves(relaxed.problem, [state])
    program = Program(relaxed.problem, moves + _PENALTY * relaxed.violation, solver)
    fixed: Bounds = {each: (values[each], values[each]) for each in intact.own.variables}
    state.start_at(state.rows_at(values, state.power_flow.start_state(values)) if flow.rows is None else flow.rows)
    for _ in range(_MOST_SWITCHES):
        state.q_limits.hold(held := flow.saturated)
        if not (found := minimise(program, 1.0, bounds=fixed)).solved:
            break
        chosen = state.moves_in(state.rows_in(found))
        if (flow := state.solve(values, chosen)).rows is not None:
            excess = limits.excess(flow.rows) - np.maximum(allowed, 0)
            best = Correction(chosen, flow.rows, bool((excess <= VIOLATION_TOLERANCE).all()))
        if (flow.saturated == held).all():
            break
    return best
