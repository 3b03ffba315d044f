"""The shift as a coupling: one variable for all operating points, which their units follow along a straight line."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints, pick
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.studies.transfer.islands import send_shift_over_hvdc
from pp_multiobj.studies.transfer.path import ShiftPath, places
from pp_multiobj.studies.transfer.regulation import FlowCheck, Regulation
from pp_multiobj.study.coupling import Coupling, Model
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation


class ShiftMw(Term):
    """The shift of a `Transfer`, in MW."""

    is_rate = False

    def formulate(self, model: Formulation) -> Formula:
        base = model.point.base
        return Formula(Quantity(model.shared[ShiftMw].expr * base, scale=base))


@dataclass(frozen=True)
class Chord:
    """A straight line between two points of the path, and the equations of the regulated buses along it."""

    from_mw: float
    to_mw: float
    saturated: Ints
    """As for `Regulation.hold`, one operating point after the other."""
    guarded: Flags


class Transfer(Coupling):
    """Adds P = P(a) + (s - a) (P(b) - P(a)) / (b - a) and a <= s <= b, for the chord from a to b."""

    stacks = False

    def __init__(self, paths: Sequence[ShiftPath]) -> None:
        self._paths = paths
        self._chord: Chord | None = None

    def options(self, options: Options) -> Options:
        return replace(options, regulates_voltages=True, shared_settings=True)

    def build(self, model: Model) -> None:
        self._points = [group.point for group in model.groups]
        self._regulations = [Regulation(point) for point in self._points if point.voltages.vm.size]
        self._shift, self._base = model.links.variable("shift", 0.0), model.grid.base_mva
        self._lines = []
        for group, path in zip(model.groups, self._paths, strict=True):
            point, group.terms.shared[ShiftMw] = group.point, self._shift
            at_zero, slope = (model.links.parameter(name, 0 * path.p_mw) for name in ("move at no shift", "shift key"))
            self._lines.append((at_zero, slope))
            moves = at_zero.expr + slope.expr * self._shift.expr
            for rows, variable, entries, at in _movers(point, path):
                # The chord keeps within these limits, and a unit that rests on one would leave no interior.
                for column in ("min_p_mw", "max_p_mw"):
                    point.remove_limits(rows, column)
                gap = pick(variable.expr, entries) - pick(moves, at)
                model.links.equate(f"{rows.table}.shift", gap, path.p_mw[at] / self._base)
            if point.grid.nodes["bus"].island.any():
                send_shift_over_hvdc(point, path, moves * self._base)
        if self._chord:
            self.follow(self._chord)

    def follow(self, chord: Chord) -> None:
        self._chord, length = chord, chord.to_mw - chord.from_mw
        self._shift.lower[:] = self._shift.start[:] = chord.from_mw / self._base
        self._shift.upper[:] = chord.to_mw / self._base
        for path, (at_zero, slope) in zip(self._paths, self._lines, strict=True):
            first = path.moves(chord.from_mw)
            slope.value[:] = (path.moves(chord.to_mw) - first) / length if length else 0.0
            at_zero.value[:] = (first - slope.value * chord.from_mw) / self._base
        first_bus = 0
        for regulation in self._regulations:
            own = slice(first_bus, first_bus := first_bus + len(regulation))
            regulation.hold(chord.saturated[own], chord.guarded[own])

    def shift_mw(self, values: Mapping[Any, Floats]) -> float:
        return float(values[self._shift][0] * self._base)

    def check(self, values: Mapping[Any, Floats]) -> FlowCheck:
        """Return what the power flows of all points say of these values."""
        checks = [each.check(values) for each in self._regulations]
        saturated = np.concatenate([np.zeros(0, dtype=int), *(each.saturated for each in checks)])
        return FlowCheck(saturated, all(each.agrees for each in checks))

    def saturated_at(self, shift_mw: float) -> Ints:
        """Return the Q limits that the power flow reaches at this shift, with all controls at their start."""
        values = {}
        for point, path in zip(self._points, self._paths, strict=True):
            p = (path.p_mw + path.moves(shift_mw)) / self._base
            for _, variable, entries, at in _movers(point, path):
                values[variable] = variable.start.copy()
                values[variable][entries] = p[at]
        return self.check(values).saturated


def _movers(point: Point, path: ShiftPath) -> Iterator[tuple[Rows, Variable, Ints, Ints]]:
    """Yield the units that follow the chord, their variable, its entries, and their places in the path."""
    for table in ("gen", "sgen"):
        rows = point.grid.live(table)
        rows = rows.where(~path.is_slack[places(point.grid, rows)])
        for variable, entries, chosen in point.entries(rows, "p_mw"):
            yield rows.where(chosen), variable, entries, places(point.grid, rows.where(chosen))
