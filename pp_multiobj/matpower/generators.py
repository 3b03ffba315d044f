"""The gen matrix: slacks, generators and dispatchable loads."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_multiobj.data.frames import flag_column
from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.capability import add_capability_curves, has_binding_curve
from pp_multiobj.matpower.case import PQ_BUS, REFERENCE_BUS, MatpowerCase
from pp_multiobj.matpower.matrix import row_numbers

_LIMITS = {"min_p_mw": "PMIN", "max_p_mw": "PMAX", "min_q_mvar": "QMIN", "max_q_mvar": "QMAX"}
_POWER_FACTOR_TOLERANCE_MVAR = 1e-3


class CreatedElements(NamedTuple):
    """The table and index that each row of a matrix became."""

    table: np.ndarray
    element: np.ndarray


def voltage_set_points(case: MatpowerCase) -> np.ndarray:
    """Return one set point per bus. As in MATPOWER, the last unit in service wins and DC lines come last."""
    start, end, dcline_in_service = case.ends(case.dcline)
    is_generator = ~_is_dispatchable_load(case)
    units = pd.DataFrame(
        {
            "bus": np.concatenate([case.bus_rows(case.gen["GEN_BUS"]), start, end]),
            "vm_pu": np.concatenate([case.gen["VG"], case.dcline["VF"], case.dcline["VT"]]),
            "regulates": np.concatenate([case.gen_in_service & is_generator, dcline_in_service, dcline_in_service]),
        }
    )
    winners = units[units.vm_pu > 0].sort_values("regulates", kind="stable").drop_duplicates("bus", keep="last")
    set_points = np.ones(len(case.bus))
    set_points[winners.bus] = winners.vm_pu
    return set_points


def add_generators(
    net: pp.pandapowerNet, case: MatpowerCase, set_points: np.ndarray, ramp_rates: bool
) -> CreatedElements:
    gen = case.gen
    bus = case.bus_rows(gen["GEN_BUS"])
    in_service = case.gen_in_service
    is_load = _is_dispatchable_load(case)
    has_dcline = _has_dcline(case)
    holds_voltage = (case.bus["BUS_TYPE"] != PQ_BUS) | has_dcline
    slack_buses, slack_rows = _choose_slacks(case, np.flatnonzero(in_service & ~is_load), holds_voltage, has_dcline)

    table = np.where(is_load, "load", np.where(holds_voltage[bus], "gen", "sgen")).astype(object)
    element = np.zeros(len(gen), dtype=np.int64)
    has_curve = has_binding_curve(case)
    case.leave_out(
        "gen.load_curve", gen, has_curve & is_load & in_service, "a dispatchable load has a PQ capability curve"
    )
    # An ext_grid cannot have a capability curve, so a slack with one stays a gen.
    stays_gen = np.append(has_curve, False)[slack_rows]
    slack_gens, slack_buses, slack_rows = slack_rows[stays_gen], slack_buses[~stays_gen], slack_rows[~stays_gen]
    table[slack_gens] = "gen"
    is_unit = slack_rows >= 0
    table[slack_rows[is_unit]] = "ext_grid"
    element[slack_rows[is_unit]] = np.flatnonzero(is_unit)
    if len(slack_buses):
        _add_ext_grids(net, case, slack_buses, slack_rows, set_points)
    _hold_reference_angles(net, case, slack_buses)

    for name, create, setting in (
        ("gen", pp.create_gens, set_points[bus]),
        ("sgen", pp.create_sgens, gen["QG"]),
    ):
        rows = np.flatnonzero(table == name)
        if len(rows):
            element[rows] = create(
                net,
                case.bus_index[bus[rows]],
                gen["PG"][rows],
                setting[rows],
                in_service=in_service[rows],
                controllable=True,
            )
            for column, source in _LIMITS.items():
                net[name][column] = gen.limit(source)[rows]
            net[name]["mpc_row"] = row_numbers(rows)
    if is_load.any():
        element[is_load] = _add_dispatchable_loads(net, case, is_load)
    net.gen["slack"] = net.gen.index.isin(element[slack_gens])
    add_capability_curves(net, case, has_curve & ~is_load)
    for name in np.unique(table) if ramp_rates else ():
        net[name]["max_ramp_mw_per_hour"] = pd.Series(_ramp_mw_per_hour(case)[table == name], element[table == name])
    return CreatedElements(table, element)


def _ramp_mw_per_hour(case: MatpowerCase) -> np.ndarray:
    """Return the rate over the longest time that the case has one for. Zero stands for none."""
    rates = [case.gen[column] * factor for column, factor in (("RAMP_30", 2), ("RAMP_10", 6), ("RAMP_AGC", 60))]
    rate = np.select([each > 0 for each in rates], rates, np.nan)
    return np.where(np.isinf(rate), np.nan, rate)


def _is_dispatchable_load(case: MatpowerCase) -> np.ndarray:
    """A unit with Q limits on both sides of zero has no power factor to keep, so it stays a generator."""
    gen = case.gen
    return (gen["PMIN"] < 0) & (gen["PMAX"] == 0) & ((gen["QMIN"] == 0) | (gen["QMAX"] == 0))


def _has_dcline(case: MatpowerCase) -> np.ndarray:
    start, end, in_service = case.ends(case.dcline)
    has_dcline = np.zeros(len(case.bus), dtype=bool)
    has_dcline[start[in_service]] = has_dcline[end[in_service]] = True
    return has_dcline


def _choose_slacks(
    case: MatpowerCase, running: np.ndarray, holds_voltage: np.ndarray, has_dcline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bus rows of the slacks and their gen rows, with -1 where the island has no generator."""
    first_unit = np.full(len(case.bus), -1)
    buses, first = np.unique(case.bus_rows(case.gen["GEN_BUS"])[running], return_index=True)
    first_unit[buses] = running[first]
    has_unit = first_unit >= 0
    is_reference = case.bus["BUS_TYPE"] == REFERENCE_BUS

    best_first = [has_unit & is_reference, has_unit & holds_voltage, has_unit, is_reference, has_dcline]
    candidates = np.concatenate([np.flatnonzero(suits) for suits in best_first])
    is_slack = np.zeros(len(case.bus), dtype=bool)
    is_slack[candidates[np.unique(case.islands[candidates], return_index=True)[1]]] = True
    if not is_slack.any():
        raise InvalidNet(f"{case.gen.field.place}: no generator is in service, and there is no reference bus")

    slack_buses = np.flatnonzero(is_slack | (has_unit & is_reference))
    return slack_buses, first_unit[slack_buses]


def _hold_reference_angles(net: pp.pandapowerNet, case: MatpowerCase, ext_grid_buses: np.ndarray) -> None:
    """MATPOWER's OPF holds the angle of every reference bus, which matters where an island has several."""
    is_reference = case.bus["BUS_TYPE"] == REFERENCE_BUS
    is_one_of_several = is_reference & (np.bincount(case.islands, is_reference)[case.islands] > 1)
    if (is_held := is_one_of_several[ext_grid_buses]).any():
        net.ext_grid["fixed_angle"] = pd.arrays.BooleanArray(is_held, mask=~is_held)
    case.leave_out(
        "bus.reference_angle",
        case.bus,
        is_one_of_several & ~np.isin(np.arange(len(case.bus)), ext_grid_buses),
        "one of several reference buses in an island can hold its angle only with a generator that is in service "
        "and has no capability curve",
    )


def _add_ext_grids(
    net: pp.pandapowerNet, case: MatpowerCase, buses: np.ndarray, rows: np.ndarray, set_points: np.ndarray
) -> None:
    # pandapower creates ext_grids only one at a time, so the first serves as the pattern for all.
    pp.create_ext_grid(net, case.bus_index[buses[0]], controllable=True)
    ext_grid = net.ext_grid.iloc[np.zeros(len(buses), dtype=int)].copy()
    ext_grid.index = pd.Index(np.arange(len(buses)))
    ext_grid["bus"] = case.bus_index[buses].astype(ext_grid.bus.dtype)
    ext_grid["vm_pu"] = set_points[buses]
    ext_grid["va_degree"] = case.bus["VA"][buses]
    for column, source in _LIMITS.items():
        # Row -1 picks the appended zero: a slack without a generator only sets the angle.
        ext_grid[column] = np.append(case.gen.limit(source), 0.0)[rows]
    ext_grid["mpc_row"] = row_numbers(rows)
    net.ext_grid = ext_grid


def _add_dispatchable_loads(net: pp.pandapowerNet, case: MatpowerCase, is_load: np.ndarray) -> np.ndarray:
    gen, rows = case.gen, np.flatnonzero(is_load)
    with np.errstate(all="ignore"):
        mvar_per_mw = np.where(is_load, (gen["QMIN"] + gen["QMAX"]) / gen["PMIN"], 0.0)
        mismatch = np.abs(gen["QG"] - mvar_per_mw * gen["PG"])
    gen.refuse(~np.isfinite(mismatch), "PMIN", "and the Q limits give this dispatchable load no power factor")
    case.note(
        gen,
        is_load & case.gen_in_service & (mismatch > _POWER_FACTOR_TOLERANCE_MVAR),
        "QG does not match the power factor that PMIN and the Q limit give this dispatchable load, and is replaced",
    )
    # The OPF reads the power factor from p_mw and q_mvar, so an idle load is scaled to zero instead.
    is_idle = gen["PG"][rows] == 0
    p_mw = -np.where(is_idle, np.nan_to_num(gen["PMIN"][rows], neginf=-1.0), gen["PG"][rows])
    fixed_loads = len(net.load)
    index = pp.create_loads(
        net,
        case.bus_index[case.bus_rows(gen["GEN_BUS"][rows])],
        p_mw,
        p_mw * mvar_per_mw[rows],
        scaling=np.where(is_idle, 0.0, 1.0),
        in_service=case.gen_in_service[rows],
        controllable=True,
    )
    for column, source in zip(_LIMITS, ("PMAX", "PMIN", "QMAX", "QMIN"), strict=True):
        net.load[column] = pd.Series(0 - gen.limit(source)[rows], index=index)
    net.load["constant_power_factor"] = flag_column(net.load.index.isin(index))
    net.load["mpc_row"] = row_numbers(np.concatenate([np.full(fixed_loads, -1), rows]))
    return index
