"""The DC grids of MatACDC and PowerModelsACDC: DC buses, DC lines and converter stations."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_multiobj.arrays import Flags, Ints, components
from pp_multiobj.data.frames import flag_column
from pp_multiobj.matpower.branches import UNLIMITED_MVA, emergency_rating
from pp_multiobj.matpower.case import MatpowerCase
from pp_multiobj.matpower.dc_tables import DcTables
from pp_multiobj.matpower.matrix import NO_LIMIT, row_numbers

_HOLDS_VOLTAGE = 2
_INNER_RESISTANCE = 1e-3
"""pandapower's converter needs a DC resistance. Its loss is a part of the station's, so the value changes no result."""
_LEAST_REACTANCE = 1e-6


def add_dc_grids(net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables) -> None:
    if len(dc.bus):
        _add_buses(net, case, dc)
        _add_lines(net, case, dc)
    if len(dc.converter):
        _add_converters(net, case, dc)


def _fill(net: pp.pandapowerNet, table: str, index: Ints, **cells: object) -> None:
    """pandapower creates most DC elements only one at a time."""
    frame, own = pd.DataFrame(cells, index), net[table].dtypes
    frame = frame.astype(own[own.index.isin(frame.columns)].to_dict())
    frame = frame.assign(
        **{name: None if kind.kind == "O" else np.nan for name, kind in own.items() if name not in frame}
    )
    net[table] = frame[[*own.index, *(name for name in cells if name not in own.index)]]


def _add_buses(net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables) -> None:
    bus, converter = dc.bus, dc.converter
    # A DC bus lies in the area of the nearest converter's AC bus, or else in that of the first AC bus.
    zone = np.full(len(bus), np.nan)
    zone[dc.bus_rows(converter["busdc_i"])] = case.bus["BUS_AREA"][case.bus_rows(converter["busac_i"])]
    ends = np.array([dc.bus_rows(dc.branch[end]) for end in ("fbusdc", "tbusdc")])
    near, far = np.hstack([ends, ends[::-1]])
    while (spreads := np.isnan(zone[far]) & ~np.isnan(zone[near])).any():
        zone[far[spreads]] = zone[near[spreads]]
    zone = np.nan_to_num(zone, nan=case.bus["BUS_AREA"][0]).astype(np.int64).astype(object)
    limits = {"min_vm_pu": np.maximum(bus["Vdcmin"], 0.0), "max_vm_pu": bus.limit("Vdcmax")}
    _fill(net, "bus_dc", dc.bus_index, vn_kv=bus["basekVdc"], type="b", zone=zone, in_service=True, **limits)
    if len(loaded := np.flatnonzero(bus["Pdc"])):
        cells = {"bus_dc": dc.bus_index[loaded], "p_dc_mw": bus["Pdc"][loaded], "scaling": 1.0}
        _fill(net, "load_dc", np.arange(len(loaded)), in_service=True, controllable=False, **cells)


def _add_lines(net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables) -> None:
    """One line stands for all poles, and its rating is one of power."""
    if not len(branch := dc.branch):
        return
    start, end = dc.bus_rows(branch["fbusdc"]), dc.bus_rows(branch["tbusdc"])
    kv, rating = dc.bus["basekVdc"][start], np.where(branch["rateA"] > 0, branch.limit("rateA"), NO_LIMIT)
    branch.refuse(kv != dc.bus["basekVdc"][end], "tbusdc", "has another basekVdc than the bus at the other end")
    branch.refuse((branch["status"] > 0) & (branch["r"] <= 0), "r", "is no resistance")
    cells = {"from_bus_dc": dc.bus_index[start], "to_bus_dc": dc.bus_index[end], "in_service": branch["status"] > 0}
    cells |= {
        "r_ohm_per_km": branch["r"] * kv**2 / case.base_mva / dc.poles,
        "max_i_ka": np.where(rating < NO_LIMIT, rating / kv, np.nan),
        "max_p_mw": rating,
    }
    if case.emergency_rating:
        cells["max_p_mw_nminus1"] = emergency_rating(branch, "rate" + case.emergency_rating[-1])
    rows = np.arange(len(branch))
    _fill(net, "line_dc", rows, length_km=1.0, g_us_per_km=0.0, df=1.0, parallel=1, mpc_row=row_numbers(rows), **cells)


def _add_converters(net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables) -> None:
    converter, base = dc.converter, case.base_mva
    at, at_dc = case.bus_rows(converter["busac_i"]), dc.bus_rows(converter["busdc_i"])
    kv, in_service = case.bus_kv[at], (converter["status"] > 0) & case.bus_in_service[at]
    buses, z = _add_transformers_and_filters(net, case, dc, in_service)
    z = z.real + 1j * np.where(z.imag == 0, _LEAST_REACTANCE, z.imag)

    rated = (
        np.hypot(*(np.maximum(abs(converter[f"{kind}acmax"]), abs(converter[f"{kind}acmin"])) for kind in "PQ")) / base
    )
    raised = np.isfinite(rated) & (converter["Imax"] < rated)
    case.note(converter, raised, "Imax is less than the P and Q limits need, and is raised as PowerModelsACDC does")
    # The file's currents are in kA at basekVac, which need not be the voltage of the converter's bus.
    turns = kv / converter["basekVac"]
    cells = {
        "bus": buses,
        "bus_dc": dc.bus_index[at_dc],
        "r_ohm": z.real * kv**2 / base,
        "x_ohm": z.imag * kv**2 / base,
        "r_dc_ohm": _INNER_RESISTANCE * dc.bus["basekVdc"][at_dc] ** 2 / base,
        "pl_dc_mw": converter["LossA"],
        "loss_a_mw": converter["LossA"],
        "loss_b_mw_per_ka": converter["LossB"] * turns,
        "loss_c_ohm": converter["LossCinv"] * turns**2,
        "max_i_ka": np.minimum(np.where(raised, rated, converter["Imax"]) * base / np.sqrt(3) / kv, NO_LIMIT),
    }
    for name, source in (("vm_internal_pu", "Vm"), ("p_internal_mw", "Pac"), ("q_internal_mvar", "Qac")):
        cells |= {f"{side}_{name}": converter.limit(source + side) for side in ("min", "max")}
    cells["min_vm_internal_pu"] = np.maximum(converter["Vmmin"], 0.0)
    rows, modes = np.arange(len(converter)), _control_modes(net, case, dc, buses, in_service)
    _fill(
        net,
        "vsc",
        rows,
        in_service=in_service,
        controllable=True,
        optimize=flag_column(np.ones(len(rows))),
        mpc_row=row_numbers(rows),
        **modes,
        **cells,
    )


def _add_transformers_and_filters(
    net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables, in_service: Flags
) -> tuple[Ints, np.ndarray]:
    """Return each converter's bus, and the impedance behind it.

    The transformer gets a bus of its own only where a filter or a turns ratio keeps it from being in series with the
    reactor.
    """
    converter, base = dc.converter, case.base_mva
    at = case.bus_rows(converter["busac_i"])
    buses, kv, has_transformer = case.bus_index[at], case.bus_kv[at], converter["transformer"] > 0
    z, ratio = (
        (converter["rtf"] + 1j * converter["xtf"]) * has_transformer,
        np.where(has_transformer, converter["tm"], 1.0),
    )
    susceptance = converter["bf"] * (converter["filter"] > 0)
    converter.refuse(ratio <= 0, "tm", "is no turns ratio")
    converter.refuse((ratio != 1) & (z == 0), "xtf", "leaves the transformer without any impedance")
    if (apart := (z != 0) & ((susceptance != 0) | (ratio != 1))).any():
        names = [f"filter of converter {row + 1}" for row in np.flatnonzero(apart)]
        inner = pp.create_buses(net, len(names), kv[apart], name=names, type="n", in_service=in_service[apart])
        net.bus.loc[inner, "zone"] = net.bus.zone.loc[buses[apart]].to_numpy()
        net.bus.loc[inner, ["min_vm_pu", "max_vm_pu"]] = np.nan
        series, turns = z[apart] * ratio[apart] * UNLIMITED_MVA / base, ratio[apart]
        near, far = (1 / turns - 1) / series, (turns - 1) / series
        shunts = {"gf_pu": near.real, "bf_pu": near.imag, "gt_pu": far.real, "bt_pu": far.imag}
        pp.create_impedances(
            net, buses[apart], inner, series.real, series.imag, UNLIMITED_MVA, in_service=in_service[apart], **shunts
        )
        buses[apart] = inner
    if (filtered := susceptance != 0).any():
        q_mvar = -susceptance[filtered] * base
        pp.create_shunts(net, buses[filtered], q_mvar, vn_kv=kv[filtered], in_service=in_service[filtered])
    return buses, z * ~apart + (converter["rc"] + 1j * converter["xc"]) * (converter["reactor"] > 0)


def _control_modes(
    net: pp.pandapowerNet, case: MatpowerCase, dc: DcTables, buses: Ints, in_service: Flags
) -> dict[str, np.ndarray]:
    """Return the modes for a power flow, in which each DC grid and each AC island needs one slack."""
    converter, lines = dc.converter, dc.branch["status"] > 0
    at, at_dc = case.bus_rows(converter["busac_i"]), dc.bus_rows(converter["busdc_i"])
    dc_grid = components(len(dc.bus), *(dc.bus_rows(dc.branch[end])[lines] for end in ("fbusdc", "tbusdc")))[at_dc]
    slacks = np.concatenate([net.ext_grid.bus, net.gen.bus[net.gen.slack]])
    supplied = np.isin(case.islands[at], case.islands[np.isin(case.bus_index, slacks)])
    forms_ac = _first_of_each(case.islands[at], in_service & ~supplied, np.zeros(len(at), dtype=bool))
    holds_dc = _first_of_each(dc_grid, in_service & ~forms_ac, converter["type_dc"] == _HOLDS_VOLTAGE)
    # runpp cannot share a bus's voltage between a converter and anything else.
    alone = ~np.isin(buses, np.concatenate([net.ext_grid.bus, net.gen.bus])) & ~pd.Index(buses).duplicated(keep=False)
    holds_ac = forms_ac | (alone & (converter["type_ac"] == _HOLDS_VOLTAGE))
    return {
        "control_mode_ac": np.select([forms_ac, holds_ac], ["slack", "vm_pu"], "q_mvar"),
        "control_value_ac": np.where(
            holds_ac, np.where(converter["Vtar"] > 0, converter["Vtar"], 1.0), -converter["Q_g"]
        ),
        "control_mode_dc": np.where(holds_dc, "vm_pu", "p_mw"),
        "control_value_dc": np.where(
            holds_dc, np.where(dc.bus["Vdc"] > 0, dc.bus["Vdc"], 1.0)[at_dc], converter["P_g"]
        ),
    }


def _first_of_each(group: Ints, eligible: Flags, preferred: Flags) -> Flags:
    order = np.concatenate([np.flatnonzero(eligible & preferred), np.flatnonzero(eligible)])
    return np.isin(np.arange(len(group)), order[np.unique(group[order], return_index=True)[1]])
