"""Which outages of one OPF are rows, and on whose equations: the intact grid's, or those of their own state."""

import logging
from collections.abc import Callable, Iterator

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Ints
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.compensation import Linearisation
from pp_multiobj.security.findings import Findings
from pp_multiobj.security.limit_rows import LimitRows
from pp_multiobj.security.linear.distribution_factors import DistributionFactors, is_linear
from pp_multiobj.security.linear.intact_slopes import IntactSlopes, splits_a_node
from pp_multiobj.security.linear.least_moves import Cures
from pp_multiobj.security.linear.moves import suits
from pp_multiobj.security.linear.outage_rows import OutageRows
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.state import ContingencyState

logger = logging.getLogger(__name__)


class LinearOutages:
    """The plain outages of a `Screen`, and the others that it has adopted. `values` are those of a whole solution."""

    def __init__(self, screen: Screen, factors: DistributionFactors) -> None:
        self._screen, self._slopes = screen, IntactSlopes(screen.intact, factors.base)
        self._plain = OutageRows(factors, self._slopes)
        self._adopted: dict[int, OutageRows] = {}
        self._refused: set[int] = set()

    @classmethod
    def of(cls, screen: Screen, values: Values) -> "LinearOutages | None":
        """Return None if the equations are not linear, or the moves not continuous."""
        factors = screen.factors(values)
        return cls(screen, factors) if factors and suits(factors.base.state) else None

    def covers(self, numbers: Ints) -> Flags:
        return self._screen.is_plain[numbers] | np.isin(numbers, list(self._adopted))

    def adopt(self, number: int, values: Values) -> bool:
        """Factorise the state after an outage that is not plain, and tell whether that makes rows of it."""
        if number not in self._refused and (rows := self._rows_of(number, values)):
            self._adopted[number] = rows
            return True
        self._refused.add(number)
        return False

    def _rows_of(self, number: int, values: Values) -> OutageRows | None:
        intact, case = self._screen.intact, self._screen.cases[number]
        state = ContingencyState(intact, case)
        if splits_a_node(state.link) or not (suits(state) and is_linear(state, intact)):
            return None
        try:
            base = Linearisation(state, values)
        except RuntimeError as error:
            logger.debug("The outage of %s needs a state of its own: %s", case.label, error)
            return None
        factors = DistributionFactors(base, LimitRows(state), self._screen.cases)
        return OutageRows(factors, IntactSlopes(intact, base, self._slopes))

    def _parts(self, numbers: Ints) -> Iterator[tuple[OutageRows, Ints]]:
        yield self._plain, numbers[self._screen.is_plain[numbers]]
        for number in np.intersect1d(numbers, list(self._adopted)).astype(int).tolist():
            yield self._adopted[number], np.array([number])

    def add_violated(self, values: Values, numbers: Ints, added: Problem) -> Ints:
        """Add the worst violations that no moves can cure, and return all violated outages."""
        return np.concatenate([rows.add_violated(values, own, added) for rows, own in self._parts(numbers)])

    def cures(self, values: Values, numbers: Ints) -> list[Cures]:
        """Return the least moves of those that it covers, which takes less than to assess them."""
        return [rows.least_moves(values, own) for rows, own in self._parts(numbers)]

    def assess(self, values: Values, numbers: Ints, tick: Callable[[int], object]) -> Findings:
        """Return the state after each outage, with the least moves that it needs."""
        for rows, own in self._parts(numbers):
            moves = rows.least_moves(values, own).moves
            if rows is self._plain:
                findings, _ = self._screen.run_plain(values, own, tick, moves)
            else:
                for number, after in rows.factors.states(rows.factors.intact_rows(values), own, moves):
                    self._screen.note(findings, number, rows.factors.base.state, after, values, final=True)
            findings.moves |= {number: rows.space.named(each) for number, each in moves.items()}
        return findings

    def enter_for_their_moves(self, values: Values, numbers: Ints, added: Problem) -> list[Expr]:
        """Add these outages, and return all moves that the OPF then has, each times its weight."""
        for rows, own in self._parts(numbers):
            rows.enter(values, own, added)
        return [rows.weighted_moves() for rows in (self._plain, *self._adopted.values())]
