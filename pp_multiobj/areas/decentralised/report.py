"""The outcome of decentralised voltage control, in the classes and indices of Phulpin et al."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pp_multiobj.plot.voltage_control import voltage_control
from pp_multiobj.results.display import Readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SETTLING_STEPS = 20
INDICES = ("aso", "tc", "cv_max", "acv", "av_so", "sigma_av_so", "av_cv")


class Failure(NamedTuple):
    """The step at which a run of `run_decentralized_opp` became singular, and why.

    Attributes:
        step: The step that has no state.
        area: The operator whose problem has no solution, or None for the power flow of the real grid.
        reason: What went wrong, in words.

    Examples:
        The grid cannot carry five times its load.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> mo.run_decentralized_opp(net, load_profile=[1, 5]).failure.step
        2
    """

    step: int
    area: Any
    reason: str

    def __str__(self) -> str:
        who = "the power flow" if self.area is None else f"the operator of area {self.area!r}"
        return f"{who} failed at step {self.step}: {self.reason}"


def has_settled(so: ArrayLike, tolerance: float) -> bool:
    """Tell whether the suboptimality spans less than `tolerance` over the last steps."""
    last = np.asarray(so, dtype=float)[-SETTLING_STEPS:]
    return len(last) == SETTLING_STEPS and bool(np.ptp(last) < tolerance)


@dataclass(frozen=True, repr=False)
class DecentralizedReport(Readable):
    """What `run_decentralized_opp` returns: whether the run converged, and its cost and violations step by step.

    Attributes:
        status: "convergent", "non-convergent", or "singular" after a `failure`.
        history: A row per real state, from step 0: `load`, `cost`, `central_cost`, the suboptimality `so`, the voltage
            violation `cv`, `cost_<area>`, and the CPU time in `seconds_<area>` and `seconds_power_flow`.
        failure: What made the run singular.
        seconds: The time that the run took.
        mismatch_mva: The largest power mismatch at a bus in the last state, recomputed from the result tables.
        settled: Whether the suboptimality has come to rest. The run is convergent only if it also keeps the limits.
        violations: The limits that the last state breaks, as in `Report.violations`.
        stopped_early: Whether `time_limit` ended the run.

    Examples:
        Two steps are too few to settle.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> report = mo.run_decentralized_opp(net, iterations=2)
        >>> report.status, report.history.index.tolist()
        ('non-convergent', [0, 1, 2])
    """

    status: Literal["singular", "convergent", "non-convergent"]
    history: pd.DataFrame
    failure: Failure | None
    seconds: float
    mismatch_mva: float = field(default=math.nan, kw_only=True)
    settled: bool = field(default=False, kw_only=True)
    violations: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    stopped_early: bool = field(default=False, kw_only=True)

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def indices(self) -> pd.Series:
        """The indices of suboptimality (as fractions), convergence time (steps) and voltage violation (p.u.)."""
        so, cv = self.history["so"], self.history["cv"]
        if so.empty:
            return pd.Series(np.nan, index=INDICES)
        aso = so.iloc[-1]
        away = so.index[((so - aso).abs() >= 0.1 * abs(aso)) & (so != aso)]
        tc = np.nan if np.isnan(aso) else max(away, default=0)
        return pd.Series([aso, tc, cv.max(), cv.iloc[-1], so.mean(), so.std(ddof=0), cv.mean()], INDICES, dtype=float)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cost against the central optimum, and the voltage violation on a second scale."""
        return voltage_control(self, ax)

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        lines = [f"{self.status.capitalize()} after {self.iterations} steps and {self.seconds:.2f} s"]
        lines += ["stopped early by time_limit"] if self.stopped_early else []
        lines += [str(self.failure)] if self.failure else []
        if len(self.history):
            last, indices = self.history.iloc[-1], self.indices
            side = "below" if last["so"] < 0 else "above"
            above = "against" if np.isnan(last["so"]) else f"{abs(last['so']):.3%} {side}"
            lines.append(f"last cost: {last['cost']:.8g}, {above} the central {last['central_cost']:.8g}")
            lines.append(", ".join(f"{name}: {value:.4g}" for name, value in indices.items()))
        return lines, {"limits that the last state breaks": self.violations} if len(self.violations) else {}
