"""A study of several labelled and weighted operating points."""

from itertools import pairwise

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from all_devices import everything
from nets import feeder, line, unit
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.keywords import read_settings
from pp_multiobj.model import couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.study.operating_points import OperatingPoint
from pp_multiobj.study.study import Study

both_forms = pytest.mark.parametrize("dc", [False, True])


class Chain(mo.Coupling):
    """Given points. `join` gets each after the first with the one before it, as a `Link` takes them."""

    def __init__(self, points, join=None):
        self.given, self.join = points, join

    def points(self, points):
        return self.given

    def build(self, model):
        points = [group.point for group in model.groups]
        if self.join and len(points) == 1:
            self.join(points[0], points[0], np.arange(len(self.given)) - 1)
        for parent, child in pairwise(points) if self.join else ():
            self.join(child, parent, None)


def study_of(net, dc, points, join=None, **keywords):
    return Study(net, read_settings(dc, keywords | {"couplings": [Chain(points, join)]}), {})


def solve(net, dc, points, objective=None, couple=None, **keywords):
    answer = study_of(net, dc, points, couple, **keywords).optimise(objective, 0.0)
    return answer.results, answer.report, answer.model


def at_load(label, load_mw, weight=1.0, **others):
    return OperatingPoint(label, weight, {("load", "p_mw"): load_mw}, **others)


def one_point_at_a_time():
    term = mo.Custom("nothing", lambda s: 0 * s.res("sgen", "p_mw", 0))
    term.stacks = False
    return term


def binding(report):
    rows = report.binding[report.binding.limit.str.endswith("_mw")]
    return {(row.point, row.table, row.limit): row.shadow_price for row in rows.itertuples()}


def congested():
    """The grid sells at 50 through a line of 6 MW, and the unit beside the load at 80."""
    net = feeder(5.0, max_p_mw=6.0)
    unit(net, "sgen", 1, 10.0, price=80.0)
    return net


@both_forms
@pytest.mark.parametrize("stacks", [True, False])
def test_each_point_has_its_own_binding_limits_and_prices(dc, stacks):
    nothing = one_point_at_a_time()
    points = [at_load("night", 4.0, weight=8.0), at_load("peak", 9.0, weight=0.5), at_load("day", 7.0, weight=2.0)]
    results, report, study = solve(congested(), dc, points, None if stacks else mo.Cost() + nothing)
    assert len(study.groups) == (1 if stacks else 3)
    assert list(results) == ["night", "peak", "day"]
    assert [each["res_bus"].lam_p[1] for each in results.values()] == approx([50, 80, 80], abs=1e-4)
    assert [each["res_price"].congestion[1] for each in results.values()] == approx([0, 30, 30], abs=1e-4)
    assert [each["res_cost"] for each in results.values()] == approx([200, 540, 380], abs=1e-4)
    assert report.cost == approx(8 * 200 + 0.5 * 540 + 2 * 380, abs=1e-3)
    expected = [("night", "sgen", "min_p_mw"), ("peak", "line", "max_p_mw"), ("day", "line", "max_p_mw")]
    assert binding(report) == approx(dict.fromkeys(expected, 30.0), abs=1e-3)


def ramp_of_two_mw(*ends):
    link = Link(*ends, allowed_change=lambda rows, name: 2.0)
    link.keep(link.grid.live("sgen"), "p_mw")


@both_forms
@pytest.mark.parametrize("stacks", [True, False])
def test_two_linked_points_have_their_own_binding_limits_and_prices(dc, stacks):
    """The peak needs 3 MW of the unit, so its ramp keeps it at 1 MW through the night's two hours.

    One more MW at the peak costs its 80, and 2 * (80 - 50) at night. There, the unit is off its own limits.
    """
    net = congested()
    unit(net, "storage", 1, 1.0, price=-55.0, max_e_mwh=1.0)
    nothing = one_point_at_a_time()
    points = [at_load("night", 4.0, weight=2.0), at_load("peak", 9.0)]
    results, report, _ = solve(net, dc, points, None if stacks else mo.Cost() + nothing, ramp_of_two_mw)
    assert [each["res_sgen"].p_mw[0] for each in results.values()] == approx([1, 3], abs=1e-5)
    assert results["night"]["res_bus"].lam_p.tolist() == approx([50, 50], abs=1e-4)
    assert results["peak"]["res_bus"].lam_p.tolist() == approx([50, 140], abs=1e-4)
    assert results["peak"]["res_price"].congestion.tolist() == approx([0, 90], abs=1e-4)
    expected = {
        ("night", "storage", "max_p_mw"): 5,
        ("peak", "storage", "min_p_mw"): 85,
        ("peak", "line", "max_p_mw"): 90,
        ("peak", "sgen", "change of p_mw"): 60,
    }
    assert binding(report) == approx(expected, abs=1e-3)


@both_forms
def test_stacked_points_of_every_device_are_the_separate_optima(dc):
    net, factors = everything(), {"low": 0.8, "high": 1.05}
    objective = mo.Cost() + mo.FlowPenalty(1e-3, converter=0.1)
    objective += 0 if dc else 5 * mo.Losses() + mo.VoltageDeviation() + 0.01 * mo.ReactiveSupport()
    points = [OperatingPoint(label, 2 * factor, {("load", "scaling"): factor}) for label, factor in factors.items()]
    results, report, study = solve(net, dc, points, objective)
    assert len(study.groups) == 1 and report.mismatch_mva < 1e-5
    for label, factor in factors.items():
        net.load["scaling"] = factor
        (mo.rundcopp if dc else mo.runopp)(net, objective=objective, reuse=False)
        assert results[label]["res_objective"].value.to_dict() == approx(
            net.res_objective.set_index("term").value.to_dict(), abs=2e-3, rel=1e-4
        )
        for table in ("res_price", "res_line", "res_vsc"):
            pd.testing.assert_frame_equal(results[label][table], net[table], atol=2e-3, rtol=1e-4, obj=table)


@both_forms
def test_a_point_may_have_other_costs_limits_and_switching_states(dc):
    net = pn.case9()
    changes = {("line", "in_service"): net.line.index != 4, ("gen", "max_p_mw"): 100.0}
    changes["poly_cost", "cp1_eur_per_mw"] = [1.0, 2.0, 3.0]
    results, _, _ = solve(net, dc, [OperatingPoint(0), OperatingPoint(1, changes=changes)])
    run = mo.rundcopp if dc else mo.runopp
    assert results[0]["res_cost"] == approx(run(net).cost, rel=1e-7)
    for (table, column), values in changes.items():
        net[table][column] = values
    assert results[1]["res_cost"] == approx(run(net).cost, rel=1e-7)
    assert results[1]["res_line"].p_from_mw.tolist() == approx(net.res_line.p_from_mw.tolist(), abs=1e-3)


@both_forms
def test_a_constraint_holds_at_each_point(dc):
    """Less than 5 MW on the line means 25 for the penalty."""
    points = [at_load("night", 4.0), at_load("peak", 9.0)]
    results, report, _ = solve(congested(), dc, points, constraints=[mo.FlowPenalty() <= 25])
    assert [each["res_line"].p_from_mw[0] for each in results.values()] == approx([4, 5], abs=1e-5)
    own = report.binding[report.binding.table == "constraint"]
    assert own.point.tolist() == ["peak"] and own.shadow_price.tolist() == approx([30 / (2 * 5)], abs=1e-3)


@both_forms
def test_violations_name_their_point(dc):
    net, points = feeder(5.0, max_p_mw=6.0), [at_load("night", 4.0), at_load("peak", 9.0), at_load("day", 7.0)]
    with pytest.raises(mo.Infeasible, match="at step peak, line 0: max_p_mw is 6, but the value is 9"):
        solve(net, dc, points)
    _, report, _ = solve(net, dc, points, soft_limits=True)
    assert dict(zip(report.violations.point, report.violations.value, strict=True)) == approx({"peak": 9, "day": 7})


def test_a_stack_has_as_many_blocks_as_one_point():
    net = pn.case30()
    sizes = []
    for count in (1, 24):
        points = [at_load(step, net.load.p_mw * (1 - step / 100)) for step in range(count)]
        problem = study_of(net, False, points).problem
        sizes.append((len(problem.variables), len(problem.constraints), sum(each.size for each in problem.variables)))
    assert sizes[1] == (*sizes[0][:2], 24 * sizes[0][2])


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([OperatingPoint("a"), OperatingPoint("a")], "label of their own"),
        ([OperatingPoint(), OperatingPoint("a")], "label of their own"),
        ([OperatingPoint("a", -1.0)], "positive"),
        ([OperatingPoint("a", np.nan)], "finite"),
        ([at_load("a", np.nan)], "load 0, p_mw: is blank"),
        ([OperatingPoint("a", changes={("sgen", "min_p_mw"): 11.0})], "sgen 0, min_p_mw: is above max_p_mw"),
        ([OperatingPoint("a", changes={("load", "p_kw"): 1.0})], "load, p_kw: is no column"),
    ],
)
def test_bad_points_are_refused(points, words):
    with pytest.raises(ValueError, match=words):
        solve(congested(), True, points, couple=ramp_of_two_mw)


def test_a_term_for_one_point_is_refused_on_a_stack():
    study = study_of(congested(), True, [at_load("night", 4.0), at_load("peak", 9.0)])
    with pytest.raises(TypeError, match="built apart"):
        study.model.quantity(one_point_at_a_time())


@both_forms
def test_a_ramp_that_cannot_hold_is_named(dc):
    net = feeder(5.0)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0
    unit(net, "sgen", 1, 10.0, price=80.0)
    points = [at_load("night", 4.0), at_load("peak", 9.0)]
    with pytest.raises(mo.Infeasible, match="at step peak, sgen 0: change of p_mw is 2, but the value is 5"):
        solve(net, dc, points, couple=ramp_of_two_mw)


def test_changes_are_read_by_index_and_may_switch_on_a_device():
    net = feeder(5.0, max_p_mw=6.0)
    line(net, 0, 1, max_p_mw=2.0)
    pp.create_load(net, 0, 1.0, index=7)
    unit(net, "sgen", 1, 10.0, price=80.0)
    loads = {("load", "p_mw"): pd.Series({7: 2.0, 0: 8.0})}
    ranges = {("line", "min_compensation_percent"): -70.0, ("line", "max_compensation_percent"): 0.0}
    compensated = loads | ranges | {("line", "optimize"): [True, False]}
    results, _, _ = solve(net, False, [OperatingPoint(0, changes=loads), OperatingPoint(1, changes=compensated)])
    assert [each["res_sgen"].p_mw[0] for each in results.values()] == approx([4.0, 0.0], abs=1e-3)


def test_a_state_whose_voltages_sag_before_the_q_limits_is_refused():
    def relaxed(*ends):
        couple_elements(link := Link(*ends))
        PVPQSwitching(link)

    points = [OperatingPoint("intact"), OperatingPoint("out", 1e-9, {("line", "in_service"): np.arange(9) != 1})]
    with pytest.raises(pp.OPFNotConverged, match="left its set point before its Q limit"):
        solve(pn.case9(), False, points, couple=relaxed)
