"""The pictures show the numbers of the result tables."""

import copy
import json

import matplotlib
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, input_tables
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from nets import empty, feeder, grid, line, trafo, unit
from numpy.testing import assert_allclose
from pandapower.toolbox import reindex_elements
from pytest import approx
from scipy.spatial.distance import pdist
from security_checks import corridor

import pp_multiobj as mo

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def solved():
    net = pn.case30()
    yield net, mo.runopp(net)
    pyplot.close("all")


def labelled(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line


def test_price_components_stack_up_to_the_price(solved):
    net, _ = solved
    ax = mo.plot.price_components(net)
    heights = np.sum([[bar.get_height() for bar in bars] for bars in ax.containers], axis=0)
    assert_allclose(heights + labelled(ax, "energy").get_ydata(), np.sort(net.res_bus.lam_p), atol=1e-5)
    assert_allclose(labelled(ax, "price").get_ydata(), np.sort(net.res_bus.lam_p))
    assert "per MWh" in ax.get_ylabel()


def test_the_components_of_many_buses_are_areas_that_stack_up_too():
    net = pn.case118()
    mo.runopp(net)
    ax = mo.plot.price_components(net)
    heights = sum(area.get_data().values - area.get_data().baseline for area in ax.patches)
    assert_allclose(heights + labelled(ax, "energy").get_ydata(), np.sort(net.res_bus.lam_p), atol=1e-4)


def test_the_voltage_profile_has_voltages_and_limits(solved):
    net, _ = solved
    ax = mo.plot.voltage_profile(net)
    assert_allclose(labelled(ax, "voltage").get_ydata(), net.res_bus.vm_pu)
    assert_allclose(labelled(ax, "limits").get_ydata(), net.bus.min_vm_pu)


def test_the_map_colours_buses_and_marks_what_binds(solved):
    net, report = solved
    before = input_tables(net)
    ax = mo.plot.price_map(net, report)
    (buses,) = (each for each in ax.collections if isinstance(each, PathCollection))
    assert_allclose(buses.get_array(), net.res_bus.lam_p)
    (marked,) = (each for each in ax.collections if isinstance(each, LineCollection) and each.get_linewidth()[0] == 3)
    assert len(marked.get_segments()) == (net.res_line.loading_percent > 99.999).sum() > 0
    at_the_top = (net.res_bus.vm_pu > net.bus.max_vm_pu - 1e-6).sum()
    assert len(labelled(ax, "bus at its highest voltage").get_xdata()) == at_the_top > 0
    assert_inputs_unchanged(net, before)


def test_a_net_without_geodata_is_laid_out():
    net = feeder(r=1.0)
    unit(net, "sgen", 1, 2.0, price=10.0)
    mo.rundcopp(net)
    (lines,) = (each for each in mo.plot.price_map(net).collections if isinstance(each, LineCollection))
    (segment,) = lines.get_segments()
    assert np.linalg.norm(segment[0] - segment[1]) > 0


def drawn_places(ax):
    return np.vstack([each.get_offsets().data for each in ax.collections if isinstance(each, PathCollection)])


def test_the_map_draws_a_dc_grid_between_its_converters():
    net = feeder(9.0, max_p_mw=3.0)
    unit(net, "sgen", 1, 9.0, price=80.0)
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [x, 0]}) for x in (0, 90)]
    mo.create_hvdc_link(net, 0, 1, 2.0, 20.0, 1.0)
    ax = mo.plot.price_map(net, mo.rundcopp(net))
    assert drawn_places(ax)[:, 0] == approx([0, 90, 30, 60], abs=30) and drawn_places(ax)[2, 0] > 0
    assert sum(len(each.get_segments()) for each in ax.collections if isinstance(each, LineCollection)) == 4
    assert {"DC line", "converter"} <= set(ax.get_legend_handles_labels()[1])


def test_one_outlier_does_not_stretch_the_colours():
    net = empty(40)
    for bus in range(40):
        grid(net, bus, 50.0 + bus if bus else 3000.0)
    mo.rundcopp(net)
    assert mo.plot.price_map(net).collections[-1].get_clim() == approx((51, 89), abs=1e-3)


def test_buses_without_geodata_stand_near_their_neighbours():
    net = empty(7)
    for ends in ((0, 1), (1, 2), (2, 3), (3, 4)):
        line(net, *ends)
    line(net, 5, 6)
    for bus in (0, 5):
        grid(net, bus)
    pp.create_load(net, 4, 1.0)
    given = {0: [100.0, 50.0], 2: [120.0, 50.0], 3: [130.0, 50.0]}
    for bus, place in given.items():
        net.bus.at[bus, "geo"] = json.dumps({"type": "Point", "coordinates": place})
    mo.rundcopp(net)
    places = drawn_places(mo.plot.price_map(net))
    assert_allclose(places[list(given)], list(given.values()))
    assert np.linalg.norm(places[1] - [110, 50]) < 5 and np.linalg.norm(places[4] - places[3]) < 5
    assert pdist(places).min() > 1 and pdist(places).max() < 60


@pytest.mark.parametrize("extra_results", [True, False])
def test_the_map_calls_only_money_a_price(extra_results):
    net = feeder(r=1.0)
    for objective, scale in ((mo.Cost(), "price (per MWh)"), (mo.Losses(), "lam_p (objective per MW)")):
        mo.runopp(net, objective=objective, extra_results=extra_results)
        assert mo.plot.price_map(net).figure.axes[-1].get_ylabel() == scale


def test_the_map_refuses_the_report_of_another_run(solved):
    net, report = copy.deepcopy(solved)
    with pytest.raises(ValueError, match=r"not that of the net's results: net\.res_cost"):
        mo.plot.price_map(net, mo.rundcopp(copy.deepcopy(net)))
    reindex_elements(net, "line", net.line.index[::-1])
    mo.runopp(net)
    with pytest.raises(ValueError, match="not that of the net's results"):
        mo.plot.price_map(net, report)


@pytest.mark.parametrize("draw", [mo.plot.price_map, mo.plot.price_components, mo.plot.voltage_profile])
def test_a_power_flow_is_no_opf_result(draw):
    net = feeder()
    pp.runpp(net, numba=False)
    with pytest.raises(ValueError, match="no OPF result"):
        draw(net)


def test_a_report_reads_as_text_and_as_html(solved):
    _, report = solved
    assert "578.48" in repr(report) and "max_loading_percent" in repr(report)
    assert "578.48" in report._repr_html_() and "<td>max_loading_percent</td>" in report._repr_html_()


def test_the_loadings_after_contingencies_are_drawn_worst_first():
    net = corridor(3)
    net.line["max_i_ka"] = [1.0, 0.5, 2.0]
    with pytest.raises(ValueError, match="no loadings after contingencies"):
        mo.rundcopp(net)
        mo.plot.contingency_loading(net)
    mo.rundcopp(net, contingencies="n-1")
    ax = mo.plot.contingency_loading(net, most=2)
    per_mw = 100 / (np.array([0.5, 1.0]) * 110 * 3**0.5)
    assert_allclose([bar.get_height() for bar in ax.patches], [*(90 * per_mw), *(60 * per_mw)], rtol=1e-6)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["line 1", "line 0"]


def two_substations():
    """Two transformers feed bus 1, and one feeds bus 4. The line from bus 3 to bus 5 is open, and bus 6 is cut off."""
    net = empty(7)
    net.bus.loc[0, "vn_kv"] = 110.0
    grid(net, 0)
    for bus in (1, 1, 4):
        trafo(net, 0, bus)
    for ends in ((1, 2), (2, 3), (2, 3), (4, 5), (3, 5)):
        line(net, *ends, r=0.3, x=0.3)
    net.line["length_km"] = [2.0, 1.5, 1.5, 4.0, 0.1]
    pp.create_switch(net, 5, 4, "l", closed=False)
    pp.create_loads(net, [3, 5], 2.0)
    return net


@pytest.mark.slow
def test_the_voltage_profile_follows_the_feeders_of_a_radial_grid():
    mo.runopp(net := two_substations())
    ax = mo.plot.voltage_profile(net)
    assert_allclose(labelled(ax, "voltage").get_xydata(), np.c_[[0, 0, 2, 3.5, 0, 4, np.nan], net.res_bus.vm_pu])
    assert "km" in ax.get_xlabel() and len(labelled(ax, "transformer").get_xdata()) == 3 * 3
    assert mo.plot.voltage_profile(net, by_distance=False).get_xlabel() == "bus"
    net.switch["closed"] = True
    mo.runopp(net)
    assert mo.plot.voltage_profile(net).get_xlabel() == "bus"
    assert labelled(mo.plot.voltage_profile(net, by_distance=True), "voltage").get_xdata()[5] == approx(3.6)
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True])
def test_each_slack_starts_its_own_feeder_unless_lines_join_them(joined):
    net = empty(4)
    for slack, end in ((0, 1), (3, 2)):
        grid(net, slack)
        line(net, slack, end, r=0.3)
    line(net, 1, 2, r=0.3, in_service=joined)
    pp.create_loads(net, [1, 2], 2.0)
    mo.runopp(net)
    assert_allclose(labelled(mo.plot.voltage_profile(net), "voltage").get_xdata(), range(4) if joined else [0, 1, 1, 0])
    pyplot.close("all")


@pytest.mark.slow
def test_a_schedule_keeps_its_time_zone_and_leaves_out_what_is_out_of_service():
    net = feeder()
    unit(net, "sgen", 1, 2.0, price=10.0, in_service=False)
    for bus, in_service in ((1, False), (1, True), (pp.create_bus(net, 20.0), True)):
        unit(net, "storage", bus, 1.0, max_e_mwh=2.0, soc_percent=50.0, in_service=in_service)
    steps = pd.date_range("2026-06-01 06:00", periods=6, freq="h", tz="Asia/Kolkata")
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame({0: 3.0}, steps)}, dc=True)
    dispatch, charge, prices = schedule.plot()
    assert dispatch.get_legend_handles_labels()[1] == ["ext_grid", "storage", "load"]
    assert charge.get_legend_handles_labels()[1] == ["storage 1"]
    prices.figure.canvas.draw()
    assert [each.get_text() for each in prices.get_xticklabels()] == [f"{hour:02}:00" for hour in range(6, 13)]
    assert schedule.to_frame()["step"].dtype == steps.dtype
    pyplot.close("all")


def test_the_price_map_shows_where_a_redispatch_moves_the_infeed():
    net = pp.create_empty_network()
    north, south = pp.create_buses(net, 2, 110.0, geodata=[(0, 1), (0, 0)])
    pp.create_line_from_parameters(net, north, south, 1, 0, 0.4, 0, 1.0, max_p_mw=60.0)
    pp.create_ext_grid(net, north, schedule_p_mw=100.0, up_eur_per_mw=10.0, down_eur_per_mw=0.0)
    pp.create_load(net, south, 100.0, controllable=True, min_p_mw=0.0, max_p_mw=100.0, down_eur_per_mw=50.0)
    ax = mo.plot.price_map(net, mo.rundcopp(net, objective=mo.Redispatch()))
    more, less = ax.collections[-2:]
    assert more.get_offsets().tolist() == [[0, 0]] and less.get_offsets().tolist() == [[0, 1]]
    assert ax.get_legend_handles_labels()[1][-2:] == ["up to 40 MW more", "up to 40 MW less"]
