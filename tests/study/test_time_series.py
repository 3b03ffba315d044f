"""pandapower's time series and controllers, and what one run takes over from the last."""

import copy
import gc
import pickle
import weakref

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_replays
from device_nets import both_forms, built_once, two_paths
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pytest import approx
from random_nets import light_copy

import pp_multiobj as mo
from pp_multiobj.grid import conversion
from pp_multiobj.optim.backends import selection as backends

case9 = built_once(pn.case9)


def follow(net, table, column, row, values):
    ConstControl(net, table, column, row, profile_name="x", data_source=DFData(pd.DataFrame({"x": values})))


@both_forms
def test_the_output_writer_logs_costs_prices_and_settings(run):
    """The shifter sets the flows freely, so the cheap grid gives 60 MW by one path and 40 MW by the other."""
    net = two_paths(0.0)
    mo.create_pst(net, 0, 2, 200.0, 5.0, -20.0, 20.0, max_p_mw=40.0)
    follow(net, "load", "p_mw", 0, [110.0, 150.0, 150.0])
    follow(net, "poly_cost", "cp1_eur_per_mw", 1, [60.0, 60.0, 70.0])
    writer = OutputWriter(net, log_variables=[("res_trafo", "tap_pos")])
    writer.log_variable("res_objective", "value", index=[0])
    writer.log_variable("res_price", "price", index=net.bus.index)
    run_timeseries(net, range(3), run=run, objective=2 * mo.Cost(), verbose=False)
    assert writer.output["res_objective.value"][0].tolist() == approx([2600, 5000, 5500])
    assert writer.output["res_price.price"][1].tolist() == approx([60, 60, 70])
    # The voltages are free, so in AC more than one position gives these flows.
    assert writer.output["res_trafo.tap_pos"].at[2, 0] == net.res_trafo.tap_pos[0]
    assert assert_replays(net).res_trafo.p_hv_mw[0] == approx(40, abs=1e-3)


def test_an_infeasible_step_is_logged_and_skipped(caplog):
    net = nets.feeder(max_p_mw=4.0)
    follow(net, "load", "p_mw", 0, [1.0, 5.0, 2.0])
    writer = OutputWriter(net, log_variables=[("res_ext_grid", "p_mw")])
    run_timeseries(net, range(3), run=mo.runopp, continue_on_divergence=True, verbose=False)
    assert writer.output["res_ext_grid.p_mw"][0].tolist() == approx([1, 0, 2])
    assert writer.output["Parameters"]["powerflow_failed"].tolist() == [False, True, False]
    assert "line 0: max_p_mw is 4, but the value is 5" in caplog.text


def test_a_tap_controller_works_through_the_opf_as_through_the_power_flow():
    net = nets.feeder(0.0)
    net.bus["vn_kv"] = 110.0
    town = pp.create_bus(net, 20.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
    nets.trafo(net, 1, town, tap_changer_type="Ratio", **taps)
    pp.create_load(net, town, 20.0, 15.0)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    flow = copy.deepcopy(net)
    run_control(flow, numba=False)
    run_control(net, run=mo.runopp)
    assert net.trafo.tap_pos[0] == flow.trafo.tap_pos[0] < 0
    assert net.res_bus.vm_pu.tolist() == approx(flow.res_bus.vm_pu.tolist())


@pytest.fixture
def made(monkeypatch):
    """The conversions and the solvers that have been made."""
    names = []

    def count(kind):
        original = kind.__init__
        monkeypatch.setattr(kind, "__init__", lambda *given: names.append(kind.__name__) or original(*given))

    count(conversion.Conversion)
    count(backends.Backends)
    return names


@both_forms
def test_new_loads_limits_and_prices_reuse_the_model(run, made):
    net = case9()
    run(net)
    net.load[["p_mw", "q_mvar"]] *= 1.03
    net.gen.loc[0, "max_p_mw"] = 130.0
    net.bus["max_vm_pu"] = 1.09
    net.line["max_loading_percent"] = 90.0
    net.poly_cost["cp1_eur_per_mw"] *= 1.1
    made.clear()
    warm = run(net)
    assert made == []
    separate = light_copy(net)
    cold = run(separate)
    assert made == ["Conversion", "Backends"]
    assert warm.cost == approx(cold.cost, rel=1e-8)
    assert net.res_bus.lam_p.tolist() == approx(separate.res_bus.lam_p.tolist())
    assert run is mo.rundcopp or warm.iterations < cold.iterations


def cell(table, row, column, value):
    def edit(net):
        net[table][column].to_numpy()[row] = value  # in place, so that not even pandas knows

    return edit


EDITS = {
    "resistance": cell("line", 1, "r_ohm_per_km", 1.5),
    "line out": cell("line", 4, "in_service", False),
    "tap": cell("trafo", 0, "tap_pos", 2),
    "tap side": cell("trafo3w", 0, "tap_side", "mv"),
    "undeclared column": lambda net: net.trafo.insert(0, "leakage_reactance_ratio_hv", 0.0),
    "switch": cell("switch", 0, "z_ohm", 0.5),
    "moved load": cell("load", 0, "bus", 2),
    "load model": cell("load", 1, "const_z_p_percent", 0.0),
    "shunt": cell("shunt", 0, "step", 0),
    "ward": cell("ward", 0, "pz_mw", 0.6),
    "set point": cell("ext_grid", 0, "vm_pu", 1.01),
    "slack angle": cell("ext_grid", 0, "va_degree", 0.0),
    "controllable": cell("sgen", 1, "controllable", False),
    "dcline": cell("dcline", 0, "loss_mw", 0.2),
    "optimize": lambda net: net.trafo.insert(0, "optimize", True),
    "new cost": lambda net: pp.create_pwl_cost(net, 0, "load", [[0, 1, 5], [1, 9, 7]]),
    "steps": lambda net: net.pwl_cost.points[0][1].__setitem__(2, 9),
    "frequency": lambda net: net.update(f_hz=60.0),
    "options": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
    "new line": lambda net: nets.line(net, 3, 6, r=1.0),
    "dropped row": lambda net: net.impedance.drop(0, inplace=True),
    "renumbered": lambda net: net.line.rename(index={4: 40}, inplace=True),
}


def test_any_other_edit_is_noticed():
    net = nets.zoo()
    net.trafo["i0_percent"] = 2.0
    mo.runopp(net)
    for name, edit in EDITS.items():
        before = net.res_line
        edit(net)
        mo.runopp(net)
        separate = light_copy(net)
        mo.runopp(separate)
        assert net.res_cost == approx(separate.res_cost, rel=1e-7), name
        pd.testing.assert_frame_equal(net.res_line, separate.res_line, atol=2e-3, obj=name)
        assert not before.equals(net.res_line), name


def test_an_edited_characteristic_is_noticed():
    net = nets.feeder(0.0)
    town = pp.create_bus(net, 20.0)
    tabular = {"tap_dependency_table": True, "id_characteristic_table": 0, "tap_changer_type": "Tabular"}
    nets.trafo(net, 1, town, vn_hv_kv=20.0, tap_side="lv", tap_neutral=0, tap_pos=1, **tabular)
    row = {"id_characteristic": 0, "step": 1, "voltage_ratio": 1.0, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame([row | {"vk_percent": 12.0, "vkr_percent": 0.4}])
    for ratio in (1.02, 1.05):
        net.trafo_characteristic_table.loc[0, "voltage_ratio"] = ratio
        mo.runopp(net)
        assert net.res_bus.vm_pu[town] == approx(ratio, abs=1e-3)


def test_another_objective_or_constraint_is_noticed():
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 4.0, price=10.0)
    own = mo.Custom("own", lambda s: s.res("sgen", "p_mw", 0))
    runs = [{}, {"objective": own}, {"objective": -own}, {"constraints": own <= 2}, {"constraints": own <= 3}, {}]
    costs = [mo.runopp(net, **keywords).cost for keywords in runs]
    assert costs == approx([250 - 40 * p_mw for p_mw in (4, 0, 4, 2, 3, 4)], abs=1e-4)


def test_results_that_a_user_keeps_or_edits_are_their_own():
    net = nets.feeder(r=1.0)
    mo.runopp(net)
    kept, expected = net.res_line, net.res_line.copy()
    net.load["p_mw"] = 4.0
    mo.runopp(net)
    pd.testing.assert_frame_equal(kept, expected)
    net.res_line.loc[:, :] = np.nan
    net.load["p_mw"] = 5.0
    mo.runopp(net)
    pd.testing.assert_frame_equal(net.res_line, expected)


def test_the_net_stays_plain_and_is_not_kept_alive():
    net = nets.feeder()
    follow(net, "load", "p_mw", 0, [1.0, 2.0])
    OutputWriter(net, log_variables=[("res_bus", "lam_p")])
    keys = set(net)
    run_timeseries(net, range(2), run=mo.runopp, verbose=False)
    assert set(net) - keys <= {"res_cost", "res_objective", "res_price", "OPF_checksums"}
    stream = pickle.dumps(net)
    assert b"pp_multiobj" not in stream and b"casadi" not in stream
    net.output_writer = None  # it refers to the net from inside an array, where the collector cannot see it
    alive = weakref.ref(net)
    del net
    gc.collect()
    assert alive() is None


def test_reuse_false_takes_nothing_over():
    net = nets.zoo()
    first, warm, fresh = (mo.runopp(net, reuse=reuse) for reuse in (True, True, False))
    assert warm.iterations < first.iterations == fresh.iterations
    assert fresh.cost == first.cost


@both_forms
def test_a_profile_of_a_controllable_sgens_power_is_what_is_available(run):
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 2.0, 10.0)
    follow(net, "sgen", "p_mw", 0, [0.0, 1.5, 3.0])
    writer = OutputWriter(net, log_variables=[("res_sgen", "p_mw")])
    run_timeseries(net, range(3), run=run, verbose=False)
    assert writer.output["res_sgen.p_mw"][0].tolist() == approx([0, 1.5, 2], abs=1e-5)
