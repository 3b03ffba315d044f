"""A handful of PGLib-OPF cases against their published costs. benchmarks/pglib.py runs them all."""

import pytest
from checks import assert_replays
from pglib_cases import CASES

import pp_multiobj as mo

HANDFUL = "case5_pjm case24_ieee_rts__api case30_ieee__sad case89_pegase case162_ieee_dtc__api case300_ieee__sad"


@pytest.mark.parametrize("name", HANDFUL.split())
def test_the_published_cost_is_reached_and_replays(name):
    net = CASES[name].load()
    assert mo.runopp(net).cost == pytest.approx(CASES[name].ac_cost, rel=1e-4)
    assert_replays(net)
