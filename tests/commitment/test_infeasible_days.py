"""A day that no commitment can serve names the step and the limit, and `soft_limits` answers."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from committed_nets import load_profile, one_bus

import pp_multiobj as mo

pytestmark = pytest.mark.slow

BIG = {"min_p_mw": 50.0, "max_p_mw": 100.0, "price": 10.0, "start_eur": 100.0, "max_reserve_mw": 100.0}
SMALL = {"min_p_mw": 10.0, "max_p_mw": 20.0, "price": 30.0, "max_reserve_mw": 20.0}
# The columns of the big unit, the load, and the step, table, limit and value that have to give way.
DAYS = {
    "too much load": ({}, [60, 135, 60], (1, "ext_grid", "max_p_mw", 15.0)),
    "above the small unit": ({}, [60, 24, 60], (1, "ext_grid", "max_p_mw", 4.0)),
    "below the big unit": ({}, [60, 60, 47], (2, "ext_grid", "min_p_mw", -3.0)),
    "up time": ({"min_up_hours": 3.0, "initial_on_hours": -5.0}, [60, 60, 15], (2, "gen", "min_up_hours", np.nan)),
    "initial up time": (
        {"min_up_hours": 3.0, "initial_on_hours": 1.0},
        [60, 15, 15],
        (1, "gen", "min_up_hours", np.nan),
    ),
    "down time": ({"min_down_hours": 2.0}, [60, 15, 60], (2, "gen", "min_down_hours", np.nan)),
    "initial down time": (
        {"min_down_hours": 3.0, "initial_on_hours": -1.0},
        [15, 60, 60],
        (1, "gen", "min_down_hours", np.nan),
    ),
}


def broken(violations):
    return list(violations[["step", "table", "limit", "value"]].itertuples(index=False, name=None))


def assert_names(net, load_mw, expected, dc, **keywords):
    """Return the message, and the answer with soft limits."""
    profile = load_profile(np.array(load_mw, dtype=float))
    with pytest.raises(mo.Infeasible, match=f"at step {expected[0]}, ") as caught:
        mo.run_multiperiod(net, profile, dc=dc, **keywords)
    schedule = mo.run_multiperiod(net, profile, dc=dc, soft_limits=True, **keywords)
    for violations in (caught.value.violations, schedule.violations):
        assert broken(violations) == [pytest.approx(expected, abs=0.02, nan_ok=True)]
    is_off = schedule["res_gen.committed"].to_numpy() == 0
    assert np.abs(schedule["res_gen.p_mw"].to_numpy()[is_off]).max(initial=0.0) < 1e-5
    return str(caught.value), schedule


@pytest.mark.parametrize("dc", [True, False])
@pytest.mark.parametrize("day", DAYS)
def test_the_step_and_the_limit_are_named(day, dc):
    columns, load_mw, expected = DAYS[day]
    message, _ = assert_names(one_bus([BIG | columns, SMALL]), load_mw, expected, dc)
    if "time" in day:
        state = "off" if "up" in day else "on"
        assert message.startswith("The minimum") and f"but it has to be {state} sooner" in message


@pytest.mark.parametrize("dc", [True, False])
def test_too_much_reserve_leaves_the_other_steps_at_their_least_cost(dc):
    reserve = mo.Reserve() >= pd.Series([0.0, 50.0, 0.0])
    expected = (1, "constraint", "reserve >= a Series", 40.0)
    _, schedule = assert_names(one_bus([BIG, SMALL]), [60, 80, 60], expected, dc, constraints=reserve)
    assert schedule.cost == pytest.approx(600 + 700 + 300 + 600, abs=0.1)


@pytest.mark.parametrize("dc", [True, False])
def test_start_up_output(dc):
    net = one_bus([BIG | {"max_start_p_mw": 55.0, "initial_p_mw": 65.0}, SMALL])
    message, _ = assert_names(net, [15, 15, 15], (0, "gen", "max_start_p_mw", 65.0), dc)
    assert message.startswith("The limits on the power after a start and before a stop")


@pytest.mark.parametrize("dc", [True, False])
def test_a_flow_limit(dc):
    net = one_bus([BIG, SMALL])
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    far = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, far, 1.0, 0.0, 0.1, 0.0, 60 / 110 / 3**0.5, max_loading_percent=100.0)
    net.load["bus"], net.gen["bus"] = far, [0, far]
    assert_names(net, [70, 95, 55], (1, "line", "max_loading_percent", 125.0), dc)


def test_an_idle_unit_takes_no_surplus_from_a_slack_gen():
    net = one_bus([BIG | {"min_p_mw": 0.0}, SMALL | {"committable": False, "slack": True}], -30.0)
    net.ext_grid["in_service"] = False
    mo.rundcopp(net, soft_limits=True)
    assert net.res_gen["p_mw"].tolist() == pytest.approx([0.0, -30.0], abs=1e-3)


@pytest.mark.parametrize(("load_mw", "limit", "value"), [(135.0, "max_p_mw", 15.0), (47.0, "min_p_mw", -3.0)])
def test_a_long_day_is_diagnosed_on_its_relaxation_first(load_mw, limit, value):
    assert_names(one_bus([BIG, SMALL]), [60] * 31 + [load_mw], (31, "ext_grid", limit, value), dc=True)
