"""The built-in solver on grids: alone, beside Ipopt, and as the default."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from nets import feeder
from pglib_cases import CASES
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.backends import builtin


@pytest.mark.parametrize("name", ["case89_pegase__api", "case179_goc__sad", "case300_ieee", "case588_sdet__api"])
def test_the_published_cost_with_ipopts_prices_and_shadow_prices(name):
    ours, theirs = CASES[name].load(), CASES[name].load()
    report = mo.runopp(ours)
    exact = mo.runopp(theirs, solver="ipopt", solver_options={"tol": 1e-10})
    assert (report.solver, report.cost) == ("builtin", approx(CASES[name].ac_cost, rel=1e-4))
    assert report.iterations < exact.iterations
    size = np.abs(theirs.res_bus.lam_p).max()
    for column in ("lam_p", "lam_q"):
        assert ours.res_bus[column].to_numpy() == approx(theirs.res_bus[column].to_numpy(), abs=1e-6 * size)
    flows = [
        each.binding[each.binding.limit == "max_s_mva"].set_index(["table", "element"]).shadow_price
        for each in (report, exact)
    ]
    assert flows[0].sub(flows[1], fill_value=0).abs().to_numpy().max(initial=0) < 1e-5 * size


def test_a_price_is_the_slope_of_the_cost():
    net = feeder(r=1.0)
    mo.runopp(net, solver="builtin")
    price, costs = net.res_bus.lam_p[1], []
    for change in (1e-3, -1e-3):
        costs.append(mo.runopp(feeder(5.0 + change, r=1.0), solver="builtin").cost)
    assert price == approx((costs[0] - costs[1]) / 2e-3, rel=1e-6)
    assert net.res_price.energy[1] + net.res_price.loss[1] == approx(price)


def test_the_kkt_system_is_analysed_once_for_all_steps(monkeypatch):
    made, structure = [], builtin.Structure
    monkeypatch.setattr(builtin, "Structure", lambda *given: made.append(1) or structure(*given))
    net = pn.case30()
    cold = mo.runopp(net).iterations
    net.load.p_mw *= 0.999
    assert mo.runopp(net).iterations <= cold / 2
    assert len(made) == 1


@pytest.mark.parametrize("options", [{"mu_init": 1.0}, {"max_iter": 0}, {"tol": True}, {"tol": np.nan}], ids=str)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mo.runopp(feeder(), solver="builtin", solver_options=options)


def test_a_limit_that_stops_it_is_named_and_ipopt_does_not_step_in():
    with pytest.raises(pp.OPFNotConverged, match="the iteration limit is reached"):
        mo.runopp(pn.case30(), solver="builtin", solver_options={"max_iter": 2})
