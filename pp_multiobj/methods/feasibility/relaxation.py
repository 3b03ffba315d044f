"""A problem with soft limits, and the problems that keep its least violation."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Floats, pick, total
from pp_multiobj.optim.blocks import Block, Limit, LimitKind, Variable
from pp_multiobj.optim.interior_point.team import Team
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE, excess, violations
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution

# The user's own constraints give way first, then the network's limits, and what a unit can deliver last.
WEIGHTS: dict[LimitKind, float] = {
    "constraint": 0.003,
    "voltage": 1.0,
    "flow": 1.0,
    "setting": 10.0,
    "p": 300.0,
    "q": 300.0,
    "balance": 1.0,
}
FEW = 4
"""Up to this many violated limits count as a sparse violation."""
_LEAST_TOLERANCE, _TOLERANCE_PER_ROW, _LARGE_TOLERANCE = 1e-6, 2.5e-7, 1e-3
"""By how much the violation may exceed its minimum, so that the feasible set keeps an interior."""
PROXIMAL_WEIGHT = 1e-5
"""The weight of a proximal term, the squared distance from the start. Without it, the optimum is degenerate."""


class Relaxation:
    """The elastic form of a problem: each soft limit gets a slack, and their weighted L1 norm is the violation.

    row_scale * (value - limit) / excess_unit <= slack,   slack >= 0,   violation = sum(weight * slack)

    For a lower limit, the sign of the left side is reversed. A limit's `stop` stays hard.
    """

    def __init__(self, original: Problem, hard: Collection[LimitKind], kept: Collection[Limit] = ()) -> None:
        """The limits of the kinds in `hard`, and those in `kept`, get no slack."""
        self._original = original
        self.problem = problem = original.copy()
        problem.limits = [limit for limit in original.limits if limit.kind in hard or limit in kept]
        soft = [limit for limit in original.limits if limit.kind not in hard and limit not in kept]
        still_limited = {limit.block for limit in problem.limits}
        still_limited |= {limit.block for limit in soft if limit.stop is not None}
        still_limited |= {block for choice in problem.choices for block in choice.blocks}
        self._dropped = [
            block
            for block in dict.fromkeys(limit.block for limit in soft)
            if not isinstance(block, Variable)
            and block not in still_limited
            and np.isinf([block.lower, block.upper]).all()
        ]
        """The blocks that only had soft limits. Rows with slacks take their place."""
        problem.constraints = [block for block in problem.constraints if block not in self._dropped]
        self.rows: dict[Limit, Block] = {}
        self.weights = {
            limit: problem.parameter("weight", np.full(len(limit.rows), WEIGHTS[limit.kind])) for limit in soft
        }
        self.row_scales = {limit: problem.parameter("row_scale", np.ones(len(limit.rows))) for limit in soft}
        self.slacks: dict[Limit, Variable] = {}
        self.anchors = {each: problem.parameter("anchor", each.start) for each in original.variables}
        self.proximal_weight = problem.parameter("proximal_weight", PROXIMAL_WEIGHT)
        self.violation = total(np.zeros(0))
        for limit in soft:
            self.slacks[limit] = problem.variable("slack", np.full(len(limit.rows), 0.01), 0.0)
            slack = self.slacks[limit].expr
            beyond = (pick(limit.block.expr, limit.rows) - limit.edge) * self.per_unit(limit)
            beyond *= self.row_scales[limit].expr
            self.rows[limit] = problem.constrain(f"soft {limit.table}.{limit.column}", beyond - slack, upper=0.0)
            self.rows[limit].stands_for = limit.block
            self.violation += total(slack * self.weights[limit].expr)
            if limit.stop is not None and not np.isnan(limit.stop).all():
                problem.limits.append(replace(limit, edge=limit.stop).take(~np.isnan(limit.stop)))
                self.rows[limit].upper[limit.stop == limit.edge] = np.inf

    @staticmethod
    def per_unit(limit: Limit) -> np.ndarray | float:
        return (1 if limit.upper else -1) / limit.excess_unit

    def restore(self, solution: Solution) -> Solution:
        """Return the solution with values and multipliers for the original's blocks."""
        if not any(rows in solution.duals for rows in self.rows.values()):
            return solution
        dropped = solution.evaluate(*(block.expr for block in self._dropped))
        values = solution.values | dict(zip(self._dropped, dropped, strict=True))
        duals = {block: solution.duals.get(block, np.zeros(block.size)).copy() for block in values}
        for limit, rows in self.rows.items():
            slope = self.per_unit(limit) * solution.parameters[self.row_scales[limit]]
            np.add.at(duals[limit.block], limit.rows, solution.duals[rows] * slope)
        return replace(solution, values=values, duals=duals)

    def problems_at(self, least: Solution, team: Team) -> Iterator[Problem]:
        """Yield problems whose points have the least violation, the second with a larger tolerance."""
        # The size is that of the network, which a placeholder limit does not change.
        rows = team.sum(sum(len(limit.rows) for limit in self._original.limits if limit.kind == "balance"))
        tolerance = np.clip(_TOLERANCE_PER_ROW * rows, _LEAST_TOLERANCE, _LARGE_TOLERANCE)
        count, larger = self.count(least), max(10 * tolerance, _LARGE_TOLERANCE)
        if not team.is_alone:
            # A cap on the sum of all violations would be a row that every party shares.
            if team.any(count > 0):
                yield from (self._widened(least, each) for each in (tolerance, larger))
            return
        if not count:
            yield from (self._capped(least, each) for each in (tolerance, larger))
            return
        # A limit whose multiplier is well below its weight holds at every such point.
        cells = set()
        for limit, size in self.sizes(least).items():
            # The two halves of a range of one value have multipliers that cancel.
            net = least.duals[limit.block][limit.rows] / self.per_unit(limit)
            multiplier = np.minimum(least.duals[self.rows[limit]], net / least.parameters[self.row_scales[limit]])
            may_break = (size > 0) | (multiplier > least.parameters[self.weights[limit]] / 2)
            self.slacks[limit].upper[~may_break] = 0.0
            if isinstance(limit.block, Variable) and not may_break.all():
                # As a bound, it lets a variable with a prohibitive price be fixed.
                self.problem.limits.append(limit.take(~may_break))
                self.rows[limit].upper[~may_break] = np.inf
            cells |= set(limit.take(may_break).cells())
        # A cap on the sum lets the objective choose among equal violations. With many of them Ipopt stalls on it.
        yield self._capped(least, tolerance) if count <= FEW and len(cells) > 1 else self._widened(least, tolerance)
        yield self._widened(least, larger)

    def _capped(self, least: Solution, tolerance: float) -> Problem:
        """Return the elastic problem with violation <= its minimum, plus the tolerance."""
        capped = self.problem.copy()
        cap = least.number(self.violation) * (1 + tolerance) + tolerance / 10
        capped.constrain("violation", self.violation, upper=cap)
        return capped

    def _widened(self, least: Solution, tolerance: float) -> Problem:
        """Return the original problem with each violated limit moved by its violation, plus the tolerance."""
        edges = {
            limit: limit.edge + np.where(size > 0, size * (1 + tolerance) + tolerance, 0.0) / self.per_unit(limit)
            for limit, size in self.sizes(least).items()
        }
        for limit, edge in edges.items():
            if limit.stop is not None:
                edges[limit] = (np.fmin if limit.upper else np.fmax)(edge, limit.stop)
        limits = [replace(limit, edge=edges.get(limit, limit.edge)) for limit in self._original.limits]
        # Rows that were left out because they could not bind may do so now.
        return replace(self._original.including(Problem(constraints=self._dropped)), limits=limits)

    def count(self, solution: Solution) -> int:
        """Return the number of the user's limits that are violated."""
        return len(violations(self.rows, solution))

    def sizes(self, solution: Solution) -> dict[Limit, Floats]:
        """Return each row's violation in its `excess_unit`, and zero where the limit holds."""
        sizes = {limit: excess(limit, solution) / limit.excess_unit for limit in self.rows}
        return {limit: np.where(size > VIOLATION_TOLERANCE, size, 0.0) for limit, size in sizes.items()}
