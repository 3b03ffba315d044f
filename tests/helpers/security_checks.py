"""Judges of a secured optimum: pandapower's power flow, and the problem with all contingency states at once."""

import copy

import nets
import numpy as np
import pandapower as pp
from checks import light_copy
from device_nets import blank, built_once
from margin_checks import ring
from numpy.testing import assert_allclose

import pp_multiobj as mo
from pp_multiobj.keywords import read_settings
from pp_multiobj.methods.minimise import minimise
from pp_multiobj.optim.program import Program
from pp_multiobj.security.contingency_list import read_contingencies
from pp_multiobj.security.emergency import read_emergency
from pp_multiobj.security.state import ContingencyState, Intact
from pp_multiobj.study.study import Study

RATED = ("line", "trafo", "trafo3w")
BRANCHES = {"line": "p_from_mw", "trafo": "p_hv_mw", "trafo3w": "p_hv_mw", "impedance": "p_from_mw"}


@built_once
def corridor(lines=2, r=0.0):
    """Equal lines of 100 MW carry power at 20 from bus 0 to 180 MW of load at bus 1, where it costs 60."""
    net = blank(2)
    nets.grid(net, 0, 20.0)
    nets.unit(net, "gen", 1, 300.0, price=60.0, q=200.0)
    pp.create_load(net, 1, 180.0)
    for _ in range(lines):
        nets.line(net, 0, 1, r=r, x=10.0, max_i_ka=5.0, max_p_mw=100.0)
    return net


@built_once
def secured_ring(add=None, wide_q=True):
    """The ring of the margin tests with a device, and with ratings that bind only after an outage."""
    net = ring()
    device = add(net) if add else None
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 15.0
    nets.line(net, 0, 4, r=5.0, x=45.0)
    net.line["max_p_mw_nminus1"] = 40.0
    spur = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.line(net, 3, spur)
    nets.unit(net, "sgen", spur, 100.0, price=45.0, c2=0.01)
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.85, 1.15
    if wide_q:
        net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -500.0, 500.0
        net.dcline[net.dcline.filter(like="min_q").columns], net.dcline[net.dcline.filter(like="max_q").columns] = (
            -500.0,
            500.0,
        )
    return net, device


def is_dc(net):
    return net.res_bus.q_mvar.isna().all()


def outages_of(label):
    return [(table, int(index)) for table, index in (part.split() for part in label.split(" + "))]


def power_flow(net, dc, **options):
    if dc:
        pp.rundcpp(net)
    else:
        pp.runpp(net, **{"numba": False, "max_iteration": 50, "enforce_q_lims": True, "init": "results"} | options)
    return net


def flow_after(net, outages, **options):
    """Return pandapower's own state after some outages, at the optimum's set points. Each is of one circuit."""
    flow, dc = light_copy(net), is_dc(net)
    mo.apply_setpoints(flow)
    for table, index in outages:
        if "parallel" in flow[table] and flow[table].at[index, "parallel"] > 1:
            flow[table].at[index, "parallel"] -= 1
        else:
            flow[table].at[index, "in_service"] = False
    return power_flow(flow, dc, **options)


def assert_same_state(ours, theirs, dc):
    angles = (ours.res_bus.va_degree - theirs.res_bus.va_degree + 180) % 360 - 180
    assert np.array_equal(ours.res_bus.va_degree.isna(), theirs.res_bus.va_degree.isna())
    assert_allclose(angles.dropna(), 0, atol=1e-4)
    if not dc:
        assert_allclose(ours.res_bus.vm_pu, theirs.res_bus.vm_pu, atol=2e-6)
    for table, column in BRANCHES.items():
        assert_allclose(ours[f"res_{table}"][column].fillna(0), theirs[f"res_{table}"][column].fillna(0), atol=5e-4)


def emergency(table, column, *other_names):
    """Return the limits after a contingency, NaN where there is none."""
    names = [f"{column}_nminus1", *other_names, column]
    return table.reindex(columns=names).astype(float).bfill(axis=1).iloc[:, 0]


def excess(net, flow, dc):
    """Return by how much a power flow breaks the emergency limits, as a share of the limit."""
    shares = [0.0]
    for table in ("line", "trafo") if dc else ("line", "trafo", "trafo3w"):
        results = flow[f"res_{table}"]
        ends = results.filter(regex="^p_(from|to|hv|lv)_mw").abs().max(axis=1)
        shares += list(ends / emergency(net[table], "max_p_mw") - 1)
        loading = emergency(net[table], "max_loading_percent", "max_loading_nminus1_percent")
        shares += [] if dc else list(results.loading_percent / loading - 1)
    if not dc:
        shares += list(flow.res_bus.vm_pu / emergency(net.bus, "max_vm_pu", "max_vm_nminus1_pu") - 1)
        shares += list(1 - flow.res_bus.vm_pu / emergency(net.bus, "min_vm_pu", "min_vm_nminus1_pu"))
    return np.nanmax(shares)


def assert_secure(net, report, labels=None, **options):
    """Replay the state after each contingency, and check its limits on pandapower's results."""
    dc, table = is_dc(net), report.contingencies
    for label in table.index[table.status != "skipped"] if labels is None else labels:
        after = report.net_after(label)
        # Only that net knows which converter has taken over the DC voltage, and lacks a slack that has failed.
        if table.corrected[label] or "vsc" in label:
            flow = power_flow(light_copy(after), dc, **options)
        else:
            flow = flow_after(net, outages_of(label), **options)
        assert_same_state(after, flow, dc)
        assert not table.secured[label] or excess(net, flow, dc) < 2e-5, label


def assert_rows_match_flows(net, report, **options):
    """Check the table of a preventive dispatch against a power flow for each contingency, and return those."""
    flows = {label: flow_after(net, outages_of(label), **options) for label in report.contingencies.index}
    for label, row in report.contingencies.iterrows():
        flow = flows[label]
        loading = np.nanmax([0.0, *(x for table in RATED for x in flow[f"res_{table}"].loading_percent)])
        assert_allclose(np.nan_to_num(row.max_loading_percent), loading, atol=2e-3, err_msg=label)
        if not is_dc(net):
            assert_allclose([row.min_vm_pu, row.max_vm_pu], flow.res_bus.vm_pu.agg(["min", "max"]), atol=2e-6)
        dead = flow.res_bus.va_degree.isna()
        for column, tables in (("lost_load_mw", ["load"]), ("lost_generation_mw", ["gen", "sgen"])):
            lost = [
                net[f"res_{table}"].p_mw[dead[net[table].bus].to_numpy() | ~flow[table].in_service].sum()
                for table in tables
            ]
            assert_allclose(row[column], sum(lost), atol=1e-6, err_msg=label)
    return flows


def cost_with_all_states(net, dc, contingencies, distributed_slack=False):
    """Solve one problem with every state and all its limits. Generators hold their voltages whatever their Q."""
    study = Study(copy.deepcopy(net), read_settings(dc, {"contingencies": []}), {})
    intact = Intact.of(study.point, read_emergency(study.grid, distributed_slack))
    cost = study.model.quantity(mo.Cost())
    states = [
        ContingencyState(intact, each) for each in read_contingencies(study.grid, contingencies) if each.is_enforced
    ]
    parts = [part for state in states for part in (state.problem, state.link.ranges)]
    solution = minimise(Program(study.problem.including(*cost.support, *parts), cost.expr, study.solver), cost.scale)
    assert solution.solved
    return cost.value(solution)
