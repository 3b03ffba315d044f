"""An area's impact from the shift factors that it is handed, without its neighbours' grids."""

import pickle

import area_nets
import pandapower as pp
import pytest
from pytest import approx

import pp_multiobj as mo


def impact(of, on, **factors):
    return mo.Cost() + 0 * mo.ImpactIndex(of, on, **factors) + 0 * mo.ParallelFlow(of, on, **factors)


@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
@pytest.mark.parametrize("tie", ["branches", "transformers", "compensated line", "three windings", "dcline"])
@pytest.mark.parametrize(("of", "on"), ["AB", "BA"])
def test_the_factors_give_the_value_of_the_whole_net(run, tie, of, on):
    net = area_nets.two_areas(tie)
    factors = pickle.loads(pickle.dumps(mo.shift_factors(net, of, on)))
    expected = run(net, objective=impact(of, on)).objective
    assert run(net, objective=impact(of, on, factors=factors)).objective == approx(expected, rel=1e-6, abs=1e-6)


def test_an_operator_gets_louies_index_on_its_own_net():
    net = mo.networks.louie30()
    factors = mo.shift_factors(net, "A", "B")
    net.line["optimize"] = False  # a compensator's injection depends on flows that the area alone does not know
    expected = mo.rundcopp(net, objective=impact("A", "B")).objective
    flows = net.res_caused_flow.set_index(["table", "element", "side"]).p_mw
    mo.apply_setpoints(net)
    own = mo.split_areas(net)["A"]
    own.gen["controllable"] = own.trafo["optimize"] = False
    slack = own.ext_grid.index[~own.bus.border[own.ext_grid.bus]]
    own.ext_grid.loc[slack, "min_p_mw"] = own.ext_grid.loc[slack, "max_p_mw"] = net.res_ext_grid.p_mw[slack]
    found = mo.rundcopp(own, objective=impact("A", "B", factors=factors)).objective
    assert len(own.line) < len(net.line) and expected["impact_index"] > 1
    for name in ("impact_index", "parallel_flow"):
        assert found[name] == approx(expected[name], rel=1e-6)
    assert own.res_caused_flow.p_mw.tolist() == approx(flows[factors.factors.index].tolist(), abs=1e-5)


def test_the_factors_steer_a_distributed_run_as_the_whole_net_does_a_central_one():
    net = mo.networks.louie30()
    factors = mo.shift_factors(net, "A", "B")
    central = mo.rundcopp(net, objective=mo.Cost() + 0.1 * mo.ImpactIndex("A", "B")).objective
    own = {"A": mo.Cost() + 0.1 * mo.ImpactIndex("A", "B", factors=factors)}
    assert mo.run_distributed_dcopp(net, "interior_point", objective=own).objective == approx(central, rel=1e-5)


def test_factors_of_other_areas_or_of_an_older_grid_are_refused():
    net = area_nets.two_areas()
    factors = mo.shift_factors(net, "A", "B")
    with pytest.raises(ValueError, match="those of area 'A'"):
        mo.ImpactIndex("B", "A", factors=factors)
    with pytest.raises(TypeError, match="shift_factors"):
        mo.ParallelFlow("A", "B", factors=factors.factors)
    area_nets.nets.line(net, 0, pp.create_bus(net, net.bus.vn_kv[0], zone="A"))
    with pytest.raises(ValueError, match="no column for"):
        mo.rundcopp(net, objective=mo.ParallelFlow("A", "B", factors=factors))


@pytest.mark.parametrize("method", ["admm", "interior_point"])
@pytest.mark.parametrize("kind", [mo.ImpactIndex, mo.ParallelFlow])
def test_an_operator_cannot_compute_an_impact_without_its_own_factors(kind, method):
    net = mo.networks.louie30()
    with pytest.raises(ValueError, match=r"needs the whole grid.*shift_factors"):
        mo.run_distributed_dcopp(net, method, objective={"A": mo.Cost() + kind("A", "B")})
    term = kind("A", "B", factors=mo.shift_factors(net, "A", "B"))
    with pytest.raises(ValueError, match="Only the operator of area 'A'"):
        mo.run_distributed_dcopp(net, method, objective=mo.Cost() + term)
