"""Terms and constraints in the variables of one `Point`."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.arrays import Floats, Ints, pick, plus, symbolic, times
from pp_multiobj.data.frames import float_frame
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block, Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import (
    ByStep,
    Constraint,
    Entries,
    Expression,
    Formula,
    Side,
    Term,
    price_part_of,
    require_same,
)

_ALLOWED = {
    "down": "minimised or capped with <=",
    "up": "maximised (give it a negative weight) or bounded below with >=",
}


class _Row(NamedTuple):
    """A user's constraint in the model: a row per operating point."""

    constraint: Constraint
    expression: Expression
    """Its terms, all on the left side."""
    quantity: Quantity
    block: Block
    bounds: dict[bool, Floats]


@dataclass
class Formulation:
    """Builds each term once, however often it is used, and remembers which were used.

    Quantities have an entry for each operating point of `point`, and are not weighted. A term's `formulate` gets a
    view of this object with a `problem` of the term's own, which joins only the solves that use the term.
    """

    point: Point
    solver: Solver
    problem: Problem = field(default_factory=Problem)
    critical_points: list[Point] = field(default_factory=list)
    """The linked points that terms have built."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """What several terms build on. A `Coupling` among it takes part in the study."""
    details: dict[str, Callable[[Solution], dict[str, Any]]] = field(default_factory=dict)
    """Further columns of a term's row in `res_objective`."""
    terms: dict[str, tuple[Term, Formula]] = field(default_factory=dict)
    extra_results: list[Callable[[Solution], dict[str, pd.DataFrame]]] = field(default_factory=list)
    """Terms with result tables of their own register them here."""
    priced_results: list[Callable[[Solution, Floats, list[dict[str, Any]]], None]] = field(default_factory=list)
    """Each adds prices to the tables of the points. It gets what their multipliers are divided by: NaN if not money."""
    scope: Literal["single", "step", "all"] = "single"
    """Whether the terms are those of a single OPF, of each step among several, or of all steps together."""
    _rows: list[_Row] = field(default_factory=list)

    @property
    def labels(self) -> NDArray[Any]:
        """What each entry of a quantity belongs to."""
        return np.full(1, None) if self.scope == "all" else self.point.grid.labels

    def formula(self, term: Term) -> Formula:
        if term.name not in self.terms:
            if self.scope != "single" and term.spans_steps != (self.scope == "all") and not term.takes_worst_step:
                raise TypeError(
                    f"{term.name} is used beside a term of the other kind: a Total or a Peak has one value for all "
                    "steps, and any other term one for each. Put Total round all terms of a budget, or round none."
                )
            if len(self.labels) > 1 and not term.stacks:
                raise TypeError(f"{term.name} is written for one operating point, so the points must be built apart")
            view = replace(self, problem=Problem())
            formula = view._formulate(term)
            quantity = replace(formula.quantity, support=(*formula.quantity.support, view.problem))
            self.terms.setdefault(term.name, (term, replace(formula, quantity=quantity)))
            self.constrain(formula.implies)
        known, formula = self.terms[term.name]
        require_same(known, term)
        return formula

    def _formulate(self, term: Term) -> Formula:
        return term.formulate(self)

    def sides(self, expression: Expression) -> set[Side]:
        """Return the directions in which an optimiser may push an expression."""
        return {side for side in ("down", "up") if not self._misused(expression, side)}

    def _misused(self, expression: Expression, push: Side) -> list[Term]:
        def allowed(term: Term, weight: float) -> bool:
            side = self.formula(term).side
            return side == "both" or weight == 0 or (push != "both" and (side == push) == (weight > 0))

        return [term for term, weight in expression.parts if not allowed(term, weight)]

    def quantity(self, expression: Expression, push: Side = "down") -> Quantity:
        """Formulate an expression that will be pushed down (minimised or capped), up, or both ways."""
        for term, _ in expression.parts:
            if column := self.formula(term).column:
                raise ValueError(
                    f"Custom({term.name!r}) gives {len(column.points) // len(self.labels)} values, not one. "
                    "Add them up with s.sum(). A column can only be limited directly, as in Custom(...) <= 5."
                )
        return self._weighted_sum(expression, push, np.arange(len(self.labels)))

    def _weighted_sum(self, expression: Expression, push: Side, points: Ints) -> Quantity:
        """`points` has the operating point of each entry. A term that is no column repeats its value there."""
        for term in self._misused(expression, push):
            formula = self.formula(term)
            raise ValueError(f"{term.name} may only be {_ALLOWED[formula.side]}, because {formula.reason}.")
        formulas = [(self.formula(term), weight) for term, weight in expression.parts if weight]
        parts = [
            (each.quantity, weight, np.arange(len(points)) if each.column else points) for each, weight in formulas
        ]
        constant = np.full(len(points), expression.constant)
        summands = [times(pick(symbolic(each.expr), at), weight) for each, weight, at in parts]
        return Quantity(
            plus(constant, reduce(plus, summands, 0.0)),
            scale := sum(each.scale * abs(weight) for each, weight, _ in parts) or 1.0,
            lambda solution: constant + sum(each.values(solution)[at] * weight for each, weight, at in parts),
            tuple(part for each, _, _ in parts for part in each.support),
            (sum(each.scale * each.steepness * abs(weight) for each, weight, _ in parts) or 1.0) / scale,
            min(((each.finest or each.scale) * abs(weight) for each, weight, _ in parts), default=None),
        )

    def _entries(self, expression: Expression, position: int) -> Entries:
        """Return the rows of a constraint: those of its columns, or else one per operating point."""
        columns, count = (
            [column for term, _ in expression.parts if (column := self.formula(term).column)],
            len(self.labels),
        )
        if not columns:
            return Entries(np.full(count, position), np.arange(count), np.ones(count, dtype=bool))
        if len({len(each.points) for each in columns}) > 1:
            raise ValueError(f"The columns in {expression!r} differ in length")
        return columns[0]._replace(is_live=np.all([each.is_live for each in columns], axis=0))

    def constrain(self, constraints: Iterable[Constraint]) -> None:
        """Add left - right <= 0, >= 0 or == 0 at every operating point, as a limit that can bind and be soft."""
        problem, labels = self.point.problem, self.labels
        for constraint in constraints:
            right = constraint.right
            expression = constraint.left if isinstance(right, ByStep) else constraint.left - (right - right.constant)
            position = len(self._rows) if constraint.position is None else constraint.position
            entries = self._entries(expression, position)
            bounds = _bounds(constraint, labels[entries.points])
            push: Side = "both" if len(bounds) == 2 else "down" if True in bounds else "up"
            quantity = self._weighted_sum(expression, push, entries.points)
            problem.absorb(*quantity.support)
            block = problem.constrain("constraint", quantity.expr / quantity.scale)
            self._rows.append(_Row(constraint, expression, quantity, block, bounds))
            measure = partial(_measure, quantity.scale, constraint.elsewhere)
            names = "total" if self.scope == "all" else "constraint", constraint.name or repr(constraint)
            for upper, bound in bounds.items():
                if len(rows := np.flatnonzero(entries.is_live & np.isfinite(bound))):
                    edge = (bound[rows] - constraint.elsewhere) / quantity.scale
                    shared = (*names, entries.elements[rows], bound[rows], block, rows, edge, upper, measure)
                    points = None if labels[0] is None else labels[entries.points[rows]]
                    problem.limits.append(Limit(*shared, "constraint", points=points, is_rate=self.scope != "all"))

    def confirm(self, solution: Solution) -> None:
        """Check the constraints on the terms' true values, of which the solver may only have seen a model."""
        for constraint, _, quantity, block, bounds in self._rows:
            values = quantity.values(solution) + constraint.elsewhere
            claimed = _measure(quantity.scale, constraint.elsewhere, solution.values[block])
            for upper, bound in bounds.items():
                sign = 1 if upper else -1
                if (
                    broken := np.minimum(sign * (values - bound), sign * (values - claimed)) > 1e-3 * quantity.scale
                ).any():
                    value = values[broken][0]
                    raise OPFNotConverged(f"The solver's answer breaks {constraint!r}: the true value is {value:.6g}.")

    def caveats(self) -> list[str]:
        return [formula.caveat for _, formula in self.terms.values() if formula.caveat]

    def price_parts(self) -> dict[Block, str]:
        """Return the column of `res_price` that each constraint block's multipliers go to."""
        problem = self.point.problem
        parts = dict.fromkeys(problem.constraints, self.point.form.price_part)
        for limit in problem.limits:
            parts[limit.block] = "voltage" if limit.kind in ("voltage", "q") else "congestion"
        return parts | self.parts_of_terms()

    def parts_of_terms(self) -> dict[Block, str]:
        """Return `price_parts` for the blocks of the terms and of the user's constraints."""
        parts: dict[Block, str] = {}
        for term, formula in reversed(self.terms.values()):
            parts |= dict.fromkeys(formula.quantity.support[-1].constraints, term.price_part)
        for row in self._rows:
            parts[row.block] = price_part_of(row.expression)
        return parts

    def whole_problem(self) -> Problem:
        """Return the point's problem together with those of all terms that were used."""
        supports = [part for _, formula in self.terms.values() for part in formula.quantity.support]
        return self.point.problem.including(*supports)

    def tables(self, solution: Solution) -> list[pd.DataFrame]:
        """Return `res_objective` for each operating point."""
        count = len(self.labels)
        columns: dict[str, Floats] = defaultdict(lambda: np.full((len(self.terms), count), np.nan))
        values = columns["value"]
        for row, (name, (_, formula)) in enumerate(self.terms.items()):
            values[row] = _value_by_point(formula, solution, count)
            if name in self.details:
                for column, cells in self.details[name](solution).items():
                    columns[column][row] = cells
        index = pd.Index(list(self.terms))
        return [
            float_frame({name: cells[:, number] for name, cells in columns.items()}, index.copy())
            for number in range(count)
        ]


def _measure(scale: float, offset: float, values: Floats) -> Floats:
    return values * scale + offset


def _bounds(constraint: Constraint, steps: NDArray[Any]) -> dict[bool, Floats]:
    """Return a constraint's bounds in each of the steps, by whether they are upper ones."""
    sides = dict.fromkeys({"<=": [True], ">=": [False], "==": [True, False]}[constraint.relation], constraint.right)
    if constraint.low is not None:
        sides[False] = constraint.low
    bounds = {
        upper: each.at(steps) if isinstance(each, ByStep) else np.full(len(steps), each.constant)
        for upper, each in sides.items()
    }
    if len(bounds) == 2 and (is_crossed := bounds[False] > bounds[True]).any():
        raise ValueError(f"In {constraint!r}, the lower bound is above the upper one at step {steps[is_crossed][0]}")
    return bounds


def _value_by_point(formula: Formula, solution: Solution, count: int) -> Floats:
    """A column is represented by its largest entry."""
    values = formula.quantity.values(solution)
    if not (column := formula.column):
        return values
    largest = np.full(count, np.nan)
    np.fmax.at(largest, column.points[column.is_live], values[column.is_live])
    return largest
