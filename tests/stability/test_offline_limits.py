"""MW limits from an off-line study, judged by pandapower's power flow."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from margin_checks import assert_margin, flow, ring
from pytest import approx

import pp_multiobj as mo

TABLES = ("line", "trafo", "impedance")


def flows(net):
    ends = {table: net[f"res_{table}"].filter(regex="^p_.+_mw").abs().max(axis=1).fillna(0) for table in TABLES}
    return pd.concat({table: each for table, each in ends.items() if len(each)})


def loaded(net, growth):
    """Return runpp's flows at a higher load, which all generators share in proportion to their output."""
    net = flow(copy.deepcopy(net))
    net.ext_grid["slack_weight"], net.gen["slack_weight"] = net.res_ext_grid.p_mw, net.res_gen.p_mw
    net.gen["p_mw"] = 0.0
    net.load["scaling"] *= 1 + growth
    return flows(flow(net, distributed_slack=len(net.gen) > 0))


def test_a_lossless_line_carries_half_its_short_circuit_power():
    limits = mo.offline_limits(nets.feeder(x=2.0), reduction=0.2)
    assert limits.loc["line", 0].tolist() == approx([20**2 / 2 / 2, 0.8 * 20**2 / 2 / 2], abs=1e-3)
    assert limits.attrs["margin"] == approx(100 / 5 - 1, abs=1e-3)


def test_the_limits_are_nine_tenths_of_runpps_flows_at_the_margin():
    net = ring()
    limits = mo.offline_limits(net, limits=["q", "voltage"])
    assert_margin(limits.attrs["margin"], net, lambda each: each.res_bus.vm_pu.min() > 0.9)
    expected = loaded(net, limits.attrs["margin"])
    assert limits.critical_p_mw.tolist() == approx(expected.tolist(), abs=1e-3)
    assert limits.max_p_mw.dropna().tolist() == approx(
        (0.9 * expected)[0.9 * expected > loaded(net, 0)].tolist(), abs=1e-3
    )


def test_an_outage_sets_the_load_at_which_the_intact_flows_count():
    net = ring()
    limits = mo.offline_limits(net, outages=[("line", 1)])
    assert_margin(limits.attrs["margin"], net, outage=("line", 1))
    assert limits.critical_p_mw.tolist() == approx(loaded(net, limits.attrs["margin"]).tolist(), abs=1e-3)


def test_only_branches_whose_flow_grows_get_a_limit():
    net = ring()
    town, park, idle, dead = pp.create_buses(net, 4, net.bus.vn_kv[0])
    pp.create_load(net, town, 4.0)
    pp.create_sgen(net, park, 5.0)
    pp.create_load(net, park, 0.01)
    pp.create_gen(net, idle, 0.0, min_q_mvar=-5.0, max_q_mvar=5.0)
    nets.line(net, 3, town, r=1.0, index=50, parallel=2)
    pp.create_impedance(net, 3, town, 0.001, 0.01, 100.0, index=7)
    for index, bus in ((40, park), (30, idle), (20, dead)):
        nets.line(net, 4, bus, r=1.0, index=index, in_service=bus != dead)
    pp.create_switch(net, 3, nets.line(net, 0, 3, r=1.0, c=500.0, index=60), "l", closed=False)
    limits = mo.offline_limits(net, max=0.3)
    assert limits.critical_p_mw.to_dict() == approx(loaded(net, 0.3).to_dict(), abs=1e-3)
    assert limits.max_p_mw["line"][[40, 30, 20, 60]].isna().all()
    assert limits.max_p_mw["line", 50] + limits.max_p_mw["impedance", 7] == approx(0.9 * 1.3 * 4, abs=0.01)


@pytest.mark.parametrize("case", [pn.mv_oberrhein, pn.create_cigre_network_mv, pn.example_multivoltage, pn.case14])
@pytest.mark.slow
def test_a_stock_net_stays_as_it_is_and_keeps_its_limits(case):
    net = case()
    before = pp.to_json(net)
    limits = mo.offline_limits(net)
    assert pp.to_json(net) == before
    present = flows(flow(net))
    assert limits.index.tolist() == present.index.tolist()
    assert limits.max_p_mw.notna().mean() > 0.8 and not (present > limits.max_p_mw).any()
    if not len(net.gen):
        limits = mo.offline_limits(net, max=0.5)
        assert limits.critical_p_mw.tolist() == approx(loaded(net, 0.5).tolist(), abs=1e-3)


def test_ext_grids_with_held_angles_share_the_growth_as_in_runpp():
    net = nets.feeder(r=0.5)
    nets.line(net, 1, far := pp.create_bus(net, 20.0), r=1.0, x=5.0)
    nets.grid(net, far, va_degree=0.5)
    net.ext_grid["fixed_angle"] = True
    assert mo.offline_limits(net, max=3).critical_p_mw.tolist() == approx(loaded(net, 3).tolist(), abs=1e-4)


def test_the_opf_keeps_the_limits():
    net = ring()
    net.line["max_p_mw"] = mo.offline_limits(net, max=0.2).max_p_mw["line"]
    assert "max_p_mw" in mo.runopp(net).binding.limit.tolist()
    assert not (flows(net)["line"] > net.line.max_p_mw + 1e-4).any()


@pytest.mark.parametrize("load_mw", [95.0, 120.0])
def test_a_net_without_the_reserve_gets_the_same_limit_and_a_warning(load_mw, caplog):
    assert mo.offline_limits(nets.feeder(load_mw, x=2.0)).max_p_mw["line", 0] == approx(90, abs=1e-3)
    assert "does not cover the reduction of 0.1" in caplog.text


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"reduction": 10}, "such as 0.1 for 10 %"),
        ({"reduction": np.nan}, "reduction"),
        ({"limits": ["voltage"], "critical_limits": {"bus": {"min_vm_pu": {1: 1.05}}}}, "no critical point"),
    ],
)
def test_bad_input_is_refused(keywords, advice):
    with pytest.raises(ValueError, match=advice):
        mo.offline_limits(nets.feeder(), **keywords)
