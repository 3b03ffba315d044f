"""The powers at which a `DERController` comes to rest. All are shares of the rating, in the signs of their table."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Expr, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.controls.inverter.areas import QArea, read_area
from pp_multiobj.model.controls.inverter.curves import ROUNDING, Curve, clip, larger, smaller
from pp_multiobj.model.controls.inverter.q_models import FixedArguments, QFormula, QModelTerms, read_q_model

_DAMPED_STEPS = 60


class InverterLaw(NamedTuple):
    """What inverters must have in common to be built together."""

    formula: QFormula | None
    """None if there is no Q model. The inverter then keeps the Q that it is given, as far as it may."""
    area: QArea
    gives_way: str
    """The power, "p" or "q", that gives way first at `saturate_sn_mva`. Empty if there is no saturation."""

    def curves_by_vm(self) -> list[Curve]:
        own = (self.formula.q_by_vm, self.formula.lag_by_vm) if self.formula else ()
        return [each for each in (*own, *(self.area.by_vm or ())) if each]

    def curves_by_p(self) -> list[Curve]:
        own = (self.formula.lag_by_p,) if self.formula else ()
        return [each for each in (*own, *(self.area.by_p or ())) if each]


@dataclass
class Inverters:
    """Inverters of one law, with an entry of each array for each."""

    law: InverterLaw
    sn_mva: Floats
    most_s: Floats
    offset: Floats
    ratio: Floats
    damping: Floats
    is_p_given: bool = True
    """Whether P is data, so that its curves need no rounding."""
    held: FixedArguments = field(default_factory=FixedArguments)

    @property
    def _p_rounding(self) -> float | None:
        return None if self.is_p_given else ROUNDING

    def q_range(self, vm: Expr, p: Expr) -> tuple[Expr, Expr] | None:
        """Return the least and the most Q of the area. Where its two parts do not overlap, both are the middle."""
        area, held = self.law.area, self.held
        bands = ((area.by_p, (p, self._p_rounding, held.p)), (area.by_vm, (vm, ROUNDING, held.vm)))
        ranges = [(band.least.at(*where), band.most.at(*where)) for band, where in bands if band]
        if len(ranges) < 2:
            return ranges[0] if ranges else None
        least = larger(ranges[0][0], ranges[1][0], ROUNDING)
        most = smaller(ranges[0][1], ranges[1][1], ROUNDING)
        half_gap = larger(least - most, 0, ROUNDING) / 2
        return least - half_gap, most + half_gap

    def q_at(self, vm: Expr, p: Expr, given_q: Expr, room: Expr | None = None) -> Expr:
        """Return the Q of the Q model, or else `given_q`, clipped to the area and then to the saturation's `room`."""
        q = given_q
        if self.law.formula is not None:
            q = (
                self.law.formula.at(vm, p, ROUNDING, self.held, is_p_given=self.is_p_given)
                + p * self.ratio
                + self.offset
            )
        if bounds := self.q_range(vm, p):
            q = clip(q, *bounds, ROUNDING)
        if room is None and self.law.gives_way:
            room = ca.DM(self.most_s) if self.law.gives_way == "p" else self.room_beside(p, self._p_rounding)
        return q if room is None else clip(q, -room, room, ROUNDING)

    def room_beside(self, power: Expr, rounding: float | None) -> Expr:
        """Return what the saturation leaves for the other power, √(S² - power²), with a finite slope."""
        finer = None if rounding is None else 10 * rounding**2
        return ca.sqrt(larger(-(power**2) + self.most_s**2, 0, finer) + 1e-14)

    def most_p(self, given_q: Floats) -> Floats:
        """Return the most P that the saturation leaves at 1 p.u., by the controller's own damped steps."""
        if self.law.gives_way != "p":
            return self.most_s
        p = ca.MX.sym("p", len(given_q))
        room = self.room_beside(self.q_at(ca.DM.ones(len(given_q)), p, ca.DM(given_q)), None)
        step = ca.Function("step", [p], [ca.fmin(p, (p + room) / 2)])
        return step.fold(_DAMPED_STEPS)(self.most_s).full().ravel()


def read_controller(controller: Any) -> tuple[QModelTerms | None, QArea, Floats]:
    """Return a controller's Q model, its area, and the five arrays of `Inverters` for its elements.

    Raises:
        ValueError: With the reason why it cannot be modelled.
    """
    model = None if controller.q_model is None else read_q_model(controller.q_model)
    area, terms = read_area(controller.pqv_area), model or QModelTerms()
    # These are the ratings that the table had when the controller was made.
    numbers = np.empty((5, len(controller.element_index)))
    try:
        numbers[0] = np.asarray(controller.sn_mva)
        numbers[1] = controller.saturate_sn_mva if controller.saturate_sn_mva_activated else np.nan
        numbers[2], numbers[3] = terms.offset, terms.ratio
        numbers[4] = controller.damping_coef
    except (TypeError, ValueError) as error:
        raise ValueError("saturate_sn_mva and a constant Q need one number, or one for each element") from error
    numbers[1] /= np.where(numbers[0] > 0, numbers[0], np.nan)
    return model, area, numbers


def like_inverters(rows: Rows, controllers: NDArray[Any]) -> Iterator[tuple[Ints, Inverters]]:
    """Yield the places in `rows` of the inverters of each law. A controller is read once for all operating points."""
    _, first, copy_of = np.unique(rows.own_positions, return_index=True, return_inverse=True)
    laws: dict[InverterLaw, int] = {}
    number, numbers = np.empty(len(first), dtype=int), np.empty((5, len(first)))
    read = {id(each): each for each in controllers[first]}
    for key, controller in read.items():
        read[key] = *read_controller(controller), {label: at for at, label in enumerate(controller.element_index)}
    for place, (label, controller) in enumerate(zip(rows.index[first], controllers[first], strict=True)):
        model, area, own, place_of = read[id(controller)]
        numbers[:, place] = own[:, place_of[label]]
        gives_way = "" if not np.isfinite(numbers[1, place]) else "p" if controller.q_prio else "q"
        number[place] = laws.setdefault(InverterLaw(model and model.formula, area, gives_way), len(laws))
    for law, its_number in laws.items():
        places = np.flatnonzero(number[copy_of] == its_number)
        yield places, Inverters(law, *numbers[:, copy_of[places]])
