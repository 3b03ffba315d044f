"""The one wrapper of pandapower's power flow, which gives start values and the net's present state."""

import copy
import logging
import threading
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged, NetCalculationNotConverged, pandapowerNet

from pp_multiobj.arrays import Complexes, Floats
from pp_multiobj.data.controllers import acting_rows
from pp_multiobj.data.copies import in_plain_types
from pp_multiobj.data.options import read_options
from pp_multiobj.data.tables import read_tables
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.slack_angles import given_degree
from pp_multiobj.model import build_point, voltage_holders
from pp_multiobj.model.forms.fit import fit_to_branches, unwrapped_shifts
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.problem import Problem
from pp_multiobj.results.tables import result_tables
from pp_multiobj.study.model_power_flow import is_fragile_in_runpp, model_power_flow
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.warm_start import angles_fit

logger = logging.getLogger(__name__)

_STARTED_FLAT = ("tcsc", "svc", "ssc", "vsc")
"""With these, runpp's own start ignores phase shifts. Behind one of 150°, it diverges or finds a false solution."""
# Two threads that each set and restore the warning filters would leave them set.
_WARNINGS_LOCK = threading.Lock()
_FAILURES = (LoadflowNotConverged, UserWarning, IndexError, ValueError, NotImplementedError, FloatingPointError)
_CONTROL_FAILURES = (ControllerNotConverged, NetCalculationNotConverged)
_NEAR_PU = 0.1
_COLLAPSED_PU = 0.5
"""A load's voltage at the nose is at least half its source's, so a lower one is on the lower branch."""


def power_flow(net: pandapowerNet, q_limits: bool = False) -> dict[str, Any]:
    """Return the result tables, or none if there is no solution or only a collapsed one. The net is left as it is."""
    net = in_plain_types(net)
    has_start = net.res_bus.index.equals(net.bus.index) and net.res_bus["q_mvar"].notna().any()
    # The results may be a false solution, as from a flat start behind a phase shift.
    has_start = has_start and angles_fit(net, net.res_bus, read_options(net, "ac", {}))
    tables = _solve(net, "results", q_limits) if has_start else {}
    # From the results of a net that has changed since, Newton's method can end on a solution with collapsed voltages.
    if not tables or np.nanmax(np.abs(_voltages(tables["res_bus"]) - _voltages(net.res_bus)), initial=0) > _NEAR_PU:
        found = [each for each in (_solve(net, "auto", q_limits), tables) if each]
        tables = max(found, key=lambda each: each["res_bus"]["vm_pu"].min(), default={})
    return tables


def start_values(grid: Grid, points: list[Point]) -> dict[Variable, Floats]:
    """Return the points' variables at the power flow of the grid's net, if it has one."""
    # It keeps voltage magnitudes off the lower branch, and has no other use.
    tables = power_flow(grid.tables.net) if points[0].voltages.vm.size else {}
    values = {}
    for point in points if tables else ():
        twin = build_point(Problem(), point.grid, tables)
        # What terms have added comes after the variables of the elements.
        for variable, started in zip(point.problem.variables, twin.problem.variables, strict=False):
            if (variable.name, variable.size) == (started.name, started.size):
                values[variable] = started.start
    return values


def results_at_set_points(grid: Grid, q_limits: bool = False) -> dict[str, Any]:
    """Return the power flow's result tables, or else the DC power flow's, with the generators' voltage set points.

    Where runpp is fragile, the OPF's own model is tried in between. A generator at its Q limit has left its set point,
    which a linked point must still know.
    """
    net = grid.tables.net
    tables = _with_controllers(grid, q_limits) or power_flow(net, q_limits)
    if not tables and is_fragile_in_runpp(grid):
        tables = model_power_flow(grid, Settings("ac").make_solver(grid))
    tables = tables or _dc_power_flow(in_plain_types(net))
    vm_pu = tables["res_bus"]["vm_pu"].copy()
    # Where the set points at one bus differ, that of a gen gives way.
    for holder in sorted(voltage_holders(grid), key=lambda each: each.rows.table != "gen"):
        if holder.set_point:
            vm_pu.loc[grid.tables["bus"].index[holder.rows[holder.at]]] = holder.rows[holder.set_point]
    return tables | {"res_bus": tables["res_bus"].assign(vm_pu=vm_pu)}


def _with_controllers(grid: Grid, q_limits: bool) -> dict[str, Any]:
    """Return the result tables of the power flow with the controllers, or none if no controller acts."""
    if not grid.controllers:
        return {}
    net = in_plain_types(grid.tables.net)
    net["controller"] = acting_rows(net, grid.options)
    return _solve(net, "auto", q_limits, run_control=True)


def _solve(net: pandapowerNet, init: str, q_limits: bool, *, run_control: bool = False) -> dict[str, Any]:
    solved = copy.deepcopy(net)
    if len(net.load_dc):
        # Each further solve for a Q limit turns the DC loads into sources, and the sources into loads.
        q_limits = False
        solved.get("user_pf_options", {}).pop("enforce_q_lims", None)
    try:
        start: dict[str, Any] = {"init": init}
        if init == "auto" and any(net[table]["in_service"].any() for table in _STARTED_FLAT):
            start = {"init_va_degree": _no_load_degree(net).tolist()}  # runpp fails on an array
            solved.get("user_pf_options", {}).pop("init", None)  # runpp refuses both together
        with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
            pp.runpp(solved, enforce_q_lims=q_limits, numba=False, max_iteration=30, run_control=run_control, **start)
    except (*_FAILURES, *_CONTROL_FAILURES) as error:
        logger.info("The power flow failed: %s", error)
        return {}
    if (solved.res_bus["vm_pu"] < _COLLAPSED_PU).any():
        logger.info("The power flow ended on a collapsed solution")
        return {}
    return result_tables(solved)


def _no_load_degree(net: pandapowerNet) -> Floats:
    """Return each bus's voltage angle as the slacks' angles and the phase shifts alone give it."""
    grid = make_grid(read_tables(net), read_options(net, "ac", {}))
    nodes, known = grid.nodes["bus"], np.full(len(grid.node_kv), np.nan)
    for rows in nodes.references:
        known[grid.node(rows)] = np.deg2rad(given_degree(grid, rows))
    va = fit_to_branches(grid.branches, unwrapped_shifts(grid.branches, known), known)
    return np.rad2deg(va[nodes.of_bus])  # a dead bus gets the last node's


def _voltages(res_bus: pd.DataFrame) -> Complexes:
    vm_pu, va_degree = res_bus[["vm_pu", "va_degree"]].to_numpy(dtype=float).T
    return vm_pu * np.exp(1j * np.deg2rad(va_degree))


def _dc_power_flow(net: pandapowerNet) -> dict[str, Any]:
    solved = copy.deepcopy(net)
    solved.tcsc = solved.tcsc.iloc[:0]
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        pp.rundcpp(solved, numba=False)
    for table in ("sgen", "load", "storage"):
        solved[f"res_{table}"]["q_mvar"] = solved[table]["q_mvar"] * solved[table]["scaling"]
    solved.res_bus["vm_pu"] = float("nan")
    return result_tables(solved)
