"""Network equivalents of an area's neighbours: the interface, and the five of Phulpin et al."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_multiobj.areas.decentralised.fitting import FadingMean, FadingRegression
from pp_multiobj.arrays import Complexes, Expr, Floats
from pp_multiobj.model.elements.voltage_source import voltage_behind


@dataclass(frozen=True)
class Measurement:
    """One reading at the midpoints of an area's tie lines, in per unit. Power and current count out of the area."""

    voltage: Complexes
    power: Complexes
    neighbours: NDArray[Any]
    """The area beyond each tie."""
    set_points: Floats = field(default_factory=lambda: np.zeros(0))
    """The other operators' controls. Only an equivalent of the `whole_grid` is told them."""

    @property
    def current(self) -> Complexes:
        return np.conj(self.power / self.voltage)


@dataclass(frozen=True)
class BorderVariables:
    """The quantities of a `Measurement`, as CasADi columns in the operator's OPF. Angles are in radians."""

    vm: Expr
    va: Expr
    p: Expr
    q: Expr
    neighbours: NDArray[Any]
    set_points: Expr

    def source_equations(self, fitted: Mapping[str, Expr], mutual: Expr = None) -> list[Expr]:
        """Return the real and the imaginary part of V - E - Z I, from `e_re`, `e_im`, `r` and `x` per tie.

        Where the matrix `mutual` has a one, the column's current also flows through the row's `r_0` and `x_0`.
        """
        cos, sin = ca.cos(self.va), ca.sin(self.va)
        i_re, i_im = (self.p * cos + self.q * sin) / self.vm, (self.p * sin - self.q * cos) / self.vm
        source = voltage_behind((self.vm * cos, self.vm * sin), (i_re, i_im), fitted["r"], fitted["x"])
        if mutual is not None:
            mutual = ca.sparsify(ca.DM(mutual))
            source = voltage_behind(source, (mutual @ i_re, mutual @ i_im), fitted["r_0"], fitted["x_0"])
        return [source[0] - fitted["e_re"], source[1] - fitted["e_im"]]


class Equivalent(ABC):
    """One operator's model of its neighbours in `run_decentralized_opp`. Subclass it to write your own.

    A subclass implements `observe`, `parameters` and `equations`. Pass the class, because each area needs an object of
    its own, and gets a new one when one of its tie lines is switched.

    Args:
        memory: The factor by which a measurement's weight should fall with each step. The run passes its own.

    Examples:
        This equivalent expects every tie line to keep the power that was last measured.

        >>> class LastFlow(mo.Equivalent):
        ...     sets_voltages = False
        ...
        ...     def observe(self, measurement):
        ...         self.power = measurement.power
        ...
        ...     def parameters(self):
        ...         return {"p": self.power.real, "q": self.power.imag}
        ...
        ...     def equations(self, border, fitted):
        ...         return [border.p - fitted["p"], border.q - fitted["q"]]
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> report = mo.run_decentralized_opp(net, equivalent=LastFlow, iterations=3)
        >>> report.history["cost"].round(1).tolist()
        [5.0, 4.7, 4.7, 4.7]
    """

    sets_angles = False
    """Whether the equations fix the angles. Then the area has no angle reference, and its export is held instead."""
    sets_voltages = True
    """Whether the equations fix the voltages. If not, an island without voltage control keeps the measured one."""
    whole_grid = False
    """Whether the operator models the whole grid, and not its area up to the midpoints of its ties."""

    def __init__(self, memory: float) -> None:
        self.memory = memory
        """An observation counts with this factor to the power of its age."""

    @abstractmethod
    def observe(self, measurement: Measurement) -> None:
        """Take the next measurement. There is at least one before the other methods are called."""

    @abstractmethod
    def parameters(self) -> dict[str, Floats]:
        """Return the present fit as real vectors, whose names and sizes never change."""

    @abstractmethod
    def equations(self, border: BorderVariables, fitted: Mapping[str, Expr]) -> Sequence[Expr]:
        """Return columns that must be zero: two equations per tie. Called once, with symbols for the parameters."""


class _Means(Equivalent):
    """An equivalent with the equations x = weighted mean of x, which is the least-squares fit of a constant."""

    quantities: tuple[str, ...]

    def __init__(self, memory: float) -> None:
        super().__init__(memory)
        self._means = {name: FadingMean(memory) for name in self.quantities}

    def observe(self, measurement: Measurement) -> None:
        power, vm = measurement.power, np.abs(measurement.voltage)
        readings = {"p": power.real, "q": power.imag, "vm": vm, "set_points": measurement.set_points}
        for name, mean in self._means.items():
            mean.add(readings[name])

    def parameters(self) -> dict[str, Floats]:
        return {name: mean.value for name, mean in self._means.items()}

    def equations(self, border: BorderVariables, fitted: Mapping[str, Expr]) -> Sequence[Expr]:
        return [getattr(border, name) - fitted[name] for name in self.quantities]


class PQ(_Means):
    """A constant load at each tie line: P and Q are fixed."""

    quantities = ("p", "q")
    sets_voltages = False


class PV(_Means):
    """A generator at each tie line: P and |V| are fixed."""

    quantities = ("p", "vm")


class NPS(_Means):
    """The non-reduced power system: the whole grid, with the other areas' set points at their mean."""

    quantities = ("set_points",)
    whole_grid = True


class Thevenin(Equivalent):
    """A source behind an impedance at each tie line: V = E + Z I."""

    sets_angles = True

    def __init__(self, memory: float) -> None:
        super().__init__(memory)
        self._fit = FadingRegression(memory)

    def observe(self, measurement: Measurement) -> None:
        self._fit.add(measurement.current[:, None, None], measurement.voltage[:, None])

    def parameters(self) -> dict[str, Floats]:
        e, z = self._fit.offset, self._fit.slopes[:, 0]
        return {"e_re": e.real, "e_im": e.imag, "r": z.real, "x": z.imag}

    def equations(self, border: BorderVariables, fitted: Mapping[str, Expr]) -> Sequence[Expr]:
        return border.source_equations(fitted)


class REI(Equivalent):
    """A star of impedances per neighbour, with one source: V = E + Z_0 sum(I) + Z I for each of its tie lines."""

    sets_angles = True

    def __init__(self, memory: float) -> None:
        super().__init__(memory)
        self._stars: list[tuple[np.ndarray, FadingRegression]] = []

    def observe(self, measurement: Measurement) -> None:
        if not self._stars:
            codes, names = pd.factorize(measurement.neighbours)
            self._stars = [(np.flatnonzero(codes == code), FadingRegression(self.memory)) for code in range(len(names))]
        for ties, fit in self._stars:
            current = measurement.current[ties]
            regressors = np.column_stack([np.full(len(ties), current.sum()), np.diag(current)])
            fit.add(regressors[None], measurement.voltage[None, ties])

    def parameters(self) -> dict[str, Floats]:
        e, z_0, z = np.zeros((3, sum(len(ties) for ties, _ in self._stars)), dtype=complex)
        for ties, fit in self._stars:
            e[ties], z_0[ties], z[ties] = fit.offset[0], fit.slopes[0, 0], fit.slopes[0, 1:]
        return {"e_re": e.real, "e_im": e.imag, "r": z.real, "x": z.imag, "r_0": z_0.real, "x_0": z_0.imag}

    def equations(self, border: BorderVariables, fitted: Mapping[str, Expr]) -> Sequence[Expr]:
        codes = pd.factorize(border.neighbours)[0]
        return border.source_equations(fitted, (codes[:, None] == codes).astype(float))


EQUIVALENTS: dict[str, type[Equivalent]] = {"pq": PQ, "pv": PV, "thevenin": Thevenin, "rei": REI, "nps": NPS}


def make_equivalents(choice: Any, areas: list[Any], memory: float) -> dict[Any, Equivalent]:
    """Return an equivalent per area, from a name, a class or other function of `memory`, or a dict of those."""
    made = {}
    for area in areas:
        if isinstance(choice, Mapping) and area not in choice:
            raise ValueError(f"equivalent names none for area {area!r}")
        made[area] = _make_equivalent(choice[area] if isinstance(choice, Mapping) else choice, memory)
    if len(set(map(id, made.values()))) < len(made):
        raise ValueError("equivalent gives one object to several areas, but each needs its own")
    return made


def _make_equivalent(choice: Any, memory: float) -> Equivalent:
    if isinstance(choice, str):
        if choice not in EQUIVALENTS:
            raise ValueError(f"equivalent must be one of {', '.join(map(repr, EQUIVALENTS))}, not {choice!r}")
        choice = EQUIVALENTS[choice]
    made = choice(memory) if callable(choice) else None
    if not isinstance(made, Equivalent):
        raise TypeError(f"equivalent must be a name or a subclass of Equivalent (each area needs its own): {choice!r}")
    return made
