"""Goal programming."""

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_replays
from pytest import approx

import pp_multiobj as mo

COST = mo.Cost()
DEAR = mo.Custom("dear", lambda s: s.res("gen", "p_mw", 1))
FORMS = pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp], ids=["dc", "ac"])


def market():
    """The dear unit runs at 1 to 4 MW, and the cost is 50 + 10 times that."""
    net = nets.empty(2)
    nets.line(net, 0, 1)
    pp.create_load(net, 1, 5.0, 1.0)
    nets.unit(net, "gen", 0, 4.0, 10.0, q=5.0, slack=True)
    nets.unit(net, "gen", 1, 4.0, 20.0, q=5.0)
    return net


@FORMS
@pytest.mark.parametrize(
    ("target", "mw", "value", "over", "under"), [(2.5, 2.5, 0, 0, 0), (0.5, 1, 1, 0.5, 0), (6, 4, 6, 0, 2)]
)
def test_a_goal_is_met_or_missed_by_the_least(run, target, mw, value, over, under):
    net = market()
    run(net, objective=mo.Goal(DEAR, target, over=2, under=3))
    expected = {"value": value, "target": target, "over": over, "under": under}
    assert net.res_objective.set_index("term").loc["goal"].to_dict() == approx(expected, abs=1e-5)
    assert net.res_objective.set_index("term").value["dear"] == approx(mw, abs=1e-5)
    assert_replays(net)


@FORMS
@pytest.mark.parametrize(
    ("sign", "over", "under", "mw"), [(1, 100, 9, 1), (1, 0, 11, 3), (-1, 9, 100, 4), (-1, 11, 0, 3), (1, 0, 0, 1)]
)
def test_each_side_has_its_own_weight_against_the_price_difference(run, sign, over, under, mw):
    net = market()
    run(net, objective=sign * COST + mo.Goal(DEAR, 3, over, under))
    assert net.res_gen.p_mw[1] == approx(mw, abs=1e-5)


@FORMS
@pytest.mark.parametrize(("weight", "mw"), [(5, 2), (20, 3)])
def test_goals_are_weighted_together(run, weight, mw):
    net = market()
    run(net, objective=mo.Goal(COST, 70, name="budget") + weight * mo.Goal(DEAR, 3, name="contract"))
    assert net.res_gen.p_mw[1] == approx(mw, abs=1e-5)
    assert net.res_objective.set_index("term").over["budget"] == approx(10 * (mw - 2), abs=1e-4)
    assert net.res_objective.set_index("term").under["contract"] == approx(3 - mw, abs=1e-5)


@FORMS
@pytest.mark.parametrize(("step", "mw", "missed"), [(1, 2, 1), (-1, 3, 10)])
def test_goals_are_ranked(run, step, mw, missed):
    net, goals = market(), [mo.Goal(COST, 70, under=0, name="budget"), mo.Goal(DEAR, 3, name="contract")]
    report = run(net, objective=mo.Lexicographic(*goals[::step]))
    assert net.res_gen.p_mw[1] == approx(mw, abs=1e-4)
    assert report.levels.value.tolist() == approx([0, missed], abs=1e-3)


@FORMS
def test_a_goal_can_be_capped_and_can_hold_a_sum(run):
    net = market()
    run(net, constraints=mo.Goal(COST - 5 * DEAR + 1, 66, under=2) <= 5)
    assert net.res_gen.p_mw[1] == approx(2.5, abs=1e-5)


def test_ranked_goals_on_a_meshed_ac_net():
    net = pn.case30()
    budget = 1.01 * mo.runopp(net).cost
    least = mo.runopp(net, objective=mo.Losses(), constraints=budget >= COST).objective["losses"]
    goals = mo.Goal(COST, budget, under=0, name="budget"), mo.Goal(mo.Losses(), 0, name="lossless")
    mo.runopp(net, objective=mo.Lexicographic(*goals))
    assert net.res_cost == approx(budget, abs=1e-3)
    assert net.res_objective.set_index("term").over["lossless"] == approx(least, abs=1e-4)
    assert_replays(net)


def test_a_goal_on_a_one_sided_term_counts_its_excess():
    net = market()
    mo.runopp(net, objective=mo.Goal(mo.ReactiveSupport(), 0.25))
    assert net.res_objective.set_index("term").over["goal"] == approx(net.res_gen.q_mvar.abs().sum() - 0.25)
    assert net.res_objective.set_index("term").over["goal"] == approx(0.75, abs=0.01)


@pytest.mark.parametrize("over", [0.001, 0])
def test_a_goal_on_a_margin_counts_the_shortfall_alone(over, caplog):
    net = market()
    mo.runopp(net, objective=COST + mo.Goal(mo.LoadingMargin(max=0.5), 0.1, over=over))
    assert not caplog.records
    assert net.res_objective.set_index("term").loc["goal", ["value", "over"]].tolist() == approx([0, 0.4])


def test_a_one_sided_term_is_not_pushed_up_to_its_goal():
    with pytest.raises(ValueError, match=r"Write Goal\(..., 50, under=0\)"):
        mo.runopp(market(), objective=mo.Goal(mo.ReactiveSupport(), 50))


@pytest.mark.parametrize("target", [0.95, -0.98])
def test_a_power_factor_goal_is_met(target):
    net = market()
    mo.runopp(net, objective=mo.Lexicographic(COST, mo.PowerFactorGoal(target, gens=[1])))
    assert net.res_gen.q_mvar[1] == approx(np.sign(target) * np.sqrt(1 / target**2 - 1), abs=1e-4)


@pytest.mark.parametrize(
    ("objective", "advice"),
    [
        (-mo.Goal(DEAR, 3), "may only be minimised"),
        (mo.Goal(mo.Losses(), 3), "Use runopp"),
        (mo.PowerFactorGoal(0.9), "Use runopp"),
        (mo.Goal(mo.Goal(DEAR, 3, name="inner"), 1, over=0), "may only be minimised"),
        (mo.Lexicographic(mo.Goal(DEAR, 3), mo.Goal(COST, 3)), "another name="),
    ],
)
def test_nonsense_is_refused_with_advice(objective, advice):
    with pytest.raises(ValueError, match=advice):
        mo.rundcopp(market(), objective=objective)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [((COST, "3"), "must be a number"), ((COST, 3, -1), "not be negative"), ((3, COST), "number|made of terms")],
)
def test_bad_arguments_are_refused(arguments, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mo.Goal(*arguments)
