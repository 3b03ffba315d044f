"""Nets whose limits cannot all hold."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from nets import feeder, unit
from pytest import approx

import pp_multiobj as mo

both = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])


def violations(run, net, **arguments):
    with pytest.raises(mo.Infeasible) as caught:
        run(net, **arguments)
    return caught.value.violations.to_numpy().tolist()


def overloaded():
    """The line may carry 4 MW and the dear unit gives 2 MW, but the load takes 7 MW."""
    net = feeder(7.0, index=12)
    net.line["max_p_mw"] = 4.0
    unit(net, "sgen", 1, 2.0, price=90.0)
    return net


@both
def test_the_error_names_the_limit_and_leaves_no_result(run):
    net = overloaded()
    pp.runpp(net, numba=False)
    before = input_tables(net)
    with pytest.raises(pp.OPFNotConverged, match="line 12: max_p_mw is 4, but the value is 5") as caught:
        run(net)
    assert list(caught.value.violations) == ["table", "element", "limit", "bound", "value"]
    assert_inputs_unchanged(net, before)
    assert not net.OPF_converged
    assert net.res_bus.empty


@both
def test_soft_limits_answer_with_the_least_violation_at_the_least_cost(run):
    net = overloaded()
    unit(net, "sgen", 0, 1.0, price=10.0)
    report = run(net, soft_limits=True)
    assert report.violations.to_numpy().tolist() == [["line", 12, "max_p_mw", 4.0, approx(5.0, abs=1e-4)]]
    assert net.res_sgen.p_mw.tolist() == approx([2.0, 1.0], abs=1e-4)
    assert_replays(net)


@both
def test_the_objective_chooses_among_equal_violations(run):
    net = feeder(7.0)
    net.ext_grid["max_p_mw"] = 1.0
    unit(net, "sgen", 0, 5.0, price=10.0)
    report = run(net, soft_limits=True)
    assert report.violations.to_numpy().tolist() == [["sgen", 0, "max_p_mw", 5.0, approx(6.0, abs=1e-4)]]


@both
def test_soft_limits_change_nothing_if_the_limits_can_hold(run):
    net = overloaded()
    net.load["p_mw"] = 5.0
    report = run(net, soft_limits=True)
    assert report.violations.empty
    assert report.cost == approx(4 * 50 + 90)


def test_a_voltage_that_is_too_low():
    net = feeder(9.0, 2.0, r=5.0)
    assert violations(mo.runopp, net) == [["bus", 1, "min_vm_pu", 0.9, approx(power_flow(net).res_bus.vm_pu[1])]]


def test_a_current_that_is_too_high():
    net = feeder(9.0, max_i_ka=0.1)
    loading = power_flow(net).res_line.loading_percent[0]
    assert violations(mo.runopp, net) == [["line", 0, "max_loading_percent", 100.0, approx(loading)]]


@both
def test_too_little_generation(run):
    net = feeder(7.0)
    net.ext_grid["max_p_mw"] = 3.0
    assert violations(run, net) == [["ext_grid", 0, "max_p_mw", 3.0, approx(7.0)]]


def test_limits_of_coupled_buses_that_exclude_each_other():
    net = feeder(1.0)
    pp.create_switch(net, 1, pp.create_bus(net, 20.0, min_vm_pu=0.8, max_vm_pu=0.85), "b")
    assert [row[:3] for row in violations(mo.runopp, net)] == [["bus", 2, "max_vm_pu"]]


def test_a_load_beyond_the_nose():
    """A line of 2 Ω at 20 kV delivers at most 20² / (2 · 2) = 100 MW."""
    net = feeder(150.0, max_loading_percent=np.nan)
    with pytest.raises(mo.Infeasible, match="No power flow exists") as caught:
        mo.runopp(net, soft_limits=True)
    assert set(caught.value.violations.element) == {1}


@both
def test_a_constraint_gives_way_before_the_grids_limits(run):
    net = overloaded()
    net.load["p_mw"] = 5.0
    (broken,) = violations(run, net, constraints=[mo.Cost() <= 100])
    assert broken == ["constraint", 0, "cost <= 100", 100, approx(290, abs=0.01)]


@both
def test_an_objective_without_a_bound(run):
    net = feeder()
    unit(net, "sgen", 0, np.nan, price=10.0)
    with pytest.raises(pp.OPFNotConverged, match="no lower bound"):
        run(net)


def test_a_solver_that_gives_up_says_why():
    with pytest.raises(pp.OPFNotConverged, match="Maximum_Iterations_Exceeded") as caught:
        mo.runopp(feeder(r=2.0), solver_options={"max_iter": 1})
    assert not isinstance(caught.value, mo.Infeasible)


def test_moving_the_named_limits_cures_a_real_case():
    net = pn.case57()
    for table, element, column, bound, value in violations(mo.runopp, net):
        net[table].loc[element, column] = value + 1e-4 * np.sign(value - bound)
    assert mo.runopp(net).violations.empty
    assert_replays(net)
