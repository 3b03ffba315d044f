"""The least violation of a problem's limits, gathered into as few of them as will do."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Flags, Floats, pick, stack, total
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.solvers.backends import Solver
from pp_multiobj.solvers.limits import VIOLATION_TOLERANCE, excess, violations
from pp_multiobj.solvers.problem import Block, Bounds, Limit, LimitKind, Parameter, Problem, Variable
from pp_multiobj.solvers.program import Program
from pp_multiobj.solvers.solution import Solution

# The user's own constraints give way first, then the network's limits, and what a unit can deliver last.
_WEIGHTS: dict[LimitKind, float] = {
    "constraint": 0.003,
    "voltage": 1.0,
    "flow": 1.0,
    "setting": 10.0,
    "p": 300.0,
    "q": 300.0,
    "balance": 1.0,
}
_GIVEN_UP, _DEAR = 0.03, 1e3
_FEW, _GATHERINGS, _GATHERING_GAIN = 4, 2, 10.0
_LEAST_PLAY, _PLAY_PER_LIMIT, _LARGE_PLAY = 1e-6, 2e-7, 1e-3
"""By how much the violation may exceed its least, so that the objective has room to be solved in."""
_PULL = 1e-5
"""The weight on the squared distance from the start. Without it Ipopt wanders among the many equally good points."""


class _Cell(NamedTuple):
    """One limit as the user sees it. That of a branch has a row at each end."""

    limit: Limit
    element: Any
    size: float

    def among(self, other: Limit) -> Flags:
        same = (other.table, other.column, other.place) == (self.limit.table, self.limit.column, self.limit.place)
        return other.elements == self.element if same else np.zeros(len(other.rows), dtype=bool)


class Relaxation:
    """A problem whose limits may be exceeded, by slack variables that add up to its violation."""

    def __init__(self, original: Problem, hard: Collection[LimitKind]) -> None:
        self._original = original
        self.problem = problem = original.copy()
        problem.limits = [limit for limit in original.limits if limit.kind in hard]
        soft = [limit for limit in original.limits if limit.kind not in hard]
        still_limited = {limit.block for limit in problem.limits}
        self._idle = [
            block
            for block in dict.fromkeys(limit.block for limit in soft)
            if not isinstance(block, Variable)
            and block not in still_limited
            and np.isinf([block.lower, block.upper]).all()
        ]
        problem.constraints = [block for block in problem.constraints if block not in self._idle]
        self._rows: dict[Limit, Block] = {}
        self._weights = {
            limit: problem.parameter("weight", np.full(len(limit.rows), _WEIGHTS[limit.kind])) for limit in soft
        }
        self._slacks: dict[Limit, Variable] = {}
        self._anchors = {each: problem.parameter("anchor", each.start) for each in original.variables}
        self._pull = problem.parameter("pull", _PULL)
        self._violation = total(np.zeros(0))
        for limit in soft:
            self._slacks[limit] = problem.variable("slack", np.full(len(limit.rows), 0.01), 0.0)
            slack = self._slacks[limit].expr
            beyond = (pick(limit.block.expr, limit.rows) - limit.edge) * self._per_unit(limit)
            self._rows[limit] = problem.constrain(f"soft {limit.table}.{limit.column}", beyond - slack, upper=0.0)
            self._rows[limit].stands_for = limit.block
            self._violation += total(slack * self._weights[limit].expr)

    @staticmethod
    def _per_unit(limit: Limit) -> np.ndarray | float:
        return (1 if limit.upper else -1) / limit.excess_unit

    def restore(self, solution: Solution) -> Solution:
        """Return the solution with values and multipliers for the original's blocks."""
        if not any(rows in solution.duals for rows in self._rows.values()):
            return solution
        values = solution.values | dict(zip(self._idle, solution.evaluate(*(b.expr for b in self._idle)), strict=True))
        duals = {block: solution.duals.get(block, np.zeros(block.size)).copy() for block in values}
        for limit, rows in self._rows.items():
            np.add.at(duals[limit.block], limit.rows, solution.duals[rows] * self._per_unit(limit))
        return replace(solution, values=values, duals=duals)

    def solve(self, solver: Solver) -> Solution:
        """Return the least violation, for the weights that are left in place."""
        distance = stack([variable.expr - anchor.expr for variable, anchor in self._anchors.items()])
        program = Program(self.problem, self._violation + self._pull.expr * total(distance**2), solver)
        solution = self.restore(minimise(program, 1.0))
        if not solution.solved:
            return solution
        by_kind = dict(_WEIGHTS)
        broken = {limit.kind for limit, size in self._sizes(solution).items() if size.any()}
        if broken == {"constraint"}:
            # The weight is too small for an accurate value of the best that a constraint can reach.
            sharper = minimise(program, by_kind["constraint"], start=solution, values={self._pull: 0.0})
            return self.restore(sharper) if sharper.solved else solution
        for suspect in () if "constraint" in broken else self._suspects(solution):
            if alone := self._break_alone(program, suspect):
                return alone
        # Once units are short anyway, no network limit should be broken just to save a little of their power.
        if short := broken & {"p", "q"}:
            by_kind |= dict.fromkeys(short, _GIVEN_UP)
            solution = self._reweigh(program, solution, {limit: by_kind[limit.kind] for limit in self._rows})
        return self._gather(program, solution, by_kind)

    def problems_at(self, least: Solution) -> Iterator[Problem]:
        """Yield problems whose points have the least violation, the second with more play."""
        play = np.clip(_PLAY_PER_LIMIT * sum(len(limit.rows) for limit in self._rows), _LEAST_PLAY, _LARGE_PLAY)
        count, more_play = self._count(least), max(10 * play, _LARGE_PLAY)
        if not count:
            yield from (self._capped(least, each) for each in (play, more_play))
            return
        # A limit whose multiplier is well below its weight holds at every such point.
        cells = set()
        for limit, size in self._sizes(least).items():
            may_break = (size > 0) | (least.duals[self._rows[limit]] > least.parameters[self._weights[limit]] / 2)
            self._slacks[limit].upper[~may_break] = 0.0
            cells |= {(limit.table, limit.column, limit.place, element) for element in limit.elements[may_break]}
        # A cap on the sum lets the objective choose among equal violations. With many of them Ipopt stalls on it.
        yield self._capped(least, play) if count <= _FEW and len(cells) > 1 else self._widened(least, play)
        yield self._widened(least, more_play)

    def _capped(self, least: Solution, play: float) -> Problem:
        capped = self.problem.copy()
        capped.constrain("violation", self._violation, upper=least.number(self._violation) * (1 + play) + play / 10)
        return capped

    def _widened(self, least: Solution, play: float) -> Problem:
        edges = {
            limit: limit.edge + np.where(size > 0, size * (1 + play) + play, 0.0) / self._per_unit(limit)
            for limit, size in self._sizes(least).items()
        }
        limits = [replace(limit, edge=edges.get(limit, limit.edge)) for limit in self._original.limits]
        # Rows that were left out because they could not bind may do so now.
        return replace(self._original.including(Problem(constraints=self._idle)), limits=limits)

    def _suspects(self, solution: Solution) -> Iterator[_Cell]:
        """Yield limits that may be the cause of all other violations, as they account for half of the sum."""
        count, enough = self._count(solution), solution.number(self._violation) / 2
        sizes = {limit: size for limit, size in self._sizes(solution).items() if limit.kind in ("flow", "voltage")}
        # A limit that keeps a unit away from zero output can overload the grid without being broken itself.
        forced = {
            limit: solution.duals[rows] * np.maximum(-limit.edge * self._per_unit(limit), 0.0)
            for limit, rows in self._rows.items()
            if limit.kind in ("p", "q")
        }
        for shares, most in ((sizes, 1), (forced, _FEW)):
            if shares and count > most:
                limit = max(shares, key=lambda each: shares[each].max())
                cell = _Cell(limit, limit.elements[shares[limit].argmax()], self._sizes(solution)[limit].max())
                if sum(share[cell.among(each)].sum() for each, share in shares.items()) >= enough:
                    yield cell

    def _break_alone(self, program: Program, cell: _Cell) -> Solution | None:
        weights = {
            parameter: np.where(cell.among(limit), 1 / max(cell.size, 1.0), _DEAR * _WEIGHTS[limit.kind])
            for limit, parameter in self._weights.items()
        }
        found = minimise(program, _DEAR, values={**weights, self._pull: _DEAR * _PULL})
        if not found.solved or self._count(found := self.restore(found)) > 1:
            return None
        # The pull has kept that value from its least.
        closed: Bounds = {
            slack: (slack.lower, np.where(cell.among(limit), np.inf, 0.0)) for limit, slack in self._slacks.items()
        }
        sharper = minimise(program, 1.0, start=found, warm=False, bounds=closed, values=weights | self._at(found))
        return self._keep_weights(self.restore(sharper) if sharper.solved else found)

    def _gather(self, program: Program, solution: Solution, by_kind: dict[LimitKind, float]) -> Solution:
        """Make large violations cheap and small ones dear, which gathers many small ones into a few."""
        for _ in range(_GATHERINGS):
            sizes = self._sizes(solution)
            if sum(map(np.count_nonzero, sizes.values())) <= _FEW:
                break
            largest = {
                kind: max(sizes[each].max() for each in sizes if each.kind == kind)
                for kind in {each.kind for each in sizes}
            }
            weights = {
                limit: by_kind[limit.kind] / (1 + _GATHERING_GAIN * size / (largest[limit.kind] or 1.0))
                for limit, size in sizes.items()
            }
            solution = self._reweigh(program, solution, weights)
        return solution

    def _count(self, solution: Solution) -> int:
        return len(violations(self._rows, solution))

    def _sizes(self, solution: Solution) -> dict[Limit, Floats]:
        sizes = {limit: excess(limit, solution) / limit.excess_unit for limit in self._rows}
        return {limit: np.where(size > VIOLATION_TOLERANCE, size, 0.0) for limit, size in sizes.items()}

    def _reweigh(self, program: Program, solution: Solution, weights: Mapping[Limit, ArrayLike]) -> Solution:
        values = {self._weights[limit]: each for limit, each in weights.items()}
        found = minimise(program, 1.0, start=solution, warm=False, values=values | self._at(solution))
        return self._keep_weights(self.restore(found)) if found.solved else solution

    def _at(self, solution: Solution) -> dict[Parameter, Floats]:
        return {anchor: solution.values[variable] for variable, anchor in self._anchors.items()}

    def _keep_weights(self, solution: Solution) -> Solution:
        for parameter in self._weights.values():
            parameter.value = solution.parameters[parameter]
        return solution
