"""Without our extra result tables a solved net is like any other, and what the runners return can be saved."""

import copy
import pickle
import subprocess
import sys

import area_nets
import nets
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.grid_equivalents import get_equivalent
from pandapower.toolbox import merge_nets
from pytest import approx

import pp_multiobj as mo

MARGIN = mo.LoadingMargin(max=0.2)


def new_keys(net):
    return {name for name in net.keys() - nets.empty(1).keys() - {"characteristic"} if not name.startswith("_")}


RUNNERS = {
    "runopp": lambda net, **keywords: mo.runopp(net, objective=mo.Cost() - MARGIN, **keywords),
    "rundcopp": mo.rundcopp,
    "front": lambda net, **keywords: mo.pareto_front(net, [mo.Cost(), -MARGIN], 2, **keywords).apply(net, 0),
    "distributed": mo.run_distributed_dcopp,
    "reactive": mo.run_reactive_dispatch,
    "decentralised": lambda net, **keywords: area_nets.run(net, iterations=1, **keywords),
}


@pytest.mark.parametrize("runner", RUNNERS)
def test_every_runner_can_leave_out_the_extra_tables_and_its_report_pickles(runner):
    net = area_nets.two_areas() if runner in ("reactive", "decentralised") else area_nets.ring()
    report = RUNNERS[runner](net, extra_results=False)
    assert new_keys(net) == {"res_cost"} and len(net.res_bus) == len(net.bus)
    for again in (pickle.loads(pickle.dumps(report)), copy.deepcopy(report)):
        assert type(again) is type(report) and repr(again) == repr(report)


def test_a_map_of_settings_needs_no_extra_table():
    net = nets.zoo()
    table = mo.map_settings(net, {("trafo", 0): [1]}, extra_results=False)
    assert table.cost.tolist() == approx([mo.runopp(net).cost])


def test_pandapowers_tools_take_a_net_once_the_tables_are_dropped():
    net = pn.case9()
    net.bus["zone"] = ["A"] * 4 + ["B"] * 5
    mo.runopp(net, objective=mo.Cost() - MARGIN + 1e-3 * mo.ImpactIndex("A", "B"))
    paid = mo.settlement(net)
    assert {"res_caused_flow", "res_margin_limits", "res_bus_critical"} < new_keys(net)
    mo.drop_extra_results(net)
    assert new_keys(net) == {"res_cost"}
    pd.testing.assert_frame_equal(mo.settlement(net), paid)
    with pytest.raises(ValueError, match="extra_results"):
        mo.plot.price_components(net)
    with pytest.raises(ValueError, match="may not be money"):
        mo.settlement(pp.from_json_string(pp.to_json(net)))
    both = merge_nets(net, net, validate=False, net2_reindex_log_level=None)
    assert both.res_gen.p_mw.tolist() == 2 * net.res_gen.p_mw.tolist()
    with pytest.raises(ValueError, match="may not be money"):
        mo.settlement(both)
    mo.apply_setpoints(net)
    reduced = get_equivalent(net, "rei", [3, 7], [0], numba=False)
    assert reduced.res_bus.vm_pu[3] == approx(net.res_bus.vm_pu[3], abs=1e-5)


def test_prices_that_are_not_money_stay_so_without_the_tables():
    net = nets.feeder(r=1.0)
    mo.runopp(net, objective=mo.Losses(), extra_results=False)
    with pytest.raises(ValueError, match="not money"):
        mo.settlement(net)


def test_a_front_with_a_lambda_and_a_margin_is_applied_in_another_process(tmp_path):
    net = nets.feeder(r=1.0)
    nets.unit(net, "sgen", 1, 4.0, price=80.0)
    net["callback"] = lambda: None
    bought = mo.Custom("bought", lambda state: state.res("ext_grid", "p_mw", 0))
    front = mo.pareto_front(net, [mo.Cost(), bought], 3, constraints=[MARGIN >= 0.1])
    del net["callback"]
    (tmp_path / "front.p").write_bytes(pickle.dumps((net, copy.deepcopy(front))))
    script = """
import pickle
net, front = pickle.load(open("front.p", "rb"))
for k in (2, 0, 2):
    print(front.apply(net, k).cost, net.res_sgen.p_mw[0], net.res_margin.margin[0])
    net.res_sgen.p_mw *= 2
"""
    script = f"import sys; sys.path[:] = {sys.path!r}\n{script}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    cheap, dear = [front.table.cost[0], 0.0, 0.2], [front.table.cost[2], 4.0, 0.2]
    assert list(map(float, done.stdout.split())) == approx(dear + cheap + dear, abs=1e-3)


def test_errors_keep_their_details_in_a_copy():
    invalid, infeasible, unbounded = nets.feeder(), nets.feeder(max_p_mw=1.0), nets.feeder()
    invalid.load["p_mw"] = float("nan")
    nets.grid(unbounded, 0, 10.0)
    attempts = [(mo.rundcopp, each) for each in (invalid, infeasible, unbounded)]
    attempts.append((lambda net: mo.run_distributed_dcopp(net, max_rounds=1), area_nets.ring()))
    kinds = (mo.InvalidNet, mo.Infeasible, mo.Unbounded, pp.OPFNotConverged)
    for (run, net), kind in zip(attempts, kinds, strict=True):
        with pytest.raises(kind) as caught:
            run(net)
        for again in (pickle.loads(pickle.dumps(caught.value)), copy.deepcopy(caught.value)):
            assert type(again) is kind and str(again) == str(caught.value)
            assert vars(again) and repr(vars(again)) == repr(vars(caught.value))
