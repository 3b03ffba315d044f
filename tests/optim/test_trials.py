"""A solve that is only a trial does not wait for Ipopt to confirm its failure."""

import pandapower as pp
import pandapower.networks as pn
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.backends import selection


def test_a_prohibitive_unit_that_is_needed_is_freed_without_ipopt(monkeypatch):
    net = pn.case9()
    net.gen["max_p_mw"] = net.ext_grid["max_p_mw"] = 100.0
    dear = pp.create_sgen(net, 4, 0.0, controllable=True, min_p_mw=0, max_p_mw=90, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, dear, "sgen", 1e8)
    for name in ("ipopt", "cyipopt"):
        monkeypatch.delitem(selection.BACKENDS, name)
    monkeypatch.setattr(selection.Solver, "ipopt_route", lambda _: "ipopt")
    assert mo.runopp(net).solver == "builtin"
    assert net.res_sgen.p_mw[dear] == approx(315 + net.res_line.pl_mw.sum() - 300, abs=1e-4)
