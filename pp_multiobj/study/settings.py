"""The arguments that every way of running an OPF shares."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pandapower.pypower.ppoption import ppoption

from pp_multiobj.data.options import LOG_ARGUMENT, OPTION_NAMES
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import finite_number, true_or_false
from pp_multiobj.optim.backends.protocol import Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.parallel import check_executor
from pp_multiobj.terms.algebra import Constraint

_OWN_KEYWORDS = (
    "constraints",
    "solver",
    "solver_options",
    "soft_limits",
    "verbose",
    "extra_results",
    "reuse",
    "price_reference",
)
_SECURITY_KEYWORDS = ("contingencies", "distributed_slack", "executor", "progress")
_PANDAPOWER_KEYWORDS = (
    "check_connectivity suppress_warnings delta numba algorithm max_iteration tolerance_mva enforce_p_lims "
    "enforce_q_lims init_vm_pu init_va_degree use_umfpack permc_spec lightsim2grid v_debug delta_q tdpf tdpf_delay_s "
    "tdpf_update_r_theta run recycle only_v_results output_writer progress_function check_each_level "
    "continue_on_divergence start_step stop_step"
)
_KNOWN_KEYWORDS = (
    "objective",
    *_OWN_KEYWORDS,
    *_SECURITY_KEYWORDS,
    *OPTION_NAMES,
    *_PANDAPOWER_KEYWORDS.split(),
    *ppoption(),
)


@dataclass(frozen=True)
class Settings:
    """The arguments of one call. All its solves share them, and warn of each thing once."""

    linear: bool
    constraints: Iterable[Constraint] | Constraint | None = None
    solver: str = "auto"
    solver_options: Mapping[str, Any] | None = None
    soft_limits: bool = False
    verbose: bool = False
    arguments: dict[str, Any] = field(default_factory=dict)
    """pandapower's arguments, `discrete_taps`, and the call's `WarningLog`."""
    extra_results: bool = True
    reuse: bool = True
    precise: bool = field(default=False, kw_only=True)
    """Whether to ask the solver for more than its usual accuracy."""
    holds_ratings: bool = field(default=False, kw_only=True)
    """Whether the ratings are limits where a table has no others, as they are anyway with contingencies."""
    contingencies: Any = field(default=None, kw_only=True)
    distributed_slack: bool | None = field(default=None, kw_only=True)
    executor: Any = field(default=None, kw_only=True)
    progress: bool = field(default=True, kw_only=True)
    price_reference: str | int = field(default="slack", kw_only=True)

    def __post_init__(self) -> None:
        check_executor(self.executor, None)
        if isinstance(self.contingencies, Iterator):
            object.__setattr__(self, "contingencies", list(self.contingencies))
        if true_or_false(self.distributed_slack, "distributed_slack") and self.contingencies is None:
            message = "The keyword 'distributed_slack' has no effect without contingencies."
            warnings.warn(message, stacklevel=_level_of_caller())
        if isinstance(self.constraints, Iterator):  # it would be spent by the first of several runs
            object.__setattr__(self, "constraints", list(self.constraints))
        for name in self.arguments:
            if not is_known_keyword(name):
                nearest = difflib.get_close_matches(name, _KNOWN_KEYWORDS, 1)
                hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
                raise TypeError(f"Neither pp_multiobj nor pandapower has the keyword {name!r}.{hint}")
        object.__setattr__(self, "arguments", {LOG_ARGUMENT: WarningLog()} | self.arguments)

    @classmethod
    def from_keywords(cls, linear: bool, keywords: Mapping[str, Any], *, precise: bool = False) -> "Settings":
        own = {name: value for name, value in keywords.items() if name in (*_OWN_KEYWORDS, *_SECURITY_KEYWORDS)}
        return cls(
            linear,
            **own,
            precise=precise,
            arguments={name: value for name, value in keywords.items() if name not in own},
        )

    def make_solver(self, users_base: float) -> Solver:
        """`users_base` is `net.sn_mva` in the model's per unit."""
        if self.solver == "piqp" and not self.linear:
            raise ValueError("PIQP solves linear and quadratic problems only. Use it in rundcopp, or solver='auto'.")
        tolerance = self.arguments.get("OPF_VIOLATION")
        if tolerance is not None and finite_number(tolerance, "OPF_VIOLATION") <= 0:
            raise ValueError(f"OPF_VIOLATION must be positive, not {tolerance}")
        hints = Hints(precise=self.precise, tolerance=tolerance and tolerance * users_base, verbose=bool(self.verbose))
        return Solver(self.solver, self.solver_options or {}, hints)


def refuse_contingencies(keywords: Mapping[str, Any], runner: str) -> None:
    if keywords.get("contingencies") is not None:
        raise ValueError(f"{runner} takes no contingencies: no operator can screen an outage on its own area's data.")


def is_known_keyword(name: str) -> bool:
    return name in _KNOWN_KEYWORDS or name == LOG_ARGUMENT


def _level_of_caller() -> int:
    """Return the `stacklevel` of the user's line. Python shows a warning once per line, so ours would hide others."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pp_multiobj", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
