"""pandapower's own conversion and result extraction, run on a copy of the passive network.

This is the only file that calls pandapower's private functions. The copy holds buses, switches and branches,
numbered from 0, and one ext_grid wherever an island may be fed.
"""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower.auxiliary import _add_pf_options, _add_ppc_options, pandapowerNet
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.network_structure import get_structure_dict
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import PF, PT, QF, QT
from pandapower.pypower.idx_bus import VA, VM
from pandapower.results_branch import (
    _get_branch_flows,
    _get_impedance_results,
    _get_line_results,
    _get_switch_results,
    _get_trafo3w_results,
    _get_trafo_results,
)

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.characteristics import look_up
from pp_multiobj.data.frames import columns_of, float_frame
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables, as_numbers
from pp_multiobj.grid.columns import SWITCH_TARGETS, TABLES, UNSUPPORTED_TABLES, Column
from pp_multiobj.grid.plain_table import PlainTable, is_plain

EXTRACTED_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
_COPIED_TABLES = ("bus", *EXTRACTED_TABLES, "tcsc")
_UNUSED_COLUMNS = ("name", "geo", "std_type", "type", "zone")
_LOOKUPS = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")


class ConversionCache:
    """Holds the last conversion of a net, for as long as its network stays the same."""

    def __init__(self) -> None:
        self._key: list[Any] = []
        self._conversion: Conversion | None = None

    def convert(self, tables: Tables, options: Options, base_mva: float, fed_buses: Ints) -> "Conversion":
        columns = {table: _clean_columns(tables, tables[table]) for table in _COPIED_TABLES if len(tables[table])}
        key: list[Any] = [options, base_mva, tables.net.f_hz, fed_buses.tobytes()]
        for table, named in columns.items():
            key += [(table, name, (v.astype(str) if v.dtype == object else v).tobytes()) for name, v in named.items()]
        # Characteristics live in further tables, which the key does not cover.
        looks_up = any(np.any(each.get("tap_dependency_table", "tap_side" in each)) for each in columns.values())
        if self._conversion is None or key != self._key or looks_up:
            net = _copy_network(tables, columns, fed_buses, is_plain(columns) and not options.consider_line_temperature)
            self._key, self._conversion = key, Conversion(net, options, base_mva)
        return self._conversion


class Conversion:
    """The ppc that pandapower makes of a network, with the look-ups from table rows to ppc rows."""

    def __init__(self, net: pandapowerNet, options: Options, base_mva: float) -> None:
        self._net = net
        net.sn_mva = base_mva
        _set_options(net, options)
        with np.errstate(invalid="ignore"):  # pandapower also divides by the tap steps that it does not use
            self.ppc: dict[str, Any] = _pd2ppc(net)[0]
        self.ppc_bus: Ints = net._pd2ppc_lookups["bus"][: len(net.bus)]
        """Each bus's row of the ppc. Buses joined by a switch share one."""
        self.branch_ranges: dict[str, tuple[int, int]] = net._pd2ppc_lookups["branch"]
        self.switches_with_impedance: Ints = np.flatnonzero(net._impedance_bb_switches)

    def branch_matrix_at(self, tables: Tables, rows: Rows, tap_pos: Floats) -> Floats:
        """Return the ppc's branch matrix as it would be with these transformers at other taps."""
        net = copy.copy(self._net)
        table = net[rows.table]
        moved = np.array(table["tap_pos"])
        moved[rows.positions] = tap_pos
        is_frame = isinstance(table, pd.DataFrame)
        net[rows.table] = table.assign(tap_pos=moved) if is_frame else PlainTable(table | {"tap_pos": moved})
        _give_own_characteristics(net, tables)
        ppc = self.ppc | {"branch": self.ppc["branch"].copy()}
        with np.errstate(invalid="ignore"):
            (_calc_trafo_parameter if rows.table == "trafo" else _calc_trafo3w_parameter)(net, ppc)
        return ppc["branch"]

    def extract(self, vm_pu: Floats, va_degree: Floats, flows: Floats) -> dict[str, pd.DataFrame]:
        """Return the result tables of branches and switches, from a value per ppc bus and four per ppc branch."""
        net = copy.copy(self._net)
        ppc = self.ppc | {"bus": self.ppc["bus"].copy(), "branch": self.ppc["branch"].copy()}
        ppc["bus"][:, VM], ppc["bus"][:, VA] = vm_pu, va_degree
        ppc["branch"][:, [PF, QF, PT, QT]] = flows
        used = [table for table in EXTRACTED_TABLES if len(net[table])]
        for table in used:
            net[f"res_{table}"] = _Columns.fromkeys(result_columns(net, table), np.full(len(net[table]), np.nan))
        with np.errstate(invalid="ignore", divide="ignore"):
            currents, powers = _get_branch_flows(ppc)
            _get_line_results(net, ppc, currents)
            _get_trafo_results(net, ppc, powers, currents)
            _get_trafo3w_results(net, ppc, powers, currents)
            _get_impedance_results(net, ppc, currents)
            for table in used:
                net[f"res_{table}"] = float_frame(net[f"res_{table}"], net[table].index)
            _get_switch_results(net, ppc, currents)
        return {table: net[f"res_{table}"] for table in used}


class _Columns(dict):
    """Stands in for a result table while pandapower fills it, as filling a DataFrame is slower than a small solve."""

    @property
    def loc(self) -> "_Columns":
        return self

    def __setitem__(self, key: Any, values: Any) -> None:
        super().__setitem__(key if isinstance(key, str) else key[1], values)


def result_columns(net: pandapowerNet, table: str) -> list[str]:
    """Return the columns that pandapower gives a result table."""
    return net[f"_empty_res_{table}"].columns.tolist()


def _copy_network(tables: Tables, columns: dict[str, dict[str, Any]], fed_buses: Ints, plain: bool) -> pandapowerNet:
    net, make = copy.copy(tables.net), PlainTable if plain else pd.DataFrame
    net.controller = net.output_writer = None  # they may refer to the user's net, and would keep it alive
    for table in (*TABLES, *UNSUPPORTED_TABLES):
        net[table] = make(columns[table]) if table in columns else _empty_table(table)
    feeder = {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
    net.ext_grid = make({"bus": fed_buses} | {name: np.full(len(fed_buses), value) for name, value in feeder.items()})
    _give_own_characteristics(net, tables)
    net._pd2ppc_lookups = {name: np.zeros(0, dtype=int) for name in _LOOKUPS}
    return net


@cache
def _empty_table(table: str) -> pd.DataFrame:
    """The user's own table will not do: pandapower fails on a column of the wrong type even if it has no rows."""
    return pd.DataFrame({name: pd.array([], dtype=dtype) for name, dtype in get_structure_dict()[table].items()})


def _clean_columns(tables: Tables, rows: Rows) -> dict[str, Any]:
    frame = tables.net[rows.table]
    undeclared = columns_of(frame, lambda name: name not in rows.columns and name not in _UNUSED_COLUMNS)
    declared = {name: values for name, values in rows.columns.items() if _is_converted(name, TABLES[rows.table][name])}
    columns = {name: _numeric_if_possible(raw) for name, raw in undeclared.items()} | declared
    if rows.table == "switch":
        columns["element"] = np.zeros(len(rows), dtype=int)
        for kind, table in SWITCH_TARGETS.items():
            chosen = rows["et"] == kind
            columns["element"][chosen] = tables.locate(table, rows["element"][chosen])
    if rows.table in ("trafo", "trafo3w"):
        # pandapower computes with rows out of service too, and turns an unset tap into NaN.
        for name in [name for name in columns if name.startswith(("vk_", "vkr_"))]:
            columns[name] = np.where(rows["in_service"], columns[name], 0.0 if name.startswith("vkr") else 10.0)
        columns["tap_dependency_table"] = rows["tap_dependency_table"] & rows["in_service"]
        stepless = np.isnan(rows["tap_step_percent"]) & (np.nan_to_num(rows["tap_step_degree"]) == 0)
        idle = ~rows["in_service"] | np.isnan(rows["tap_neutral"]) | stepless
        columns["tap_changer_type"] = np.where(idle, "", rows["tap_changer_type"])
        columns["tap_pos"] = np.where(np.isnan(rows["tap_pos"]), rows["tap_neutral"], rows["tap_pos"])
        if "tap_dependent_impedance" in frame and "tap_dependency_table" not in frame:
            del columns["tap_dependency_table"]  # its presence turns off pandapower's older spline characteristics
    return columns


def _numeric_if_possible(raw: NDArray[Any]) -> NDArray[Any]:
    """Convert a column of dtype object to floats if all its cells are numbers. Only pandapower reads it."""
    if raw.dtype != object:
        return raw
    values, unreadable = as_numbers(raw)
    return raw if unreadable.any() or np.isnan(values).all() else values


def _is_converted(name: str, column: Column) -> bool:
    return name == "max_i_ka" or not (column.kind == "limit" or column.meaning or name in _UNUSED_COLUMNS)


def _give_own_characteristics(net: pandapowerNet, tables: Tables) -> None:
    """pandapower mixes up transformers that share a characteristic and stand at different steps."""
    parts: list[pd.DataFrame] = []
    for table in ("trafo", "trafo3w"):
        rows = tables.in_service(table)
        if len(rows := rows.where(rows["tap_dependency_table"])):
            steps = net[table]["tap_pos"].to_numpy()[rows.positions]
            ids = sum(map(len, parts)) + np.arange(len(rows), dtype=float)
            parts.append(pd.DataFrame({"id_characteristic": ids, "step": steps} | look_up(tables, rows, steps)))
            net[table] = net[table].copy()
            net[table].loc[rows.positions, "id_characteristic_table"] = ids
    if parts:
        net["trafo_characteristic_table"] = pd.concat(parts, ignore_index=True)


def _set_options(net: pandapowerNet, options: Options) -> None:
    net._options = {}
    # Only mode "pf" with the connectivity check keeps buses that are fed through a tcsc.
    _add_ppc_options(
        net,
        calculate_voltage_angles=bool(options.calculate_voltage_angles),
        trafo_model=options.trafo_model,
        check_connectivity=True,
        mode="pf",
        switch_rx_ratio=options.switch_rx_ratio,
        enforce_p_lims=False,
        enforce_q_lims=False,
        recycle=None,
        trafo3w_losses=options.trafo3w_losses,
        init_vm_pu="flat",
        init_va_degree="flat",
        neglect_open_switch_branches=options.neglect_open_switch_branches,
        consider_line_temperature=options.consider_line_temperature,
    )
    _add_pf_options(
        net,
        tolerance_mva=None,
        trafo_loading=options.trafo_loading,
        numba=False,
        ac=not options.linear,
        algorithm=None,
        max_iteration=None,
    )
