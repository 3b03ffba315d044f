"""The loading margin: how far load can grow before the grid collapses or meets a limit (Milano; Rosehart)."""

from collections.abc import Iterable, Mapping
from typing import Any, get_args

import numpy as np

from pp_multiobj.errors import finite_number
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.controls.pv_pq_switching import VoltageControl
from pp_multiobj.model.link import LIMIT_KINDS
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.solution import Solution
from pp_multiobj.stability.arguments import critical_grids, read_rules
from pp_multiobj.stability.case import MarginCase
from pp_multiobj.stability.coupling import Margins
from pp_multiobj.stability.critical_point import CriticalPoint
from pp_multiobj.stability.load_growth import GROWTH_RANGE
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import require_ac
from pp_multiobj.terms.formulation import Formulation

_TYPICAL_SLOPE = 0.1


class LoadingMargin(Term):
    """λ: every load can grow by the factor 1 + λ, with the generators sharing the growth in proportion to their output.

    It can be maximised or bounded below. The reported value is the true margin of the chosen dispatch.

    Args:
        min: A lower bound on λ.
        max: More margin than this does not count.
        limits: Which of "p", "q", "voltage" and "flow" hold at the critical point.
        critical_limits: Other values for those limits, such as `{"bus": {"min_vm_pu": 0.85}}`. A value is a number,
            a sequence with one per row, or a dict or Series by index.
        voltage_control: "regulated": a generator holds its set point until it meets a Q limit. "fixed": it always
            does, so the first Q limit ends the margin. "free": the set points are chosen anew.
        outages: Pairs of table and index. The margin is the worst over the intact grid and each outage.
        direction: Factors on the growth, such as `{"load": {3: 1.0, 7: 0.5}}`. In a table that is named, the
            rows left out do not grow. Wind and sun do not, unless it names "sgen".
        free: Pairs of table and index: controls that may move at the critical point.
        name: Its name in the results. Two different margins in one OPF need a name each.

    Examples:
        This finds the cheapest dispatch at which the load could still grow by 60 %.

        >>> net = mo.networks.milano6(mw_limits=False)
        >>> report = mo.runopp(net, constraints=[mo.LoadingMargin(limits=["q", "voltage", "flow"]) >= 0.6])
        >>> round(report.objective["loading_margin"], 3)
        0.6
    """

    price_part, worst, is_for_one_topology = "security", "lowest", True

    def __init__(
        self,
        min: float | None = None,
        max: float | None = None,
        limits: Iterable[str] = ("q",),
        critical_limits: Mapping[Any, Any] | None = None,
        voltage_control: VoltageControl = "regulated",
        outages: Iterable[tuple[str, int]] = (),
        *,
        direction: Mapping[str, Any] | None = None,
        free: Iterable[tuple[str, int]] = (),
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        self.min = None if min is None else finite_number(min, "min")
        self.max = GROWTH_RANGE[1] if max is None or max == np.inf else finite_number(max, "max")
        if self.max <= GROWTH_RANGE[0] or (self.min is not None and self.min > self.max):
            raise ValueError(f"A LoadingMargin's max must be above -1 and not below its min, but it is {max}")
        self.limits = sorted({limits} if isinstance(limits, str) else set(limits or ()))
        if not set(self.limits) <= set(LIMIT_KINDS):
            raise ValueError(f"limits takes some of {list(LIMIT_KINDS)}, not {self.limits}")
        if voltage_control not in get_args(VoltageControl):
            raise ValueError(f"voltage_control must be one of {get_args(VoltageControl)}, not {voltage_control!r}")
        self.voltage_control = voltage_control
        self.critical_limits, self.direction = dict(critical_limits or {}), dict(direction or {})
        self.outages, self.free = _pairs(outages, "outages"), _pairs(free, "free")

    def formulate(self, model: Formulation) -> Formula:
        """Add a variable λ, and for each case a critical point whose load has grown by λ: growth - correction = λ."""
        point, problem = model.point, model.problem
        require_ac(self, point)
        cases = self.build_cases(point, model.solver)
        growth = problem.variable("margin", 0.0, GROWTH_RANGE[0], self.max)
        for case in cases:
            problem.absorb(case.support)
            problem.equate("same margin", case.claim - growth.expr)
            model.critical_points.append(case.critical.point)
        Margins.of(model).cases[self.name] = cases

        def exact(solution: Solution) -> float:
            return np.min([case.margin(solution).value for case in cases])

        lower_bound = () if self.min is None else (self >= self.min,)
        reason = "its critical point only shows that a margin is reached"
        return Formula(Quantity(growth.expr, _TYPICAL_SLOPE, exact), "up", reason, lower_bound)

    def build_cases(self, point: Point, solver: Solver) -> list[MarginCase]:
        """Return a critical point of `point` for the intact grid, and one for each outage."""
        rules, cases = read_rules(point.grid, self.limits, self.voltage_control, self.direction, self.free), []
        for outage, grid in critical_grids(point.grid, self.limits, self.critical_limits, self.outages):
            label = "critical point" + (f", {outage[0]} {outage[1]} out" if outage else "")
            cases.append(MarginCase(CriticalPoint(point, grid, rules, label), outage, self.max, solver))
        return cases


def _pairs(entries: Any, argument: str) -> list[tuple[str, Any]]:
    listed = list(entries or ())
    if not all(isinstance(each, tuple | list) and len(each) == 2 and isinstance(each[0], str) for each in listed):
        raise ValueError(f"{argument} is a list of (table, index), such as [('line', 3)], not {entries!r}")
    return list(dict.fromkeys(map(tuple, listed)))
