"""What several families of terms need."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, symbolic
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.tables import Rows
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation


class AreaTerm(Term):
    """A term that counts one area, or else the whole net."""

    def __init__(self, area: Any = None, *, name: str | None = None) -> None:
        super().__init__(name, area)
        self.area = area


def require_ac(term: Term, point: Point, advice: str = "Use runopp") -> None:
    """Refuse a term that needs voltage magnitudes, and the losses and the Q that come with them."""
    if not point.voltages.vm.size:
        raise ValueError(f"{type(term).__name__} has no meaning in the DC OPF of rundcopp. {advice} instead.")


def require_area(point: Point, area: Any) -> None:
    zones = np.concatenate([point.grid.tables[table]["zone"].astype(object) for table in point.networks])
    if area is not None and not in_area(zones, area).any():
        known = ", ".join(map(repr, pd.unique(zones[~pd.isna(zones)])))
        advice = f"Write one of {known}." if known else "Set net.bus.zone to define areas."
        raise ValueError(f"No bus has the zone {area!r}. {advice}")


def in_area(zones: NDArray[Any], area: Any) -> Flags:
    """Tell which zones are the area. An area of None stands for the whole net."""
    return np.ones(len(zones), dtype=bool) if area is None else pd.Series(zones, dtype=object).isin([area]).to_numpy()


def chosen_units(point: Point, rows: Rows) -> Rows:
    """Return the units whose active power the OPF chooses, without the sources that stand for an area's neighbours."""
    is_chosen = dispatchable(point.grid, rows) | is_committable(rows)
    return rows.where(is_chosen & ~point.grid.tables["bus"]["border"][rows["bus"]])


def sum_of_absolutes(model: Formulation, values: Expr, unit: float, points: Ints | None = None) -> Formula:
    """Return `unit` times the sum of abs(values), through a variable t for each: t >= value and t >= -value.

    `points` has the number of each value's operating point, if there are several.
    """
    values, problem, count = symbolic(values), model.problem, len(model.point.grid.labels)
    at = np.zeros(values.numel(), dtype=int) if points is None else points
    ceiling = problem.variable("absolute", np.full(values.numel(), 0.1)).expr
    problem.constrain("above", ceiling - values, lower=0.0)
    problem.constrain("above negative", ceiling + values, lower=0.0)

    def exact(solution: Solution) -> Floats:
        return np.bincount(at, np.abs(solution.evaluate(values)[0]), count) * np.float64(unit)

    quantity = Quantity(model.point.sum_by_point(ceiling, at) * unit, unit, exact)
    return Formula(quantity, "down", "it is a sum of absolute values")
