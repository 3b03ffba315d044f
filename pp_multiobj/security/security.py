"""The contingencies of one OPF, as lazy constraints: screen, add what is violated, and solve again."""

import copy
import logging
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints, total
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.progress import progress_bar
from pp_multiobj.security.corrective import correct, size_of_moves
from pp_multiobj.security.findings import Findings
from pp_multiobj.security.limit_rows import Broken, LimitRows
from pp_multiobj.security.linear.cut_outages import CutOutages
from pp_multiobj.security.linear.outages import LinearOutages
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.secured_state import ACCURACY, SecuredState
from pp_multiobj.security.state import ContingencyState, FlowResult, Moves

logger = logging.getLogger(__name__)

_MOST_ROUNDS, _STATES_PER_ROUND, _CURES_PER_ROUND = 100, 8, 5
_MANY, _HEAVIEST_SHARE = 300, 0.15
_COVERS = 1.25
"""A contingency waits a round if each of its violations is below this times that of one which enters now."""
_MOST_NODES_OF_A_STATE = 200
"""States give the exact optimum. In a larger grid each one slows every iteration, so cuts take their place."""
_OPTIONAL_NODES = {False: 2_000, True: 20_000}
"""How many nodes the states may have in all that are not strictly needed, by whether the form is linear."""


class Security:
    """Keeps the optimum of the intact grid secure. `problem` has to be part of every problem that is solved.

    Args:
        given_up: The labels of contingencies to leave out, because no power flow exists after them.
    """

    def __init__(
        self,
        screen: Screen,
        solver: Solver,
        *,
        soft: bool,
        executor: Any,
        progress: bool,
        given_up: Collection[str] = (),
    ) -> None:
        self.intact, self.cases, self._screen = screen.intact, screen.cases, screen
        self._solver, self._soft, self._executor, self._progress = solver, soft, executor, progress
        self._all = np.flatnonzero([each.is_enforced and each.label not in given_up for each in self.cases])
        self.problem = Problem()
        self.problem.add_lazy("limits after contingencies", self._review, _MOST_ROUNDS)
        self.secured: dict[int, SecuredState] = {}
        """The contingencies that have a state in the OPF, by their numbers."""
        self.given_moves: dict[int, Moves] = {}
        """Those of an OPF that others have solved. A local search might not find them again."""
        self._linear: LinearOutages | None = None
        self._cuts = CutOutages(self._screen, soft)
        self._watched = np.zeros(0, dtype=int)
        """The contingencies that were ever violated."""
        self._settled = False
        self._passed: tuple[Floats, Findings] | None = None
        """The last solution that passed the review, and what it found for the contingencies that need a state."""

    def _values(self, solution: Solution) -> Values:
        return {each: solution.values[each] for each in self.intact.own.variables}

    def _review(self, solution: Solution) -> Problem | bool:
        values, added, changed, standing = self._values(solution), Problem(), False, dict[int, float]()
        if self._passed and not np.allclose(self._passed[0], _joined(values), atol=1e-5):
            changed = any([each.release() for each in self.secured.values()])  # noqa: C419, all are released
            self._cuts.release()
        self._passed = None
        broken = sorted(self._cuts.revise(solution.values, added), key=lambda each: -each.excess[0])
        self.problem.lazy[0].still_broken = [(each.table[0], each.element[0], each.limit[0]) for each in broken]
        for each in broken:
            _cover(standing, each.cell, each.excess)
        for secured in self.secured.values():
            limits, switched, excess = secured.revise(solution, self._settled)
            added.limits += limits
            changed |= switched
            beyond = excess > VIOLATION_TOLERANCE
            _cover(standing, secured.limits.cell[beyond], excess[beyond])
        count = len(self.secured)
        # Those that were violated before are the likeliest to be so again. All are screened only once they hold.
        for numbers in (self._watched if len(self._watched) else self._heaviest(solution), self._all):
            others = np.setdiff1d(numbers, [*self.secured, *self._cuts.outages]).astype(int)
            findings = self._add_violated(solution, others, standing, added)
            self._cuts.finish(added)
            if changed or any(vars(added).values()) or self._cuts.grant_violations():
                self._settled = len(self.secured) == count
                return added if any(vars(added).values()) else True
        self._cuts.keep_violations()
        self._passed = _joined(values), findings
        return False

    def _heaviest(self, solution: Solution) -> Ints:
        """Return the outages of the branches that carry most, if a pass over all would take long."""
        plain, point = self._all[self._screen.is_plain[self._all]], self.intact.point
        if point.form.linear or len(plain) < _MANY:
            return plain[:0]
        flows = np.abs(solution.evaluate(point.flows.p_from)[0])
        lost = np.array([flows[list(self.cases[number].branches)].sum() for number in plain])
        return plain[lost >= np.quantile(lost, 1 - _HEAVIEST_SHARE)]

    def _are_rows(self, values: Values, numbers: Ints) -> Flags:
        """Tell which contingencies need no state, because the equations are linear."""
        self._linear = self._linear or LinearOutages.of(self._screen, values)
        return self._linear.covers(numbers) if self._linear else np.zeros(len(numbers), dtype=bool)

    def _add_violated(self, solution: Solution, numbers: Ints, standing: dict[int, float], added: Problem) -> Findings:
        """Screen some contingencies and add the worst. Return the findings for those that need a state."""
        are_rows = self._are_rows(values := self._values(solution), numbers)
        if self._linear:
            violated = self._linear.add_violated(solution.values, numbers[are_rows], added)
            self._watched = np.union1d(self._watched, violated)
        findings = self._run(values, numbers[~are_rows], self._executor)
        self._watched = np.union1d(self._watched, np.array(list(findings.broken), dtype=int))
        for number in self._choose(solution, findings, standing, added):
            added.absorb(self._enter(number, values))
        return findings

    def _adopt(self, number: int, values: Values, findings: Findings) -> bool:
        """Make rows of a violated contingency if that can be done, and then take it out of the findings."""
        is_adopted = self._linear is not None and self._linear.adopt(number, values)
        if is_adopted:
            del findings.broken[number]
        return is_adopted

    def _run(self, values: Values, numbers: Ints, executor: Any) -> Findings:
        with progress_bar("Screening", "outage", self._progress, total=len(numbers)) as bar:
            return self._screen.run(values, numbers, executor, bar.update)

    def _enter(self, number: int, values: Values) -> Problem:
        case = self.cases[number]
        logger.debug("The outage of %s enters the OPF", case.label)
        self.secured[number] = SecuredState(ContingencyState(self.intact, case), case.label, values)
        return self.secured[number].problem

    def _choose(self, solution: Solution, findings: Findings, standing: dict[int, float], added: Problem) -> list[int]:
        """Return the violated contingencies whose states enter now. Correct others on the way, or add their rows.

        `standing` has the violations that soft limits have left in the states and the cuts of the OPF.
        """
        chosen, no_worse, covered, cured = list[int](), [], dict[int, float](), 0
        values = self._values(solution)
        # To seek a cure in every round takes longer than a few more states do.
        seeks_cures = bool(self.intact.emergency.ranges) and not self._fit(findings.broken)
        for number in self._worst_first(findings):
            if _is_within(broken := findings.broken[number], covered, _COVERS):
                continue
            if self._linear and self._adopt(number, values, findings):
                count = len(added.limits)
                self._linear.add_violated(solution.values, np.array([number]), added)
                if len(added.limits) > count:
                    _cover(covered, broken.cell, broken.excess)
            elif seeks_cures and self._correct(number, values, findings):
                cured += 1
            elif _is_within(broken := findings.broken[number], standing, 1.0):
                no_worse.append(number)
            elif self._takes_cuts and self._cuts.adopt(number, added):
                _cover(covered, broken.cell, broken.excess)
            else:
                chosen.append(number)
                _cover(covered, broken.cell, broken.excess)
            if len(chosen) >= _STATES_PER_ROUND or (chosen and cured >= _CURES_PER_ROUND):
                break
        if self._cuts.are_changing:  # and the next answer may have a power flow where this one has none
            return []
        return chosen or (no_worse if self._soft and self._fit(no_worse) and not self._takes_cuts else [])

    @property
    def _takes_cuts(self) -> bool:
        point = self.intact.point
        return not (point.form.linear or self.intact.emergency.ranges) and point.va.size > _MOST_NODES_OF_A_STATE

    def _worst_first(self, findings: Findings) -> Iterator[int]:
        order = sorted(findings.broken, key=lambda number: -findings.broken[number].excess[0])
        with progress_bar("Corrective action", "outage", self._progress, over=order) as bar:
            yield from bar

    def _fit(self, numbers: Collection[int]) -> bool:
        point = self.intact.point
        return len({*self.secured, *numbers}) * point.va.size <= _OPTIONAL_NODES[point.form.linear]

    def _correct(self, number: int, values: Values, findings: Findings) -> bool:
        """Find a contingency's corrective action, note its outcome, and tell whether it is secure."""
        state = ContingencyState(self.intact, self.cases[number])
        if moves := self.given_moves.get(number):
            moves, rows = self._least_near(number, values, moves, state.solve(values, moves), LimitRows(state))
        else:
            moves, rows, _ = correct(self.intact, state, values, self._solver)
        findings.moves[number] = moves
        self._screen.note(findings, number, state, rows, values, final=True)
        return number not in findings.broken

    def _least_near(
        self, number: int, values: Values, moves: Moves, flow: FlowResult, limits: LimitRows
    ) -> tuple[Moves, Floats | None]:
        """The OPF's preference for small moves is too slight to bring a needless one to zero."""
        if flow.rows is None or not moves:
            return moves, flow.rows
        state = ContingencyState(self.intact, self.cases[number])
        least = correct(self.intact, state, values, self._solver, flow, limits.excess(flow.rows))
        return (least.moves, least.rows) if least.secure else (moves, flow.rows)

    def assess(self, solution: Solution) -> Findings:
        """Return the state after every enforced contingency, with the least corrective action that it needs."""
        values = self._values(solution)
        secured = {number: each for number, each in self.secured.items() if each.is_in(solution)}
        is_known = self._passed and np.array_equal(self._passed[0], _joined(values)) and secured == self.secured
        known = copy.deepcopy(self._passed[1]) if self._passed and is_known else None
        findings = self._screen_and_correct(values, np.setdiff1d(self._all, list(secured)), known)
        if known:
            findings.merge(self._run(values, np.array(list(self._cuts.outages), dtype=int), None))
        for number, each in secured.items():
            _, moves, flow = each.power_flow(solution)
            moves, rows = self._least_near(number, values, moves, flow, each.limits)
            findings.moves[number] = moves
            self._screen.note(findings, number, each.state, rows, values, final=True)
        return self._with_rows(findings, solution, self._all)

    def assess_unenforced(self, solution: Solution) -> Findings:
        """Return the same for the contingencies that have had no say in the solution."""
        numbers = np.flatnonzero([not (each.is_enforced or each.skipped or each.is_blackout) for each in self.cases])
        return self._with_rows(self._screen_and_correct(self._values(solution), numbers, None), solution, numbers)

    def _screen_and_correct(self, values: Values, numbers: Ints, known: Findings | None) -> Findings:
        """Return the findings for those that need a state. `known` has their screening."""
        # The executor may have been shut down since the solve.
        findings = known or self._run(values, numbers[~self._are_rows(values, numbers)], None)
        for number in self._worst_first(findings) if self.intact.emergency.ranges else ():
            if number not in findings.moves and not self._adopt(number, values, findings):
                self._correct(number, values, findings)
        return findings

    def _with_rows(self, of_states: Findings, solution: Solution, numbers: Ints) -> Findings:
        if self._linear is None:
            return of_states
        numbers = numbers[self._linear.covers(numbers)]
        with progress_bar("Screening", "outage", self._progress, total=len(numbers)) as bar:
            findings = self._linear.assess(solution.values, numbers, bar.update)
        findings.merge(of_states)
        return findings

    def corrective_effort(self, solution: Solution) -> Quantity | None:
        """Return the size of the moves of the outages that are rows, and let those enter, if they are few.

        A state has a preference for small moves of its own.
        """
        if not (self._linear and self.intact.emergency.ranges):
            return None
        cures = self._linear.cures(solution.values, self._all)
        numbers = [number for each in cures for number, moves in each.moves.items() if moves.any()]
        excess = max((size for each in cures for size in each.excess.values()), default=0.0)
        if excess > ACCURACY or not numbers or not self._fit(numbers):
            return None
        added, support = Problem(), Problem()
        weighted = self._linear.enter_for_their_moves(solution.values, np.array(numbers), added)
        if any(vars(added).values()):
            self.problem.lazy[0].keep(added)
        return Quantity(total(size_of_moves(support, weighted).expr), support=(support,))


def _joined(values: Values) -> Floats:
    return np.concatenate(list(values.values()))


def _cover(covered: dict[int, float], cells: Ints, excess: Floats) -> None:
    for cell, size in zip(cells.tolist(), excess.tolist(), strict=True):
        covered[cell] = max(size, covered.get(cell, 0.0))


def _is_within(broken: Broken, covered: dict[int, float], factor: float) -> bool:
    pairs = zip(broken.cell.tolist(), broken.excess.tolist(), strict=True)
    return all(cell in covered and size <= factor * covered[cell] + VIOLATION_TOLERANCE for cell, size in pairs)
