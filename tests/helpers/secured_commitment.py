"""A meshed net with committable units, and its secure optimum by enumeration of plain nets."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pytest

import pp_multiobj as mo

_LINES = ((0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3))
_UNITS = ((1, 30.0, 90.0, 15.0, 300.0), (2, 15.0, 60.0, 30.0, 250.0), (3, 10.0, 60.0, 45.0, 200.0))


def ring(load_mw=120.0, rating_ka=0.4):
    """The units get dearer towards the loads. The ext_grid gives little, at a high price."""
    net = pp.create_empty_network(sn_mva=100.0)
    pp.create_buses(net, 5, 110.0, min_vm_pu=0.94, max_vm_pu=1.06)
    for ends in _LINES:
        pp.create_line_from_parameters(net, *ends, 25.0, 0.08, 0.4, 9.0, rating_ka, max_loading_percent=100.0)
    pp.create_ext_grid(net, 0, 1.02, min_p_mw=0.0, max_p_mw=70.0, min_q_mvar=-60.0, max_q_mvar=60.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    for bus, share in ((2, 0.2), (3, 0.5), (4, 0.3)):
        pp.create_load(net, bus, share * load_mw, 0.3 * share * load_mw)
    for unit in _UNITS:
        add_unit(net, *unit)
    return net


def add_unit(net, bus, least, most, price, no_load, table="gen"):
    limits = {"min_p_mw": least, "max_p_mw": most, "min_q_mvar": -0.2 * most, "max_q_mvar": 0.3 * most}
    unit = getattr(pp, f"create_{table}")(net, bus, least, controllable=True, **limits)
    net[table]["committable"] = True
    pp.create_poly_cost(net, unit, table, price, cp0_eur=no_load)
    return unit


def committable(net):
    tables = (table for table in ("gen", "sgen") if "committable" in net[table])
    return [(table, index) for table in tables for index in net[table].index[net[table].committable]]


def plain_costs(net, run, **keywords):
    """Return the cost of each commitment that is feasible, as a net without committable units."""
    costs, units = {}, committable(net)
    for states in product((False, True), repeat=len(units)):
        plain = copy.deepcopy(net)
        for (table, index), is_on in zip(units, states, strict=True):
            plain[table].loc[index, ["in_service", "committable"]] = is_on, False
        try:
            costs[states] = run(plain, **keywords).cost
        except mo.Infeasible:
            continue
    return costs


def assert_replays(net, report, is_dc):
    """The states that matter most are power flows of a net in which the idle units are out of service."""
    idle = [(table, index) for table, index in committable(net) if not net[f"res_{table}"].committed[index]]
    cases = report.contingencies
    for label in cases.index[(cases.status == "binding") | (cases.lost_generation_mw > 1)][:3].union(cases.index[:1]):
        after = report.net_after(label)
        assert not any(after[table].in_service[index] for table, index in idle), label
        replay = copy.deepcopy(after)
        pp.rundcpp(replay) if is_dc else pp.runpp(replay, enforce_q_lims=True)
        columns = [("line", "p_from_mw"), ("gen", "p_mw"), ("ext_grid", "p_mw")]
        for table, column in columns if is_dc else [*columns, ("bus", "vm_pu"), ("line", "q_from_mvar")]:
            found, expected = (np.nan_to_num(each[f"res_{table}"][column]) for each in (after, replay))
            assert found == pytest.approx(expected, abs=1e-4), (label, table, column)
        worst = report.contingencies.max_loading_percent[label]
        assert worst == pytest.approx(replay.res_line.loading_percent.max(), abs=1e-2), label
