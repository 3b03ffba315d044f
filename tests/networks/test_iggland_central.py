"""The central optimum of the three-area AC and DC test system of Iggland et al."""

import numpy as np
import pandapower as pp
import pytest
from checks import assert_replays
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.networks.iggland import iggland_rts96


# The paper prints 133734.55 for the base case. The others come from a separate quadratic program.
@pytest.mark.parametrize(
    ("case", "hvdc", "cost", "price"),
    [
        ("base", False, 133734.557, 18.2254),
        ("base", True, 133734.557, 18.2254),
        ("lc1", True, 133194.529, 18.1554),
        ("lc2", True, 120875.499, 15.2276),
        ("transit", True, 87017.035, None),
        ("h1", True, 133901.017, None),
        ("h2", True, 134706.572, None),
        ("h3", True, 168506.261, None),
    ],
)
def test_central_cost_and_price(case, hvdc, cost, price):
    net = iggland_rts96(case, hvdc)
    mo.rundcopp(net)
    assert net.res_cost == approx(cost, abs=0.01)
    if price:
        assert np.r_[net.res_bus.lam_p, net.res_bus_dc.get("lam_p", [])] == approx(price, abs=0.001)
    if case == "h1":
        assert net.res_line.p_from_mw[net.line.name == "107-203"].item() == approx(-175, abs=0.01)
    assert_replays(net)


def test_the_stated_loading_costs_far_more_than_the_paper_prints():
    net = iggland_rts96(loading="stated")
    assert net.load.p_mw.groupby(net.load.bus // 100).sum().tolist() == approx([2850, 1.25 * 2850, 2850])
    assert mo.rundcopp(net).cost == approx(186617.73, abs=0.01)


def test_pandapower_finds_the_same_cost_without_hvdc():
    net = iggland_rts96("h1")
    pp.rundcopp(net)
    assert net.res_cost == approx(133901.017, abs=0.01)


@pytest.mark.parametrize(("scheme", "ties"), [(1, 0), (2, 11), (3, 14)])
def test_zones_give_the_papers_number_of_ties(scheme, ties):
    net = iggland_rts96(scheme=scheme)
    ac, dc = net.bus.zone, net.bus_dc.zone
    ends = [
        (ac[net.line.from_bus], ac[net.line.to_bus]),
        (dc[net.line_dc.from_bus_dc], dc[net.line_dc.to_bus_dc]),
        (ac[net.vsc.bus], dc[net.vsc.bus_dc]),
    ]
    assert sum((near.to_numpy() != far.to_numpy()).sum() for near, far in ends) == ties
    assert set(ac) | set(dc) == {1: {1}, 2: {1, 2, 3, 4}, 3: {1, 2, 3}}[scheme]
    assert net.load.p_mw.sum() == approx(8193.75)


def test_ac_form_solves_and_replays():
    net = iggland_rts96()
    mo.runopp(net)
    assert 133734.557 < net.res_cost < 1.1 * 133734.557
    assert net.res_vsc.p_mw.abs().max() > 10
    assert_replays(net, through_json=True)


@pytest.mark.parametrize("arguments", [{"case": "lc3"}, {"scheme": 4}, {"loading": "printed"}])
def test_unknown_variant_is_refused(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        iggland_rts96(**arguments)
