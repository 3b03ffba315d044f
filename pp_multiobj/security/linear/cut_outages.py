"""Outages in a nonlinear OPF without their states: each violated limit has cuts, made at the outage's power flow.

Each round solves the power flows again, and renews the cuts that disagree with them. A generator that reaches a Q limit
puts a kink into the flows, and with hundreds of them the cuts never agree exactly. So a gap that is small for the
rounds that have passed is closed by raising the cuts that there are, which hardly moves the answer.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, stack
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.interrupts import raise_if_interrupted
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem, Prohibitive
from pp_multiobj.security.compensation import CompensatedFlow, Linearisation
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.limit_rows import Broken, LimitRows
from pp_multiobj.security.linear.cuts import Anchor, Cut, CutRows, cuts_at
from pp_multiobj.security.linear.intact_slopes import IntactSlopes, splits_a_node
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.state import ContingencyState, FlowResult

logger = logging.getLogger(__name__)

_NEW_LIMITS_PER_ROUND, _EARLIER_CUTS = 8, 3
_ROUNDS, _SMALL_GAPS = (3, 5, 12, 25, 60), (1e-5, 1e-3, 4e-3, 1e-2, 1e-1)
"""After so many rounds in which no outage has entered, such a gap in the excess counts as small."""
_OVERSHOOT = 0.5
_BINDS = 1e-5
_FIRST_STIFF_ROUND, _LEAST_DISTANCE = 5, 1e-4
_PENALTY = 1e3
"""What an excess of one costs under soft limits, as a multiple of the objective's steepest slope."""


@dataclass(eq=False)
class _CutLimit:
    """One limit after one outage. It bounds an entry of a variable, which is no less than any of its cuts.

    Under soft limits, an entry of `slack` lets the cuts exceed it at a penalty.
    """

    variable: Variable
    slack: Variable
    entry: int
    edge: float
    slope: float
    cuts: list[Cut] = field(default_factory=list)
    raised_for: float = np.inf
    """The gap for which its cuts were last raised, if no new one has been made since."""

    @property
    def excess(self) -> Expr:
        return (self.variable.expr[self.entry] - self.edge) * self.slope + self.slack.expr[self.entry]

    def given_up(self, values: Values) -> float:
        """Return the excess that a search for the least violation has left it."""
        return max(0.0, (values[self.variable][self.entry] - self.edge) * self.slope)

    def paid_for(self, values: Values) -> float:
        return values[self.slack][self.entry] - self.slack.lower[self.entry]

    def allowed(self, values: Values) -> float:
        """Return the excess that soft limits have left it."""
        return self.given_up(values) + values[self.slack][self.entry]

    def next_stiffness(self, u: Floats, excess: float) -> float:
        """Return the one with which the last cut would have been too high by as much as it was too low."""
        if not self.cuts:
            return 0.0
        last, gap = self.cuts[-1], excess - max(each.value(u) for each in self.cuts)
        return max(0.0, last.stiffness + 2 * gap / max(last.anchor.distance(u), _LEAST_DISTANCE))

    def keep_only(self, cuts: list[Cut]) -> None:
        for each in set(self.cuts).difference(cuts):
            each.retire()
        self.cuts = cuts

    def retire(self) -> None:
        self.keep_only([])
        self.slack.lower[self.entry] = self.slack.upper[self.entry] = 0.0
        self.variable.lower[self.entry] = self.variable.upper[self.entry] = self.edge - 1 / self.slope


@dataclass(eq=False)
class _CutOutage:
    """An outage, on the intact grid's equations or on those of its own state."""

    case: Contingency
    state: ContingencyState
    rows: LimitRows
    is_plain: bool
    limits: dict[int, _CutLimit] = field(default_factory=dict)
    """By their places in `rows`."""

    def excess(self, flow: FlowResult) -> Floats:
        assert flow.rows is not None
        excess = self.rows.excess(flow.rows)
        return np.where(self.rows.places.lost_in(self.case), -np.inf, excess) if self.is_plain else excess

    def broken(self, flow: FlowResult) -> Broken | None:
        assert flow.rows is not None
        return self.rows.broken(flow.rows, self.case if self.is_plain else None)

    def add_violated(self, excess: Floats, added: Problem, soft: bool) -> list[int]:
        """Add the worst limits that the OPF lacks, at one end of a branch each, and return their places."""
        beyond = np.setdiff1d(np.flatnonzero(excess > VIOLATION_TOLERANCE / 2), list(self.limits))
        beyond = beyond[np.argsort(-excess[beyond], kind="stable")]
        first = np.sort(np.unique(self.rows.cell[beyond], return_index=True)[1])
        if not len(new := np.sort(beyond[first][:_NEW_LIMITS_PER_ROUND])):
            return []
        variable = added.variable("after an outage", self.rows.edge[new] + excess[new] / self.rows.slope[new])
        slack = added.variable("excess after an outage", np.zeros(len(new)), 0.0, np.inf if soft else 0.0)
        if soft:
            added.prohibitive.append(Prohibitive(slack, np.arange(len(new)), at_upper=False, penalty=_PENALTY))
        entries = 0
        for limit in self.rows.take(np.isin(np.arange(len(excess)), new)):
            own = np.arange(entries, entries := entries + len(limit.rows))
            labels = np.full(len(own), self.case.label, dtype=object)
            added.limits.append(replace(limit, block=variable, rows=own, points=labels))
        for entry, at in enumerate(new.tolist()):
            self.limits[at] = _CutLimit(variable, slack, entry, self.rows.edge[at], self.rows.slope[at])
        return new.tolist()


class _IntactSolution:
    """The power flows after outages at one solution, and their cuts."""

    def __init__(self, screen: Screen, values: Values) -> None:
        self._screen, self.values = screen, values

    @cached_property
    def u(self) -> Floats:
        return np.concatenate([self.values[each] for each in self._screen.intact.own.variables])

    @cached_property
    def _anchor(self) -> Anchor:
        point, variables = self._screen.intact.point, self._screen.intact.own.variables
        is_power = [(each.lower < each.upper) & (each not in (point.va, point.voltages.vm)) for each in variables]
        entries = np.flatnonzero(np.concatenate(is_power))
        return Anchor(entries, self.u[entries])

    @cached_property
    def _without_outage(self) -> tuple[CompensatedFlow, IntactSlopes] | None:
        base = self._screen.linearise(self.values)
        return (CompensatedFlow(base), IntactSlopes(self._screen.intact, base)) if base else None

    def power_flow(self, outage: _CutOutage) -> FlowResult:
        raise_if_interrupted()
        if self._without_outage is None:
            return FlowResult(None, np.zeros(0, dtype=int))
        return self._without_outage[0].solve(outage.case) if outage.is_plain else outage.state.solve(self.values)

    def cuts(self, outage: _CutOutage, flow: FlowResult, chosen: Ints) -> list[Cut]:
        assert self._without_outage
        base = Linearisation(outage.state, self.values, flow, outage.case if outage.is_plain else None)
        by_intact = IntactSlopes(self._screen.intact, base, self._without_outage[1])
        return list(cuts_at(base, by_intact, outage.rows, chosen, self.u, self._anchor))


class CutOutages:
    """The outages of one OPF that have cuts, by their numbers. A review calls `revise`, `adopt` and then `finish`."""

    def __init__(self, screen: Screen, soft: bool) -> None:
        self._screen, self._soft = screen, soft
        self.outages: dict[int, _CutOutage] = {}
        self._rounds = self._count = 0
        self._new: list[tuple[_CutLimit, Cut]] = []

    def revise(self, values: Values, added: Problem) -> list[Broken]:
        """Renew the cuts that disagree with the power flows at a solution, and return the limits that those break."""
        self._at = _IntactSolution(self._screen, values)
        flows = {number: self._at.power_flow(each) for number, each in self.outages.items()}
        excess = {number: self.outages[number].excess(each) for number, each in flows.items() if each.rows is not None}
        # Where a least violation is sought, the answer is not secure anyway.
        is_rough = any(limit.given_up(values) > VIOLATION_TOLERANCE for limit in self._limits)
        gaps = {number: self._gaps(self.outages[number], each, is_rough) for number, each in excess.items()}
        are_small = all(abs(gap) <= self._small_gap for own in gaps.values() for gap in own.values())
        broken = [each for number in excess if (each := self.outages[number].broken(flows[number]))]
        for number, own in gaps.items():
            outage = self.outages[number]
            chosen = outage.add_violated(excess[number], added, self._soft)
            for at, gap in own.items():
                # A gap that comes back was left along a wrong slope.
                if are_small and gap < outage.limits[at].raised_for / 2:
                    self._raise(outage.limits[at], gap)
                else:
                    chosen.append(at)
            self._cut(number, flows[number], chosen)
        # An outage without a power flow needs its state, unless the next answer gives it one.
        for number in () if self.are_changing else flows.keys() - excess.keys():
            self._drop(number)
        self._rounds += len(flows) <= self._count
        self._count = len(flows)
        return broken

    def adopt(self, number: int, added: Problem) -> bool:
        """Give cuts to a violated outage, and tell whether that could be done."""
        screen, case = self._screen, self._screen.cases[number]
        outage = _CutOutage(case, screen.template, screen.limits, is_plain=True)
        if not screen.is_plain[number] or (flow := self._at.power_flow(outage)).rows is None:
            state = ContingencyState(screen.intact, case)
            if splits_a_node(state.link):
                return False
            outage = _CutOutage(case, state, LimitRows(state), is_plain=False)
            flow = self._at.power_flow(outage)
        if flow.rows is not None:
            self.outages[number] = outage
            self._cut(number, flow, outage.add_violated(outage.excess(flow), added, self._soft))
        return number in self.outages

    @property
    def are_changing(self) -> bool:
        return bool(self._new)

    def finish(self, added: Problem) -> None:
        """Add the cuts that have been made since the last call."""
        if self._new:
            limits, cuts = zip(*self._new, strict=True)
            u = stack([each.expr for each in self._screen.intact.own.variables])
            CutRows(added, cuts, stack([each.excess for each in limits]), u)
        self._new = []

    def grant_violations(self) -> bool:
        """Widen each limit that the solution has paid to break, so that the next one's prices have no penalty."""
        paid = [each for each in self._limits if each.paid_for(self._at.values) > VIOLATION_TOLERANCE]
        for each in paid:
            each.slack.lower[each.entry] = self._at.values[each.slack][each.entry] + self._small_gap
        return bool(paid)

    def keep_violations(self) -> None:
        """Let no later objective buy a larger violation than the one that has just passed."""
        for each in self._limits:
            each.slack.upper[each.entry] = each.slack.lower[each.entry]

    def release(self) -> None:
        """Count the rounds anew, because another optimum is sought."""
        self._rounds = 0

    @property
    def _limits(self) -> list[_CutLimit]:
        return [limit for each in self.outages.values() for limit in each.limits.values()]

    @property
    def _small_gap(self) -> float:
        return float(np.exp(np.interp(self._rounds, _ROUNDS, np.log(_SMALL_GAPS))))

    def _gaps(self, outage: _CutOutage, excess: Floats, is_rough: bool) -> dict[int, float]:
        """Return the true excess less that of the cuts, where it breaks a limit or makes one bind without need."""
        gaps, small = {}, self._small_gap
        for at, limit in outage.limits.items():
            allowed, modelled = limit.allowed(self._at.values), max(each.value(self._at.u) for each in limit.cuts)
            tolerance = small if is_rough or allowed > VIOLATION_TOLERANCE else VIOLATION_TOLERANCE / 2
            is_loose = modelled > -_BINDS and modelled - excess[at] > small
            if excess[at] > allowed + tolerance or is_loose:
                gaps[at] = excess[at] - modelled
        return gaps

    def _raise(self, limit: _CutLimit, gap: float) -> None:
        limit.keep_only([each.raised((1 + _OVERSHOOT) * gap + VIOLATION_TOLERANCE) for each in limit.cuts])
        limit.raised_for = gap
        self._new += [(limit, each) for each in limit.cuts]

    def _cut(self, number: int, flow: FlowResult, chosen: list[int]) -> None:
        """Earlier cuts stay unless this power flow shows them too high, as they may model the other side of a kink."""
        if not chosen:
            return
        outage, excess = self.outages[number], self.outages[number].excess(flow)
        try:
            cuts = self._at.cuts(outage, flow, np.array(chosen))
        except RuntimeError as error:
            logger.debug("The outage of %s needs a state of its own: %s", outage.case.label, error)
            self._drop(number)
            return
        for at, cut in zip(chosen, cuts, strict=True):
            limit = outage.limits[at]
            cut.stiffness = limit.next_stiffness(self._at.u, excess[at]) if self._rounds >= _FIRST_STIFF_ROUND else 0.0
            valid = [each for each in limit.cuts if each.value(self._at.u) <= excess[at]]
            limit.keep_only([*valid[-_EARLIER_CUTS:], cut])
            limit.raised_for = np.inf
            self._new.append((limit, cut))

    def _drop(self, number: int) -> None:
        for limit in self.outages.pop(number).limits.values():
            limit.retire()
        self._new = [(limit, cut) for limit, cut in self._new if cut in limit.cuts]
