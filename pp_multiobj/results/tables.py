"""Result tables: making them, putting them on a net and taking them off."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.results import get_relevant_elements

from pp_multiobj.arrays import Floats
from pp_multiobj.data.commitment import COMMITTABLE, COMMITTED, COMMITTED_TABLES, START_STOP_COST, chosen_commitment
from pp_multiobj.data.copies import full_copy
from pp_multiobj.data.frames import column_of, columns_of, flag_column, float_frames
from pp_multiobj.data.options import Options
from pp_multiobj.data.switch_decisions import STATES
from pp_multiobj.data.tables import require_net
from pp_multiobj.grid.conversion import result_columns
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.results.stamp import STAMP_KEYS, hide_stamp, write_stamp

_EXTRA_TABLES = ("res_objective", "res_price", "res_caused_flow", "res_margin", "res_margin_limits", "res_bid_price")
_FLAGS = frozenset(["causes_overloading", COMMITTED, *STATES])
_ZERO_WHILE_OFF = ("p_mw", "q_mvar", "vm_pu", "va_degree", "reserve_mw")
_WHOLE = 1e-6
_SHOW_BUS_VOLTAGE = ("shunt", "ward", "xward")
"""In runpp these report their bus's voltage even when out of service, and 0 at a dead bus."""


def branch_tables(grid: Grid, vm_pu: Floats, va_degree: Floats, flows_mva: Floats) -> dict[str, pd.DataFrame]:
    """Run pandapower's extraction on node voltages and on P and Q at the from and to end of each branch."""
    live, ppc_row = grid.node_of_ppc_bus >= 0, grid.branches.ppc_row
    voltages = np.full((2, len(live)), np.nan)
    voltages[:, live] = vm_pu, form_of(grid).wrap_degree(va_degree)
    flows = np.zeros((len(grid.conversion.ppc["branch"]), 4))
    converted = ppc_row < len(flows)
    flows[ppc_row[converted]] = flows_mva[converted]
    frames = grid.conversion.extract(voltages[0], voltages[1], flows)
    for table, frame in frames.items():
        frame.index = grid.tables[table].labels
    return frames


def complete_tables(
    grid: Grid, extracted: list[dict[str, pd.DataFrame]], computed: dict[str, dict[str, Floats]]
) -> list[dict[str, pd.DataFrame]]:
    """Return for each operating point a result table for every element that has rows.

    It has pandapower's columns in its order, then ours. Those in `computed` hold one point after the other.
    """
    net, results = grid.tables.net, [dict[str, pd.DataFrame]() for _ in extracted]
    for table in get_relevant_elements("pf"):
        if table in extracted[0]:
            added = {name: values.reshape(len(results), -1) for name, values in computed.get(table, {}).items()}
            for number, own in enumerate(results):
                frame, columns = extracted[number][table], {name: each[number] for name, each in added.items()}
                own[f"res_{table}"] = frame.assign(**columns) if columns else frame
        elif len(net[table]):
            columns = _all_columns(grid, table, computed, len(results) * len(net[table]))
            for own, frame in zip(results, float_frames(columns, net[table].index, len(results)), strict=True):
                own[f"res_{table}"] = frame
    return results


def _all_columns(grid: Grid, table: str, computed: dict[str, dict[str, Floats]], size: int) -> dict[str, Floats]:
    columns = computed.get(table, {})
    if table in _SHOW_BUS_VOLTAGE and form_of(grid).has_result(table, "vm_pu"):
        columns = columns | {"vm_pu": np.nan_to_num(computed["bus"]["vm_pu"][grid.tables[table]["bus"]])}
    if table == "line_dc":
        ends = {end: grid.tables[table][f"{end}_bus_dc"] for end in ("from", "to")}
        vm_pu = computed.get("bus_dc", {}).get("vm_pu", np.full(len(grid.tables["bus_dc"]), np.nan))
        columns = columns | {f"vm_{end}_pu": vm_pu[buses] for end, buses in ends.items()}
    if table == "tcsc":
        columns = columns | _of_any_tcsc(grid, computed)
    blank, standard = np.full(size, np.nan), result_columns(grid.tables.net, table)
    if table in COMMITTED_TABLES and COMMITTABLE in grid.tables.net[table]:
        columns = _with_commitment(columns, blank)
    ours = {name: values for name, values in columns.items() if name not in standard}
    return {name: _fill_dead(grid, table, name, columns.get(name, blank)) for name in standard} | ours


def _of_any_tcsc(grid: Grid, computed: dict[str, dict[str, Floats]]) -> dict[str, Floats]:
    """In runpp, a dead one shows its given angle and its buses' voltages too."""
    rows, angle = grid.tables["tcsc"], "thyristor_firing_angle_degree"
    solved = computed.get("tcsc", {}).get(angle, rows[angle])
    columns = {angle: np.where(np.isnan(solved), rows[angle], solved)}
    for end in ("from", "to"):
        for own, of_bus in ((f"vm_{end}_pu", "vm_pu"), (f"va_{end}_degree", "va_degree")):
            if form_of(grid).has_result("tcsc", own):
                columns[own] = computed["bus"][of_bus][rows[f"{end}_bus"]]
    return columns


def _with_commitment(columns: dict[str, Floats], blank: Floats) -> dict[str, Floats]:
    """A unit that is off gets the zeros that runpp shows for one out of service, free of the solver's noise."""
    state, transitions = (np.nan_to_num(columns.get(name, blank)) for name in (COMMITTED, START_STOP_COST))
    state = np.where(np.abs(state - state.round()) < _WHOLE, state.round() + 0.0, state)
    shown = {name: values for name, values in columns.items() if name in _ZERO_WHILE_OFF}
    zeroed = {name: np.where((state == 0) & ~np.isnan(values), 0.0, values) for name, values in shown.items()}
    return columns | zeroed | {COMMITTED: state, START_STOP_COST: transitions}


def _fill_dead(grid: Grid, table: str, column: str, values: Floats) -> Floats:
    """Follow runpp: a dead element has no power, and angles lie within one turn."""
    form = form_of(grid)
    if not form.has_result(table, column):
        return values
    if column.startswith("va_"):
        values = form.wrap_degree(values)
    if table == "bus" and column in ("p_mw", "q_mvar"):
        return np.where(grid.tables[table]["in_service"], _zero_for_nan(values), np.nan)
    if table in ("line_dc", "tcsc") and column.endswith(("_ka", "_percent", "_ohm")):
        return _zero_for_nan(values)
    if column.endswith(("_mw", "_mvar")) or table in ("gen", "dcline"):
        return _zero_for_nan(values)
    return values


def _zero_for_nan(values: Floats) -> Floats:
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def result_tables(net: pandapowerNet) -> dict[str, Any]:
    return {name: table for name, table in net.items() if name.startswith("res_") and isinstance(table, pd.DataFrame)}


def extra_tables(net: pandapowerNet) -> list[str]:
    """Return the names of the result tables on the net that pandapower does not know."""
    critical = (f"res_{table}_critical" for table in get_relevant_elements("pf"))
    return [name for name in (*_EXTRA_TABLES, *critical) if name in net]


def clear_results(net: pandapowerNet) -> None:
    """Leave nothing on the net that could pass for the result of the run that is starting."""
    net["OPF_converged"] = net["converged"] = False
    net["_ppc"] = None
    for name in ("res_cost", "_ppc_opf", *extra_tables(net), *STAMP_KEYS):
        net.pop(name, None)
    for table in get_relevant_elements("pf"):
        if len(net.get(f"res_{table}", ())):
            empty = net[f"_empty_res_{table}"]
            net[f"res_{table}"] = empty.copy(deep=len(empty) > 0)  # without rows, there are no cells to share


def take_results(net: pandapowerNet) -> dict[str, Any]:
    """Take the result tables off the net, so that none outlasts an error, and return them for `init="results"`."""
    earlier = result_tables(require_net(net))
    clear_results(net)
    return earlier


def write_results(
    net: pandapowerNet, results: dict[str, Any], options: Options, extra_results: bool, converged: bool = True
) -> None:
    """Replace all of a net's results, and stamp them with what they belong to."""
    clear_results(net)
    net.update(results, OPF_converged=converged)
    if "res_objective" in results:
        # pandapower can neither pickle nor merge a table whose index is text.
        values = results["res_objective"]
        net["res_objective"] = pd.DataFrame({"term": values.index.to_numpy(dtype=object)} | columns_of(values))
    for name, table in results.items():
        if isinstance(table, pd.DataFrame) and (flags := _FLAGS.intersection(table.columns.tolist())):
            net[name] = table.assign(**{column: flag_column(table[column]) for column in flags})
    is_money = "res_price" in results and not np.isnan(column_of(results["res_price"], "price")).all()
    is_secured = "max_vm_pu" in results["res_bus"]  # the worst value after any contingency
    write_stamp(net, is_money, is_secured, options)
    if not extra_results:
        drop_extra_results(net)


def copy_with_results(
    net: pandapowerNet, results: dict[str, Any], options: Options, extra_results: bool
) -> pandapowerNet:
    """Return a copy of the net with a copy of the results, so that no edit of it reaches the study that keeps them.

    The units that are off are out of service in it, and idle.
    """
    copied = full_copy(net)
    write_results(copied, copy.deepcopy(results), options, extra_results)
    for (table, column), cells in chosen_commitment(copied).items():
        copied[table][column] = cells
    return copied


def term_values(net: pandapowerNet) -> pd.Series:
    """Return the values in `res_objective` by the terms' names, which are its index in files of 0.1 and 0.2."""
    table = net.get("res_objective", pd.DataFrame({"value": []}))
    return (table.set_index("term") if "term" in table else table)["value"]


def drop_extra_results(net: pandapowerNet) -> None:
    """Remove the result tables that pandapower does not know, such as `res_objective` and `res_price`.

    The net is then as after a run with `extra_results=False`. pandapower's own result tables and `res_cost` stay.

    Args:
        net: The net to remove the tables from.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net)
        >>> mo.drop_extra_results(net)
        >>> "res_price" in net, "res_bus" in net
        (False, True)
    """
    for name in extra_tables(require_net(net)):
        del net[name]
    hide_stamp(net)
