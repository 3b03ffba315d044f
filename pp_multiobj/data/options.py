"""The options that change the network model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeAlias, get_args, get_origin

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import Fault, InvalidNet

Init: TypeAlias = Literal["flat", "pf", "results"]
FlowLim: TypeAlias = Literal[0, 1, 2]
TrafoModel: TypeAlias = Literal["t", "pi"]
TrafoLoading: TypeAlias = Literal["current", "power"]
LossSide: TypeAlias = Literal["hv", "mv", "lv", "star"]


@dataclass(frozen=True)
class Options:
    """The model's options, with the names and defaults of pandapower's power flow."""

    form: str = "ac"
    """The name of the network equations, in `model.forms.FORMS`."""
    discrete_taps: bool = False
    init: Init = "flat"
    OPF_FLOW_LIM: FlowLim = 2
    calculate_voltage_angles: bool = True
    switch_rx_ratio: float = 2
    trafo_model: TrafoModel = "t"
    trafo_loading: TrafoLoading = "current"
    trafo3w_losses: LossSide = "hv"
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
    regulates_voltages: bool = False
    """Whether all gens and ext_grids hold their `vm_pu`, and the study lets a gen's go at its Q limit."""
    switched: Any = field(default=None, compare=False, repr=False)
    """The `SwitchedBranches` of a model that serves many topologies."""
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


_CHOICES = {each.name: get_args(each.type) for each in fields(Options) if get_origin(each.type) is Literal}
_OUR_OWN = (
    "form discrete_taps run_control in_time_series holds_ratings shared_settings tracks_energy "
    "regulates_voltages switched named log"
)
OPTION_NAMES = frozenset(each.name for each in fields(Options)).difference(_OUR_OWN.split())
"""The options that are pandapower's."""


def read_options(net: pandapowerNet, form: str, arguments: Mapping[str, Any], **own: Any) -> Options:
    """As in runpp, `net.user_pf_options` fills in for pandapower's `arguments` left at their default.

    rundcpp ignores them. `own` are the other fields of `Options`.
    """
    stored = {} if form == "dc" else dict(net.get("user_pf_options") or {})
    if stored.get("tdpf"):
        raise InvalidNet([Fault("user_pf_options", None, "tdpf", "temperature-dependent power flow is not supported")])
    chosen: dict[str, Any] = {name: value for name, value in stored.items() if name in OPTION_NAMES and name != "init"}
    chosen |= {name: value for name, value in arguments.items() if value != getattr(Options, name)}
    if "trafo3w_losses" in chosen:
        chosen["trafo3w_losses"] = str(chosen["trafo3w_losses"]).lower()
    named = frozenset([*arguments, *chosen])
    if form == "dc":
        chosen["voltage_depend_loads"] = False
    return Options(form, **chosen, **own, named=named)
