"""Commitment in AC, against an OPF for every set of units in service."""

from itertools import cycle, product

import inverters
import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays, light_copy
from committed_nets import transition_cost
from pandapower.control import DERController
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim import deadline

pytestmark = pytest.mark.slow


def committable(net):
    return [
        (table, unit)
        for table in ("gen", "sgen")
        if "committable" in net[table]
        for unit in net[table].index[net[table].committable.eq(True)]
    ]


def by_commitment(net, measure=lambda net: net.res_cost, **options):
    """Return the optimum of each feasible set of units in service, from OPFs that commit nothing."""
    units, found = committable(net), {}
    for states in product((0, 1), repeat=len(units)):
        fixed = light_copy(net)
        for (table, unit), state in zip(units, states, strict=True):
            fixed[table].loc[unit, ["in_service", "committable"]] = bool(state), False
        try:
            mo.runopp(fixed, **options)
        except pp.OPFNotConverged:
            continue
        found[states] = measure(fixed)
    return found


def assert_optimal(net, measure=lambda net: net.res_cost, *, replays=True, **options):
    """Return the states of the units."""
    expected = by_commitment(net, measure, **options)
    mo.runopp(net, **options)
    states = tuple(net[f"res_{table}"].committed[unit] for table, unit in committable(net))
    assert measure(net) == approx(min(expected.values()), rel=1e-6)
    assert measure(net) == approx(expected[states], rel=1e-6)
    for (table, unit), state in zip(committable(net), states, strict=True):
        assert state or not net[f"res_{table}"].loc[unit, ["p_mw", "q_mvar"]].any()
    if replays:
        assert_replays(net)
    return states


def stock(name, load=1.0):
    """Up to three gens have a least power and a no-load cost. The costs are quadratic."""
    net = getattr(pn, name)()
    net.load[["p_mw", "q_mvar"]] *= load
    chosen = net.gen.index[:3]
    net.gen["committable"] = net.gen.index.isin(chosen)
    net.gen.loc[chosen, "min_p_mw"] = 0.25 * net.gen.max_p_mw
    if name != "case9":
        net.poly_cost.loc[(net.poly_cost.et == "gen") & net.poly_cost.element.isin(chosen), "cp0_eur"] = 35.0
    return net


def feeder(table="gen", price=30.0, no_load=0.0, load=(5.0, 1.0), **columns):
    """A committable unit at the load, against an ext_grid at 50 per MWh."""
    net = nets.feeder(*load, r=2.0, x=4.0)
    nets.unit(net, table, 1, 8.0, price, **({"q": 4.0, "min_p_mw": 2.0} | columns))
    net[table]["committable"] = True
    net.poly_cost.loc[1, "cp0_eur"] = no_load
    return net


@pytest.mark.parametrize(("name", "load"), [("case9", 0.4), ("case14", 0.9), ("case30", 0.7)])
def test_one_step(name, load):
    assert_optimal(stock(name, load))


@pytest.mark.parametrize(("name", "loads"), [("case9", (1.0, 0.4, 0.8)), ("case30", (0.6, 0.8, 0.5))])
def test_three_steps(name, loads):
    unit, net = {"start_eur": 15.0, "min_down_hours": 2.0, "initial_on_hours": 1.0}, stock(name)
    net.gen = net.gen.assign(**unit)
    steps, totals = [by_commitment(stock(name, load)) for load in loads], []
    for plan in product(*steps):
        starts = [transition_cost(unit, states, [1.0] * 3) for states in zip(*plan, strict=True)]
        if None not in starts:
            totals.append(sum(starts) + sum(step[states] for step, states in zip(steps, plan, strict=True)))
    profiles = {("load", column): pd.DataFrame(np.outer(loads, net.load[column])) for column in ("p_mw", "q_mvar")}
    schedule = mo.run_multiperiod(net, profiles)
    assert schedule.cost == approx(min(totals), rel=1e-6)
    assert np.isnan(schedule.gap)
    for step in range(3):
        assert_replays(schedule.net_at(step))


def test_a_dear_unit_runs_for_the_voltage_alone():
    net = feeder(price=200.0, no_load=500.0, load=(8.0, 6.0))
    assert assert_optimal(net) == (1,)
    mo.rundcopp(net)
    assert net.res_gen.committed[0] == 0


def test_a_unit_runs_for_the_losses_alone():
    net = feeder(price=200.0, no_load=500.0)
    net.ext_grid["max_p_mw"] = 5.05
    assert assert_optimal(net) == (1,)
    mo.rundcopp(net)
    assert net.res_gen.committed[0] == 0


COLUMNS = {
    "blank Q limits": {"q": np.nan},
    "one Q limit": {"max_q_mvar": np.nan},
    "Q away from zero": {"min_q_mvar": 0.5},
    "max_s_mva": {"q": np.nan, "max_s_mva": 6.0},
    "sn_mva": {"q": np.nan, "sn_mva": 6.0},
    "min_cos_phi": {"min_cos_phi": 0.999},
    "min_cos_phi of 1": {"min_cos_phi": 1.0},
    "one P": {"min_p_mw": 8.0, "min_cos_phi": 0.999},
    "fixed": {"controllable": False, "p_mw": 3.0},
    "quadratic": {"c2": 2.0},
}
EITHER_WAY = pytest.mark.parametrize(("no_load", "state"), [(10.0, 1), (300.0, 0)])


@EITHER_WAY
@pytest.mark.parametrize(("name", "table"), [*zip(COLUMNS, cycle(["gen", "sgen"])), ("fixed", "sgen")])
def test_the_columns_of_a_unit(name, table, no_load, state):
    assert assert_optimal(feeder(table, no_load=no_load, **COLUMNS[name])) == (state,)


def test_a_gen_that_is_off_holds_no_voltage():
    net = feeder(no_load=300.0, controllable=False, p_mw=3.0, vm_pu=1.02)
    assert assert_optimal(net) == (0,)
    assert net.res_bus.vm_pu[1] < 0.97


CURVES = {
    "concave": ([2, 4, 8], [-0.1, -3, -1], [0.1, 3, 0.5]),
    "dented": ([0, 2, 3, 8], [0.2, 0.2, -3, -1], [0.3, 0.4, 3, 0.5]),
}


@EITHER_WAY
@pytest.mark.parametrize(("name", "table"), [("concave", "gen"), ("dented", "sgen")])
def test_a_curve_that_leaves_out_the_origin(name, table, no_load, state):
    net = feeder(table, no_load=no_load)
    points = dict(zip(("p_mw", "q_min_mvar", "q_max_mvar"), CURVES[name], strict=True))
    net["q_capability_curve_table"] = pd.DataFrame(points, dtype=float).assign(id_q_capability_curve=0)
    columns = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    net[table] = net[table].assign(reactive_capability_curve=True, **columns)
    create_q_capability_characteristics_object(net)
    assert assert_optimal(net) == (state,)


@EITHER_WAY
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize(("model", "area"), [("q of u", "none"), ("none", "4120")])
def test_an_inverter_with_a_controller(model, area, controllable, no_load, state):
    net = feeder("sgen", no_load=no_load, p_mw=4.0, sn_mva=9.0, controllable=controllable)
    DERController(net, 0, q_model=inverters.Q_MODELS[model], pqv_area=inverters.area(area), saturate_sn_mva=9.0)
    assert assert_optimal(net) == (state,)
    flow = inverters.assert_at_rest(net)
    assert controllable or flow.sgen.p_mw[0] == approx(4.0)


@pytest.mark.parametrize("no_load", [10.0, 300.0])
def test_whole_taps(no_load):
    net = feeder(no_load=no_load, load=(8.0, 6.0))
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5}
    nets.trafo(net, 2, 0, tap_changer_type="Ratio", optimize=True, **taps)
    assert_optimal(net, discrete_taps=True)
    assert net.res_trafo.tap_pos[0] % 1 == 0


@pytest.mark.parametrize(("link", "load"), [("dcline", 1.0), ("vsc", 0.4)])
def test_a_dc_link(link, load):
    net = stock("case9", load)
    if link == "dcline":
        nets.dcline(net, 3, 6, 10.0, loss_percent=1.0, q=20.0, max_p_mw=60.0)
    else:
        mo.create_hvdc_link(net, 3, 6, sn_mva=60.0, length_km=100.0, vn_kv=320.0)
    assert_optimal(net)


def test_least_losses():
    def losses(net):
        return net.res_line.pl_mw.sum()

    assert_optimal(stock("case9", 0.4), losses, objective=mo.Losses())


def test_a_simbench_grid():
    net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw")
    del net["profiles"]
    net.sgen = net.sgen.assign(scaling=0.2, controllable=False)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    for bus, price, no_load in ((15, 40.0, 5.0), (47, 45.0, 30.0), (68, 48.0, 3.0)):
        unit = nets.unit(net, "sgen", bus, 2.0, price, q=0.6, min_p_mw=0.8)
        net.sgen.loc[unit, "committable"] = True
        net.poly_cost.loc[net.poly_cost.index[-1], "cp0_eur"] = no_load
    assert set(assert_optimal(net)) == {0, 1}


def long_day():
    """Seven cheap units at the source and a dear one at the load, whose voltage sags in two hours of every ten."""
    net = feeder(price=200.0, no_load=100.0, load=(8.0, 6.0))
    for number in range(7):
        nets.unit(net, "gen", 0, 2.0, 20.0 + number, min_p_mw=1.0)
    net.gen = net.gen.assign(committable=True, initial_on_hours=-5.0, min_up_hours=[3.0] + [0.0] * 7)
    shares = np.tile([0.4] * 4 + [1.0] * 2 + [0.4] * 4, 3)
    return net, {("load", column): pd.DataFrame(np.outer(shares, net.load[column])) for column in ("p_mw", "q_mvar")}


def assert_holds_the_voltage(schedule):
    on = schedule["res_gen.committed"][0].to_numpy().reshape(3, 10)
    assert on[:, 4:6].all()
    assert (on.sum(axis=1) >= 3).all()
    for step in (0, 4):
        assert assert_replays(schedule.net_at(step)).res_bus.vm_pu.min() > 0.9 - 1e-6
    return on


def test_a_long_day_runs_a_dear_unit_for_no_more_than_its_minimum_time():
    assert assert_holds_the_voltage(mo.run_multiperiod(*long_day())).sum() == 9


def test_a_time_limit_returns_the_first_feasible_commitment(monkeypatch, caplog):
    caplog.set_level("INFO", "pp_multiobj.methods.discrete")
    monkeypatch.setattr(deadline, "clock", lambda: 1e4 * ("A commitment is feasible" in caplog.text))
    schedule = mo.run_multiperiod(*long_day(), time_limit=1e3, gap=0)
    assert "A commitment is feasible" in caplog.text
    assert_holds_the_voltage(schedule)
