"""The keywords of a call, read into the `Settings` of its study."""

import difflib
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from pandapower.pypower.ppoption import ppoption

from pp_multiobj.data.options import LOG_ARGUMENT, OPTION_NAMES
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import true_or_false
from pp_multiobj.parallel import check_executor
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.study.coupling import Coupling
from pp_multiobj.study.settings import Settings

_OWN_KEYWORDS = (
    "constraints",
    "solver",
    "solver_options",
    "soft_limits",
    "verbose",
    "extra_results",
    "reuse",
    "price_reference",
    "executor",
    "progress",
)
_COUPLING_KEYWORDS = ("contingencies", "distributed_slack", "couplings")
_PANDAPOWER_KEYWORDS = (
    "check_connectivity suppress_warnings delta numba algorithm max_iteration tolerance_mva enforce_p_lims "
    "enforce_q_lims init_vm_pu init_va_degree use_umfpack permc_spec lightsim2grid v_debug delta_q tdpf tdpf_delay_s "
    "tdpf_update_r_theta run recycle only_v_results output_writer progress_function check_each_level "
    "continue_on_divergence start_step stop_step"
)
_KNOWN_KEYWORDS = (
    "objective",
    *_OWN_KEYWORDS,
    *_COUPLING_KEYWORDS,
    *OPTION_NAMES,
    *_PANDAPOWER_KEYWORDS.split(),
    *ppoption(),
)


def read_settings(linear: bool, keywords: Mapping[str, Any]) -> Settings:
    """Check the keywords of a call. An iterator among them would be spent by the first of several runs."""
    for name in (name for name in keywords if name not in _KNOWN_KEYWORDS and name != LOG_ARGUMENT):
        nearest = difflib.get_close_matches(name, _KNOWN_KEYWORDS, 1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise TypeError(f"Neither pp_multiobj nor pandapower has the keyword {name!r}.{hint}")
    given = {name: list(value) if isinstance(value, Iterator) else value for name, value in keywords.items()}
    check_executor(given.get("executor"), None)
    own = {name: given.pop(name) for name in _OWN_KEYWORDS if name in given}
    couplings = _couplings(*(given.pop(name, None) for name in _COUPLING_KEYWORDS))
    return Settings(linear, **own, couplings=couplings, arguments={LOG_ARGUMENT: WarningLog()} | given)


def _couplings(contingencies: Any, distributed_slack: bool | None, further: Any) -> tuple[Coupling, ...]:
    further = () if further is None else further
    if not (isinstance(further, list | tuple) and all(isinstance(each, Coupling) for each in further)):
        raise TypeError(f"couplings must be a list of Coupling objects, not {further!r}")
    if true_or_false(distributed_slack, "distributed_slack") and contingencies is None:
        warnings.warn(
            "The keyword 'distributed_slack' has no effect without contingencies.", stacklevel=_level_of_caller()
        )
    return tuple(further) if contingencies is None else (Contingencies(contingencies, distributed_slack), *further)


def refuse_couplings(keywords: Mapping[str, Any], runner: str) -> None:
    if keywords.get("contingencies") is not None:
        raise ValueError(f"{runner} takes no contingencies: no operator can screen an outage on its own area's data.")
    if keywords.get("couplings"):
        raise ValueError(f"{runner} takes no couplings, as each operator has a model of its own.")


def _level_of_caller() -> int:
    """Return the `stacklevel` of the user's line. Python shows a warning once per line, so ours would hide others."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pp_multiobj", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
