"""Checks that many tests share. pandapower's power flow is the judge."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.testing import assert_allclose

import pp_multiobj as mo

_TOLERANCE = {"pu": 1e-6, "degree": 1e-4, "mw": 1e-4, "mvar": 1e-4, "ka": 1e-5, "percent": 1e-3, "ohm": 1e-3}
_NETWORK = ("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "bus_dc", "line_dc")
_UNITS = ("ext_grid", "gen", "sgen", "load", "storage", "shunt", "ward", "xward", "dcline", "svc", "ssc", "vsc")
# runpp makes its own split of Q among the sources at one bus.
_SPLIT_BY_RUNPP = ("ext_grid", "gen", "dcline", "bus")


def light_copy(net):
    """Share the empty tables, except those that a power flow fills. A deep copy takes as long as an OPF."""
    copied = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, dict) or (isinstance(value, pd.DataFrame) and (len(value) or name in ("gen", "res_gen"))):
            copied[name] = value.copy()
    return copied


def input_tables(net):
    return {
        name: table.copy(deep=True)
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_"))
    }


def assert_inputs_unchanged(net, before):
    after = input_tables(net)
    assert after.keys() == before.keys()
    for name, table in before.items():
        pd.testing.assert_frame_equal(after[name], table, obj=name)


def assert_replays(net, *, through_json=False, slack=1.0, tables=_NETWORK + _UNITS):
    """Apply the set points to a copy, and compare its power flow with the OPF's results. Return the copy.

    `slack` multiplies the tolerances.
    """
    linear = net.res_bus.q_mvar.isna().all()
    flow = light_copy(net)
    mo.apply_setpoints(flow)
    if through_json:
        flow = pp.from_json_string(pp.to_json(flow))
    if linear:
        pp.rundcpp(flow)
    else:
        pp.runpp(flow, init="results", numba=False, max_iteration=50)
    for table in (table for table in tables if len(net[table])):
        ours, theirs = net[f"res_{table}"], flow[f"res_{table}"]
        assert ours.index.equals(theirs.index), f"res_{table} has other rows than the power flow's"
        for column in net[f"_empty_res_{table}"].columns:
            found, expected = ours[column].to_numpy(float), theirs[column].to_numpy(float)
            if not (linear and _has_no_linear_meaning(table, column)):
                blank = np.isnan(found) & ~np.isnan(expected)
                assert not blank.any(), f"res_{table}.{column} is blank in rows {ours.index[blank].tolist()}"
            if _is_comparable(table, column, linear):
                # A cut-off voltage-dependent load, or a tabular shunt at step 0, makes runpp blank these powers.
                is_lost = table in ("bus", "load", "shunt") and column in ("p_mw", "q_mvar")
                is_void = linear and _has_no_linear_meaning(table, column)
                skipped = (np.isnan(expected) & (np.isnan(found) | is_lost)) | (np.isnan(found) & is_void)
                difference = np.where(skipped, 0.0, found - expected)
                if column.endswith("degree"):
                    difference = (difference + 180) % 360 - 180
                tolerance = slack * _TOLERANCE[column.rsplit("_", 1)[1]]
                assert_allclose(difference, 0, atol=tolerance, err_msg=f"res_{table}.{column}, OPF minus power flow")
    return flow


def _has_no_linear_meaning(table, column):
    """rundcpp leaves start values where the DC OPF has a blank."""
    return column.endswith("_mvar") or "_internal" in column or table in ("svc", "ssc")


def _is_comparable(table, column, linear):
    if linear:
        # rundcpp reports converters in per unit, and bases currents on the generators' voltage set points.
        return (column.endswith(("_mw", "_degree")) and table not in ("vsc", "bus_dc", "bus")) or column == "va_degree"
    return not (column.endswith("_mvar") and table in _SPLIT_BY_RUNPP)


def power_flow(net, **options):
    """Return a copy of the net, solved by runpp at its own set points."""
    flow = copy.deepcopy(net)
    pp.runpp(flow, numba=False, max_iteration=50, **options)
    return flow


def assert_same_tables(net, **options):
    """Replay, and compare every cell of every result table, blank ones too."""
    linear = net.res_bus.q_mvar.isna().all()
    flow = light_copy(net)
    mo.apply_setpoints(flow)
    if linear:
        pp.rundcpp(flow, **options)
    else:
        pp.runpp(flow, numba=False, max_iteration=50, **({"init": "results"} | options))
    differences = []
    for name in [name for name in flow if name.startswith("res_") and len(flow.get(name[4:], ()))]:
        ours, theirs = net[name], flow[name]
        assert ours.index.equals(theirs.index), name
        for column in theirs.columns.intersection(net[f"_empty_{name}"].columns):
            found, expected = ours[column].to_numpy(float), theirs[column].to_numpy(float)
            if column.endswith("degree"):
                found = found - 360 * np.nan_to_num(np.round((found - expected) / 360))
            same = np.isclose(found, expected, rtol=0, atol=_TOLERANCE[column.rsplit("_", 1)[1]], equal_nan=True)
            # rundcpp bases voltages and currents on the generators' set points, and reports some Q.
            by_voltage = linear and column.endswith(("_pu", "_ka", "_percent", "_mvar"))
            if not (same.all() or by_voltage):
                differences.append(f"{name}.{column}: {ours[column].tolist()} against {theirs[column].tolist()}")
    assert not differences, "\n".join(differences)
    return flow
