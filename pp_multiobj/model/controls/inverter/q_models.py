"""pandapower's Q models, each as a formula of the voltage and P. Powers are shares of the rating."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pandapower.control.controller.DERController import DERBasics as curves
from pandapower.control.controller.DERController import QModels as models

from pp_multiobj.arrays import Expr, Floats
from pp_multiobj.model.controls.inverter.classes import known_class
from pp_multiobj.model.controls.inverter.curves import Curve


class FixedArguments(NamedTuple):
    """The voltage and the P of each inverter where a set point or equal limits fix them, and else NaN."""

    vm: Floats | float = np.nan
    p: Floats | float = np.nan


class QFormula(NamedTuple):
    """Q = offset + ratio P + q_by_vm(v) + P tan φ, with 1 - cos φ from a curve. Its sign is that of Q."""

    q_by_vm: Curve | None = None
    lag_by_vm: Curve | None = None
    lag_by_p: Curve | None = None

    def at(self, vm: Expr, p: Expr, rounding: float, held: FixedArguments, *, is_p_given: bool) -> Expr:
        """Return the part of Q that comes from curves."""
        finer = 10 * rounding**2  # near cos φ = 1, an error in cos φ enters Q by its root
        if self.q_by_vm:
            return self.q_by_vm.at(vm, rounding, held.vm)
        if self.lag_by_vm:
            return p * _tangent(self.lag_by_vm.at(vm, finer, held.vm), finer)
        if self.lag_by_p:
            return p * _tangent(self.lag_by_p.at(p, None if is_p_given else finer, held.p), finer)
        return 0.0


class QModelTerms(NamedTuple):
    """A Q model. Inverters with one formula are built together, whatever their offsets and ratios."""

    formula: QFormula = QFormula()
    offset: Any = 0.0
    """One number, or one for each of the controller's elements."""
    ratio: float = 0.0


def read_q_model(model: Any) -> QModelTerms:
    """Return what a Q model's `step` gives, or raise `ValueError`."""
    return _READERS[known_class(model, _READERS)](model)


def _tangent(lag: Expr, rounding: float) -> Expr:
    """Return tan φ = ±√(|lag| (2 - |lag|)) / (1 - |lag|), with a finite slope at zero."""
    size = ca.sqrt(lag**2 + rounding**2)
    return lag * ca.sqrt((2 - size) / size) / (1 - size)


def _lag(curve: Any, kind: type, points: str) -> Curve:
    known_class(curve, (kind,))
    lag = 1 - np.asarray(curve.cosphi_pos, dtype=float)
    if (np.abs(lag) >= 1).any():
        raise ValueError("its curve has a cos phi of zero")
    return Curve.through(getattr(curve, points), lag)


def _q_by_vm(model: Any) -> QModelTerms:
    known_class(model.qv_curve, (curves.QVCurve,))
    return QModelTerms(QFormula(q_by_vm=Curve.through(model.qv_curve.vm_points_pu, model.qv_curve.q_points_pu)))


def _cos_by_vm(model: Any) -> QModelTerms:
    return QModelTerms(QFormula(lag_by_vm=_lag(model.cosphi_v_curve, curves.CosphiVCurve, "vm_points_pu")))


def _cos_by_p(model: Any) -> QModelTerms:
    return QModelTerms(QFormula(lag_by_p=_lag(model.cosphi_p_curve, curves.CosphiPCurve, "p_points_pu")))


def _fixed_cos(model: Any) -> QModelTerms:
    if not model.cosphi:
        raise ValueError("its QModelCosphiPQ has a cos phi of zero")
    return QModelTerms(ratio=model.q_setpoint_pu / abs(model.cosphi))


_READERS = {
    models.QModelConstQ: lambda model: QModelTerms(offset=model.q_pu),
    # Despite its name, this one returns its `cosphi` as Q.
    models.QModelCosphiSn: lambda model: QModelTerms(offset=model.cosphi),
    # This one gives P sin φ, and not P tan φ.
    models.QModelCosphiP: lambda model: QModelTerms(ratio=model.q_setpoint_pu),
    models.QModelCosphiPQ: _fixed_cos,
    models.QModelQVCurve: _q_by_vm,
    models.QModelCosphiVCurve: _cos_by_vm,
    models.QModelCosphiPCurve: _cos_by_p,
}
