"""The coordinator, who turns one round's offers into the next round's signals and sees only border values."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from pp_multiobj.areas.distributed.admm import Admm
from pp_multiobj.areas.distributed.messages import Border, Offer, Signal
from pp_multiobj.areas.distributed.price_exchange import PriceExchange
from pp_multiobj.areas.distributed.scales import PENALTY_SPAN, Scales
from pp_multiobj.areas.distributed.tie_index import TieIndex
from pp_multiobj.arrays import Floats
from pp_multiobj.errors import finite_number

_DAMPING = {"admm": 0.0, "price_exchange": 0.5}
_FAR_OFF, _HEAVY_DAMPING = 100.0, 0.9
_START = 0.25
"""ADMM starts at this quantile of the opening prices. Prices converge faster from below."""
_TOLERANCE_MW = 0.01
_TOLERANCE, LOOSEST = 5e-4, 2e-3
"""The most that the default tolerance, and a given one, may be as a share of the usual flow on a tie line."""
_ACCURACY = 1e-4
"""The dual residual at which to stop. It grows in proportion where the tolerance is looser than `_TOLERANCE`."""


class Coordinator:
    """Brings the `Operator`s of a distributed DC OPF to agree, over any channel of your own.

    In each round, send the `signals()` to the operators and `receive` their offers. The opening round asks every
    operator for no import. Its prices and powers set the first penalty. From then on, penalties and tolerances follow
    the prices and flows that prevail.

    Args:
        borders: Every operator's `border`.
        method: "admm" or "price_exchange", as in `run_distributed_dcopp`.
        penalty: A fixed weight on the squared border mismatch, per MW². By default it is scaled to the prices and
            flows.
        damping: The share of the old border values that each round keeps. Default: 0, and 0.5 in "price_exchange".
        tolerance_mw: The mismatch and the change at which to stop. Default: 0.01 MW, and less in a small grid.

    Attributes:
        converged: Whether the last offers are the answer.
        mismatch_mw: By how much two neighbours differed at most in the last round.
        change_mw: How far the last round still moved the border values.
        price_gap: The dual residual: by how much two neighbours' marginal costs differed at most in the last round,
            as a share of their tie line's price.
        tolerance_mw, accuracy: What the last round had to meet: the first in MW, the second in `price_gap`.
        price: The last round's mean price at the ends of the tie lines.

    Examples:
        The operators agree on the nodal price of the central DC OPF.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> operators = {area: mo.Operator(part) for area, part in mo.split_areas(net).items()}
        >>> coordinator = mo.Coordinator([operator.border for operator in operators.values()])
        >>> while not coordinator.converged and coordinator.rounds < 200:
        ...     signals = coordinator.signals()
        ...     coordinator.receive({area: operators[area].solve(signals[area]) for area in operators})
        >>> round(coordinator.price, 1)
        24.0
    """

    def __init__(
        self,
        borders: Iterable[Border],
        method: Literal["admm", "price_exchange"] = "admm",
        *,
        penalty: float | None = None,
        damping: float | None = None,
        tolerance_mw: float | None = None,
    ) -> None:
        check_settings(method, penalty, damping, tolerance_mw)
        self._index, self.method, self._penalty, self.tolerance_mw = TieIndex(borders), method, penalty, tolerance_mw
        self._damping = _DAMPING[method] if damping is None else damping
        self._scheme: Admm | PriceExchange | None = None
        self.scales: Scales | None = None
        self._most_mw, self._most_share = (tolerance_mw, LOOSEST) if tolerance_mw else (_TOLERANCE_MW, _TOLERANCE)
        self.converged, self.rounds, self.accuracy = False, 0, _ACCURACY
        self.mismatch_mw = self.change_mw = self.price_gap = self.price = np.nan
        self._last = np.zeros((3, 2, len(self._index.ties)))

    def signals(self) -> dict[Any, Signal]:
        """Return what to send to each area."""
        return self._index.scatter(self._scheme.fields() if self._scheme else [])

    def receive(self, offers: Mapping[Any, Offer]) -> None:
        """Take every area's answer to the last signals."""
        self._last = imports, potentials, prices = self._index.gather(offers)
        self.rounds += 1
        if not self._index.ties:
            self.converged, self.mismatch_mw, self.change_mw, self.price_gap = True, 0.0, 0.0, 0.0
            return
        self.price = float(prices.mean())
        if self._scheme is None:
            self._open([Offer(*each) for each in offers.values()], prices)
            self.mismatch_mw = float(np.abs(imports.sum(axis=0)).max())
            self._set_tolerances()
            return
        self.mismatch_mw, self.change_mw, self.price_gap = self._scheme.step(imports, potentials, prices)
        self._set_tolerances()
        assert self.tolerance_mw is not None
        self.converged = max(self.mismatch_mw, self.change_mw) <= self.tolerance_mw and self.price_gap <= self.accuracy

    def by_tie(self) -> tuple[list[Any], Floats, Floats]:
        """Return the tie lines, and at each the last round's mismatch in MW and mean price."""
        return self._index.ties, self._last[0].sum(axis=0), self._last[2].mean(axis=0)

    def worst_tie(self) -> Any:
        """Return the tie line on whose flow the neighbours differed most in the last round."""
        return self._index.ties[int(np.abs(self._last[0].sum(axis=0)).argmax())]

    def advice(self) -> str:
        """Say what to change if the rounds do not converge."""
        if self._penalty and self.scales and self.rounds > 1:
            suited = float(np.median(self.scales.penalties(PENALTY_SPAN[self.method])))
            if not 1 / _FAR_OFF < self._penalty / suited < _FAR_OFF:
                fault = "stiff" if self._penalty > suited else "feeble"
                return f"penalty={self._penalty:g} is too {fault} for these prices and flows. Leave it out: it adapts."
        if self._damping > _HEAVY_DAMPING:
            cure = "less damping"
        elif self.method == "price_exchange":
            cure = "more damping, or method='admm'"
        else:
            cure = "a higher max_rounds" if self._penalty is None else "a higher max_rounds, or leave penalty out"
        conflict = "If the history shows rising prices at a steady mismatch, the areas' limits cannot all hold."
        return f"{conflict} Else try {cure}."

    def tighten(self) -> None:
        """Reset `converged`, and lower the tolerance to a tenth of the last round's residuals in MW."""
        self._most_mw, self.converged = min(self._most_mw, max(self.mismatch_mw, self.change_mw) / 10), False

    def _open(self, offers: list[Offer], prices: Floats) -> None:
        self.scales = scales = Scales(
            [np.array(each.import_mw) for each in offers], [np.array(each.price) for each in offers]
        )
        if self.method == "admm":
            level = float(np.clip(np.quantile(prices, _START), -scales.price, scales.price))
            self._scheme = Admm(self._index, scales, level, self._penalty, self._damping)
        else:
            self._scheme = PriceExchange(scales, self._penalty, self._damping)

    def _set_tolerances(self) -> None:
        assert self.scales is not None
        self.tolerance_mw = min(self._most_mw, self._most_share * self.scales.power)
        self.accuracy = _ACCURACY * max(1.0, self.tolerance_mw / (_TOLERANCE * self.scales.power))


def check_settings(method: str, penalty: float | None, damping: float | None, tolerance_mw: float | None) -> None:
    if method not in _DAMPING:
        raise ValueError(f"method must be 'admm' or 'price_exchange', or in a runner 'interior_point', not {method!r}")
    for name, value in (("penalty", penalty), ("tolerance_mw", tolerance_mw)):
        if value is not None and finite_number(value, name) <= 0:
            raise ValueError(f"{name} must be positive, not {value}")
    if damping is not None and not 0 <= finite_number(damping, "damping") < 1:
        raise ValueError(f"damping is the share of the old values that is kept, from 0 to below 1, not {damping}")
