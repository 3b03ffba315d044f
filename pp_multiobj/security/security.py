"""The contingencies of one OPF, as lazy constraints: screen, add what is violated, and solve again."""

import copy
import logging
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.limits import VIOLATION_TOLERANCE
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.progress import progress_bar
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.corrective import correct, size_of_moves
from pp_multiobj.security.distribution_factors import DistributionFactors
from pp_multiobj.security.findings import Findings
from pp_multiobj.security.limit_rows import Broken
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.secured_state import ACCURACY, SecuredState
from pp_multiobj.security.state import ContingencyState, Intact

logger = logging.getLogger(__name__)

_MOST_ROUNDS, _STATES_PER_ROUND, _CURES_PER_ROUND = 100, 8, 5
_MANY, _HEAVIEST_SHARE = 300, 0.15
_COVERS = 1.25
"""A contingency waits a round if each of its violations is below this times that of one which enters now."""
_OPTIONAL_NODES = {False: 2_000, True: 20_000}
"""How many nodes the states may have in all that are not strictly needed, by whether the form is linear."""


class Security:
    """Keeps the optimum of the intact grid secure. `problem` has to be part of every problem that is solved.

    Args:
        given_up: The labels of contingencies to leave out, because no power flow exists after them.
    """

    def __init__(
        self,
        intact: Intact,
        cases: Sequence[Contingency],
        solver: Solver,
        *,
        soft: bool,
        executor: Any,
        progress: bool,
        given_up: Collection[str] = (),
    ) -> None:
        self.intact, self.cases, self._screen = intact, cases, Screen(intact, cases)
        self._solver, self._soft, self._executor, self._progress = solver, soft, executor, progress
        self._all = np.flatnonzero([each.is_enforced and each.label not in given_up for each in cases])
        self.problem = Problem()
        self.problem.add_lazy("limits after contingencies", self._review, _MOST_ROUNDS)
        self.secured: dict[int, SecuredState] = {}
        """The contingencies that have a state in the OPF, by their numbers."""
        self._watched = self._rows = np.zeros(0, dtype=int)
        """The contingencies that were ever violated, and the keys of the rows that distribution factors have given."""
        self._rows_per_limit, self._settled = 1, False
        self._passed: tuple[Floats, Findings | None] | None = None
        """The last solution that passed the review, and what the pass over all contingencies found at it."""

    def _values(self, solution: Solution) -> Values:
        return {each: solution.values[each] for each in self.intact.own.variables}

    def _review(self, solution: Solution) -> Problem | bool:
        values, added, changed, standing = self._values(solution), Problem(), False, dict[int, float]()
        if self._passed and not np.allclose(self._passed[0], _joined(values), atol=1e-5):
            changed = any([each.release() for each in self.secured.values()])  # noqa: C419, all are released
        self._passed = None
        for secured in self.secured.values():
            limits, switched, excess = secured.revise(solution, self._settled)
            added.limits += limits
            changed |= switched
            beyond = excess > VIOLATION_TOLERANCE
            _cover(standing, secured.limits.cell[beyond], excess[beyond])
        count, findings = len(self.secured), None
        # Those that were violated before are the likeliest to be so again. All are screened only once they hold.
        for numbers in (self._watched if len(self._watched) else self._heaviest(solution), self._all):
            findings = self._add_violated(values, np.setdiff1d(numbers, list(self.secured)), standing, added)
            if changed or any(vars(added).values()):
                self._settled = len(self.secured) == count
                return added if any(vars(added).values()) else True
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

    def _add_violated(
        self, values: Values, numbers: Ints, standing: dict[int, float], added: Problem
    ) -> Findings | None:
        """Screen some contingencies and add the worst. Return the findings, if they are of all of them."""
        factors = None if self.intact.emergency.ranges else self._screen.factors(values)
        if factors:
            self._add_rows(factors, values, numbers[self._screen.is_plain[numbers]], added)
            numbers = numbers[~self._screen.is_plain[numbers]]
        findings = self._run(values, numbers, self._executor)
        self._watched = np.union1d(self._watched, np.array(list(findings.broken), dtype=int))
        for number in self._choose(values, findings, standing):
            added.absorb(self._enter(number, values))
        return None if factors else findings

    def _run(self, values: Values, numbers: Ints, executor: Any) -> Findings:
        with progress_bar("Screening", "outage", self._progress, total=len(numbers)) as bar:
            return self._screen.run(values, numbers, executor, bar.update)

    def _enter(self, number: int, values: Values) -> Problem:
        case = self.cases[number]
        logger.debug("The outage of %s enters the OPF", case.label)
        self.secured[number] = SecuredState(ContingencyState(self.intact, case), case.label, values)
        return self.secured[number].problem

    def _add_rows(self, factors: DistributionFactors, values: Values, numbers: Ints, added: Problem) -> None:
        """Add each limit for its worst contingencies, and for more of them with every round."""
        cases, limits, excess = factors.violations(values, numbers)
        keys = cases * len(self._screen.limits.at) + limits
        self._watched = np.union1d(self._watched, cases)
        if len(new := np.flatnonzero(~np.isin(keys, self._rows))):
            new = new[np.lexsort((-excess[new], limits[new]))]
            rank = np.arange(len(new)) - np.searchsorted(limits[new], limits[new])
            new, self._rows_per_limit = new[rank < self._rows_per_limit], min(3 * self._rows_per_limit, len(self.cases))
            self._rows = np.append(self._rows, keys[new])
            added.absorb(factors.constraints(self.intact, values, cases[new], limits[new]))

    def _choose(self, values: Values, findings: Findings, standing: dict[int, float]) -> list[int]:
        """Return the violated contingencies that enter now, and correct others on the way.

        `standing` has the violations that soft limits have left in the states of the OPF.
        """
        chosen, no_worse, covered, cured = list[int](), [], dict[int, float](), 0
        for number in self._worst_first(findings):
            if _is_within(findings.broken[number], covered, _COVERS):
                continue
            if self.intact.emergency.ranges and self._correct(number, values, findings):
                cured += 1
            elif _is_within(broken := findings.broken[number], standing, 1.0):
                no_worse.append(number)
            else:
                chosen.append(number)
                _cover(covered, broken.cell, broken.excess)
            if len(chosen) >= _STATES_PER_ROUND or (chosen and cured >= _CURES_PER_ROUND):
                break
        return chosen or (no_worse if self._soft and self._fit(no_worse) else [])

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
        found = correct(self.intact, state, values, self._solver)
        findings.moves[number] = found.moves
        self._screen.note(findings, number, state, found.rows, values, final=True)
        return number not in findings.broken

    def assess(self, solution: Solution) -> Findings:
        """Return the state after every enforced contingency, with the least corrective action that it needs."""
        values = self._values(solution)
        secured = {number: each for number, each in self.secured.items() if each.is_in(solution)}
        if (
            self._passed
            and self._passed[1]
            and np.array_equal(self._passed[0], _joined(values))
            and secured == self.secured
        ):
            findings = copy.deepcopy(self._passed[1])
        else:
            # The executor may have been shut down since the solve.
            findings = self._run(values, np.setdiff1d(self._all, list(secured)), None)
        self._correct_the_rest(values, findings)
        for number, each in secured.items():
            _, moves, flow = each.power_flow(solution)
            rows = flow.rows
            if rows is not None and any(move.any() for move in moves):
                # The OPF leaves a control that does not matter anywhere in its range.
                state = ContingencyState(self.intact, self.cases[number])
                least = correct(self.intact, state, values, self._solver, each.limits.excess(rows))
                moves, rows = (least.moves, least.rows) if least.secure else (moves, rows)
            findings.moves[number] = moves
            self._screen.note(findings, number, each.state, rows, values, final=True)
        return findings

    def assess_unenforced(self, solution: Solution) -> Findings:
        """Return the same for the contingencies that have had no say in the solution."""
        values = self._values(solution)
        numbers = np.flatnonzero([not (each.is_enforced or each.skipped or each.is_blackout) for each in self.cases])
        findings = self._run(values, numbers, None)
        self._correct_the_rest(values, findings)
        return findings

    def _correct_the_rest(self, values: Values, findings: Findings) -> None:
        for number in self._worst_first(findings) if self.intact.emergency.ranges else ():
            if number not in findings.moves:
                self._correct(number, values, findings)

    def corrective_effort(self, solution: Solution) -> Quantity | None:
        """Return the size of all moves that the solution needs, and give the OPF their states, if those are few."""
        if not self.intact.emergency.ranges:
            return None
        findings = self.assess(solution)
        moving = [number for number, moves in findings.moves.items() if any(each.any() for each in moves)]
        is_violated = any(each.excess[0] > ACCURACY for each in findings.broken.values())
        if is_violated or not moving or not self._fit(moving):
            return None
        entering = [self._enter(number, self._values(solution)) for number in moving if number not in self.secured]
        if entering:
            self.problem.lazy[0].keep(Problem().including(*entering))
        support = Problem()
        return Quantity(size_of_moves(support, (each.state for each in self.secured.values())), support=(support,))


def _joined(values: Values) -> Floats:
    return np.concatenate(list(values.values()))


def _cover(covered: dict[int, float], cells: Ints, excess: Floats) -> None:
    for cell, size in zip(cells.tolist(), excess.tolist(), strict=True):
        covered[cell] = max(size, covered.get(cell, 0.0))


def _is_within(broken: Broken, covered: dict[int, float], factor: float) -> bool:
    pairs = zip(broken.cell.tolist(), broken.excess.tolist(), strict=True)
    return all(cell in covered and size <= factor * covered[cell] + VIOLATION_TOLERANCE for cell, size in pairs)
