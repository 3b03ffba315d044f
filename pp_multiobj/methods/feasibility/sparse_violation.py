"""The search for a sparse violation: a least violation that lies in few limits, and so names the cause."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Flags, Floats, stack, total
from pp_multiobj.methods.feasibility.relaxation import FEW, PROXIMAL_WEIGHT, WEIGHTS, Relaxation
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Bounds, Limit, LimitKind, Parameter
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution

_SHORTAGE_WEIGHT = 0.03
"""The weight on the limits of units, once some of them have to be violated."""
_PENALTY = 1e3
"""The factor on the weights of limits that are meant to hold."""
_WEAKER_PROXIMAL_WEIGHTS = (1e-8, 1e-11)
_GAIN = 1e-4
"""The share by which the violation must fall for a weaker proximal term to be kept."""
_REWEIGHTINGS, _REWEIGHTING_GAIN = 2, 10.0
_REMNANT = 1e-2
"""A violation below this share of the largest may be needless. To be rid of it, the sum may grow by as much."""
_REMNANT_PENALTY = 30.0
_COMMITMENT_GAP = 0.02
"""Closing the gap of a violation takes far longer than that of a cost."""
_NEAR_START = 1.2


class _UserLimit(NamedTuple):
    """One limit as the user sees it. That of a branch has a row at each end."""

    limit: Limit
    row: int
    size: float

    def among(self, other: Limit) -> Flags:
        own = self.limit
        if (other.table, other.column, other.place) != (own.table, own.column, own.place):
            return np.zeros(len(other.rows), dtype=bool)
        cell = own.cells()[self.row]
        return np.array([each == cell for each in other.cells()], dtype=bool)


def minimise_violation(
    relaxed: Relaxation, solver: Solver, start: Solution | None = None, *, sparse: bool = True
) -> Solution:
    """Return the least violation. A commitment is chosen once, for the plain sum, and then held in all solves."""
    # Generated here, a limit would be hard. The caller generates constraints around the whole search.
    problem = replace(relaxed.problem, lazy=[])
    if problem.commits:
        start = _commit(relaxed, problem, solver, start)
        if not start.solved:
            return relaxed.restore(start)
        problem = problem.holding(start.values)
    return SparseViolationSearch(relaxed, problem, solver).run(start, sparse=sparse)


def _commit(relaxed: Relaxation, problem: Problem, solver: Solver, start: Solution | None) -> Solution:
    """Choose a commitment. Try first to break only the limits that `start` breaks, as a gap would hide small others."""
    program = Program(problem, relaxed.violation, solver.with_hints(gap=max(solver.hints.gap, _COMMITMENT_GAP)))
    if start and all(limit.block in start.values for limit in relaxed.slacks) and relaxed.count(start):
        sizes = relaxed.sizes(start)
        closed: Bounds = {
            slack: (slack.lower, np.where(sizes[limit] > 0, np.inf, 0.0)) for limit, slack in relaxed.slacks.items()
        }
        found = minimise(program, 1.0, start=start, warm=False, bounds=closed)
        before = sum(relaxed.weights[limit].value @ size for limit, size in sizes.items())
        if found.solved and found.objective <= _NEAR_START * before:
            return replace(found, overrides={})
    return minimise(program, 1.0, start=start, warm=False)


class SparseViolationSearch:
    """Minimises the weighted L1 violation of a `Relaxation`, and changes the weights until few limits are violated."""

    def __init__(self, relaxed: Relaxation, problem: Problem, solver: Solver) -> None:
        distance = stack([variable.expr - anchor.expr for variable, anchor in relaxed.anchors.items()])
        self._relaxed = relaxed
        self._program = Program(problem, relaxed.violation + relaxed.proximal_weight.expr * total(distance**2), solver)

    def run(self, start: Solution | None = None, *, sparse: bool = True) -> Solution:
        """Return the least violation. The relaxation keeps the weights for which it is the least."""
        solution = self._minimise(1.0, start=start)
        if not self._program.solver.team.is_alone:
            return solution  # the search compares single limits, which each party keeps to itself
        if not solution.solved:
            return self._with_scaled_overloads(np.inf) or solution
        if not sparse:
            return solution
        by_kind = dict(WEIGHTS)
        broken = {limit.kind for limit, size in self._relaxed.sizes(solution).items() if size.any()}
        if broken == {"constraint"}:
            # The weight is too small for an accurate value of the best that a constraint can reach.
            refined = self._minimise(by_kind["constraint"], start=solution, values={self._relaxed.proximal_weight: 0.0})
            return refined if refined.solved else solution
        solution = self._unbiased(solution)
        for cause in () if "constraint" in broken else self._likely_causes(solution):
            if alone := self._violate_only(cause):
                return alone
        overloaded = any(
            size.max() > 1 for limit, size in self._relaxed.sizes(solution).items() if limit.kind == "flow"
        )
        count = self._relaxed.count(solution) if overloaded else 0
        if count > 1 and (scaled := self._with_scaled_overloads(min(count, FEW))):
            return self._without_remnants(scaled)
        # Once units are short anyway, no network limit should be broken just to save a little of their power.
        if short := broken & {"p", "q"}:
            by_kind |= dict.fromkeys(short, _SHORTAGE_WEIGHT)
            solution = self._reweigh(solution, {limit: by_kind[limit.kind] for limit in self._relaxed.rows})
        return self._without_remnants(self._reweighted_l1(solution, by_kind))

    def _unbiased(self, solution: Solution) -> Solution:
        """Weaken the proximal term for as long as that lessens the violation, as it does for units of many per unit."""
        relaxed = self._relaxed
        for weight in _WEAKER_PROXIMAL_WEIGHTS if relaxed.count(solution) else ():
            values = {relaxed.proximal_weight: weight} | self._anchored_at(solution)
            found = self._minimise(1.0, start=solution, values=values, program=self._program.with_hints(brief=True))
            if not found.solved or found.number(relaxed.violation) > (1 - _GAIN) * solution.number(relaxed.violation):
                break
            solution, relaxed.proximal_weight.value = found, found.parameters[relaxed.proximal_weight]
        return solution

    def _likely_causes(self, solution: Solution) -> Iterator[_UserLimit]:
        """Yield limits that may be the cause of all other violations, as they account for half of the sum."""
        count, enough = self._relaxed.count(solution), solution.number(self._relaxed.violation) / 2
        sizes = {
            limit: size for limit, size in self._relaxed.sizes(solution).items() if limit.kind in ("flow", "voltage")
        }
        # A limit that keeps a unit away from zero output can overload the grid without being broken itself.
        forced = {
            limit: solution.duals[rows] * np.maximum(-limit.edge * self._relaxed.per_unit(limit), 0.0)
            for limit, rows in self._relaxed.rows.items()
            if limit.kind in ("p", "q")
        }
        for shares, most in ((sizes, 1), (forced, FEW)):
            if shares and count > most:
                limit = max(shares, key=lambda each: shares[each].max())
                cell = _UserLimit(limit, int(shares[limit].argmax()), self._relaxed.sizes(solution)[limit].max())
                if sum(share[cell.among(each)].sum() for each, share in shares.items()) >= enough:
                    yield cell

    def _violate_only(self, cell: _UserLimit) -> Solution | None:
        """Return a solution that violates this limit only, if there is one."""
        weights = {
            parameter: np.where(cell.among(limit), 1 / max(cell.size, 1.0), _PENALTY * WEIGHTS[limit.kind])
            for limit, parameter in self._relaxed.weights.items()
        }
        found = self._minimise(_PENALTY, values={**weights, self._relaxed.proximal_weight: _PENALTY * PROXIMAL_WEIGHT})
        if not found.solved or self._relaxed.count(found) > 1:
            return None
        # The proximal term has biased that violation, so solve again with the anchors at this point.
        closed: Bounds = {
            slack: (slack.lower, np.where(cell.among(limit), np.inf, 0.0))
            for limit, slack in self._relaxed.slacks.items()
        }
        refined = self._minimise(1.0, start=found, warm=False, bounds=closed, values=weights | self._anchored_at(found))
        return self._keep_weights(refined if refined.solved else found)

    def _with_scaled_overloads(self, to_beat: float) -> Solution | None:
        """Scale each overload to at most one, and return the result if it breaks fewer limits than `to_beat`.

        The violation of a rating far below any flow is so steep that the optimum would collapse the grid to lessen it.
        """
        flows = {limit: row_scale for limit, row_scale in self._relaxed.row_scales.items() if limit.kind == "flow"}
        free = self._minimise(1.0, values=dict.fromkeys(flows.values(), 0.0)) if flows else None
        if not (free and free.solved):
            return None
        sizes = self._relaxed.sizes(free)
        values = {row_scale: 1 / np.maximum(sizes[limit], 1.0) for limit, row_scale in flows.items()}
        found = self._minimise(1.0, start=free, warm=False, values=values | self._anchored_at(free))
        if not found.solved or self._relaxed.count(found) >= to_beat:
            return None
        return self._keep_weights(found)

    def _reweighted_l1(self, solution: Solution, by_kind: dict[LimitKind, float]) -> Solution:
        """Make the violations sparse by reweighted L1 steps: weight = base / (1 + gain * size / largest size)."""
        for _ in range(_REWEIGHTINGS):
            sizes = self._relaxed.sizes(solution)
            if sum(map(np.count_nonzero, sizes.values())) <= FEW:
                break
            largest = {
                kind: max(sizes[each].max() for each in sizes if each.kind == kind)
                for kind in {each.kind for each in sizes}
            }
            weights = {
                limit: by_kind[limit.kind] / (1 + _REWEIGHTING_GAIN * size / (largest[limit.kind] or 1.0))
                for limit, size in sizes.items()
            }
            solution = self._reweigh(solution, weights)
        return solution

    def _without_remnants(self, solution: Solution) -> Solution:
        """Let the limits with very small violations hold, if the others can take those over at nearly no cost."""
        relaxed, sizes = self._relaxed, self._relaxed.sizes(solution)
        largest = max((size.max() for size in sizes.values()), default=0.0)
        is_large = {limit: size > _REMNANT * largest for limit, size in sizes.items()}
        if not any(size[~is_large[limit]].any() for limit, size in sizes.items()):
            return solution
        before = {limit: solution.parameters[weight] for limit, weight in relaxed.weights.items()}
        values = {
            weight: before[limit] * np.where(is_large[limit], 1.0, _REMNANT_PENALTY)
            for limit, weight in relaxed.weights.items()
        }
        brief = self._program.with_hints(brief=True)
        found = self._minimise(1.0, brief, start=solution, warm=False, values=values | self._anchored_at(solution))
        if not found.solved or relaxed.count(found) >= relaxed.count(solution):
            return solution
        violation = sum(before[limit] @ found.values[slack] for limit, slack in relaxed.slacks.items())
        growth = violation / solution.number(relaxed.violation) - 1
        if growth < _GAIN:
            # A tie keeps the former weights, so that an objective can still choose.
            return replace(found, parameters=found.parameters | {each: each.value for each in relaxed.weights.values()})
        return self._keep_weights(found) if growth < _REMNANT else solution

    def _reweigh(self, solution: Solution, weights: Mapping[Limit, ArrayLike]) -> Solution:
        values = {self._relaxed.weights[limit]: each for limit, each in weights.items()}
        found = self._minimise(1.0, start=solution, warm=False, values=values | self._anchored_at(solution))
        return self._keep_weights(found) if found.solved else solution

    def _anchored_at(self, solution: Solution) -> dict[Parameter, Floats]:
        """Return the anchors that centre the proximal term on a solution."""
        return {anchor: solution.values[variable] for variable, anchor in self._relaxed.anchors.items()}

    def _keep_weights(self, solution: Solution) -> Solution:
        for parameter in (*self._relaxed.weights.values(), *self._relaxed.row_scales.values()):
            parameter.value = solution.parameters[parameter]
        return solution

    def _minimise(self, scale: float, program: Program | None = None, **keywords: Any) -> Solution:
        return self._relaxed.restore(minimise(program or self._program, scale, **keywords))
