"""Starts and stops around an outage, of a unit with a fixed power, and in a day that is planned again."""

import pandas as pd
import pytest
from committed_nets import load_profile, one_bus

import pp_multiobj as mo

pytestmark = pytest.mark.slow

CHEAP = {"min_p_mw": 40.0, "max_p_mw": 150.0, "price": 10.0}
DEAR = {"min_p_mw": 0.0, "max_p_mw": 200.0, "price": 80.0, "committable": False}


@pytest.mark.parametrize("window", [None, 1, 2])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"max_ramp_mw_per_hour": 10.0}, [100, 0, 40 + 10, 40 + 20]),
        ({"max_start_p_mw": 45.0}, [100, 0, 45, 100]),
        ({"max_start_p_mw": 45.0, "max_ramp_mw_per_hour": 10.0, "min_up_hours": 3.0}, [100, 0, 45, 55]),
    ],
)
def test_an_outage_needs_no_run_down_and_ends_with_a_start(columns, expected, window):
    net = one_bus([CHEAP | {"initial_on_hours": 5.0, "initial_p_mw": 100.0} | columns, DEAR])
    outage = {("gen", "in_service"): pd.DataFrame({0: [True, False, True, True]})}
    schedule = mo.run_multiperiod(net, outage, dc=True, window=window)
    assert schedule["res_gen.p_mw"][0].tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("max_p_mw", "room"), [(120.0, 70.0), (float("nan"), 100.0)])
def test_the_start_up_output_bounds_the_reserve_of_a_fixed_unit(max_p_mw, room):
    fixed = {"controllable": False, "p_mw": 50.0, "max_p_mw": max_p_mw, "max_reserve_mw": 100.0}
    net = one_bus([CHEAP | fixed | {"initial_on_hours": -5.0, "max_start_p_mw": 60.0}, DEAR])
    load = load_profile([100.0, 100.0, 100.0, 30.0])
    schedule = mo.run_multiperiod(net, load, dc=True, constraints=[mo.Reserve() >= 0])
    assert schedule["res_gen.reserve_mw"][0].tolist() == pytest.approx([10, room, 10, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [({"max_ramp_mw_per_hour": 20.0}, [60, 80, 100]), ({"max_start_p_mw": 50.0}, [50, 100, 100])],
)
def test_a_day_goes_on_from_net_at_without_a_given_initial_power(columns, expected):
    net = one_bus([CHEAP | {"initial_on_hours": -5.0} | columns, DEAR])
    later = mo.run_multiperiod(net, load_profile([100.0] * 3), dc=True).net_at(1)
    assert later.gen.initial_p_mw[0] == pytest.approx(expected[0])
    rest = mo.run_multiperiod(later, load_profile([100.0] * 2), dc=True)
    assert rest["res_gen.p_mw"][0].tolist() == pytest.approx(expected[1:])
