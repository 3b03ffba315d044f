"""Whatever reads the results on a net sees the topology that the OPF has chosen."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays
from matplotlib.figure import Figure
from pandapower.control import ConstControl, ContinuousTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pytest import approx
from switched_nets import ring, station, triangle
from topologies import after_moves, moves_of

import pp_multiobj as mo

pytestmark = pytest.mark.slow
BEST = [True, True, False, True]
MARKS = ("opened", "closed")
STATES = {"line": "in_service", "switch": "closed"}


def solved(net, run=mo.runopp, **keywords):
    run(net, **keywords)
    return net


@pytest.mark.parametrize("by", STATES)
def test_apply_setpoints_writes_the_states_and_the_power_flow_replays(by):
    net = solved(ring(by))
    assert net[by][STATES[by]].tolist() == [True, True, True, False]
    assert net[f"res_{by}"][STATES[by]].tolist() == BEST
    states = assert_replays(net)[by][STATES[by]]
    assert states.tolist() == BEST and states.dtype == bool


def test_the_dc_power_flow_replays():
    net = solved(triangle(), mo.rundcopp)
    assert net.res_cost == approx(900)
    assert assert_replays(net).line.in_service.tolist() == [True, True, False]


def test_units_at_a_bus_that_was_dead_get_their_set_points():
    net = station()
    pp.create_sgen(net, 2, 0.0, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=0, max_q_mvar=0)
    net.trafo.loc[1, "tap_changer_type"] = "Ratio"
    net.trafo["optimize"] = [False, True]
    flow = assert_replays(solved(net, objective=mo.Lexicographic(mo.UnservedLoad(), mo.Cost())))
    assert flow.trafo.in_service.all() and not flow.switch.closed[0]
    assert flow.sgen.p_mw[0] == approx(2, abs=1e-4) and flow.trafo.tap_pos[1] != 0


def test_the_power_flow_replays_where_buses_are_cut_off():
    net = ring()
    net.line["max_i_ka"] = 0.04  # enough for one load
    pp.create_gen(net, 2, 0.0, min_p_mw=0, max_p_mw=0.01, min_q_mvar=0, max_q_mvar=0.01, controllable=True)
    report = mo.runopp(net, objective=mo.UnservedLoad())
    assert report.unserved_mw == approx(1)
    assert assert_replays(net).res_bus.vm_pu.isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize("dtype", [bool, int, float, object, "boolean", "string"])
def test_a_column_of_states_keeps_its_type(dtype):
    net = ring()
    net.line["in_service"] = net.line.in_service.astype(dtype)
    expected = pd.Series(BEST, net.line.index, name="in_service").astype(dtype)
    mo.apply_setpoints(solved(net))
    pd.testing.assert_series_equal(net.line.in_service, expected)


@pytest.mark.parametrize(
    "flags", [[np.nan, 0, 1, 1.0], [None, False, True, True], ["", "False", "True", "true"], ["nan", "0", "1", "1.0"]]
)
@pytest.mark.parametrize(("by", "flag"), [("line", "switchable"), ("switch", "optimize")])
def test_flags_are_read_as_files_hold_them(by, flag, flags):
    net = ring(by)
    net[by][flag] = flags
    assert assert_replays(solved(net))[by][STATES[by]].tolist() == BEST


def test_only_flagged_rows_are_written():
    net = ring()
    net.line.loc[0, "switchable"] = False
    mo.runopp(net)
    net.res_line.loc[0, "in_service"] = False
    mo.apply_setpoints(net)
    assert net.line.in_service.tolist() == BEST


@pytest.mark.parametrize(
    ("table", "column", "hint"),
    [
        ("switch", "switchable", "optimize=True"),
        ("trafo3w", "switchable", "only on line, trafo"),
        ("load", "switchable", "only on line, trafo"),
        ("switch", "optimise", "Did you mean 'optimize'"),
        ("line", "switchabel", "Did you mean 'switchable'"),
        ("line", "Switchable", "Did you mean 'switchable'"),
    ],
)
def test_a_near_miss_of_a_flag_is_refused(table, column, hint):
    net = after_moves(ring("switch"), [])
    pp.create_transformer3w(net, pp.create_bus(net, 110), 1, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    net[table][column] = False
    mo.rundcopp(net)
    net[table][column] = True
    with pytest.raises(mo.InvalidNet, match=f"(?s){column}.*{hint}"):
        mo.rundcopp(net)


def test_a_misspelt_flag_is_refused_on_a_line_that_is_out_of_service():
    net = after_moves(ring(), [])
    net.line["switchabel"] = ~net.line.in_service
    with pytest.raises(mo.InvalidNet, match="Did you mean 'switchable'"):
        mo.rundcopp(net)


@pytest.mark.parametrize("applied", [False, True])
@pytest.mark.parametrize(
    ("row", "column", "value"), [(3, "length_km", 9.0), (2, "length_km", 1.0), (1, "in_service", False)]
)
def test_a_change_of_any_switchable_line_makes_the_results_stale(applied, row, column, value):
    net = solved(ring())
    if applied:
        mo.apply_setpoints(net)
    mo.settlement(net)
    net.line.loc[row, column] = value
    with pytest.raises(ValueError, match=f"stale.*line {row}, {column}"):
        mo.settlement(net)


@pytest.mark.parametrize("applied", [False, True])
@pytest.mark.parametrize("stamped", [False, True])
def test_the_settlement_and_the_plots_see_the_chosen_topology(applied, stamped):
    net = solved(ring())
    if applied:
        mo.apply_setpoints(net)
    if not stamped:
        del net["OPF_checksums"]
    fixed = solved(after_moves(ring(), [("line", 2), ("line", 3)]))
    assert mo.settlement(net).payment.tolist() == approx(mo.settlement(fixed).payment.tolist())
    assert mo.plot.voltage_profile(net, Figure().subplots()).lines[0].get_xdata().tolist() == [0, 2, 4, 2]


def test_the_controller_of_a_transformer_that_is_switched_on_counts(caplog):
    net = station()
    net.trafo["tap_changer_type"] = "Ratio"
    control = ContinuousTapControl(net, 1, 1.02, tol=1e-6)
    assert assert_replays(solved(net, objective=mo.UnservedLoad())).res_bus.vm_pu[2] == approx(1.02)
    assert "unless switching supplies it" in caplog.text
    control.vm_set_pu = 1.0
    with pytest.raises(ValueError, match="vm_set_pu changed"):
        mo.apply_setpoints(net)


def test_the_states_are_not_written_with_the_results_of_pandapower_s_opf():
    net = triangle()
    net.line["max_loading_percent"], net.load["controllable"] = [60.0, 60.0, 20.0], False
    net.line["in_service"] = [True, False, True]
    net.line["switchable"] = [False, True, False]
    assert moves_of(mo.rundcopp(net, radial=False)) == [("line", 1)]
    pp.rundcopp(net)
    with pytest.raises(ValueError, match="no longer belong together"):
        mo.apply_setpoints(net)


@pytest.mark.parametrize("init", ["flat", "results", "pf"])
def test_a_second_opf_starts_from_the_net_s_own_states(init):
    net = ring()
    first, second = mo.runopp(net), mo.runopp(net, init=init)
    assert moves_of(second) == moves_of(first) == [("line", 2), ("line", 3)]
    mo.apply_setpoints(net)
    third = mo.runopp(net, init=init)
    assert moves_of(third) == [] and third.cost == approx(first.cost)
    net.line["switchable"] = False
    assert mo.runopp(net, init=init).cost == approx(first.cost) and "in_service" not in net.res_line


def test_the_net_after_a_contingency_has_the_moves_and_the_outage():
    net = triangle()
    pp.create_line_from_parameters(net, 0, 2, 20, 0.01, 0.3, 0, 1.0, max_p_mw=100.0, switchable=False)
    report = mo.rundcopp(net, contingencies=[("line", 3)])
    after = report.net_after(("line", 3))
    assert after.line.in_service.tolist() == [True, True, False, False]
    pp.rundcpp(after)
    assert after.res_line.p_from_mw.tolist() == approx([90, 90, 0, 0], abs=1e-4)
    mo.plot.contingency_loading(net, ax=Figure().subplots())
    assert_replays(net)


def test_a_time_series_chooses_a_topology_in_each_step():
    net = triangle()
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame([90.0, 30.0, 90.0])))
    writer = OutputWriter(net, log_variables=[("res_line", "in_service"), ("res_gen", "p_mw")])
    run_timeseries(net, range(3), run=mo.rundcopp, verbose=False)
    assert writer.output["res_line.in_service"][2].tolist() == [False, True, False]
    assert writer.output["res_gen.p_mw"][0].tolist() == approx([0, 0, 0], abs=1e-4)


@pytest.mark.parametrize(("kind", "suffix"), [("json", "json"), ("pickle", "p"), ("excel", "xlsx")])
def test_the_results_survive_a_file(kind, suffix, tmp_path):
    net, path = solved(station(), objective=mo.UnservedLoad()), str(tmp_path / f"net.{suffix}")
    getattr(pp, f"to_{kind}")(net, path)
    again = getattr(pp, f"from_{kind}")(path)
    mo.apply_setpoints(again)
    pp.runpp(again, numba=False)
    assert again.trafo.in_service.all() and not again.switch.closed[0]
    assert again.res_bus.vm_pu.tolist() == approx(net.res_bus.vm_pu.tolist())


@pytest.mark.parametrize("by", STATES)
def test_pandapower_s_tools_work_on_the_results(by):
    net = solved(ring(by))
    merged = pp.toolbox.merge_nets(
        net, copy.deepcopy(net), validate=False, merge_results=True, net2_reindex_log_level=None
    )
    assert merged[f"res_{by}"][STATES[by]].tolist() == BEST * 2
    mo.apply_setpoints(net)
    line = pp.create_line_from_parameters(net, 2, pp.create_bus(net, 20.0), 1, 0.4, 0.3, 10, 0.2)
    pp.create_switch(net, 2, line, "l")
    pp.runpp(copy.deepcopy(net), numba=False)
    assert moves_of(mo.runopp(net)) == []
    assert net[f"res_{by}"][STATES[by]].tolist() == [*BEST, True]


def test_a_net_with_switching_of_version_0_3_keeps_its_flags_and_its_topology():
    net = pp.from_json(Path(__file__).parents[1] / "data" / "switching_0.3.json")
    assert (net.line.switchable.sum(), net.trafo.switchable.sum(), net.switch.optimize.sum()) == (1, 1, 1)
    # One transformer of 25 MVA cannot carry both loads, and only the line reaches the third.
    for _ in range(2):
        flow = assert_replays(net)
        assert flow.trafo.in_service.all() and flow.line.in_service[0] and not flow.switch.closed[0]
        mo.runopp(net, objective=mo.Lexicographic(mo.UnservedLoad(), mo.SwitchMoves()))


def marked(net, report=None):
    """Return by legend entry where the moves' markers are."""
    lines = mo.plot.price_map(net, report, Figure().subplots()).lines
    return {each.get_label(): each.get_xydata()[1::4].tolist() for each in lines if each.get_label() in MARKS}


@pytest.mark.parametrize("by", STATES)
def test_the_price_map_marks_the_moves(by):
    net, expected = ring(by), {"opened": [[0.5, 1]], "closed": [[0, 0.5]]}
    report = mo.runopp(net)
    assert marked(net) == marked(net, report) == expected
    mo.apply_setpoints(net)
    assert marked(net, report) == expected and marked(net) == {}


def test_the_price_map_marks_transformers_and_couplers():
    net = station()
    net.switch["closed"] = True
    net.trafo.loc[1, "tap_pos"] = 9  # in parallel, the two would be overloaded
    net.trafo["tap_changer_type"] = "Ratio"
    net.bus["min_vm_pu"] = 0.8
    assert marked(solved(net)) == {"opened": [[0, 0]], "closed": [[0.5, 0.5]]}
