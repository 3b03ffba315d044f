"""Terms, their weighted sums, and comparisons of those."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.errors import finite_number
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.multiperiod.time_steps import without_repeated_hour

Side: TypeAlias = Literal["both", "down", "up"]
"""The ways in which an optimiser may push a term."""
_NEEDS_STEPS = (
    "A Series bounds a term step by step, so it needs profiles. A single OPF, a Total and a Peak take one number."
)


class Expression(ABC):
    """A term or a weighted sum of terms."""

    __array_ufunc__ = None  # so that a numpy number on the left defers to us
    __pandas_priority__ = 5000  # and so does a Series

    @property
    @abstractmethod
    def parts(self) -> tuple[tuple["Term", float], ...]:
        """Each term once, with its weight."""

    @property
    def constant(self) -> float:
        return 0.0

    def __add__(self, other: "Expression | float") -> "WeightedSum":
        other = _as_expression(other, "added to")
        parts = list(self.parts)
        for term, weight in other.parts:
            known = [position for position, (each, _) in enumerate(parts) if each.name == term.name]
            if known:
                require_same(parts[known[0]][0], term)
                parts[known[0]] = term, parts[known[0]][1] + weight
            else:
                parts.append((term, weight))
        return WeightedSum(tuple(parts), self.constant + other.constant)

    def __mul__(self, factor: float) -> "WeightedSum":
        if isinstance(factor, Expression):
            raise TypeError("Terms can only be scaled by numbers. For a product of results, write a Custom term.")
        factor = finite_number(factor, "A term's weight")
        return WeightedSum(tuple((term, weight * factor) for term, weight in self.parts), self.constant * factor)

    def __radd__(self, other: float) -> "WeightedSum":
        return self + other

    def __rmul__(self, factor: float) -> "WeightedSum":
        return self * factor

    def __neg__(self) -> "WeightedSum":
        return self * -1

    def __sub__(self, other: "Expression | float") -> "WeightedSum":
        return self + -_as_expression(other, "subtracted from")

    def __rsub__(self, other: float) -> "WeightedSum":
        return -self + other

    def __truediv__(self, divisor: float) -> "WeightedSum":
        return self * (1 / finite_number(divisor, "A term's divisor"))

    def __le__(self, other: "Expression | float | pd.Series") -> "Constraint":
        return Constraint(self, "<=", _as_bound(other))

    def __ge__(self, other: "Expression | float | pd.Series") -> "Constraint":
        return Constraint(self, ">=", _as_bound(other))

    def __eq__(self, other: object) -> "Constraint":  # type: ignore[override]
        return Constraint(self, "==", _as_bound(other))

    def between(self, low: "float | pd.Series", high: "float | pd.Series") -> "Constraint":
        """Return the one constraint low <= self <= high."""
        lower, upper = (
            _by_step(each) or WeightedSum((), finite_number(each, "A bound of between")) for each in (low, high)
        )
        if isinstance(lower, ByStep) and not upper.parts:  # so that the right side tells whether a bound varies
            upper = ByStep(pd.Series(upper.constant, lower.values.index, name=repr(upper)))
        if upper.parts:
            return Constraint(self, "<=", upper, lower)
        if lower.constant > upper.constant:
            raise ValueError(f"between takes the lower bound first, but {lower!r} is above {upper!r}")
        return self == upper if lower.constant == upper.constant else Constraint(self, "<=", upper, lower)

    def __lt__(self, other: object) -> "Constraint":
        raise TypeError("An optimiser cannot keep a strict inequality. Write <= or >= instead.")

    __gt__ = __lt__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        pieces = [(weight, "" if abs(weight) == 1 else f"{abs(weight):g} * ", term.name) for term, weight in self.parts]
        if self.constant or not pieces:
            pieces.append((self.constant, "", f"{abs(self.constant):.12g}"))
        text = "".join(f" {'-' if weight < 0 else '+'} {factor}{name}" for weight, factor, name in pieces)
        return text[3:] if text[1] == "+" else f"-{text[3:]}"


class WeightedSum(Expression):
    """Terms times numbers, plus a constant."""

    def __init__(self, parts: tuple[tuple["Term", float], ...], constant: float) -> None:
        self._parts, self._constant = parts, constant

    @property
    def parts(self) -> tuple[tuple["Term", float], ...]:
        return self._parts

    @property
    def constant(self) -> float:
        return self._constant


class Entries(NamedTuple):
    """What each entry of a column stands for."""

    elements: NDArray[Any]
    points: Ints
    """The number of its operating point."""
    is_live: Flags


@dataclass(frozen=True)
class Formula:
    """A term in the model's variables."""

    quantity: Quantity
    side: Side = "both"
    reason: str = ""
    """Why it is one-sided."""
    implies: tuple["Constraint", ...] = ()
    """Constraints that hold wherever the term is used."""
    caveat: str = ""
    """What to tell the user if the solver gives up."""
    column: Entries | None = None
    """Set if the quantity has several entries for each operating point. Only a constraint can take it."""


class Term(Expression):
    """The base class of all terms. A term is a named quantity of the solved grid, such as its cost or its losses.

    Terms can be added, subtracted and multiplied by numbers to make an objective. Comparing one by `<=`, `>=` or `==`
    makes a constraint. A new kind of term stores its arguments and implements `formulate`, though `Custom` is simpler
    for a function of the result tables.

    Args:
        name: Its name in the results. Default: the class name in snake case, followed by the area if there is one.
        area: The area to put in the default name.

    Examples:
        >>> isinstance(mo.Losses(), mo.Term), mo.Losses("A").name
        (True, 'losses_A')
        >>> objective = mo.Cost() + 20 * mo.Losses()
        >>> [(term.name, weight) for term, weight in objective.parts]
        [('cost', 1.0), ('losses', 20.0)]
    """

    price_part = "congestion"
    """The column of `res_price` that takes the term's effect on prices."""
    is_money = False
    """Whether it is money per hour. If so, `lam_p` is divided by its weight in the objective, to give nodal prices."""
    stacks = False
    """Whether `formulate` gives an entry for each operating point of a stacked grid. If not, points are built apart."""
    is_rate = True
    """Whether it is an amount per hour, which a sum over time steps multiplies by their hours."""
    worst: Literal["highest", "lowest"] | None = None
    """Set if a sum over time steps would mean nothing. Its value for all steps is then that of the worst one."""
    is_peak = False
    """Whether it stands for its `worst` value wherever it is used, and never for its value in one step."""
    adds_up = True
    """Whether its values on the areas of a grid add up to its value on the whole grid."""
    is_for_one_topology = False
    """Whether it is built from the grid's own branches, so that each topology of a search needs a model of its own."""
    reads: tuple[tuple[str, str], ...] = ()
    """The set points, by table and column, that it reads even where the OPF chooses them."""

    def __init__(self, name: str | None = None, area: Any = None) -> None:
        default = re.sub(r"(?<!^)(?=[A-Z])", "_", type(self).__name__).lower()
        self.name = name or (default if area is None else f"{default}_{area}")
        if not isinstance(self.name, str):
            raise TypeError(f"A term's name must be a string, not {name!r}")

    @property
    def parts(self) -> tuple[tuple["Term", float], ...]:
        return ((self, 1.0),)

    @property
    def spans_steps(self) -> bool:
        """Whether it has one value for all time steps together."""
        return False

    @property
    def takes_worst_step(self) -> bool:
        """Whether it has a `worst` value, or is a goal on such terms only."""
        inner = getattr(self, "term", None)
        if not self.worst and isinstance(inner, Expression) and inner.parts and not self.spans_steps:
            return all(each.takes_worst_step for each, _ in inner.parts)
        return self.worst is not None

    def in_a_sum(self) -> Expression:
        """Return what stands for it in an objective, which is a sum over the operating points anyway."""
        return self

    @abstractmethod
    def formulate(self, model: Any) -> Formula:
        """Express the term in `model.point`, adding to `model.problem` whatever else it needs. See `Formulation`."""


class ByStep(Term):
    """The bound of a constraint that the user gave as a Series. A blank is no bound in that step."""

    stacks = True

    def __init__(self, values: pd.Series) -> None:
        super().__init__(values.name if isinstance(values.name, str) and values.name else "a Series")
        numbers, unreadable = as_numbers(values.to_numpy())
        if (bad := unreadable | np.isinf(numbers)).any():
            step = values.index[bad][0]
            raise ValueError(f"The bound of a constraint is no finite number at step {step}. A blank is no bound.")
        # A slice inherits from its index that it has repeats, even if it has none. A new index does not.
        steps = values.index.take(np.arange(len(values)))
        if not steps.is_unique and not (steps := without_repeated_hour(steps)).is_unique:
            raise ValueError(f"The bound of a constraint has step {steps[steps.duplicated()][0]} twice")
        self.values = pd.Series(numbers, steps)

    def at(self, steps: NDArray[Any]) -> Floats:
        """Return the bound in each step, by its label. That of a single OPF, or of all steps together, is None."""
        if len(steps) and steps[0] is None:
            raise TypeError(_NEEDS_STEPS)
        if ((places := self.values.index.get_indexer(pd.Index(list(steps), tupleize_cols=False))) < 0).any():
            raise ValueError(
                f"The bound of a constraint has no value for step {steps[places < 0][0]}. "
                "Give the Series the index of the profiles."
            )
        return np.array(self.values.iloc[places], dtype=np.float64)

    def formulate(self, model: Any) -> Formula:
        raise TypeError(_NEEDS_STEPS)


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A comparison of two expressions, such as `Losses() <= 50`."""

    left: Expression
    relation: Literal["<=", ">=", "=="]
    right: Expression
    low: Expression | None = None
    """Set by `between`: a lower bound on the left side as well."""
    elsewhere: float = 0.0
    """What the steps outside a window add to the left side of a budget."""
    name: str = ""
    """Its key, if the user gave the constraints as a dict."""
    position: int | None = None
    """Its place among the constraints that the user gave."""

    @property
    def spans_steps(self) -> bool:
        """Whether it is a budget for all time steps together."""
        parts = [*self.left.parts, *self.right.parts]
        if len(parts) == 1 and parts[0][0].is_peak:
            return False  # a cap on a peak is one on each step, which links none of them
        return any(term.spans_steps or term.is_peak for term in all_terms([self.left, self.right]))

    def one_sided(self) -> list["Constraint"]:
        """Return the same as plain comparisons."""
        if self.low is None:
            return [self]
        upper = replace(self, low=None, name=self.name or repr(self))
        return [replace(upper, relation=">=", right=self.low), upper]

    def __bool__(self) -> bool:
        raise TypeError("A comparison of terms has no truth value. Write a range with between, or as two constraints.")

    def __repr__(self) -> str:
        return ("" if self.low is None else f"{self.low!r} <= ") + f"{self.left!r} {self.relation} {self.right!r}"


def all_terms(expressions: Iterable[Any]) -> Iterator[Term]:
    """Yield the terms of some expressions, and those inside a term such as a `Goal`."""
    for term, _ in (part for each in expressions if isinstance(each, Expression) for part in each.parts):
        yield term
        yield from all_terms([getattr(term, "term", None)])


def price_part_of(expression: Expression) -> str:
    """Return the `price_part` that all its terms have, or else the default one."""
    parts = {term.price_part for term, _ in expression.parts}
    return parts.pop() if len(parts) == 1 else Term.price_part


def require_same(first: Term, second: Term) -> None:
    if not _alike(first, second):
        raise ValueError(f"Two different terms are both called {first.name!r}. Give one of them another name=.")


def _alike(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Expression) or isinstance(second, Expression):
        return type(first) is type(second) and _alike(vars(first), vars(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_alike(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_alike, first, second))
    return bool(first.equals(second) if hasattr(first, "equals") else np.array_equal(first, second))


def _as_expression(other: Any, action: str) -> Expression:
    if isinstance(other, Expression):
        return other
    advice = getattr(other, "misuse_advice", None)
    if advice:
        raise TypeError(advice)
    if isinstance(other, pd.Series):
        raise TypeError(f"A Series cannot be {action} a term. It can be one whole side of a comparison.")
    if isinstance(other, type) and issubclass(other, Term):
        raise TypeError(f"{other.__name__} is a class. Write {other.__name__}() to make a term of it.")
    return WeightedSum((), finite_number(other, f"What is {action} a term"))


def _by_step(bound: Any) -> ByStep | None:
    """Return None for a bound that is the same in all steps."""
    if isinstance(bound, pd.DataFrame) and len(bound.columns) == 1:
        bound = bound.iloc[:, 0]
    if isinstance(bound, pd.Series):
        return ByStep(bound)
    if pd.api.types.is_list_like(bound):
        raise TypeError(
            f"A bound by step is a Series with the index of the profiles, and this is a {type(bound).__name__}. "
            "Write pd.Series(values, index)."
        )
    return None


def _as_bound(other: Any) -> Expression:
    return _by_step(other) or _as_expression(other, "compared with")


def as_constraints(constraints: Any) -> list[Constraint]:
    """Check that the user passed a comparison of terms, a list or a dict of them, or None. Each learns its place."""
    if isinstance(constraints, Constraint | Expression):
        constraints = [constraints]
    named = constraints.items() if isinstance(constraints, Mapping) else [("", each) for each in constraints or ()]
    listed = []
    for position, (name, constraint) in enumerate(named):
        if not isinstance(constraint, Constraint):
            raise TypeError(f"A constraint compares terms, such as Losses() <= 50. This is none: {constraint!r}")
        is_placed = constraint.position is not None
        listed.append(constraint if is_placed else replace(constraint, name=str(name), position=position))
    return listed


def as_objective(objective: Any) -> Expression:
    """Check that the user passed a term or a sum of terms."""
    if isinstance(objective, Constraint):
        raise TypeError(f"{objective!r} is a constraint. Pass it as constraints=[...].")
    if isinstance(objective, list | tuple):
        raise TypeError("A list is no objective. Add the terms up with weights, or rank them in a Lexicographic.")
    if isinstance(objective, Real | str):
        raise TypeError(f"An objective is made of terms, such as Cost() + 10 * Losses(), not {objective!r}")
    return _as_expression(objective, "used as")


def unfolded(objective: Expression) -> Expression:
    """Return an objective with each term as it stands in a sum over the operating points."""
    parts = [(term, term.in_a_sum(), weight) for term, weight in objective.parts]
    if all(term is inner for term, inner, _ in parts):
        return objective
    return sum((inner * weight for _, inner, weight in parts), WeightedSum((), objective.constant))
