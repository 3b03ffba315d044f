"""Terms in strict order."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from pp_multiobj.errors import finite_number
from pp_multiobj.methods.multiobjective.lexicographic import Level
from pp_multiobj.terms.algebra import Expression, as_objective


class Lexicographic:
    """An objective that minimises its terms one after the other, each without giving up those before it.

    Each term is a level. A level may rise above its optimum by `abs_tol + rel_tol * abs(optimum)` for the sake of later
    ones. The nodal prices are those of the first level.

    Args:
        terms: The levels, with the most important first. Each is a term or a weighted sum of terms.
        rel_tol: How far a level may rise, as a share of its optimum. It is one number for all levels, or a list with
            one per level, in which the last level's may be left out.
        abs_tol: How far a level may rise, in its own unit. It is given in the same way as `rel_tol`.

    Examples:
        Spend up to 10 more than the least cost of 5216 to lower the highest loading.

        >>> net = pn.case9()
        >>> report = mo.rundcopp(net, objective=mo.Lexicographic(mo.Cost(), mo.MaxLoading(), abs_tol=10))
        >>> round(report.cost)
        5226
    """

    misuse_advice = (
        "A Lexicographic ranks terms, so it cannot be added, scaled, compared or nested. "
        "Put sums inside its levels instead, as in Lexicographic(Cost() + 5 * Losses(), VoltageDeviation())."
    )
    __array_ufunc__ = None

    def __init__(
        self, *terms: Expression, rel_tol: float | Sequence[float] = 0, abs_tol: float | Sequence[float] = 0
    ) -> None:
        if not terms:
            raise ValueError("A Lexicographic needs terms, such as Lexicographic(Cost(), Losses())")
        if isinstance(terms[0], list | tuple):
            raise TypeError("Pass the levels one by one, as in Lexicographic(Cost(), Losses()), and not as a list.")
        if any(isinstance(term, Real) for term in terms):
            raise TypeError("A level is a term, not a number. Name an allowance, as in rel_tol=0.01 or abs_tol=5.")
        self.terms = tuple(map(as_objective, terms))
        self.rel_tol, self.abs_tol = self._per_level(rel_tol, "rel_tol"), self._per_level(abs_tol, "abs_tol")

    def _per_level(self, tolerance: Any, name: str) -> tuple[float, ...]:
        count = len(self.terms)
        given = [finite_number(each, name) for each in (tolerance if np.ndim(tolerance) else [tolerance] * count)]
        if len(given) not in (count - 1, count):
            raise ValueError(f"{name} has {len(given)} entries for {count} levels. Give one number, or one per level.")
        if min(given, default=0) < 0:
            raise ValueError(f"{name} must not be negative")
        return (*given[: count - 1], 0.0)

    def levels(self, model: Any) -> list[Level]:
        """Return the levels as quantities of `model`, which is a `Model` or a `Formulation`."""
        return list(map(Level, map(model.quantity, self.terms), self.rel_tol, self.abs_tol))

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(self.misuse_advice)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = _refuse
    __le__ = __ge__ = __lt__ = __gt__ = _refuse

    def __eq__(self, other: object) -> bool:
        return self._refuse() if isinstance(other, Real | Expression) else self is other

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"Lexicographic({', '.join(map(repr, self.terms))})"
