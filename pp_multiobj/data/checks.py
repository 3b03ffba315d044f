"""Faults that involve more than one cell. An element's own rules are in its file under `model`."""

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.capability_curves import check_capability_curves
from pp_multiobj.data.characteristics import check_characteristics
from pp_multiobj.data.commitment import (
    COMMITTABLE,
    COMMITTED_TABLES,
    LINKING_COLUMNS,
    committable_units,
    is_committable,
    with_idle_units,
)
from pp_multiobj.data.costs import check_costs
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.merged_nets import check_merged_dc_grids, check_merged_shunt_steps
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import LEAST, MOST, sized_units
from pp_multiobj.data.switch_decisions import DECISIONS, switchable_rows
from pp_multiobj.data.tables import Rows, Tables, as_numbers
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, SWITCH_TARGETS, TABLES, UNSUPPORTED_TABLES


def check_net(tables: Tables, options: Options) -> None:
    """Record the faults in `tables.faults`."""
    _check_settings(tables)
    _check_unsupported(tables)
    check_crossed_limits(tables)
    _check_impedances(tables, options)
    _check_switches(tables)
    _check_tap_changers(tables)
    check_characteristics(tables)
    check_capability_curves(tables)
    check_costs(tables)
    _check_time_series(tables, options)
    check_merged_dc_grids(tables)
    check_merged_shunt_steps(tables)


def refuse_open_choices(
    net: pandapowerNet, study: str, *, sizes: bool = True, switching: bool = True, commitment: bool = True
) -> None:
    """Raise `InvalidNet` for each row that leaves its size or its state to a study that cannot choose it."""
    faults: list[Fault] = []

    def refuse(rows: Rows, column: str, choice: str, choices: str, cure: str) -> None:
        problem = (
            f"leaves the {choice} to the OPF, but {study} cannot choose {choices}. Choose them with runopp or "
            f"run_multiperiod and call apply_setpoints, {cure}"
        )
        faults.extend(Fault(rows.table, row, column, problem) for row in rows.index)

    for rows in sized_units(net) if sizes else ():
        refuse(rows.where(rows["in_service"]), MOST, "size", "sizes", f"or blank {LEAST} and {MOST}")
    for rows in switchable_rows(net) if switching else ():
        flag = DECISIONS[rows.table][0]
        refuse(rows, flag, "state", "switching states", f"if you wish, and then set {flag} to False")
    for rows in committable_units(with_idle_units(net)) if commitment else ():
        refuse(rows, COMMITTABLE, "state", "which units run", f"if you wish, and then set {COMMITTABLE} to False")
    if faults:
        raise InvalidNet(faults)


def _check_time_series(tables: Tables, options: Options) -> None:
    problem = "links the steps, but run_timeseries solves each on its own. Use run_multiperiod, or leave it blank"
    for units in map(tables.in_service, COMMITTED_TABLES if options.in_time_series else ()):
        rows = units.where(is_committable(units))
        for column in LINKING_COLUMNS if len(rows) else ():
            rows.refuse(rows[column] > 0, column, problem)


def _check_settings(tables: Tables) -> None:
    for name in ("sn_mva", "f_hz"):
        value = as_numbers(np.array([tables.net.get(name)], dtype=object))[0][0]
        if not 0 < value < np.inf:
            tables.faults.append(Fault("net", None, name, "must be a positive number"))
    if not (len(tables.in_service("ext_grid")) or tables.in_service("gen")["slack"].any()):
        problem = "there is no slack; add an ext_grid, or set slack=True on a gen"
        if not (tables.in_service("vsc")["control_mode_ac"] == "slack").any():
            tables.faults.append(Fault("ext_grid", None, "in_service", problem))


def _check_unsupported(tables: Tables) -> None:
    for table in UNSUPPORTED_TABLES:
        frame = tables.net.get(table)
        if frame is not None and len(frame):
            problem = "this element is not supported; use one vsc per pole, or take it out of service"
            used = frame.index[as_numbers(frame["in_service"].to_numpy())[0] != 0]
            tables.faults.extend(Fault(table, row, "in_service", problem) for row in used)


def check_crossed_limits(tables: Tables) -> None:
    for table, columns in TABLES.items():
        rows = tables.in_service(table)
        if table in FIXED_UNLESS_CONTROLLABLE:
            rows = rows.where(rows["controllable"])
        for lower in (name for name, column in columns.items() if column.side == "lower") if len(rows) else ():
            upper = lower.replace("min_", "max_")
            if upper in columns and columns[upper].side == "upper":
                rows.refuse(rows[lower] > rows[upper], lower, f"is above {upper}")


def _check_impedances(tables: Tables, options: Options) -> None:
    pairs = (
        ("line", "r_ohm_per_km", "x_ohm_per_km"),
        ("impedance", "rft_pu", "xft_pu"),
        ("impedance", "rtf_pu", "xtf_pu"),
    )
    for table, r, x in pairs:
        rows = tables.in_service(table)
        rows.refuse((rows[r] == 0) & (rows[x] == 0), x, f"is zero, as is {r}; join the buses with a switch instead")
    for table, sides in (("trafo", ("",)), ("trafo3w", ("_hv", "_mv", "_lv"))):
        rows = tables.in_service(table)
        for side in sides:
            vk, vkr = f"vk{side}_percent", f"vkr{side}_percent"
            rows.refuse(rows[vk] == 0, vk, "is zero")
            rows.refuse((abs(rows[vkr]) > abs(rows[vk])) & (rows[vk] != 0), vkr, f"is larger than {vk}")
    for table in ("line", "line_dc"):
        rows = tables.in_service(table)
        limited = rows["max_loading_percent"] > 0
        for column in ("max_i_ka", "df"):
            rows.refuse(limited & (rows[column] == 0), column, "is zero, so max_loading_percent cannot hold")
        if options.consider_line_temperature:
            column = "temperature_degree_celsius"
            rows.refuse(np.isnan(rows[column]), column, "is needed for consider_line_temperature")


def _check_switches(tables: Tables) -> None:
    switches = tables["switch"]
    for kind, table in SWITCH_TARGETS.items() if len(switches) else ():
        rows = switches.where(switches["et"] == kind)
        found = tables.locate(table, rows["element"])
        rows.refuse(found < 0, "element", f"is not in net.{table}")
        if table in ENDS:
            rows, branches = rows.where(found >= 0), tables[table].where(found[found >= 0])
            at_an_end = np.any([branches[end] == rows["bus"] for end in ENDS[table]], axis=0)
            rows.refuse(~at_an_end & ~rows["closed"], "bus", f"is not an end of its {table}")


def _check_tap_changers(tables: Tables) -> None:
    for table in ("trafo", "trafo3w"):
        rows = tables.in_service(table)
        ideal = (rows["tap_changer_type"] == "Ideal") & ~rows["tap_dependency_table"]
        both = (np.nan_to_num(rows["tap_step_degree"]) != 0) & (np.nan_to_num(rows["tap_step_percent"]) != 0)
        rows.refuse(ideal & both, "tap_step_percent", "an ideal tap changer takes this or tap_step_degree, not both")
        if table == "trafo3w":
            rows.refuse(ideal & rows["tap_at_star_point"], "tap_at_star_point", "cannot be an ideal tap")
