"""The methods of Rosehart et al. The expected values are from an independent solution of the paper's model."""

import pytest
from device_nets import built_once
from pytest import approx

import pp_multiobj as mo

rosehart57 = built_once(mo.networks.rosehart57)
COST, ALL = mo.Cost(), ["p", "q", "voltage"]


def distance(loading=0.9, limits=ALL, control="fixed"):
    return loading * mo.LoadingMargin(limits=limits, voltage_control=control)


def assert_result(net, cost, critical, loading=0.9):
    assert cost is None or net.res_cost == approx(cost, abs=0.05)
    assert loading * (1 + net.res_objective.set_index("term").value["loading_margin"]) == approx(critical, abs=1e-5)


@pytest.mark.parametrize(("arguments", "cost"), [((1.0, False), 41737.786), ((0.9, True), 36381.010)])
def test_plain_opf(arguments, cost):
    assert mo.runopp(rosehart57(*arguments)).cost == approx(cost, abs=0.05)


@pytest.mark.parametrize(
    ("loading", "limits", "control", "critical"),
    [
        (0.9, [], "fixed", 1.939391),
        (0.9, ["p", "q"], "fixed", 1.011823),
        (0.9, ALL, "fixed", 1.011815),
        (0.7, ALL, "fixed", 0.824987),
        (1.0, ALL, "fixed", 1.060582),
        (0.9, ALL, "free", 1.081903),
    ],
)
def test_maximum_distance(loading, limits, control, critical):
    net = rosehart57(loading)
    mo.runopp(net, objective=-distance(loading, limits, control))
    assert_result(net, None, critical, loading)


def linear(weight):
    return weight * COST - (1 - weight) * distance()


def goal(target, weight):
    return weight * COST + mo.Goal(distance(), target, over=0.001, under=1 - weight)


@pytest.mark.parametrize(
    ("objective", "cost", "critical"),
    [
        (COST + 0 * distance(), 36428.994, 0.9),
        (COST + 0 * distance(limits=[]), 36428.994, 1.914498),
        (linear(1e-5), 36713.482, 1.008459),
        (linear(1e-4), 36460.355, 1.001202),
        (linear(1e-3), 36433.274, 0.993845),
        (linear(0.9), 36428.994, 0.9),
        (goal(0.1, 1e-4), 36450.937, 1.0),
        (goal(0.1, 1e-3), 36433.274, 0.993845),
        (goal(0.2, 1e-4), 36460.355, 1.001202),
    ],
)
def test_cost_against_margin(objective, cost, critical):
    net = rosehart57()
    mo.runopp(net, objective=objective)
    assert_result(net, cost, critical)


@pytest.mark.parametrize(
    ("floor", "free_taps", "cost"), [(0.05, False, 36430.761), (0.1, False, 36450.937), (0.1, True, 36396.064)]
)
def test_fixed_margin(floor, free_taps, cost):
    net = rosehart57(0.9, free_taps)
    mo.runopp(net, constraints=[distance() >= floor])
    assert_result(net, cost, 0.9 + floor)


def test_a_fixed_margin_of_a_fifth_cannot_be_had():
    with pytest.raises(mo.Infeasible) as error:
        mo.runopp(rosehart57(), constraints=[distance() >= 0.2])
    assert error.value.violations.value.tolist() == approx([0.111815], abs=1e-5)


def test_goal_with_power_factor():
    net = rosehart57()
    mo.runopp(net, objective=goal(0.1, 1e-3) + mo.PowerFactorGoal(0.9, over=0.3, under=0.3) / 100)
    assert_result(net, 36437.200, 0.992315)
    assert net.res_objective.set_index("term").loc["power_factor_goal", ["over", "under"]].sum() == approx(
        323.62, abs=0.1
    )
