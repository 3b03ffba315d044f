"""pandapower's PQ, QV and PQV areas, each as curves of the least and the most Q."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pandapower.control.controller.DERController import PQVAreas as areas

from pp_multiobj.model.controls.inverter.classes import known_class
from pp_multiobj.model.controls.inverter.curves import Curve


class QBand(NamedTuple):
    """The least and the most Q, as curves of one argument."""

    least: Curve
    most: Curve


class QArea(NamedTuple):
    """The bands of Q by P and by voltage. Powers are shares of the rating."""

    by_p: QBand | None = None
    by_vm: QBand | None = None

    def most_p(self) -> float:
        """Return the P at which a polygon ends, or NaN."""
        return max(self.by_p.most.jumps_after, default=np.nan) if self.by_p else np.nan


def read_area(area: Any) -> QArea:
    """Return what an area's `q_flexibility` gives, or raise `ValueError`."""
    return QArea() if area is None else _READERS[known_class(area, _READERS)](area)


def _both(area: Any) -> QArea:
    by_p, by_vm = read_area(area.pq_area), read_area(area.qv_area)
    if by_p.by_vm or by_vm.by_p:
        raise ValueError(f"its {type(area).__name__} needs a PQ area as pq_area, and a QV area as qv_area")
    return QArea(by_p.by_p, by_vm.by_vm)


def _statcom(area: Any) -> QArea:
    least = min(area.min_q_pu, area.max_q_pu)
    return QArea(by_p=QBand(Curve.through(0, least), Curve.through(0, area.max_q_pu)))


def _pq_4120(area: Any) -> QArea:
    if area.min_q_pu > -0.1 or area.max_q_pu < 0.1:
        raise ValueError(f"its {type(area).__name__} contradicts itself unless it reaches from -0.1 to 0.1")
    low, full = area.p_points_pu
    least = Curve.through((low, low, full), (-0.05, -0.1, area.min_q_pu))
    most = Curve.through((low, low, full), (area.q_max_under_p_point, 0.1, area.max_q_pu))
    return QArea(by_p=QBand(least, most))


def _qv_4120(area: Any) -> QArea:
    falling = (area.max_q_pu, area.min_q_pu)
    least = Curve.through((area.min_vm_pu, area.min_vm_pu + area.delta_vm_pu), falling)
    most = Curve.through((area.max_vm_pu - area.delta_vm_pu, area.max_vm_pu), falling)
    return QArea(by_vm=QBand(least, most))


def _qv_4130(area: Any) -> QArea:
    least = Curve.through(area.min_vm_points_pu, area.min_q_points_pu)
    return QArea(by_vm=QBand(least, Curve.through(area.max_vm_points_pu, area.max_q_points_pu)))


@lru_cache(maxsize=256)
def _polygon(x: tuple[float, ...], q: tuple[float, ...]) -> QBand:
    """Return the lower and the upper edge. Beside the polygon, pandapower allows only Q = 0."""
    corners = np.array([x, q], dtype=float)
    turns = np.sign(corners[0] - np.roll(corners[0], 1))
    turns = turns[turns != 0]
    if np.count_nonzero(turns != np.roll(turns, 1)) != 2 or np.abs(corners[1]).max() > 1:
        raise ValueError("the polygon of its area must give one range of Q, between -1 and 1, at each P or voltage")
    ring = np.roll(corners, -corners[0].argmin(), axis=1)
    ring = np.column_stack([ring, ring[:, 0]])
    far = ring[0].argmax()
    edges = [_without_upright_ends(each) for each in (ring[:, : far + 1], ring[:, far:][:, ::-1])]
    lower, upper = sorted(edges, key=lambda edge: (np.diff(edge[0]) * (edge[1, 1:] + edge[1, :-1])).sum())
    return QBand(_edge(lower, -1), _edge(upper, 1))


def _without_upright_ends(edge: Any) -> Any:
    moves = np.flatnonzero(np.diff(edge[0]))
    return edge[:, moves[0] : moves[-1] + 2]


def _edge(edge: Any, outward: int) -> Curve:
    """The border belongs to the polygon, so at a step the wider side counts."""
    x, q = edge.tolist()
    narrows = (np.diff(x) == 0) & (np.diff(q) * outward < 0)
    after = (*edge[0, 1:][narrows].tolist(), x[-1])
    if x[0] <= 0:  # neither P nor a voltage is negative
        return Curve((*x, x[-1]), (*q, 0.0), after)
    return Curve((x[0], *x, x[-1]), (0.0, *q, 0.0), after)


_READERS = {
    areas.BasePQVArea: _both,
    areas.PQAreaSTATCOM: _statcom,
    areas.PQArea4120: _pq_4120,
    areas.QVArea4120: _qv_4120,
    areas.QVArea4130: _qv_4130,
    areas.PQAreaPOLYGON: lambda area: QArea(by_p=_polygon(tuple(area.p_points_pu), tuple(area.q_points_pu))),
    areas.QVAreaPOLYGON: lambda area: QArea(by_vm=_polygon(tuple(area.vm_points_pu), tuple(area.q_points_pu))),
}
