"""Hosting capacities over more steps than are solved together."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from controlled_nets import substation
from pandapower import control
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve
from period_checks import battery, both_forms, frame
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.studies import hosting

pytestmark = pytest.mark.slow
STEPS = 40


@pytest.fixture
def solved_steps(monkeypatch):
    """How many steps each OPF had."""
    counts, rows = [], hosting._Batches.rows
    monkeypatch.setattr(hosting._Batches, "rows", lambda *given: counts.append(len(given[1])) or rows(*given))
    return counts


def two_feeders():
    """The load at bus 1 is the larger one, so the sum of both says little about bus 2."""
    net = nets.empty(3, band=(0.95, 1.04))
    nets.grid(net, 0)
    nets.line(net, 0, 1, r=0.1, x=0.1, max_i_ka=0.4)
    nets.line(net, 0, 2, r=3.0, x=2.0)
    pp.create_loads(net, [1, 2], 1.0, 0.2)
    random = np.random.default_rng(1)
    return net, {("load", "p_mw"): pd.DataFrame(random.random((STEPS, 2)) * [9.0, 2.0])}, random.random(STEPS)


@both_forms
def test_the_worst_of_many_steps_is_found_with_few_opfs(dc, solved_steps):
    net = nets.empty(3)
    nets.grid(net, 0)
    for bus in (1, 2):
        nets.line(net, 0, bus, max_p_mw=10.0)
        pp.create_load(net, bus, 1.0)
    random = np.random.default_rng(0)
    load, shape = random.random((5000, 2)) * [9.0, 2.0], random.random(5000)
    found = mo.hosting_capacity(net, [1, 2], dc=dc, shape=shape, profiles={("load", "p_mw"): pd.DataFrame(load)})
    room = (10 + load) / shape[:, None]
    assert found.p_mw.tolist() == approx(room.min(axis=0), abs=1e-5)
    assert found.step.tolist() == room.argmin(axis=0).tolist()
    assert sum(solved_steps) < 100


def with_curtailment(net, profiles):
    nets.unit(net, "sgen", 2, 3.0, q=0.3)
    profiles["sgen", "p_mw"] = frame(np.linspace(0, 3, STEPS))


def with_switching(net, profiles):
    nets.line(net, 1, 2, r=3.0, x=2.0)
    profiles["line", "in_service"] = frame(np.arange(STEPS) % 7 > 0, element=2)


def without_band(net, profiles):
    net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan


@pytest.mark.parametrize(
    ("change", "keywords"),
    [
        (None, {"kind": "load"}),
        (None, {"min_cos_phi": 0.95}),
        (None, {"together": True}),
        (None, {"constraints": [mo.Losses() <= 0.1]}),
        (with_curtailment, {}),
        (with_curtailment, {"curtail": True}),
        (with_switching, {}),
        (without_band, {}),
    ],
)
def test_it_agrees_with_one_opf_of_all_steps(change, keywords, monkeypatch):
    net, profiles, shape = two_feeders()
    if change:
        change(net, profiles)
    found = mo.hosting_capacity(net, [1, 2], shape=shape, profiles=profiles, **keywords)
    monkeypatch.setattr(hosting, "FEW_STEPS", STEPS)
    expected = mo.hosting_capacity(net, [1, 2], shape=shape, profiles=profiles, **keywords)
    assert found.p_mw.tolist() == approx(expected.p_mw.tolist(), abs=1e-4)
    assert found.step.tolist() == expected.step.tolist()


def test_a_step_that_only_the_new_unit_would_save_is_infeasible():
    net, profiles, _ = two_feeders()
    profiles["load", "p_mw"].loc[17, 0] = 15.0
    with pytest.raises(mo.Infeasible, match="17"):
        mo.hosting_capacity(net, [1], profiles=profiles)


def test_steps_that_storage_links_are_one_opf(solved_steps):
    """The battery takes 2 MW in the one sunny hour, beside the line's 10 and the load's 5."""
    net = battery()
    net.line["max_p_mw"] = 10.0
    assert mo.hosting_capacity(net, 1, dc=True, shape=np.eye(STEPS)[9]).p_mw.item() == approx(17, abs=1e-4)
    assert solved_steps == [STEPS]


def test_a_year_that_storage_links_is_refused_with_a_way_out_that_works():
    """Without the battery's help, the bus takes the line's 10 MW and the least load."""
    net, load = battery(), 5 + np.cos(np.arange(35_136) * np.pi / 48)
    net.line["max_p_mw"] = 10.0
    pp.create_buses(net, 8, 20.0, in_service=False)
    year = {"profiles": {("load", "p_mw"): frame(load)}, "hours": 0.25}
    with pytest.raises(ValueError, match=r"storage 0, so all 35,136 steps.*at most 25,000.*controllable=False"):
        mo.hosting_capacity(net, 1, dc=True, **year)
    with pytest.raises(ValueError, match="at most 25,000"):
        mo.flexibility_area(net, **year)
    net.storage[["controllable", "p_mw"]] = False, 0.0
    assert mo.hosting_capacity(net, 1, dc=True, **year).p_mw.item() == approx(14, abs=1e-4)


def test_two_days_of_a_low_voltage_grid_with_a_battery():
    """The battery adds to what fits while it idles, but no more than it can charge."""
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-LV-semiurb4--1-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    days = {key: each.iloc[152 * 96 : 154 * 96] for key, each in year.items() if key[0] != "storage"}
    net.storage["p_mw"], rating = 0.0, net.storage.sn_mva.item()
    idle = mo.hosting_capacity(net, 30, profiles=days, hours=0.25).p_mw.item()
    limits = {"min_p_mw": -rating, "max_p_mw": rating, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    net.storage = net.storage.assign(controllable=True, soc_percent=50.0, **limits)
    found = mo.hosting_capacity(net, 30, profiles=days, hours=0.25).p_mw.item()
    assert idle - 1e-6 <= found <= idle + rating


def test_the_net_s_own_sizes_may_help():
    net = nets.feeder(5.0, max_p_mw=10.0)
    pp.create_load(net, 1, 1.0, max_size_factor=9.0, size_eur_per_hour=2.0)
    assert mo.hosting_capacity(net, 1, dc=True, constraints=[mo.Investment() <= 6]).p_mw.item() == approx(18, abs=1e-4)


@pytest.mark.parametrize("controller", ["discrete", "continuous"])
@pytest.mark.parametrize("kind", ["generation", "load"])
def test_the_controllers_act_in_the_steps_that_are_only_checked(controller, kind, solved_steps, monkeypatch):
    net, random = substation(), np.random.default_rng(2)
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.06
    if controller == "discrete":
        control.DiscreteTapControl(net, 0, 0.99, 1.025)
    else:
        control.ContinuousTapControl(net, 0, 1.01)
    curve = QModelQVCurve(QVCurve([0.93, 0.99, 1.03, 1.07], [0.3, 0.0, 0.0, -0.3]))
    DERController(net, pp.create_sgens(net, [3, 2], 1.0, sn_mva=1.0)[0], q_model=curve)
    loads = 20 * random.random(STEPS)
    profiles = {("load", "p_mw"): frame(loads), ("load", "q_mvar"): frame(loads / 2)}
    profiles["sgen", "p_mw"] = frame(random.random(STEPS))
    found = mo.hosting_capacity(net, 3, kind=kind, profiles=profiles, q_model=curve if kind == "generation" else None)
    assert sum(solved_steps) < STEPS / 2
    monkeypatch.setattr(hosting, "FEW_STEPS", STEPS)
    whole = mo.hosting_capacity(net, 3, kind=kind, profiles=profiles, q_model=curve if kind == "generation" else None)
    assert found.p_mw.item() == approx(whole.p_mw.item(), abs=1e-4)


def test_the_step_that_counts_may_be_one_in_which_a_tap_is_about_to_move(monkeypatch):
    net, loads = substation(), np.linspace(2, 16, 30)
    net.bus.loc[3, "min_vm_pu"] = 0.982
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] = 1.0
    control.DiscreteTapControl(net, 0, 0.99, 1.025)
    profiles = {("load", "p_mw"): frame(loads), ("load", "q_mvar"): frame(loads / 2)}
    found = mo.hosting_capacity(net, 3, kind="load", profiles=profiles).loc[3]
    monkeypatch.setattr(hosting, "FEW_STEPS", len(loads))
    assert found.p_mw == approx(mo.hosting_capacity(net, 3, kind="load", profiles=profiles).p_mw[3], abs=1e-5)
    assert found.step < len(loads) - 1


def test_a_tap_that_steps_and_a_fixed_unit_with_a_curve_need_no_opf_for_the_check(monkeypatch):
    net = substation()
    net.bus.loc[3, "max_vm_pu"] = 1.06
    control.DiscreteTapControl(net, 0, 0.99, 1.025)
    curve = QModelQVCurve(QVCurve([0.93, 0.99, 1.03, 1.07], [0.3, 0.0, 0.0, -0.3]))
    DERController(net, pp.create_sgen(net, 3, 1.0, sn_mva=3.0), q_model=curve)
    monkeypatch.setattr(hosting._Batches, "fit", lambda *given: pytest.fail("power flows should check the steps"))
    found = mo.hosting_capacity(net, 3, profiles={("load", "p_mw"): frame(np.linspace(1, 2, STEPS))})
    assert found.limit.item() == "max_vm_pu"
