"""A private net in which only the shifting units can change their power, and the way back to the user's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.capability_curves import FLAG, has_curve
from pp_multiobj.data.copies import snapshot
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.model.forms import PerForm
from pp_multiobj.security.contingency_list import LOAD_AND_GENERATION
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.studies.limit_search import Inputs
from pp_multiobj.studies.transfer.path import ShiftPath, places
from pp_multiobj.study.coupling import of_kind

_NONE = 1e9
_FIXED = ("gen", "load", "storage", "load_dc", "source_dc")
_BLANKED = ("sn_mva", "curtailment_group", "constant_power_factor", "min_cos_phi", FLAG)
_SIDES = (("min", -1, np.minimum), ("max", 1, np.maximum))
_AT_SET_POINT_PU = 1e-7


def with_fixed_units(net: pandapowerNet) -> pandapowerNet:
    """Return a copy whose units follow their `p_mw`. Sgens wait, as a profile caps the power of a controllable one."""
    fixed = snapshot(net)
    for table in _FIXED:
        if len(fixed.get(table, ())):
            fixed[table]["controllable"] = False
    return fixed


def _refuse_curves(path: ShiftPath) -> None:
    gens = path.grid.live("gen")
    problem = "is True, but a transfer needs constant Q limits. Set it to False, and give min_q_mvar and max_q_mvar"
    gens.refuse(has_curve(gens), FLAG, problem)
    path.grid.tables.raise_faults()


_REFUSE_CURVES = PerForm("transfer", ac=_refuse_curves, dc=None)


def _refuse_open_cover(path: ShiftPath, security: Contingencies) -> None:
    """A slack's overridden limit may give way to the losses, but not to all the power that an outage takes away."""
    if not any(each.any() for each in path.overridden.values()):
        return
    tables, enforced = path.grid.tables, (each for each in security.read(path.grid) if each.is_enforced)
    for case in (each for each in enforced if each.cut_off or any(t in LOAD_AND_GENERATION for t, _ in each.outages)):
        for rows, column in path.overridden_units():
            problem = (
                f"is broken at the net's set points, so it is unclear what this slack may cover after the outage of "
                f"{case.label}. Write {column}_nminus1, or start from an optimum by runopp and apply_setpoints"
            )
            rows.refuse(tables.is_blank(rows, f"{column}_nminus1"), column, problem)
        tables.raise_faults()


def with_free_shifters(given: Inputs, paths: Sequence[ShiftPath]) -> Inputs:
    """Return inputs in which the OPF has a variable for the P of each shifting unit, and of no other but the slacks."""
    inputs, grid = given.pick(), paths[0].grid
    _REFUSE_CURVES(paths[0])
    if security := of_kind(inputs.settings.couplings, Contingencies):
        for path in paths:
            _refuse_open_cover(path, security)
    if inputs.periods:
        cells = inputs.periods.timing.profiles.cells
        for table in (*_FIXED, "sgen"):
            cells.pop((table, "controllable"), None)
    for table in (table for table in GENERATORS if len(grid.tables[table])):
        _free_table(inputs, paths, table)
    return inputs


def _free_table(inputs: Inputs, paths: Sequence[ShiftPath], table: str) -> None:
    frame, at = inputs.net[table], places(paths[0].grid, paths[0].grid.tables[table])
    p_mw, shifts, is_slack, shares_as_slack = (
        np.array([getattr(path, name)[at] for path in paths])
        for name in ("p_mw", "shifts", "is_slack", "shares_as_slack")
    )
    moves = shifts.any(axis=0) & ~is_slack.any(axis=0)

    def read(column: str) -> np.ndarray:
        return np.array([path.grid.tables[table][column] for path in paths])

    def write(column: str, chosen: Any, values: Any) -> None:
        if chosen.any():
            inputs.set_by_step(table, column, np.flatnonzero(chosen), np.broadcast_to(values, p_mw.shape)[:, chosen])

    if table != "ext_grid":
        frame["controllable"] = moves | is_slack.any(axis=0)
        blanked = _BLANKED if table == "sgen" else _BLANKED[:2]
        for column in frame.columns.intersection(list(blanked)):
            frame[column] = frame[column].astype(object).mask(frame["controllable"])
    for side, sign, widen in _SIDES:
        limits = np.nan_to_num(read(f"{side}_p_mw"), nan=sign * _NONE)
        write(f"{side}_p_mw", moves, widen(limits, p_mw))
        unlimited = shares_as_slack | np.array([path.overridden[f"{side}_p_mw"][at] for path in paths])
        write(f"{side}_p_mw", unlimited.any(axis=0), np.where(unlimited, sign * _NONE, limits))
        emergency = f"{side}_q_mvar_nminus1"
        if table == "sgen":
            write(f"{side}_q_mvar", moves, read("q_mvar") * read("scaling"))
        elif of_kind(inputs.settings.couplings, Contingencies):
            # runpp exempts a slack from its Q limits.
            is_blank = paths[0].grid.tables.is_blank(paths[0].grid.tables[table], emergency)
            write(emergency, is_slack.any(axis=0) & is_blank, sign * _NONE)


def with_flags_of(user: pandapowerNet, net: pandapowerNet) -> pandapowerNet:
    """Give a net its `controllable` columns back."""
    for table in (table for table in _FIXED if len(net.get(table, ()))):
        _restore(net[table], user[table], ["controllable"])
    return net


def write_shift(net: pandapowerNet, results: Mapping[str, Any], shifting: Mapping[str, pd.Index]) -> None:
    """Make the shifted powers the net's set points, and let its power flow find the gens that are at a Q limit."""
    for table, index in shifting.items():
        net[table]["p_mw"] = net[table]["p_mw"].astype(float)
        net[table].loc[index, "p_mw"] = results[f"res_{table}"].loc[index, "p_mw"]
        net[table].loc[index, "scaling"] = 1.0
    if (solved := results.get("res_gen")) is None:
        return
    has_left = (solved["vm_pu"] - net.gen["vm_pu"].astype(float)).abs() > _AT_SET_POINT_PU
    has_left &= solved["q_mvar"].notna() & (solved["vm_pu"] > 0)
    if has_left.any():
        # `apply_setpoints` would take their voltage for a new set point.
        net.gen["controllable"] = net.gen.get("controllable", pd.Series(True, net.gen.index)).mask(has_left, False)
        net["user_pf_options"] = {**(net.get("user_pf_options") or {}), "enforce_q_lims": True}


def undo_private_columns(after: pandapowerNet, given: pandapowerNet) -> None:
    """Give a net after a contingency the units' data that the net before it has."""
    limits = ["min_p_mw", "max_p_mw", "min_q_mvar_nminus1", "max_q_mvar_nminus1"]
    for table in GENERATORS:
        _restore(after[table], given[table], ["controllable", "vm_pu", *_BLANKED[:-1], *limits])
    _restore(after.bus, given.bus, ["min_vm_pu", "max_vm_pu"])


def _restore(frame: pd.DataFrame, given: pd.DataFrame, columns: list[str]) -> None:
    for column in columns:
        if column in given:
            frame[column] = given[column]
        elif column in frame:
            del frame[column]
