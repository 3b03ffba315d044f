"""The gencost and dclinecost matrices."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_multiobj.data.commitment import COMMITTED_TABLES
from pp_multiobj.data.costs import COEFFICIENTS
from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.case import MatpowerCase
from pp_multiobj.matpower.generators import CreatedElements
from pp_multiobj.matpower.matrix import Matrix

_STEPPED, _POLYNOMIAL = 1, 2
_FIRST_PARAMETER = 4
_LARGEST_PARAMETER = 1e30
_COEFFICIENTS = (*COEFFICIENTS["p"], *COEFFICIENTS["q"])
# Shares of a curve's largest cost: what arithmetic leaves behind, and what rounded points in a file do.
_ARITHMETIC_NOISE = 1e-12
_ROUNDING_NOISE = 1e-5


class _CostLine(NamedTuple):
    """One segment of a piecewise linear cost, as a straight line."""

    slope: float
    at_zero: float


def add_costs(net: pp.pandapowerNet, case: MatpowerCase, generators: CreatedElements, dclines: CreatedElements) -> None:
    for costs, units, blocks in ((case.gencost, case.gen, (1, 2)), (case.dclinecost, case.dcline, (1,))):
        allowed = [count * len(units) for count in blocks]
        if len(costs) and len(costs) not in allowed:
            raise InvalidNet(
                f"{costs.field.place}: has {len(costs)} rows, but the {len(units)} rows of {units.field.label} "
                f"need {' or '.join(map(str, allowed))}"
            )
    for costs, elements in ((case.gencost, generators), (case.dclinecost, dclines)):
        if len(costs):
            _add_cost_matrix(net, case, costs, elements)
    if len(case.gencost):
        _add_start_costs(net, case, generators)


def _add_start_costs(net: pp.pandapowerNet, case: MatpowerCase, generators: CreatedElements) -> None:
    """An ext_grid or a load is never switched, so it has none."""
    for column, source in (("start_eur", "STARTUP"), ("stop_eur", "SHUTDOWN")):
        eur = case.gencost[source][: len(generators.table)]
        is_unusable = np.isin(generators.table, COMMITTED_TABLES) & ((eur < 0) | np.isinf(eur))
        case.note(case.gencost, is_unusable, f"{source} is negative or infinite, and is left out")
        for table in COMMITTED_TABLES:
            if eur[own := (generators.table == table) & ~is_unusable].any():
                net[table][column] = pd.Series(eur[own], generators.element[own])


def _add_cost_matrix(net: pp.pandapowerNet, case: MatpowerCase, costs: Matrix, elements: CreatedElements) -> None:
    parameters = _parameters(costs)
    is_stepped = costs["MODEL"] == _STEPPED
    block, unit = np.divmod(np.arange(len(costs)), len(elements.table))
    # A load's costs count consumption, where the file counts generation.
    sign = np.where(elements.table[unit] == "load", -1.0, 1.0)
    coefficients = _polynomials(costs, parameters)
    coefficients[:, 1] *= sign

    stepped_rows = np.flatnonzero(is_stepped).tolist()
    is_raised = np.zeros(len(costs), dtype=bool)
    curves = []
    for row in stepped_rows:
        points = parameters[row, : 2 * int(costs["NCOST"][row])].reshape(-1, 2)
        if len(distinct := points[np.append(True, np.diff(points, axis=0).any(axis=1))]) > 1:
            points = distinct
        elif len(points) > 1:  # one point, many times: a unit that has only this power
            points = points[0] + [[0.0, 0.0], [1.0, 0.0]]
        if not (np.diff(points[:, 0]) > 1 / _LARGEST_PARAMETER).all():
            raise InvalidNet(f"{costs.place([row])}: the powers of a stepped cost must rise from point to point")
        power, cost = (points * [sign[row], 1])[:: int(sign[row])].T
        steps, coefficients[row, 0], is_raised[row] = _steps(power, cost)
        curves.append(steps)
    case.note(costs, is_raised, "the stepped cost is not convex; as in MATPOWER, the highest of its lines counts")

    if curves:
        pp.create_pwl_costs(
            net,
            elements.element[unit[stepped_rows]],
            elements.table[unit[stepped_rows]].tolist(),
            curves,
            power_type=np.where(block[stepped_rows] == 0, "p", "q").tolist(),
            check=False,
        )
    by_unit = np.zeros((len(elements.table), len(_COEFFICIENTS)))
    by_unit.reshape(-1, 2, 3)[unit, block] = coefficients
    has_polynomial = by_unit.any(axis=1) | ~is_stepped[block == 0]
    if has_polynomial.any():
        pp.create_poly_costs(
            net,
            elements.element[has_polynomial],
            elements.table[has_polynomial].tolist(),
            check=False,
            **dict(zip(_COEFFICIENTS, by_unit[has_polynomial].T, strict=True)),
        )


def _parameters(costs: Matrix) -> np.ndarray:
    """Return the columns after NCOST, with zeros in place of each row's padding."""
    count, is_stepped = costs["NCOST"], costs["MODEL"] == _STEPPED
    parameters = costs.values[:, _FIRST_PARAMETER:]
    needed = np.where(is_stepped, 2 * count, count)
    costs.refuse(~is_stepped & (costs["MODEL"] != _POLYNOMIAL), "MODEL", "is neither 1 (stepped) nor 2 (polynomial)")
    costs.refuse((count % 1 != 0) | (count < 0), "NCOST", "is no count")
    costs.refuse(is_stepped & (count < 2), "NCOST", "is too few points for a stepped cost")
    costs.refuse(needed > parameters.shape[1], "NCOST", f"needs more than the {parameters.shape[1]} columns after it")
    parameters = np.where(np.arange(parameters.shape[1]) < needed[:, None], parameters, 0.0)
    if len(unusable := np.argwhere(~(np.abs(parameters) < _LARGEST_PARAMETER))):
        row, column = unusable[0]
        raise InvalidNet(
            f"{costs.place([row])}, column {_FIRST_PARAMETER + column + 1}: "
            f"{parameters[row, column]:g} is no usable number"
        )
    return parameters


def _polynomials(costs: Matrix, parameters: np.ndarray) -> np.ndarray:
    """Return each row's constant, linear and quadratic coefficient; zeros for a stepped cost."""
    degree = costs["NCOST"].astype(int)[:, None] - 1 - np.arange(parameters.shape[1])
    terms = np.where((costs["MODEL"] == _POLYNOMIAL)[:, None], parameters, 0.0)
    too_high = ((degree > 2) & (terms != 0)).any(axis=1)
    costs.refuse(too_high, "NCOST", "coefficients make a polynomial above degree 2, which pandapower cannot hold")
    return np.column_stack([np.where(degree == wanted, terms, 0.0).sum(axis=1) for wanted in range(3)])


def _steps(power: np.ndarray, cost: np.ndarray) -> tuple[list[list[float]], float, bool]:
    """Return a curve's [from, to, slope] steps, its cost at zero power, and whether it had to be made convex."""
    slopes = np.diff(cost) / np.diff(power)
    at_zero = cost[:-1] - slopes * power[:-1]
    scale = np.abs(cost).max()
    offset = float(at_zero.max()) if abs(at_zero.max()) > _ARITHMETIC_NOISE * scale else 0.0
    if (np.diff(slopes) >= 0).all():
        return np.column_stack([power[:-1], power[1:], slopes]).tolist(), offset, False

    lines = _upper_envelope([_CostLine(*line) for line in zip(slopes.tolist(), at_zero.tolist(), strict=True)])
    corners = [_crossing(left, right) for left, right in pairwise(lines)]
    # The end steps extend outwards, so their outer edges only have to lie beyond the corners.
    first = power[0] if not corners or power[0] < corners[0] else corners[0] - np.ptp(power)
    last = power[-1] if not corners or power[-1] > corners[-1] else corners[-1] + np.ptp(power)
    edges = pairwise([float(first), *corners, float(last)])
    steps = [[*edge, line.slope] for edge, line in zip(edges, lines, strict=True)]
    active = np.array(lines)[np.searchsorted(corners, power)]
    excess = active[:, 0] * power + active[:, 1] - cost
    return steps, offset, bool(excess.max() > _ROUNDING_NOISE * scale)


def _upper_envelope(lines: list[_CostLine]) -> list[_CostLine]:
    """Return, from left to right, the lines that are the highest somewhere."""
    envelope: list[_CostLine] = []
    for line in sorted(lines):
        if envelope and math.isclose(line.slope, envelope[-1].slope, rel_tol=_ARITHMETIC_NOISE):
            line = max(line, envelope.pop(), key=lambda parallel: parallel.at_zero)
        while len(envelope) > 1 and _crossing(envelope[-1], line) <= _crossing(*envelope[-2:]):
            envelope.pop()
        envelope.append(line)
    return envelope


def _crossing(left: _CostLine, right: _CostLine) -> float:
    return (left.at_zero - right.at_zero) / (right.slope - left.slope)
