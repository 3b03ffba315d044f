"""The nets that pandapower and SimBench ship."""

import copy

import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_replays, power_flow
from curtailment import GRIDS, excess, pose_study
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow

OPTIMA = {
    "case5": 17454.063,
    "case9": 5311.912,
    "case30": 578.486,
    "case39": 41872.301,
    "case118": 129704.739,
    "iceland": 7518.543,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_known_optimum(name):
    net = getattr(pn, name)()
    assert mo.runopp(net).cost == approx(OPTIMA[name], rel=1e-7, abs=1e-3)
    assert_replays(net)


@pytest.mark.parametrize("name", ["case30", "case118"])
def test_the_linear_optimum_is_pandapowers(name):
    net = getattr(pn, name)()
    theirs = copy.deepcopy(net)
    pp.rundcopp(theirs)
    assert mo.rundcopp(net).cost == approx(theirs.res_cost, rel=1e-7)
    assert_replays(net)


@pytest.mark.parametrize(
    "name", ["mv_oberrhein", "cigre_hv", "cigre_mv_all", "cigre_lv", "1-MV-rural--0-sw", "1-LV-rural1--0-sw"]
)
def test_least_curtailment(name):
    net = pose_study(GRIDS[name]())
    assert excess(power_flow(net)) > 0.01
    mo.runopp(net)
    assert excess(assert_replays(net)) == approx(0.0, abs=1e-6)
    # The same power, taken from all units alike, must not leave room for more.
    net.sgen["scaling"] = 1.001 * net.res_sgen.p_mw.sum() / net.sgen.p_mw.sum()
    assert excess(power_flow(net)) > 0
