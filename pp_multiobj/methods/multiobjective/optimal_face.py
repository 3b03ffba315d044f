"""Minimising one quantity on the optimal face of others: the set of their degenerate optima.

Capping a quantity at its optimum does not work: the feasible set has no interior, and any tolerance on the cap leaks
into the variables as its square root.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, pick, stack, symbolic, total
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block, Bounds
from pp_multiobj.optim.choice import Heuristic
from pp_multiobj.optim.functions import is_convex, to_casadi, to_scipy
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution, Status

NOISE = 1e-7
"""A rise below this share of a quantity's scale is within the solver's tolerance."""
_PRIORITIES = ([(1e5, 1e5), (1e7, 1e7), (1e3, 1e3)], [(1e8, 1e3), (1e9, 1e4), (1e11, 1e6), (1e6, 1e3)])
"""Weights to try on the first and the last of the earlier levels: when there is one, and when there are more."""
_STIFFNESS = 1e3


@dataclass(frozen=True)
class Optimum:
    """An earlier level: its quantity, its solution, and the value that must not rise."""

    quantity: Quantity
    solution: Solution
    value: float

    def holds_in(self, solution: Solution) -> bool:
        noise = NOISE * self.quantity.scale + 1e-10 * abs(self.value)
        return solution.number(self.quantity.expr) <= self.value + 2 * noise


@dataclass(frozen=True)
class _Quadratic:
    """A convex quadratic around its optimum `at`. Its optimal set has curved (x - at) = 0 and slope' (x - at) = 0."""

    x: ca.MX
    at: Floats
    curved: sp.csr_matrix
    slope: Floats

    def drift(self) -> ca.MX:
        return ca.mtimes(to_casadi(sp.csc_matrix(self.curved)), self.x - self.at) if self.curved.nnz else stack([])

    def rise(self) -> ca.MX:
        return ca.dot(symbolic(self.slope), self.x - self.at)


def minimise_on_face(
    problem: Problem, optima: list[Optimum], quantity: Quantity, previous: Solution, solver: Solver
) -> Solution:
    """Return the best solution for `quantity` that lets none of `optima` rise. Its status tells if there is one."""
    iterations = 0
    for solution in _attempts(problem, optima, quantity, previous, solver):
        iterations += solution.iterations
        if solution.status is Status.UNBOUNDED or (solution.solved and all(each.holds_in(solution) for each in optima)):
            return replace(solution, iterations=iterations)
    message = "an earlier level rose" if solution.solved else solution.message
    return replace(solution, status=Status.FAILED, message=message, iterations=iterations)


def _attempts(
    problem: Problem, optima: list[Optimum], quantity: Quantity, previous: Solution, solver: Solver
) -> Iterator[Solution]:
    """Yield solutions of ever less exact formulations: the face as linear equations, and then weighted sums."""
    quadratics = [_as_quadratic(problem, optimum, previous) for optimum in optima]
    known = [quadratic for quadratic in quadratics if quadratic]
    restricted, active_bounds = fix_active_constraints(problem, optima, previous)
    solve = partial(minimise, scale=quantity.scale, start=previous, warm=False)
    face = _with_linear_caps(restricted, active_bounds, previous) if len(known) == len(optima) else None
    if face:
        face.equate("curved part", stack([quadratic.drift() for quadratic in known]))
        if _is_one_point(face, active_bounds, previous):
            yield replace(previous, iterations=0, duals={block: 0 * each for block, each in previous.duals.items()})
        quick = solver.with_hints(has_other_form=True)
        yield (found := solve(program := Program(face, quantity.expr, quick), bounds=active_bounds))
        if not found.solved:
            # The face is not empty. A narrow one has large multipliers, which solvers mistake for infeasibility.
            yield solve(program, bounds=active_bounds, scale=1e3 * quantity.scale)
        # A multiplier may have been too small to tell from zero.
        face.constrain("earlier levels", stack([each.rise() for each in known]), upper=NOISE / 2)
        yield solve(Program(face, quantity.expr, quick), bounds=active_bounds)

    # Otherwise the earlier levels stay in the objective with far larger weights.
    support = Problem()
    weights = support.parameter("priorities", np.ones(len(optima)))
    rises = stack([(each.quantity.expr - each.value) / each.quantity.scale for each in optima])
    drifts = stack([total(quadratic.drift() ** 2) if quadratic else np.zeros(1) for quadratic in quadratics])
    objective = quantity.expr + ca.dot(weights.expr, rises + _STIFFNESS * drifts) * quantity.scale
    # Fixing the active set avoids huge multipliers, but its rows may be dependent. Only the largest weights need it.
    brief = solver.with_hints(brief=True)
    free, fixed = (Program(base.including(support), objective, brief) for base in (problem, restricted))
    ways = [(free, {}), (fixed, active_bounds)] if len(optima) == 1 else [(fixed, active_bounds), (free, {})]
    for (first, last), (program, bounds) in product(_PRIORITIES[len(optima) > 1], ways):
        yield solve(program, bounds=bounds, values={weights: np.geomspace(first, last, len(optima))})
    support.constrain("earlier levels", rises, upper=NOISE)
    yield solve(Program(problem.including(support), objective, solver))


def _with_linear_caps(restricted: Problem, active_bounds: Bounds, previous: Solution) -> Problem | None:
    """Replace each active convex quadratic cap by linear equations. Return None if other nonlinear rows remain."""
    face, x = restricted.copy(), stack([variable.expr for variable in restricted.variables])
    for block in restricted.constraints:
        if not ca.is_linear(block.expr, x):
            is_active_cap = block.size == 1 and block in active_bounds and np.isinf(block.lower[0])
            cap = is_active_cap and _as_quadratic(restricted, Optimum(Quantity(block.expr), previous, 0.0), previous)
            if not cap:
                return None
            face.constraints.remove(block)
            face.equate("curved part", cap.drift())
            face.equate("linear part", cap.rise())
    return face


def _as_quadratic(problem: Problem, optimum: Optimum, previous: Solution) -> _Quadratic | None:
    variables = [variable for variable in problem.variables if variable in optimum.solution.values]
    x, expr = stack([variable.expr for variable in variables]), symbolic(optimum.quantity.expr) / optimum.quantity.scale
    if not ca.is_quadratic(expr, x):
        return None
    hessian, slope = previous.evaluate_matrices(*ca.hessian(expr, x))
    matrix = to_scipy(hessian)
    if not is_convex(matrix):
        return None
    at = np.concatenate([previous.values[variable] for variable in variables])
    return _Quadratic(x, at, _unit_rows(matrix), slope.full().ravel())


def _unit_rows(matrix: sp.spmatrix) -> sp.csr_matrix:
    """Drop the empty rows, and scale the others to a largest entry of 1."""
    rows = sp.csr_matrix(matrix)
    rows = rows[np.diff(rows.indptr) > 0]
    return sp.csr_matrix(sp.diags(1 / abs(rows).max(axis=1).toarray().ravel()) @ rows) if rows.nnz else rows


def fix_active_constraints(problem: Problem, optima: list[Optimum], previous: Solution) -> tuple[Problem, Bounds]:
    """Fix the active set: by complementarity, a row with a multiplier stays at its bound on the whole optimal set.

    As equations those rows leave the set an interior, which the solvers need.
    """
    face, bounds = problem.copy(), problem.bounds()
    active_bounds: Bounds = {}
    # These searches set their blocks' bounds themselves.
    searched = {block for each in problem.choices_for(Heuristic.ROUND, Heuristic.BRANCH) for block in each.blocks}
    for block, (lower, upper) in bounds.items():
        active = np.any([_active_rows(optimum.solution, block, lower, upper) for optimum in optima], axis=0)
        if active.any():
            at = previous.values[block] if block in previous.values else previous.evaluate(block.expr)[0]
            if block in searched:
                face.equate("active", pick(block.expr, np.flatnonzero(active)), at[active])
            else:
                active_bounds[block] = np.where(active, at, lower), np.where(active, at, upper)
    return face, active_bounds


def _active_rows(solution: Solution, block: Block, lower: Floats, upper: Floats) -> Flags:
    """Mark the rows whose multiplier exceeds their slack. An interior-point solver ends with one of them near zero."""
    if block not in solution.values:
        return np.zeros(block.size, dtype=bool)
    low, high = solution.overrides.get(block, (lower, upper))
    value, multiplier = solution.values[block], solution.duals[block] / solution.scale
    distance = np.where(multiplier > 0, high - value, value - low)
    return (lower < upper) & (np.abs(multiplier) > np.maximum(distance, NOISE / 10))


def _is_one_point(face: Problem, active_bounds: Bounds, previous: Solution) -> bool:
    """Tell whether the equations of a face have full column rank, and so a single solution. In doubt, say no."""
    if any(variable not in previous.values for variable in face.variables):
        return False
    x = stack([variable.expr for variable in face.variables])
    bounds, blocks = face.bounds() | active_bounds, [*face.variables, *face.constraints]
    rows = stack([pick(block.expr, np.flatnonzero(np.equal(*bounds[block]))) for block in blocks])
    if rows.numel() < x.numel():
        return False
    matrix = _unit_rows(to_scipy(previous.evaluate_matrices(ca.jacobian(rows, x))[0]))
    try:
        pivots = np.abs(splu(sp.csc_matrix(matrix.T @ matrix)).U.diagonal())
    except RuntimeError:
        return False
    return bool(pivots.min() > 1e-7 * pivots.max())
