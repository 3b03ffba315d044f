"""Every column that the OPF reads, declared once. Input checks, defaults and the docs come from here."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

UNLIMITED = 1e8
"""A limit this large is none. pandapower writes 1e9 for it."""


@dataclass(frozen=True)
class Column:
    """How the cells of one column are read and checked, and what they mean."""

    kind: Literal["number", "limit", "flag", "text", "reference", "object", "label"]
    default: Any = None
    """What a blank cell means. None: it must be filled. A flag whose default is NaN is read as 1, 0 or NaN."""
    sign: Literal["any", "positive", "not negative"] = "any"
    choices: tuple[str, ...] = ()
    target: str = ""
    """The table that a reference points into."""
    meaning: str = ""
    """Set on the columns that this package adds to pandapower's."""
    side: Literal["", "lower", "upper"] = ""
    """Which end of a range the column gives, if any."""
    bounds: Literal["", "p", "q", "voltage", "flow"] = ""
    """What kind of quantity a limit bounds."""


def _own(kind: Any, meaning: str, sign: Any = "any") -> Column:
    return Column(kind, {"flag": False, "label": ""}.get(kind, np.nan), sign, meaning=meaning)


def _each(column: Column, names: str) -> dict[str, Column]:
    return dict.fromkeys(names.split(), column)


def _lower(column: Column, bounds: Any = "") -> Column:
    return replace(column, side="lower", bounds=bounds)


def _upper(column: Column, bounds: Any = "") -> Column:
    return replace(column, side="upper", bounds=bounds)


def _range(column: Column, name: str, bounds: Any) -> dict[str, Column]:
    return {f"min_{name}": _lower(column, bounds), f"max_{name}": _upper(column, bounds)}


NUMBER = Column("number")
POSITIVE = Column("number", sign="positive")
OPTIONAL = Column("number", np.nan)
ZERO = Column("number", 0.0)
LIMIT = Column("limit", np.nan)
RATING = Column("limit", np.nan, "not negative")
OFF = Column("flag", False)
ON = Column("flag", True)
BUS = Column("reference", target="bus")
BUS_DC = Column("reference", target="bus_dc")
CHANGER_TYPE = Column("text", "", choices=("", "Ratio", "Symmetrical", "Ideal", "Tabular"))

_SWITCHED = {"in_service": Column("flag")}
_AT_BUS = _SWITCHED | {"bus": BUS}
_BETWEEN_BUSES = _SWITCHED | {"from_bus": BUS, "to_bus": BUS}
_SCALED = {"scaling": NUMBER}
_BORDER = {"border": _own("flag", "set by `split_areas`: the bus stands for a neighbour's end of a tie line")}
_BUS = _SWITCHED | _BORDER | {"vn_kv": POSITIVE, "zone": Column("object")} | _range(RATING, "vm_pu", "voltage")
_UNIT = (
    _AT_BUS
    | {"controllable": OFF}
    | _range(LIMIT, "p_mw", "p")
    | _range(LIMIT, "q_mvar", "q")
    | {
        "max_s_mva": _upper(_own("limit", "apparent power limit", "positive"), "flow"),
        "min_cos_phi": _own("number", "least power factor, leading or lagging", "not negative"),
        "co2_t_per_mwh": _own("number", "for `Emissions`"),
        "schedule_p_mw": _own("number", "the power that `Redispatch` starts from; blank: `p_mw` times `scaling`"),
        "up_eur_per_mw": _own("number", "for `Redispatch`: the price of each MW by which `p_mw` rises"),
        "down_eur_per_mw": _own("number", "for `Redispatch`: the price of each MW by which `p_mw` falls"),
        "max_reserve_mw": _own("number", "for `Reserve`: the most that it offers; blank: none", "not negative"),
    }
)
_CURTAILMENT_GROUP = {
    "curtailment_group": _own("label", "controllable units with one value run at the same share of `max_p_mw`")
}
_SHIFT_KEY = {"shift_key": _own("number", "its weight when its area's generation rises or falls", "not negative")}
_RATED_POWER = {"sn_mva": _upper(Column("limit", np.nan), "flow")}
_SIZE = {
    "min_size_factor": _own("number", "the least multiple of this row that the OPF builds; blank: 0", "not negative"),
    "max_size_factor": _upper(_own("limit", "the greatest such multiple; either end lets it choose", "not negative")),
    "size_eur_per_hour": _own("number", "for `Investment`: what the row costs at a size factor of 1", "not negative"),
}
_COMMITMENT = {
    "committable": _own("flag", "the OPF switches it on and off"),
    "idle": _own("flag", "set by `apply_setpoints`: it is out of service only because it is off, and may start"),
    "start_eur": _own("number", "the cost of a start", "not negative"),
    "stop_eur": _own("number", "the cost of a stop", "not negative"),
    "warm_start_eur": _own("number", "the cost of a start after `warm_start_hours` off, or more", "not negative"),
    "warm_start_hours": _own("number", "the time off from which a start is warm", "not negative"),
    "cold_start_eur": _own("number", "the cost of a start after `cold_start_hours` off, or more", "not negative"),
    "cold_start_hours": _own("number", "the time off from which a start is cold", "not negative"),
    "min_up_hours": _own("number", "the least time that it runs after a start", "not negative"),
    "min_down_hours": _own("number", "the least time that it is off after a stop", "not negative"),
    "initial_on_hours": _own("number", "how long it has been on before the first step; negative: off; blank: free"),
    "max_start_p_mw": _own("limit", "the most, with reserve, in the step of a start and in that before a stop"),
}
_PQ_UNIT = _UNIT | _SIZE | _SCALED | _RATED_POWER | _each(NUMBER, "p_mw q_mvar")
_CURVE = {"reactive_capability_curve": OFF, "id_q_capability_characteristic": OPTIONAL}
_POWER_FACTOR = {"constant_power_factor": _own("flag", "a controllable unit's Q follows its P, as `q_mvar` / `p_mw`")}
_FIXED_ANGLE = {
    "fixed_angle": Column(
        "flag", np.nan, meaning="True holds `va_degree`, as `runpp` does; False frees it; blank: by its flag and cost"
    )
}
_PHASES = _AT_BUS | _SCALED | _each(NUMBER, "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar")
_WARD = _AT_BUS | _each(NUMBER, "ps_mw qs_mvar pz_mw qz_mvar")
_OPTIMIZE = {"optimize": _own("flag", "the OPF chooses this device's setting")}
_SWITCHABLE = {"switchable": _own("flag", "the OPF chooses `in_service`")}
_BRANCH_LIMITS = {
    "max_s_mva": _upper(_own("limit", "apparent power limit at both ends", "not negative"), "flow"),
    "max_p_mw": _upper(_own("limit", "active power limit at both ends", "not negative"), "flow"),
    "min_angle_degree": _lower(_own("limit", "least angle of the from (hv) bus minus that of the to (lv) bus"), "flow"),
    "max_angle_degree": _upper(_own("limit", "greatest such angle difference"), "flow"),
    "impact_weight": _own("number", "weight in `ImpactIndex`", "not negative"),
}
_CONDUCTOR = (
    {"r_ohm_per_km": NUMBER, "g_us_per_km": ZERO, "temperature_degree_celsius": OPTIONAL}
    | _each(POSITIVE, "length_km parallel")
    | {"max_i_ka": RATING, "max_loading_percent": _upper(RATING, "flow")}
    | {"df": Column("number", 1.0, "not negative")}
)
_TAP_CHANGER = (
    _OPTIMIZE
    | {"tap_group": _own("label", "optimised taps with one value move together; blank: with their like in parallel")}
    | {"tap_min": _lower(OPTIONAL), "tap_max": _upper(OPTIONAL)}
    | _each(OPTIONAL, "tap_pos tap_neutral tap_step_percent tap_step_degree id_characteristic_table")
    | {"tap_changer_type": CHANGER_TYPE, "tap_dependency_table": OFF, "max_loading_percent": _upper(RATING, "flow")}
    | {"tap_side": Column("text", "", choices=("", "hv", "mv", "lv"))}
    | _each(NUMBER, "pfe_kw i0_percent")
)
_THYRISTORS = (
    _OPTIMIZE
    | {"x_l_ohm": POSITIVE, "controllable": ON}
    | _each(NUMBER, "x_cvar_ohm thyristor_firing_angle_degree")
    | {"min_angle_degree": _lower(Column("number", 90.0)), "max_angle_degree": _upper(Column("number", 180.0))}
)
_CONVERTER = (
    _AT_BUS
    | _OPTIMIZE
    | _each(NUMBER, "r_ohm x_ohm")
    | {
        "controllable": ON,
        "sn_mva": _upper(_own("limit", "converter rating, at the AC bus", "positive"), "flow"),
        "min_q_mvar": _lower(_own("limit", "least reactive power absorbed"), "q"),
        "max_q_mvar": _upper(_own("limit", "most reactive power absorbed"), "q"),
    }
)
STATION_COLUMNS = {
    "loss_a_mw": _own("number", "the station's loss at no load", "not negative"),
    "loss_b_mw_per_ka": _own("number", "its loss per kA of AC current", "not negative"),
    "loss_c_ohm": _own("number", "its loss in MW per kA² of AC current", "not negative"),
    "max_i_ka": _upper(_own("limit", "the converter's greatest AC current", "positive"), "flow"),
    "min_vm_internal_pu": _lower(_own("limit", "least voltage at the inner node", "not negative"), "voltage"),
    "max_vm_internal_pu": _upper(_own("limit", "greatest voltage at the inner node", "not negative"), "voltage"),
    "min_p_internal_mw": _lower(_own("limit", "least active power into the bridge"), "flow"),
    "max_p_internal_mw": _upper(_own("limit", "most active power into the bridge"), "flow"),
    "min_q_internal_mvar": _lower(_own("limit", "least reactive power into the bridge"), "q"),
    "max_q_internal_mvar": _upper(_own("limit", "most reactive power into the bridge"), "q"),
}
_DC_RANGE = {
    "min_p_mw": _lower(_own("limit", "least power drawn by a controllable load, or fed by a source"), "p"),
    "max_p_mw": _upper(_own("limit", "most power drawn by a controllable load, or fed by a source"), "p"),
}

TABLES: dict[str, dict[str, Column]] = {
    "bus": _BUS,
    "bus_dc": _BUS,
    "ext_grid": _UNIT | _FIXED_ANGLE | {"vm_pu": POSITIVE, "va_degree": NUMBER},
    "gen": _UNIT
    | _SIZE
    | _SCALED
    | _RATED_POWER
    | _CURVE
    | _CURTAILMENT_GROUP
    | _COMMITMENT
    | _SHIFT_KEY
    | {"controllable": ON, "p_mw": NUMBER, "vm_pu": POSITIVE, "slack": OFF}
    | {"balancing": _own("flag", "holds its area's export in reactive dispatch")}
    | _range(RATING, "vm_pu", "voltage"),
    "sgen": _PQ_UNIT | _CURVE | _CURTAILMENT_GROUP | _POWER_FACTOR | _COMMITMENT | _SHIFT_KEY,
    "load": _PQ_UNIT
    | _POWER_FACTOR
    | _each(ZERO, "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"),
    "storage": _PQ_UNIT,
    "motor": _AT_BUS
    | _SCALED
    | _each(NUMBER, "pn_mech_mw loading_percent")
    | _each(POSITIVE, "efficiency_percent cos_phi"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "ward": _WARD,
    "xward": _WARD | _each(NUMBER, "r_ohm x_ohm") | {"vm_pu": POSITIVE},
    "shunt": _AT_BUS
    | _SIZE
    | _OPTIMIZE
    | _each(NUMBER, "p_mw q_mvar step")
    | {"max_step": _upper(OPTIONAL), "id_characteristic_table": OPTIONAL}
    | {"vn_kv": Column("number", np.nan, "positive"), "step_dependency_table": OFF},
    "line": _BETWEEN_BUSES
    | _CONDUCTOR
    | _BRANCH_LIMITS
    | _OPTIMIZE
    | _SWITCHABLE
    | _each(NUMBER, "x_ohm_per_km c_nf_per_km")
    | {
        "compensation_percent": _own("number", "series compensation that `x_ohm_per_km` already includes"),
        "min_compensation_percent": _lower(_own("number", "least compensation; -20 takes 20 % off the reactance")),
        "max_compensation_percent": _upper(_own("number", "greatest compensation")),
    },
    "trafo": _SWITCHED
    | _TAP_CHANGER
    | _BRANCH_LIMITS
    | _SWITCHABLE
    | _each(BUS, "hv_bus lv_bus")
    | _each(POSITIVE, "sn_mva vn_hv_kv vn_lv_kv parallel df")
    | _each(NUMBER, "vk_percent vkr_percent shift_degree"),
    "trafo3w": _SWITCHED
    | _TAP_CHANGER
    | _each(BUS, "hv_bus mv_bus lv_bus")
    | _each(POSITIVE, "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv")
    | _each(NUMBER, "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent")
    | _each(NUMBER, "shift_mv_degree shift_lv_degree")
    | {"tap_at_star_point": OFF},
    "impedance": _BETWEEN_BUSES
    | _BRANCH_LIMITS
    | {"sn_mva": POSITIVE}
    | _each(NUMBER, "rft_pu xft_pu rtf_pu xtf_pu")
    | _each(ZERO, "gf_pu bf_pu gt_pu bt_pu"),
    "switch": {
        "bus": BUS,
        "element": NUMBER,
        "et": Column("text", choices=("b", "l", "t", "t3")),
        "closed": Column("flag"),
        "z_ohm": ZERO,
        "in_ka": OPTIONAL,
        "optimize": _own("flag", "the OPF chooses `closed`"),
    },
    "dcline": _BETWEEN_BUSES
    | _each(NUMBER, "p_mw loss_percent loss_mw")
    | _range(LIMIT, "q_from_mvar", "q")
    | _range(LIMIT, "q_to_mvar", "q")
    | _each(OPTIONAL, "vm_from_pu vm_to_pu")
    | {
        "max_p_mw": _upper(RATING, "flow"),
        "min_p_mw": _lower(_own("limit", "least power sent (default 0); negative lets it reverse"), "flow"),
    },
    "tcsc": _BETWEEN_BUSES | _THYRISTORS | {"set_p_to_mw": OPTIONAL},
    "svc": _AT_BUS | _THYRISTORS | {"set_vm_pu": OPTIONAL},
    "ssc": _CONVERTER | _each(OPTIONAL, "set_vm_pu vm_internal_pu"),
    "vsc": _CONVERTER
    | {"bus_dc": BUS_DC, "r_dc_ohm": POSITIVE, "pl_dc_mw": ZERO}
    | _each(OPTIONAL, "control_value_ac control_value_dc")
    | STATION_COLUMNS
    | {
        "control_mode_ac": Column("text", choices=("q_mvar", "vm_pu", "slack")),
        "control_mode_dc": Column("text", choices=("p_mw", "vm_pu")),
    },
    "line_dc": _SWITCHED
    | _CONDUCTOR
    | _each(BUS_DC, "from_bus_dc to_bus_dc")
    | {"r_ohm_per_km": POSITIVE, "alpha": ZERO, "max_p_mw": _BRANCH_LIMITS["max_p_mw"]},
    "load_dc": _SWITCHED | _SCALED | _DC_RANGE | {"bus_dc": BUS_DC, "p_dc_mw": NUMBER, "controllable": OFF},
    "source_dc": _SWITCHED
    | _DC_RANGE
    | {"bus_dc": BUS_DC, "vm_pu": POSITIVE, "controllable": _own("flag", "the OPF chooses the source's voltage")},
    "poly_cost": {"element": NUMBER, "et": Column("text")}
    | _each(ZERO, "cp0_eur cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2")
    | {"cp1_eur_per_mw": NUMBER},
    "pwl_cost": {
        "element": NUMBER,
        "et": Column("text"),
        "power_type": Column("text", "p", choices=("p", "q")),
        "points": Column("object"),
    },
}

_RAMP = {
    "max_ramp_mw_per_hour": _own("limit", "the most by which P may change between steps", "not negative"),
    "initial_p_mw": _own("number", "the power before the first step, from which it ramps"),
}
OVER_TIME: dict[str, dict[str, Column]] = dict.fromkeys(
    ("ext_grid", "gen", "sgen", "load", "load_dc", "source_dc", "dcline", "vsc"), _RAMP
) | {
    "storage": _RAMP
    | {"max_e_mwh": Column("number", np.nan, "not negative"), "min_e_mwh": ZERO, "soc_percent": OPTIONAL}
    | {"efficiency_percent": Column("number", 100.0, "positive")}  # this and the next are SimBench's
    | {"self-discharge_percent_per_day": Column("number", 0.0, "not negative")}
    | {
        "charge_efficiency_percent": Column(
            "number", 100.0, "positive", meaning="the share of its intake that it stores"
        ),
        "discharge_efficiency_percent": Column(
            "number", 100.0, "positive", meaning="the share of what it draws that it feeds in"
        ),
        "self_discharge_percent_per_hour": Column(
            "number", 0.0, "not negative", meaning="the share of its energy that it loses"
        ),
        "inflow_mw": Column(
            "number",
            0.0,
            meaning="energy from outside the grid, which may be spilt; negative for a vehicle that drives",
        ),
        "min_final_soc_percent": _own(
            "number", "the least charge at the end; blank: that at the start", "not negative"
        ),
    }
}
"""The columns that only a study of several periods reads."""

INFEED_SIGNS = dict.fromkeys(("ext_grid", "gen", "sgen", "asymmetric_sgen", "source_dc"), 1) | dict.fromkeys(
    ("load", "motor", "asymmetric_load", "load_dc", "storage", "ward", "xward", "shunt", "svc", "ssc", "vsc"), -1
)
"""+1 for the tables that count power as fed into the bus, and -1 for those that count it as drawn."""
DISPATCHED = ("ext_grid", "gen", "source_dc", "sgen", "load", "storage", "load_dc")
"""The tables of the units whose active power an OPF can choose."""
FIXED_UNLESS_CONTROLLABLE = ("sgen", "load", "storage", "load_dc")
"""Those of them whose rows keep their given power, and ignore their limits, unless they are `controllable`."""
UNITS = ("ext_grid", "gen", "sgen", "load", "storage")
GENERATORS = ("ext_grid", "gen", "sgen")
CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table")
UNSUPPORTED_TABLES = ("vsc_stacked", "vsc_bipolar")
SWITCH_TARGETS = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
COST_COLUMNS = dict.fromkeys(
    ("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen"), ("p_mw", "q_mvar")
) | {
    "ward": ("p_mw", "q_mvar"),
    "xward": ("p_mw", "q_mvar"),
    "shunt": ("p_mw", "q_mvar"),
    "vsc": ("p_mw", "q_mvar"),
    "svc": ("", "q_mvar"),
    "ssc": ("", "q_mvar"),
    "dcline": ("p_from_mw", "q_from_mvar"),
    "load_dc": ("p_dc_mw", ""),
    "source_dc": ("p_dc_mw", ""),
}
"""The result columns that an element's active and reactive costs are functions of."""
