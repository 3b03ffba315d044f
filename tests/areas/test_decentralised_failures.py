"""A singular run names the limits that cannot hold, and a solver's mishap is not taken for one."""

import copy
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from area_nets import run, two_areas
from distributed_dcopp import set_zones
from pglib_cases import CASES

import pp_multiobj as mo
from pp_multiobj.areas.decentralised.planning import Planner
from pp_multiobj.optim.solution import Status


def test_a_rating_that_binds_at_the_start_is_named_and_a_margin_cures_it():
    net = set_zones(CASES["case30_ieee"].load(), 2)
    mo.runopp(net)
    mo.apply_setpoints(net)
    assert run(copy.deepcopy(net)).status == "singular"
    # The losses do not depend on one condenser's voltage. The overload below is for the value that Ipopt gives it.
    report = run(net, solver="ipopt")
    assert (report.status, report.failure.step) == ("singular", 2)
    assert "margin" in report.failure.reason and "soft_limits" not in report.failure.reason
    # SciPy's SLSQP finds this least overload on a separate model of the area and its equivalent.
    overload = re.search(r"line 0: max_s_mva is 138, .* \((\S+) over\)", report.failure.reason)
    assert float(overload[1]) == pytest.approx(0.11066, abs=2e-3)

    net.line.loc[0, "max_s_mva"] *= 1.01
    assert run(net).failure is None


def test_an_operator_whose_solver_fails_on_a_feasible_problem_goes_on(monkeypatch):
    profile = [0.9, 0.8, 0.85]
    undisturbed, solve = run(two_areas(), load_profile=profile), Planner.solve

    def fail_in_b(planner, tasks):
        plans = solve(planner, tasks)
        return plans | {"B": (replace(plans["B"][0], status=Status.INFEASIBLE), 0.0)}

    monkeypatch.setattr(Planner, "solve", fail_in_b)
    with ThreadPoolExecutor(1) as executor:
        report = run(two_areas(), load_profile=profile, executor=executor)
    assert report.failure is None
    assert report.history.cost.to_numpy() == pytest.approx(undisturbed.history.cost.to_numpy(), rel=1e-5)


def test_soft_limits_are_advised_only_where_they_are_taken():
    net = two_areas()
    net.line["max_p_mw"] = 1.0
    with pytest.raises(mo.Infeasible, match="flow limits") as error:
        run(net)
    assert "soft_limits" not in str(error.value) and "flow limit" in error.value.causes
    with pytest.raises(pp.OPFNotConverged, match="soft_limits=True"):
        mo.run_reactive_dispatch(net)


def test_the_last_state_is_checked_from_its_tables(monkeypatch):
    net = two_areas()
    assert 0 <= run(net, iterations=1).mismatch_mva < 1e-5
    assert np.isclose(net.res_bus.p_mw.sum(), -net.res_line.pl_mw.sum(), atol=1e-5)
    monkeypatch.setattr("pp_multiobj.methods.continuation.newton._TOLERANCE", 1e3)
    with pytest.raises(pp.OPFNotConverged, match="leaves a mismatch"):
        run(net, iterations=1, load_profile=[0.5])
    assert net.res_bus.empty
