"""The cost tables: their checks, their value at a given power, and piecewise linear costs as straight lines."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import COST_COLUMNS

COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
"""The columns of `poly_cost` for active and for reactive power, by rising degree."""
_REMEMBERED = 4096
"""So many stepped costs are read only once, although each time step has its own copy."""
_STEP = r"[\[(]([^\[\]()]*)[\])]"


def check_costs(tables: Tables) -> None:
    for table, key in (("poly_cost", ("et", "element")), ("pwl_cost", ("et", "element", "power_type"))):
        costs = tables[table]
        if not len(costs):
            continue
        keys = [costs[column] for column in key]
        order, repeated = np.lexsort(keys), np.zeros(len(costs), dtype=bool)
        repeated[order[1:]] = np.logical_and.reduce([each[order[1:]] == each[order[:-1]] for each in keys])
        costs.refuse(repeated, "element", f"has another row in net.{table} already")
        for element_table in sorted(set(costs["et"].tolist())):
            rows = costs.where(costs["et"] == element_table)
            rows.refuse(element_table not in COST_COLUMNS, "et", f"must be one of {', '.join(COST_COLUMNS)}")
    stepped = tables["pwl_cost"]
    problems = np.array([_problem_with(points) for points in stepped["points"]], dtype=str)
    for problem in set(problems) - {""}:
        stepped.refuse(problems == problem, "points", str(problem))


def orphaned_costs(tables: Tables) -> Iterator[Rows]:
    """Yield the cost rows whose element is not in the net, as `drop_elements` leaves them behind."""
    for costs in (tables["poly_cost"], tables["pwl_cost"]):
        for table in sorted(set(costs["et"].tolist())):
            rows = costs.where(costs["et"] == table)
            if len(rows := rows.where(tables.locate(table, rows["element"]) < 0)):
                yield rows


def has_cost(tables: Tables, units: Rows) -> Flags:
    priced = [costs["element"][costs["et"] == units.table] for costs in (tables["poly_cost"], tables["pwl_cost"])]
    return np.isin(units.index, np.concatenate(priced))


def cost_signatures(tables: Tables, units: Rows) -> Ints:
    """Return a number for each unit, which those with the same marginal cost of active power share."""
    polynomial, stepped = (tables[name].where(tables[name]["et"] == units.table) for name in ("poly_cost", "pwl_cost"))
    stepped = stepped.where(stepped["power_type"] == "p")
    prices = zip(polynomial["cp1_eur_per_mw"], polynomial["cp2_eur_per_mw2"], strict=True)
    slopes = dict(zip(polynomial["element"], prices, strict=True))
    lines = {
        index: np.ravel(each).tolist() for index, each in zip(stepped["element"], cost_lines(stepped), strict=True)
    }
    signatures = [repr([*map(float, slopes.get(index, (0, 0))), *lines.get(index, ())]) for index in units.index]
    return np.unique(signatures, return_inverse=True)[1]


def as_steps(points: Any) -> Floats:
    """Return a cell of `pwl_cost.points` as an array. From Excel it comes as the text that a list prints as."""
    if isinstance(points, str):
        plain = re.sub(r"(np\.)?[a-z]+\d*\(([^()]*)\)", r"\2", points).replace(",", " ")
        whole = re.fullmatch(rf"\s*[\[(](\s*{_STEP})*\s*[\])]\s*", plain)
        points = [step.split() for step in re.findall(_STEP, plain)] if whole else []
    return np.array(points, dtype=float)


def _problem_with(points: Any) -> str:
    try:
        steps = as_steps(points)
    except (TypeError, ValueError):
        steps = np.zeros(0)
    if steps.ndim != 2 or steps.shape[1] != 3 or not len(steps):
        return "must be a list of [from, to, price] steps"
    return _problem_with_steps(steps.tobytes())


@lru_cache(_REMEMBERED)
def _problem_with_steps(numbers: bytes) -> str:
    steps = np.frombuffer(numbers).reshape(-1, 3)
    if np.isnan(steps).any() or np.isinf(steps[:, 2]).any() or np.isinf(steps[1:, 0]).any():
        return "has a number that is NaN or infinite"
    if (steps[:, 1] < steps[:, 0]).any():
        return "has a step that ends before it starts"
    if not np.allclose(steps[1:, 0], steps[:-1, 1], rtol=1e-9, atol=1e-12):
        return "has a gap or an overlap: each step must start where the last one ends"
    prices = _wide_steps(steps)[:, 2]
    if (np.diff(prices) < -1e-9 * np.abs(prices).max()).any():
        return "has a step that is cheaper than the one before, so the cost is not convex and no optimum can be proven"
    return ""


def _wide_steps(steps: Floats) -> Floats:
    wide = steps[:, 1] > steps[:, 0]
    return steps[wide] if wide.any() else steps[:1]


def cost_lines(rows: Rows) -> list[tuple[Floats, Floats]]:
    """Return slopes and intercepts per row: the cost is the highest of its lines, and zero at zero power."""
    return [_lines_of(as_steps(points).tobytes()) for points in rows["points"]]


@lru_cache(_REMEMBERED)
def _lines_of(numbers: bytes) -> tuple[Floats, Floats]:
    steps = _wide_steps(np.frombuffer(numbers).reshape(-1, 3))
    slopes = steps[:, 2]
    intercepts = np.concatenate([[0.0], np.cumsum(-np.diff(slopes) * steps[1:, 0])])
    return slopes, intercepts - intercepts.max()


def cost_summands(rows: Rows, kind: str, power: Floats) -> Floats:
    """Return a column for each row of a cost table, which adds up to its cost at the "p" or "q" `power`.

    It holds c0, c1 * power and c2 * power² for `poly_cost`, and the highest of the `cost_lines` for `pwl_cost`.
    """
    if rows.table == "poly_cost":
        return np.array([rows[name] * power**degree for degree, name in enumerate(COEFFICIENTS[kind])])
    lines = zip(cost_lines(rows), power, strict=True)
    return np.array([[(slopes * p + offsets).max() for (slopes, offsets), p in lines]])
