"""The keywords of all studies, with their types, and how they are read into `Settings`.

A `TypedDict` may not repeat a parameter that a function names, so the keywords come in groups.
"""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from pp_multiobj.commitment.coupling import Commitment
from pp_multiobj.data.options import OPTION_NAMES, FlowLim, Init, LossSide, TrafoLoading, TrafoModel
from pp_multiobj.errors import finite_number, true_or_false
from pp_multiobj.parallel import check_executor
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.sizing.coupling import Sizes
from pp_multiobj.study.coupling import Coupling
from pp_multiobj.study.settings import Settings
from pp_multiobj.switching.coupling import GAP, Switching
from pp_multiobj.terms.algebra import Constraint

SolverName: TypeAlias = Literal["auto", "builtin", "cyipopt", "highs", "ipopt", "piqp"]
PriceReference: TypeAlias = Literal["slack", "load"] | int | np.integer
Constraints: TypeAlias = Iterable[Constraint] | Mapping[str, Constraint] | Constraint | None
Hours: TypeAlias = float | timedelta | Sequence[float] | Sequence[timedelta] | np.ndarray | pd.Series | pd.Index | None
Outage: TypeAlias = tuple[str, int | np.integer]
_Outages: TypeAlias = Literal["n-1", "units"]
ContingencyList: TypeAlias = (
    _Outages
    | Outage
    | Iterable[Outage | Sequence[Outage]]
    | list[Any]
    | tuple[_Outages, _Outages]
    | pd.Index
    | Mapping[str, Any]
)


class AnyExecutor(Protocol):
    """A `concurrent.futures.Executor` or a Dask client."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


class _UnreadKeywords(TypedDict, total=False):
    """What pandapower's power flow, time series and OPF take, and what has no effect here."""

    algorithm: str
    max_iteration: int | str
    tolerance_mva: float
    enforce_p_lims: bool
    enforce_q_lims: bool
    init_vm_pu: object
    init_va_degree: object
    use_umfpack: bool
    permc_spec: str | None
    lightsim2grid: bool | str
    v_debug: bool
    delta_q: float
    tdpf_delay_s: float | None
    tdpf_update_r_theta: bool
    recycle: object
    only_v_results: bool
    output_writer: object
    progress_function: object
    check_each_level: bool
    continue_on_divergence: bool
    start_step: int
    stop_step: int
    PF_ALG: int
    PF_TOL: float
    PF_MAX_IT: int
    PF_MAX_IT_FD: int
    PF_MAX_IT_GS: int
    ENFORCE_Q_LIMS: bool
    PF_DC: bool
    OPF_ALG: int
    OPF_IGNORE_ANG_LIM: bool
    OPF_ALG_DC: int
    VERBOSE: int
    OUT_ALL: int
    OUT_SYS_SUM: bool
    OUT_AREA_SUM: bool
    OUT_BUS: bool
    OUT_BRANCH: bool
    OUT_GEN: bool
    OUT_ALL_LIM: int
    OUT_V_LIM: int
    OUT_LINE_LIM: int
    OUT_PG_LIM: int
    OUT_QG_LIM: int
    RETURN_RAW_DER: int
    PDIPM_FEASTOL: float
    PDIPM_GRADTOL: float
    PDIPM_COMPTOL: float
    PDIPM_COSTTOL: float
    PDIPM_MAX_IT: int
    SCPDIPM_RED_IT: int


class PandapowerKeywords(_UnreadKeywords, total=False):
    """Those of pandapower that its OPF does not name. Its time series passes `run`."""

    trafo_model: TrafoModel
    trafo_loading: TrafoLoading
    voltage_depend_loads: bool
    neglect_open_switch_branches: bool
    tdpf: Literal[False]
    OPF_FLOW_LIM: FlowLim
    OPF_VIOLATION: float
    run: object


class RundcoppKeywords(PandapowerKeywords, total=False):
    """With those that `pp.runopp` names and `pp.rundcopp` does not."""

    calculate_voltage_angles: bool
    init: Init
    numba: bool
    consider_line_temperature: bool


class OperatorKeywords(RundcoppKeywords, total=False):
    """Those that also suit the operator of one area."""

    verbose: bool
    check_connectivity: bool
    suppress_warnings: bool
    switch_rx_ratio: float
    delta: float
    trafo3w_losses: LossSide
    solver: SolverName
    solver_options: Mapping[str, Any] | None
    soft_limits: bool
    discrete_taps: bool
    extra_results: bool
    reuse: bool
    price_reference: PriceReference
    run_control: bool


class DistributedKeywords(OperatorKeywords, total=False):
    """With those that a distributed run splits among its operators."""

    contingencies: ContingencyList | None
    distributed_slack: bool | None


class StudyKeywords(DistributedKeywords, total=False):
    """With those that concern the whole net."""

    constraints: Constraints
    radial: bool | None
    gap: float
    couplings: Sequence[Coupling] | None


class Keywords(StudyKeywords, total=False):
    """The type of a dict of keywords for `runopp` and the studies that take its keywords. `runopp` describes them.

    Examples:
        >>> shared: mo.Keywords = {"soft_limits": True, "trafo_model": "pi"}
        >>> round(mo.rundcopp(pn.case9(), **shared).cost)
        5216
    """

    executor: AnyExecutor | None
    progress: bool
    time_limit: float | None


_KNOWN = Keywords.__annotations__
_IN_SETTINGS = _KNOWN.keys() & {each.name for each in fields(Settings)}


def read_settings(dc: bool, keywords: Mapping[str, Any], **named: Any) -> Settings:
    """Check the `keywords` of a call, and those that its function has `named`."""
    given = {**keywords, **named}
    for name in (name for name in given if name not in _KNOWN):
        nearest = difflib.get_close_matches(name, ["objective", *_KNOWN], 1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise TypeError(f"Neither pp_multiobj nor pandapower has the keyword {name!r}.{hint}")
    if given.get("time_limit") is not None:  # the studies take it before they come here
        raise TypeError("time_limit is for the call of a whole study, and has no meaning here")
    if given.get("tdpf"):
        raise ValueError("tdpf=True, the temperature-dependent power flow, is not supported")
    check_executor(given.get("executor"), None)
    # An iterator would be spent by the first of several runs.
    given = {name: list(value) if isinstance(value, Iterator) else value for name, value in given.items()}
    given["couplings"] = _couplings(given.get("contingencies"), given.get("distributed_slack"), given.get("couplings"))
    given["gap"] = _gap(given.get("gap", GAP))
    radial = None if given.get("radial") is None else true_or_false(given["radial"], "radial")
    given["couplings"] += (Switching(radial, given["gap"]),)
    given["run_control"] = true_or_false(given.get("run_control", True), "run_control")
    return Settings(
        "dc" if dc else "ac",
        **{name: given[name] for name in given.keys() & _IN_SETTINGS},
        pandapower_options={name: given[name] for name in given.keys() & OPTION_NAMES},
        tolerance=given.get("OPF_VIOLATION"),
        in_time_series="run" in given,
    )


def _couplings(contingencies: Any, distributed_slack: bool | None, further: Any) -> tuple[Coupling, ...]:
    further = () if further is None else further
    if not (isinstance(further, list | tuple) and all(isinstance(each, Coupling) for each in further)):
        raise TypeError(f"couplings must be a list of Coupling objects, not {further!r}")
    if true_or_false(distributed_slack, "distributed_slack") and contingencies is None:
        warnings.warn(
            "The keyword 'distributed_slack' has no effect without contingencies.", stacklevel=_level_of_caller()
        )
    secured = () if contingencies is None else (Contingencies(contingencies, distributed_slack),)
    return (*secured, Sizes(), Commitment(), *further)


def _gap(gap: Any) -> float:
    if not 0 <= finite_number(gap, "gap") < 1:
        raise ValueError(f"gap is a share of the objective, from 0 to below 1, not {gap}")
    return float(gap)


def refuse_couplings(keywords: Mapping[str, Any], runner: str) -> None:
    if keywords.get("contingencies") is not None:
        raise ValueError(f"{runner} takes no contingencies. A distributed run with method='interior_point' does.")
    if keywords.get("couplings"):
        raise ValueError(f"{runner} takes no couplings, as each operator has a model of its own.")
    refuse_switching_keywords(keywords, runner)


def refuse_switching_keywords(keywords: Mapping[str, Any], runner: str) -> None:
    for name in ("radial", "gap"):
        if keywords.get(name) is not None:
            raise TypeError(f"{runner} takes no {name}, as it keeps the topology that the net has.")


def _level_of_caller() -> int:
    """Return the `stacklevel` of the user's line. Python shows a warning once per line, so ours would hide others."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pp_multiobj", "contextlib"):
        frame, level = frame.f_back, level + 1
    return level
