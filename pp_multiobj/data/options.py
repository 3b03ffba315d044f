"""The options that change the network model."""

from dataclasses import dataclass, field, fields
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.warning_log import WarningLog, log_of_time_series
from pp_multiobj.errors import Fault, InvalidNet, true_or_false

_CHOICES: dict[str, tuple[Any, ...]] = {
    "init": ("flat", "pf", "results"),
    "OPF_FLOW_LIM": (0, 1, 2),
    "trafo_model": ("t", "pi"),
    "trafo_loading": ("current", "power"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
}


@dataclass(frozen=True)
class Options:
    """The model's options, with the names and defaults of pandapower's power flow."""

    form: str = "ac"
    """The name of the network equations, in `model.forms.FORMS`."""
    discrete_taps: bool = False
    init: str = "flat"
    OPF_FLOW_LIM: int = 2
    calculate_voltage_angles: bool = True
    switch_rx_ratio: float = 2
    trafo_model: str = "t"
    trafo_loading: str = "current"
    trafo3w_losses: str = "hv"
    consider_line_temperature: bool = False
    voltage_depend_loads: bool = True
    neglect_open_switch_branches: bool = False
    run_control: bool = True
    """Whether the study has to obey the net's controllers. Inside a time series, pandapower runs them."""
    in_time_series: bool = False
    """Whether one of pandapower's loops makes this call."""
    holds_ratings: bool = False
    """Whether the ratings are the limits in a table of branches that has no others."""
    shared_settings: bool = False
    """Whether other operating points, such as contingency states, keep this one's settings."""
    tracks_energy: bool = False
    """Whether the study follows the energy in storage units."""
    named: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The options that the call names, even if at their default."""
    log: WarningLog = field(default_factory=WarningLog, compare=False, repr=False)
    """The warnings of the call that these options belong to."""

    @property
    def linear(self) -> bool:
        """Whether pandapower's power flow for this form is rundcpp."""
        return self.form == "dc"

    @property
    def flow_lim_of_s_mva(self) -> int:
        """What a branch's `max_s_mva` bounds. It holds MATPOWER's RATE_A, and so follows a named `OPF_FLOW_LIM`."""
        return self.OPF_FLOW_LIM if "OPF_FLOW_LIM" in self.named else 0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")


_SET_BY_THE_STUDY = ("form", "in_time_series", "holds_ratings", "shared_settings", "tracks_energy")
OPTION_NAMES = tuple(each.name for each in fields(Options) if each.compare and each.name not in _SET_BY_THE_STUDY)
LOG_ARGUMENT = "warning_log"
"""The key under which runs that share their arguments share their warnings."""


def read_options(net: pandapowerNet, form: str, arguments: dict[str, Any]) -> Options:
    """As in runpp, `net.user_pf_options` fills in for arguments left at their default. rundcpp ignores them."""
    stored = {} if form == "dc" else dict(net.get("user_pf_options") or {})
    if arguments.get("tdpf"):
        raise ValueError("tdpf=True, the temperature-dependent power flow, is not supported")
    if stored.get("tdpf"):
        raise InvalidNet([Fault("user_pf_options", None, "tdpf", "temperature-dependent power flow is not supported")])
    for name in ("init", "run_control"):
        stored.pop(name, None)
    named = frozenset(arguments).intersection(OPTION_NAMES)
    passed = {name: arguments[name] for name in named if arguments[name] != getattr(Options, name)}
    chosen = {name: value for name, value in (stored | passed).items() if name in OPTION_NAMES}
    named = named.union(chosen, ["run_control"])
    if "trafo3w_losses" in chosen:
        chosen["trafo3w_losses"] = str(chosen["trafo3w_losses"]).lower()
    chosen["run_control"] = true_or_false(chosen.get("run_control", True), "run_control") and "run" not in arguments
    if form == "dc":
        chosen["voltage_depend_loads"] = False
    log = (log_of_time_series(net) if "run" in arguments else None) or arguments.get(LOG_ARGUMENT) or WarningLog()
    return Options(form, **chosen, in_time_series="run" in arguments, named=named, log=log)
