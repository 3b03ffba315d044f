"""What a distributed run returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from pp_multiobj.plot.convergence import convergence
from pp_multiobj.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class DistributedReport(Report):
    """The `Report` of `run_distributed_dcopp` and `run_distributed_opp`, which also tells how the operators agreed.

    Attributes:
        solver: The method.
        iterations: The number of rounds.
        violations: The limits that the power flow of the whole grid breaks.
        converged: Whether the operators agreed on a dispatch that keeps the limits, as far as `soft_limits` asks that.
        stopped_early: Whether `max_rounds` ended a search for whole steps or flow directions.
        history: A row per round: `cost`, `cost_<area>` for each area, `mismatch_mw`, `change_mw`, the mean border
            `price`, and the dual residual `price_gap`. Each tie has columns such as `mismatch_mw_line_3` and
            `price_line_3`.
        areas: A row per operator: the `pairs` of price and power that it sends each round, its `partners`, and its
            `cost`.
        bytes_sent: The size of all messages in both directions, at eight bytes a number.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> report = mo.run_distributed_dcopp(net)
        >>> report.solver, report.converged, len(report.areas)
        ('admm', True, 2)
    """

    converged: bool = False
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    areas: pd.DataFrame = field(default_factory=pd.DataFrame)
    bytes_sent: int = 0

    @property
    def pairs(self) -> int:
        """The pairs of price and power that are exchanged each round: one per end of a tie line."""
        return int(self.areas["pairs"].sum())

    def plot(self, ax: "Axes | None" = None, central_cost: float | None = None) -> "Axes":
        """Show the convergence, as `plot.convergence` does."""
        return convergence(self, ax, central_cost)

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        lines, tables = super()._sections()
        lines[0] = (
            f"{'Converged' if self.converged else 'Not converged'} by {self.solver} in {self.iterations} rounds and "
            f"{self.seconds:.2f} s, with "
        )
        is_exact = self.solver == "interior_point"
        lines[0] += f"{self.bytes_sent / 1e3:,.0f} kB sent" if is_exact else f"{self.pairs} pairs exchanged per round"
        return lines, {f"{len(self.areas)} areas": self.areas.reset_index()} | tables
