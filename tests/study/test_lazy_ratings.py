"""A study whose branch ratings are generated only where they are violated gives the results of the plain OPF."""

import pandapower.networks as pn
import pandas as pd
import pytest
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.limits import excess
from pp_multiobj.optim.problem import Problem
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study


def make_ratings_lazy(problem):
    waiting = [limit for limit in problem.limits if limit.kind == "flow"]
    problem.limits = [limit for limit in problem.limits if limit not in waiting]

    def review(solution):
        flows = solution.evaluate(*(limit.block.expr for limit in waiting))
        solution.values.update(zip((limit.block for limit in waiting), flows, strict=True))
        broken = [(limit, excess(limit, solution) > 1e-7) for limit in waiting]
        waiting[:] = [limit.take(~rows) for limit, rows in broken if not rows.all()]
        return Problem(limits=[limit.take(rows) for limit, rows in broken if rows.any()])

    problem.add_lazy("ratings", review)


@pytest.mark.parametrize(
    ("dc", "percent", "objective"),
    [
        (False, 100, None),
        (True, 75, None),
        (False, 100, mo.Lexicographic(mo.Cost(), mo.Losses(), rel_tol=0.01)),
        (True, 50, None),
    ],
    ids=["AC", "DC", "levels", "limits that cannot hold"],
)
def test_the_results_are_those_with_all_ratings(dc, percent, objective):
    answers = []
    for lazy in (False, True):
        net = pn.case30()
        net.line["max_loading_percent"] = percent
        study = Study(net, Settings("dc" if dc else "ac", soft_limits=True), {})
        if lazy:
            make_ratings_lazy(study.problem)
        answer = study.optimise(objective, 0.0)
        answers.append((answer.results[None], answer.report))
    (whole, expected), (generated, report) = answers
    assert study.problem.generated and bool(len(expected.violations)) == (percent == 50)
    assert report.cost == approx(expected.cost, rel=1e-5)
    pd.testing.assert_frame_equal(report.violations, expected.violations, rtol=1e-4)
    if percent > 50:
        pd.testing.assert_frame_equal(generated["res_price"], whole["res_price"], atol=1e-4)
        for table in (report.binding, expected.binding):
            table.sort_values(["table", "element", "limit"], inplace=True, ignore_index=True)
        pd.testing.assert_frame_equal(report.binding, expected.binding, atol=1e-3)
