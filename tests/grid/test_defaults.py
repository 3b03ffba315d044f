"""What blank cells mean, and what the report says of limits and loads that the OPF cannot help."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from pytest import approx

import pp_multiobj as mo

both_forms = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
NO_Q = {"min_q_mvar": np.nan, "max_q_mvar": np.nan}


@both_forms
@pytest.mark.parametrize(("table", "price"), [("gen", 90.0), ("sgen", 90.0), ("load", -10.0)])
@pytest.mark.parametrize(("p_mw", "least", "expected"), [(1.0, np.nan, 0), (-1.5, np.nan, -1.5), (1.0, -3.0, -3)])
def test_a_blank_lower_limit_is_zero_or_the_units_own_negative_power(run, table, price, p_mw, least, expected):
    net = nets.feeder()
    index = nets.unit(net, table, 1, 2.0, price, p_mw=p_mw, min_p_mw=least)
    net.load["controllable"] = net.load.index > 0
    run(net)
    assert net[f"res_{table}"].p_mw[index] == approx(expected, abs=1e-5)


def test_a_lower_limit_of_minus_1e9_is_none_also_after_saving():
    net = nets.feeder(max_p_mw=12.0)
    nets.unit(net, "sgen", 1, 2.0, 90.0, min_p_mw=-1e9)
    mo.rundcopp(net := pp.from_json_string(pp.to_json(net)))
    assert net.res_sgen.p_mw[0] == approx(-7, abs=1e-5)


@pytest.mark.parametrize("table", ["gen", "sgen", "storage"])
def test_sn_mva_bounds_a_unit_without_q_limits(table):
    net = nets.feeder(5.0, 9.0, r=2.0)
    own = {"max_e_mwh": 9.0, "min_p_mw": -1.0} if table == "storage" else {}
    nets.unit(net, table, 1, 1.0, sn_mva=2.5, **NO_Q, **own)
    report = mo.runopp(net)
    assert np.hypot(*net[f"res_{table}"].loc[0, ["p_mw", "q_mvar"]]) == approx(2.5, abs=1e-6)
    assert "sn_mva" in report.binding.limit.tolist()
    assert_replays(net)


@pytest.mark.parametrize(
    ("cells", "q_mvar"),
    [({"min_q_mvar": -4.0, "max_q_mvar": 4.0}, 4), ({"max_s_mva": 5.0}, 5), ({"sn_mva": 0.0, "max_q_mvar": 6.0}, 6)],
)
def test_stated_limits_come_before_sn_mva(cells, q_mvar):
    net = nets.feeder(5.0, 9.0, r=2.0)
    nets.unit(net, "sgen", 1, 0.0, **NO_Q | {"sn_mva": 2.5} | cells)
    mo.runopp(net)
    assert net.res_sgen.q_mvar[0] == approx(q_mvar, abs=1e-5)


@pytest.mark.parametrize("table", ["sgen", "load", "storage"])
def test_a_controllable_unit_without_limit_or_cost_is_refused(table):
    net = nets.feeder(max_p_mw=8.0)
    own = {"max_e_mwh": 1.0} if table == "storage" else {}
    getattr(pp, f"create_{table}")(net, 1, 1.0, controllable=True, index=47, sn_mva=3.0, **own)
    net[table].loc[net[table].index != 47, "controllable"] = False
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet, match=f"{table} 47, controllable: .*max_p_mw"):
        mo.rundcopp(net)
    assert_inputs_unchanged(net, before)
    pp.create_poly_cost(net, 47, table, -10.0 if table == "sgen" else -90.0)
    mo.rundcopp(net)
    assert net[f"res_{table}"].p_mw[47] == approx(3, abs=1e-5)


@both_forms
@pytest.mark.parametrize(
    ("price", "soc", "least_mwh", "p_mw"),
    [(50, 0, 0, 0), (50, 20, 2, 0), (-50, 100, 0, 0), (50, 100, 0, -1), (-50, 0, 0, 1), (50, np.nan, 0, -1)],
)
def test_an_empty_battery_does_not_discharge_nor_a_full_one_charge(run, price, soc, least_mwh, p_mw):
    net = nets.feeder(price=price)
    nets.unit(net, "storage", 1, 1.0, min_p_mw=-1.0, max_e_mwh=10.0, min_e_mwh=least_mwh, soc_percent=soc)
    run(net)
    assert net.res_storage.p_mw[0] == approx(p_mw, abs=1e-5)


def test_an_empty_battery_that_must_discharge_is_refused():
    net = nets.feeder()
    nets.unit(net, "storage", 1, -0.5, min_p_mw=-1.0, max_e_mwh=10.0, soc_percent=0.0)
    with pytest.raises(mo.InvalidNet, match=r"storage 0, soc_percent: .*empty"):
        mo.rundcopp(net)


@pytest.mark.parametrize(("price", "vm_pu"), [(50.0, 1.1), (-50.0, 0.9)])
@pytest.mark.parametrize("band", [(np.nan, np.nan), (0.0, 2.0)])
def test_a_chosen_voltage_keeps_a_band_in_a_net_without_limits(price, vm_pu, band):
    net = nets.feeder(r=2.0, price=price)
    net.ext_grid["controllable"], (net.bus["min_vm_pu"], net.bus["max_vm_pu"]) = True, band
    mo.runopp(net)
    assert net.res_bus.vm_pu[0] == approx(vm_pu, abs=1e-6)
    assert net.res_bus.vm_pu[1] < vm_pu - 0.01  # which is no set point


def test_one_voltage_limit_anywhere_lifts_that_band():
    net = nets.feeder(r=2.0)
    net.ext_grid["controllable"], net.bus["min_vm_pu"], net.bus["max_vm_pu"] = True, np.nan, [np.nan, 1.2]
    mo.runopp(net)
    assert net.res_bus.vm_pu[1] == approx(1.2, abs=1e-5)


def test_each_side_of_that_band_stands_alone():
    net = nets.feeder(r=2.0)
    net.ext_grid["controllable"], net.bus["max_vm_pu"] = True, np.nan
    mo.runopp(net)
    assert net.res_bus.vm_pu[0] == approx(1.1, abs=1e-6)


def test_an_optimised_tap_keeps_that_band_too():
    net = substation()
    net.bus = net.bus.drop(columns=["min_vm_pu", "max_vm_pu"])
    net.trafo[["tap_step_percent", "pfe_kw"]] = 4.0, 0.0
    mo.runopp(net)
    assert net.res_bus.vm_pu[1] == approx(1.1, abs=1e-5)


def substation(**second):
    net = nets.empty(3)
    net.bus["vn_kv"] = [110.0, 20.0, 20.0]
    nets.grid(net, 0)
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 1, 8.0, 2.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5}
    taps |= {"tap_changer_type": "Ratio", "optimize": True}
    nets.trafo(net, 0, 1, tap_pos=1, **taps)
    nets.trafo(net, 0, 2, sn_mva=25.0, tap_pos=0, **taps | second)
    return net


@pytest.mark.parametrize(
    ("groups", "cells", "apart"),
    [([None, None], {}, 0), (["a", None], {}, 0), (["a", "b"], {}, 8), ([None, None], {"tap_step_percent": 1.0}, 8)],
)
def test_like_transformers_in_parallel_move_together(groups, cells, apart):
    """The objective rewards a circulating current."""
    net = substation(**cells)
    net.trafo["tap_group"] = groups
    mo.runopp(net, objective=-mo.Losses())
    assert abs(net.res_trafo.tap_pos.diff()[1]) == approx(apart, abs=1e-4)
    assert_replays(net)


def test_transformers_behind_an_open_coupler_have_their_own_taps():
    net = substation()
    net.switch["closed"], net.bus["max_vm_pu"], net.bus["min_vm_pu"] = False, [1.1, 1.1, 0.97], [0.9, 1.03, 0.9]
    mo.runopp(net)
    assert net.res_trafo.tap_pos.diff()[1] > 3


def double_circuit(**columns):
    """Two lines of 20 MW bring power at 10 to a load of 30 MW, beside a gen at 40."""
    net = nets.feeder(30.0, price=10.0, max_i_ka=1 / np.sqrt(3), x=0.1, **columns)
    nets.line(net, 0, 1, max_i_ka=1 / np.sqrt(3), x=0.1, **columns)
    nets.unit(net, "gen", 1, 100.0, 40.0)
    return net


@pytest.mark.parametrize(("limits", "p_mw"), [(np.nan, 10), (0.0, 10), (1e9, 0), ([np.nan, 200.0], 0)])
def test_the_ratings_hold_under_contingencies_where_a_table_has_no_limit(limits, p_mw):
    net = double_circuit()
    net.line["max_loading_percent"] = limits
    mo.rundcopp(net, contingencies="n-1")
    assert net.res_gen.p_mw[0] == approx(p_mw, abs=1e-4)


def test_a_phase_shifters_own_limit_leaves_the_other_transformers_their_rating():
    net = substation()
    net.trafo["optimize"], net.trafo["tap_pos"], net.load["p_mw"] = False, 0, 35.0
    nets.unit(net, "gen", 1, 100.0, 90.0)
    mo.create_pst(net, 1, pp.create_bus(net, 20.0), 10.0, 5.0, -5.0, 5.0, optimize=False, max_loading_percent=100.0)
    mo.rundcopp(net, contingencies=[("trafo", 0)])
    assert net.res_gen.p_mw[0] == approx(10, abs=1e-4)


@both_forms
def test_a_plain_opf_stays_unlimited_and_counts_the_overloads(run):
    net = double_circuit(max_loading_percent=np.nan)
    assert run(net).overloads == 0
    net.load["p_mw"] = 50.0
    report = run(net)
    assert net.res_gen.p_mw[0] == approx(0, abs=1e-4)
    assert report.overloads == 2 and "overloaded branches: 2" in repr(report)


def test_set_points_that_override_limits_are_violations():
    net = nets.feeder(r=0.5)
    net.ext_grid["vm_pu"] = 1.104
    pp.create_sgen(net, 1, 2.0, 0.5, scaling=2.0, max_p_mw=3.0, max_q_mvar=1.0, min_q_mvar=0.0, controllable=False)
    nets.unit(net, "gen", 0, 9.0, q=1.0, p_mw=1.0, min_p_mw=2.0, vm_pu=1.104, controllable=False)
    net.bus.loc[1, "max_vm_pu"] = 1.2
    powers = [["gen", 0, "min_p_mw", 2.0, 1.0], ["sgen", 0, "max_p_mw", 3.0, 4.0]]
    assert mo.runopp(net).violations.to_numpy().tolist() == [["bus", 0, "max_vm_pu", 1.1, 1.104], *powers]
    assert mo.rundcopp(net).violations.to_numpy().tolist() == powers


def test_such_a_violation_names_its_step():
    net = nets.feeder()
    pp.create_sgen(net, 1, 1.0, max_p_mw=3.0, controllable=False)
    schedule = mo.run_multiperiod(net, {("sgen", "p_mw"): pd.DataFrame([2.0, 3.5, 3.0])}, dc=True)
    assert schedule.violations[["step", "limit", "value"]].to_numpy().tolist() == [[1, "max_p_mw", 3.5]]


@both_forms
def test_load_that_is_cut_off_is_unserved(run):
    net = nets.feeder()
    assert run(net).unserved_mw == 0
    village = pp.create_bus(net, 20.0)
    pp.create_switch(net, 1, nets.line(net, 1, village), "l", closed=False)
    pp.create_load(net, village, 2.0, scaling=1.5)
    pp.create_load(net, village, 7.0, in_service=False)
    pp.create_motor(net, village, 0.9, 0.8, efficiency_percent=90.0)
    report = run(net)
    assert report.unserved_mw == approx(4) and "4 MW of load are cut off" in repr(report)


@pytest.mark.parametrize("stepped", [False, True])
def test_a_cost_without_a_unit_is_left_out_unless_a_unit_lacks_one(stepped, caplog):
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 2.0, 10.0)
    if stepped:
        pp.create_pwl_cost(net, 9, "sgen", [[0, 1, 5]])
    else:
        pp.create_poly_cost(net, 9, "sgen", 5.0, cp0_eur=7.0)
    assert mo.rundcopp(net).cost == approx(170)
    assert "left out" in caplog.text
    nets.unit(net, "sgen", 1, 1.0, index=8)
    with pytest.raises(mo.InvalidNet, match=r"_cost \d, element: is not in net.sgen, and sgen 8 "):
        mo.rundcopp(net)
    mo.rundcopp(net, objective=mo.Custom("import", lambda s: s.res("ext_grid", "p_mw", 0)))
    assert net.res_cost == approx(120, abs=1e-4)
