"""Runs over areas answer for the whole grid: with its defaults, its terms and its limits."""

import copy

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import ring, run, trafo, two_areas, untied
from pytest import approx

import pp_multiobj as mo

OTHER_LOAD = {("load", "scaling"): pd.DataFrame({0: [1.001]})}


def without_voltage_limits():
    net = two_areas()
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    pp.create_shunt(net, 2, -90.0)  # it lifts the border above the band of the generators
    return net


def with_plants_as_ext_grids():
    """The two in area B have one price, but not that of the net's first."""
    net = ring()
    for bus in (2, 3):
        nets.grid(net, bus, 30.0, min_p_mw=0.0, max_p_mw=20.0 * (bus - 1))
    return net


def with_two_connections():
    net = ring()
    pp.create_poly_cost(net, pp.create_ext_grid(net, 2, va_degree=9.0), "ext_grid", 20.0, cp2_eur_per_mw2=0.02)
    return net


def with_parallel_taps_as_ties():
    net = untied()
    trafo(net, optimize=True), trafo(net, optimize=True)
    net.trafo.loc[1, "vkr_percent"] = 6.0
    return net


@pytest.mark.parametrize(
    "make", [without_voltage_limits, with_plants_as_ext_grids, with_two_connections, with_parallel_taps_as_ties]
)
def test_an_area_has_the_defaults_of_the_whole_net(make):
    net, central = make(), make()
    assert mo.run_distributed_opp(net).cost == approx(mo.runopp(central).cost, rel=1e-6)
    assert net.res_bus.vm_pu.tolist() == approx(central.res_bus.vm_pu.tolist(), abs=1e-3)
    if len(net.trafo):
        assert net.res_trafo.tap_pos[0] == approx(net.res_trafo.tap_pos[1], abs=1e-6)


@pytest.mark.parametrize("make", [with_plants_as_ext_grids, with_two_connections])
def test_admm_holds_the_same_angles_as_the_central_run(make):
    assert mo.run_distributed_dcopp(make()).cost == approx(mo.rundcopp(make()).cost, rel=2e-4)


@pytest.mark.parametrize("method", ["admm", "interior_point"])
def test_the_highest_loading_is_not_summed_over_the_areas(method):
    net = ring()
    report = mo.run_distributed_dcopp(net, method, constraints=lambda area: [mo.MaxLoading() <= 90])
    assert report.objective["max_loading"] == approx(net.res_line.loading_percent.max(), abs=0.05)


def test_the_sources_at_a_border_need_no_factor_and_no_price():
    net = ring()
    net.ext_grid = net.ext_grid.assign(co2_t_per_mwh=0.8, up_eur_per_mw=0.0, down_eur_per_mw=0.0)
    net.sgen["up_eur_per_mw"] = 3.0
    objective = mo.Cost() + 10 * mo.Emissions() + mo.Redispatch()
    expected = mo.rundcopp(copy.deepcopy(net), objective=objective).objective
    assert mo.run_distributed_dcopp(net, "interior_point", objective=objective).objective == approx(expected, rel=1e-5)


def test_pandapower_can_extend_and_save_an_areas_net():
    part = mo.split_areas(ring())["A"]
    pp.create_buses(part, 2, 110.0, zone="A")
    again = pp.from_json_string(pp.to_json(part))
    assert again.bus.border.eq(True).sum() == 2 and mo.Operator(again).area == "A"


@pytest.mark.slow
def test_a_last_state_beyond_a_limit_is_not_convergent():
    """A wide tolerance calls the run settled while bus 1 is still on its way down to its limit."""
    net = two_areas()
    net.bus.loc[1, "max_vm_pu"] = 1.03
    assert run(net, iterations=35, tolerance=1e9, stop_early=False).status == "convergent"
    assert net.OPF_converged
    report = run(net, iterations=35, tolerance=1e9)
    assert report.settled and report.status == "non-convergent" and not net.OPF_converged
    assert report.violations[["table", "element", "limit"]].to_numpy().tolist() == [["bus", 1, "max_vm_pu"]]
    assert report.violations.value.item() == approx(net.res_bus.vm_pu[1])
    for each in (net, pp.from_json_string(pp.to_json(net))):
        with pytest.raises(ValueError, match="results break limits"):
            mo.apply_setpoints(each)
    net.OPF_converged = True
    mo.apply_setpoints(net)
    pp.runpp(net, numba=False)
    with pytest.raises(ValueError, match="holds no OPF result"):
        mo.apply_setpoints(net)


@pytest.mark.parametrize(
    "keywords", [{"iterations": 0}, {"iterations": 1, "profiles": OTHER_LOAD}], ids=["own", "later"]
)
@pytest.mark.parametrize(("room_pu", "converged"), [(0.05, True), (-0.005, False)])
def test_the_net_is_converged_only_if_the_last_state_keeps_the_limits(monkeypatch, keywords, room_pu, converged):
    """The operators leave their set points alone, so the last state is pandapower's power flow."""
    monkeypatch.setattr("pp_multiobj.areas.decentralised.controller.AreaController.act", lambda *_: None)
    net = two_areas()
    pp.runpp(net)
    vm_pu = net.res_bus.vm_pu[1]
    net.bus.loc[1, "max_vm_pu"] = vm_pu + room_pu
    report = run(net, **keywords)
    assert net.res_bus.vm_pu[1] == approx(vm_pu, abs=1e-3)
    assert net.OPF_converged is converged and report.violations.empty is converged
    if not converged:
        with pytest.raises(ValueError, match="results break limits"):
            mo.apply_setpoints(net)


def test_exports_without_a_power_flow_are_not_guessed():
    net = two_areas()
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 0.2
    with pytest.raises(mo.Infeasible, match="Correct the set points"):
        mo.run_reactive_dispatch(net)
