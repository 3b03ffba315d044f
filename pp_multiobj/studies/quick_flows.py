"""Power flows for thousands of steps at once, on the OPF's own equations and limits.

One step's model serves all steps, which differ only in its parameters and bounds. Newton's method runs on all of them
with one Jacobian. A solution within all bounds proves that a step is feasible. Anything else proves nothing, because
the controls stay nearly where they are.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, replace
from itertools import product
from typing import cast

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Flags, Floats, Ints, filled, stack
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.model.controls.run_control import Controllers
from pp_multiobj.model.elements.capability import depends_on_p_limits
from pp_multiobj.model.elements.units import POWER_COLUMNS
from pp_multiobj.multiperiod.profiles import Profiles
from pp_multiobj.optim.blocks import Block, Bounds, Parameter
from pp_multiobj.optim.choice import IntegerEntries
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.functions import first_entries
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.products import join
from pp_multiobj.optim.program import Program
from pp_multiobj.study.study import Study

_UNITS = ("gen", "sgen", "load", "storage")
_PLAIN_PARTS = [
    "variables",
    "parameters",
    "constraints",
    "limits",
    "choices",
    "states",
    "steppers",
    "one_sided",
    "gathers",
    "elementwise",
]
_AT_ONCE, _STEPS_IN_CHUNK, _ROWS_IN_CHUNK = 32, 4096, 1_000_000
_MISMATCH = 1e-8
_ITERATIONS, _JACOBIANS = 12, 4
_HALVINGS = 6
_GRADUAL_PARTS = ("value", "start", "following", "at_rest")
_CONTROL_WEIGHT = 1e-8
"""How readily a control moves, beside a voltage or a slack's power."""


def has_quick_flows(study: Study, profiles: Profiles) -> bool:
    """Tell whether a step's model is all equations and bounds, and the profiles change only numbers in those."""
    problem, grid = study.problem, study.grid
    if any(vars(study.model.secondary).values()):
        return False
    if any(getattr(problem, each.name) for each in fields(problem) if each.name not in _PLAIN_PARTS):
        return False
    if not all(isinstance(each, IntegerEntries) for each in problem.choices):
        return False
    for (table, column), (positions, _) in profiles.cells.items():
        if table in ("poly_cost", "pwl_cost"):
            continue
        if table not in _UNITS or column not in POWER_COLUMNS:
            return False
        rows = grid.tables[table].where(positions)
        if column in ("q_mvar", "scaling") and grid.is_controlled(rows).any():
            return False
        if _shapes_the_model(rows.where(rows["controllable"] | (table == "gen"))):
            return False
    return True


def _shapes_the_model(rows: Rows) -> bool:
    ties = [
        rows[name].astype(bool).any() for name in ("constant_power_factor", "curtailment_group") if name in rows.columns
    ]
    return any(ties) or depends_on_p_limits(rows)


class QuickFlows:
    """The model of a study with one operating point, for the steps of some profiles."""

    def __init__(self, study: Study, profiles: Profiles) -> None:
        self._study, self._profiles, self._problem = study, profiles, study.problem
        problem = self._problem
        self._program = Program(problem, ca.MX(0), study.solver)
        self._blocks = [*problem.variables, *problem.constraints]
        self._first = first_entries(self._blocks)
        x, p, g = (
            stack([each.expr for each in part]) for part in (problem.variables, problem.parameters, problem.constraints)
        )
        self._size = x.numel()
        stepped, gradual = study.point.stepped, study.point.gradual
        self._loop = Controllers(study.point)
        self._stepping = self._loop.steps
        self._settings = join([self._first[each.variable] + each.entries for each in stepped])
        self._watched = self._places(each.watched for each in stepped)
        self._gradual = {part: self._places(getattr(each, part) for each in gradual) for part in _GRADUAL_PARTS}
        self._rows = Evaluator(ca.Function("rows", [x, p], [ca.densify(g)]).expand().map(_AT_ONCE), 0)
        self._jacobian = Evaluator(ca.Function("jacobian", [x, p], [ca.jacobian(g, x)]), 0)
        self._unit = np.ones(self._size + g.numel())
        for limit in (each for each in problem.limits if each.block in self._first):
            self._unit[self._first[limit.block] + limit.rows] = filled(limit.excess_unit, len(limit.rows))

    def _places(self, blocks: Iterable[Block]) -> Ints:
        return join([self._first[each] + np.arange(each.size) for each in blocks])

    def excess(self, steps: Ints, sizes: Bounds, reference: int) -> Floats:
        """Return how far each step is beyond its worst limit: 0 if it keeps all, and inf without a power flow.

        `sizes` fix the variables with the size factors. The controls are set as suits the step `reference`.
        """
        every = self._problem.bounds() | sizes
        self._start = self._solve(reference, sizes)
        self._lower, self._upper = (np.concatenate([every[block][side] for block in self._blocks]) for side in (0, 1))
        self._sizes = self._places(sizes)
        whole = [self._first[each.variable] + each.rows for each in cast(list[IntegerEntries], self._problem.choices)]
        held = join([*whole, self._settings])
        self._lower[held] = self._upper[held] = np.round(self._start[held])
        count = int(np.clip(_ROWS_IN_CHUNK // len(self._lower), _AT_ONCE, _STEPS_IN_CHUNK))
        chunks = (steps[first : first + count] for first in range(0, len(steps), count))
        return np.concatenate([np.zeros(0), *map(self._excess_on_the_way, chunks)])

    def _excess_on_the_way(self, steps: Ints) -> Floats:
        """Return the worst excess as the sizes grow from zero. Just before a controller steps, it may be the highest.

        Between two sizes all is well if each keeps the limits with the other's positions too. If not, they are halved.
        """
        low, high, at = np.zeros(len(steps)), np.ones(len(steps)), np.arange(len(steps))
        excess, at_high = self._control_loop(steps, high)
        if not self._stepping:
            return excess
        at_zero, at_low = self._control_loop(steps, low)
        excess = np.maximum(excess, at_zero)
        for halvings in range(_HALVINGS + 1):
            differs = (at_low != at_high).any(axis=1) & (excess[at] == 0)
            at, low, high, at_low, at_high = (each[differs] for each in (at, low, high, at_low, at_high))
            corners = np.maximum(self._flow(steps[at], high, at_low)[0], self._flow(steps[at], low, at_high)[0])
            if halvings == _HALVINGS:
                np.maximum.at(excess, at, corners)
                break
            at, low, high, at_low, at_high = (each[corners > 0] for each in (at, low, high, at_low, at_high))
            middle = (low + high) / 2
            between, at_middle = self._control_loop(steps[at], middle)
            np.maximum.at(excess, at, between)
            at, low, high = np.tile(at, 2), np.append(low, middle), np.append(middle, high)
            at_low, at_high = np.vstack([at_low, at_middle]), np.vstack([at_middle, at_high])
        return excess

    def _control_loop(self, steps: Ints, shares: Floats) -> tuple[Floats, Floats]:
        """Return the excess and the positions at which the controllers come to rest, at these shares of the sizes."""
        excess = np.full(len(steps), np.inf)

        def flows(at: Ints, positions: Floats, gradual: Floats | None) -> tuple[Floats, Floats]:
            excess[at], rows = self._flow(steps[at], shares[at], positions, gradual)
            return rows[:, self._watched], rows[:, self._gradual["following"]]

        positions, rests = self._loop.run(
            np.tile(self._stepping.rule.start, (len(steps), 1)), self._gradual_starts(steps, shares), flows
        )
        return np.where(rests, excess, np.inf), positions

    def _gradual_starts(self, steps: Ints, shares: Floats) -> Floats:
        if not (len(steps) and self._loop.gradual):
            return np.zeros((len(steps), len(self._gradual["start"])))
        x = np.tile(self._start, (len(steps), 1))
        x[:, self._sizes] = self._lower[self._sizes] * shares[:, None]
        return self._evaluate(x, self._parameters(steps))[:, self._gradual["start"] - self._size]

    def stands_for(self, other: Study, step: int) -> bool:
        """Tell whether it has the equations of a model that was built for this step. A rule may read any cell."""
        theirs = other.problem
        shapes = [
            [(each.name, each.size) for each in (*own.variables, *own.constraints)] for own in (self._problem, theirs)
        ]
        if shapes[0] != shapes[1]:
            return False
        x = np.concatenate([each.start for each in theirs.variables]) + 0.01
        x_, p_, g_ = (
            stack([each.expr for each in part]) for part in (theirs.variables, theirs.parameters, theirs.constraints)
        )
        given = np.concatenate([np.zeros(0), *(each.value for each in theirs.parameters)])
        expected = Evaluator(ca.Function("rows", [x_, p_], [ca.densify(g_)]), 0)(x, given)
        return np.allclose(self._evaluate(x[None], self._parameters(np.array([step])))[0], expected, 1e-9, 1e-9)

    def _solve(self, step: int, bounds: Bounds) -> Floats:
        steps = np.array([step])
        values = {parameter: cells[0] for parameter, cells in self._given(steps)}
        found = minimise(self._program, 1.0, bounds=bounds, values=values)
        return np.concatenate([found.values[each] if found.solved else each.start for each in self._problem.variables])

    def _column(self, steps: Ints, rows: Rows, name: str) -> Floats:
        """Return the cells as they were written, as an array of steps by rows."""
        key, tables = (rows.table, name), Tables(self._study.grid.tables.net)
        cells = {key: self._profiles.cells[key]} if key in self._profiles.cells else {}
        return replace(self._profiles, cells=cells).pick(steps).column(tables, *key)[:, rows.positions]

    def _given(self, steps: Ints) -> Iterator[tuple[Parameter, Floats]]:
        """Yield the powers of the fixed units, by step."""
        point = self._study.point
        for rows, name, parameter in point.givens:
            if rows.table in _UNITS and name in ("p_mw", "q_mvar"):
                yield parameter, self._column(steps, rows, name) * self._column(steps, rows, "scaling") / point.base

    def _parameters(self, steps: Ints) -> Floats:
        given = dict(self._given(steps))
        columns = [given.get(each, np.tile(each.value, (len(steps), 1))) for each in self._problem.parameters]
        return np.hstack([np.zeros((len(steps), 0)), *columns])

    def _ranges(self, steps: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the places of the powers whose limits have a profile, and those limits by step."""
        point = self._study.point
        for table, column in product(_UNITS, ("p_mw", "q_mvar")):
            keys = [(table, f"{side}_{column}") for side in ("min", "max")]
            profiled = [self._profiles.cells[key][0] for key in keys if key in self._profiles.cells]
            units = point.grid.tables[table].where(np.unique(np.concatenate([np.zeros(0, dtype=int), *profiled])))
            for variable, entries, places in point.entries(units, column):
                lower, upper = (self._column(steps, units.where(places), name) / point.base for _, name in keys)
                upper = np.where(np.isnan(upper), np.inf, upper)
                # Of the defaults for a blank lower limit, this is the tightest.
                blank = np.minimum(upper, 0.0) if column == "p_mw" else -np.inf
                yield self._first[variable] + entries, np.where(np.isnan(lower), blank, lower), upper

    def _flow(
        self, steps: Ints, shares: Floats, positions: Floats, gradual: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the excess and all rows, at these shares of the sizes and these settings of the controllers."""
        if not len(steps):
            return np.zeros(0), np.zeros((0, len(self._lower)))
        size, lower, upper = self._size, np.tile(self._lower, (len(steps), 1)), np.tile(self._upper, (len(steps), 1))
        if gradual is not None:
            lower[:, self._gradual["at_rest"]], upper[:, self._gradual["at_rest"]] = -np.inf, np.inf
            lower[:, self._gradual["value"]] = upper[:, self._gradual["value"]] = gradual
        weights = self._weights(lower[0], upper[0])
        for at, own_lower, own_upper in self._ranges(steps):
            lower[:, at], upper[:, at], weights[at] = own_lower, own_upper, 0.0
        for side in (lower, upper):
            side[:, self._sizes] *= shares[:, None]
            side[:, self._settings] = positions
        x, p = self._start.clip(lower[:, :size], upper[:, :size]), self._parameters(steps)
        equations = np.flatnonzero((lower[0] == upper[0])[size:])
        g, target, is_open = self._evaluate(x, p), lower[:, size + equations], np.ones(len(steps), dtype=bool)
        # The control loop is one of power flows, in which no other control may move.
        is_valid = not self._stepping or np.count_nonzero(weights) == len(equations)
        for _ in range(_JACOBIANS if is_valid else 0):
            if len(at := np.flatnonzero(is_open)):
                x[at], g[at], is_open[at] = self._newton(x[at], p[at], g[at], weights, equations, target[at])
        rows = np.where(is_open[:, None], np.nan, np.hstack([x, g]))
        beyond = (np.maximum(rows - upper, lower - rows) / self._unit).max(axis=1)
        beyond[beyond <= VIOLATION_TOLERANCE / 2] = 0.0
        return np.where(np.isnan(beyond), np.inf, beyond), rows

    def _weights(self, lower: Floats, upper: Floats) -> Floats:
        point, weights = self._study.point, np.ones(self._size)
        for (table, _), owned in point.variables.items():
            for rows, variable in owned:
                is_slack = (table == "ext_grid") | (
                    rows["slack"] if table == "gen" else np.zeros(len(rows), dtype=bool)
                )
                weights[self._first[variable] + np.flatnonzero(~is_slack)] = _CONTROL_WEIGHT
        return np.where((lower == upper)[: self._size], 0.0, weights)

    def _newton(
        self, x: Floats, p: Floats, g: Floats, weights: Floats, equations: Ints, target: Floats
    ) -> tuple[Floats, Floats, Flags]:
        """Take the least steps that solve the equations, with the Jacobian of a typical step. Tell which are open."""
        free = np.flatnonzero(weights)
        errors = np.abs(g[:, equations] - target).max(axis=1, initial=0.0)
        typical = np.argsort(errors)[len(errors) // 2]
        entries = self._jacobian(x[typical], p[typical]), (self._jacobian.rows, self._jacobian.columns)
        jacobian = sp.csr_matrix(entries, (g.shape[1], self._size))[equations][:, free]
        try:
            solve = _least_steps(jacobian, weights[free])
        except RuntimeError:  # it is singular
            return x, g, ~(errors <= _MISMATCH)
        active = np.flatnonzero(errors > _MISMATCH)
        for iteration in range(_ITERATIONS):
            if not len(active):
                break
            raise_if_interrupted()
            moved = x[active]
            moved[:, free] -= solve((g[active][:, equations] - target[active]).T).T
            rows = self._evaluate(moved, p[active])
            left = np.abs(rows[:, equations] - target[active]).max(axis=1)
            # A step that this Jacobian does not suit waits for the next one.
            gains = left < (1 if iteration else 2) * errors[active]
            active = active[gains]
            x[active], g[active], errors[active] = moved[gains], rows[gains], left[gains]
            active = active[errors[active] > _MISMATCH]
        return x, g, ~(errors <= _MISMATCH)

    def _evaluate(self, x: Floats, p: Floats) -> Floats:
        """Return the constraints' values for each row of `x` and `p`."""
        padded = np.arange(-(-len(x) // _AT_ONCE) * _AT_ONCE).clip(max=len(x) - 1).reshape(-1, _AT_ONCE)
        values = [self._rows(x[each].ravel(), p[each].ravel()).reshape(_AT_ONCE, -1) for each in padded]
        return np.vstack(values)[: len(x)]


def _least_steps(jacobian: sp.csr_matrix, weights: Floats) -> Callable[[Floats], Floats]:
    """Return the function from columns r to the d with J d = r that have the least sum of d² / weight."""
    count, size = jacobian.shape
    if count == size:
        return splu(jacobian.tocsc()).solve
    factors = splu(sp.bmat([[sp.diags(1 / weights), jacobian.T], [jacobian, None]], format="csc"))
    return lambda residuals: factors.solve(np.vstack([np.zeros((size, residuals.shape[1])), residuals]))[:size]
