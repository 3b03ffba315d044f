"""Controls that move after an outage, within their `corrective_range`."""

import margin_devices as devices
import nets
import pandapower as pp
import pytest
from device_nets import ANGLE, both_forms
from numpy.testing import assert_allclose
from security_checks import assert_secure, corridor, cost_with_all_states, secured_ring

import pp_multiobj as mo

pytestmark = pytest.mark.slow

LOST = [("line", 0)]


def detour(net):
    """Add a third path, of which the intact grid may use less than an outage needs. Return the bus at its start."""
    start = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.line(net, start, 1, r=1.0, x=40.0, max_p_mw=16.0, max_p_mw_nminus1=100.0)
    return start


def pst(net):
    return "trafo", mo.create_pst(net, 0, detour(net), 200.0, 8.0, -15.0, 15.0), "tap_pos", 1.0


def line_tcsc(net):
    nets.line(net, 0, detour(net), x=20.0)
    net.line.loc[2, "max_p_mw"] = 10.0
    return "line", mo.create_line_tcsc(net, 3, -70.0, 20.0), "compensation_percent", 15.0


def tcsc(net):
    columns = {"controllable": False, "optimize": True, "min_angle_degree": 145.0}
    net.line["x_ohm_per_km"] = 8.0
    return "tcsc", pp.create_tcsc(net, 0, detour(net), 2.0, -10.0, -40.0, 170.0, **columns), ANGLE, 5.0


def dcline(net):
    index = nets.dcline(net, 0, 1, 10.0, 2.0, 0.1, q=500.0, max_p_mw=20.0, max_p_mw_nminus1=50.0)
    return "dcline", index, "p_from_mw", 4.0


def hvdc_link(net):
    mo.create_hvdc_link(net, 0, 1, 20.0, 200.0, 50.0)
    net.vsc["sn_mva_nminus1"], net.line_dc["max_loading_percent_nminus1"] = 50.0, 300.0
    return "vsc", 1, "p_dc_mw", 4.0


def gen(net):
    return "gen", 0, "p_mw", 4.0


def storage(net):
    index = nets.unit(net, "storage", 1, 5.0, price=-70.0, c2=1.0, min_p_mw=-30.0, max_e_mwh=50.0)
    return "storage", index, "p_mw", 4.0


def shed_load(net):
    net.load[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, 180.0, 0.0, 0.0
    return "load", 0, "p_mw", 4.0


def assert_corrects(net, run, outages, table, index, column, allowed):
    preventive = run(net, contingencies=outages).cost
    net[table].loc[index, "corrective_range"] = allowed
    report = run(net, contingencies=outages)
    assert report.cost < preventive - 0.01
    assert report.cost == pytest.approx(cost_with_all_states(net, run is mo.rundcopp, outages), rel=2e-6)
    if run is mo.runopp or table != "tcsc":  # which rundcpp does not know
        assert_secure(net, report)
    after = [report.net_after(each) for each in report.contingencies.index[report.contingencies.corrected]]
    moves = [abs(each[f"res_{table}"].at[index, column] - net[f"res_{table}"].at[index, column]) for each in after]
    assert max(moves) == pytest.approx(allowed, abs=2e-3)


@both_forms
@pytest.mark.parametrize("add", [pst, line_tcsc, tcsc, dcline, hvdc_link, gen, storage, shed_load])
def test_a_control_of_flows_uses_its_whole_range(add, run):
    net = corridor(r=1.0)
    assert_corrects(net, run, LOST, *add(net))


@pytest.mark.parametrize(
    ("add", "column", "allowed"),
    [
        (devices.tap, "tap_pos", 0.5),
        (devices.tap3w, "tap_pos", 0.5),
        (devices.shunt, "step", 0.1),
        (devices.svc, ANGLE, 0.5),
    ],
)
def test_a_control_of_voltage_uses_its_whole_range(add, column, allowed):
    net, (table, index) = secured_ring(add)
    bus = 5 if table.startswith("trafo") else 4
    net.line["max_p_mw_nminus1"] = 200.0
    net.bus.loc[bus, ["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu"]] = 0.99, 1.0, 1.0 if bus == 4 else 0.97
    net.bus.loc[bus, "max_vm_nminus1_pu"] = 1.1
    assert_corrects(net, mo.runopp, [("line", 2 if bus == 4 else 4)], table, index, column, allowed)


@both_forms
def test_each_mw_of_range_saves_the_difference_of_the_prices(run):
    net = corridor()
    net.gen["corrective_range"] = 30.0
    report = run(net, contingencies="n-1")
    assert report.cost == pytest.approx(20 * 130 + 60 * 50, rel=1e-6)
    assert report.binding.query("limit == 'corrective_range'").shadow_price.sum() == pytest.approx(40.0, rel=1e-4)
    assert report.net_after("line 1").gen.p_mw[0] == pytest.approx(80.0, abs=1e-3)


@both_forms
def test_a_control_moves_no_further_than_it_must(run):
    net = corridor(3)
    net.line["max_p_mw_nminus1"] = [70.0, 70.0, 95.0]
    net.gen["corrective_range"] = 200.0
    nets.line(net, 0, 1, x=1e4)
    report = run(net, contingencies="n-1")
    assert report.cost == pytest.approx(3600.0, rel=1e-6)
    assert report.contingencies.corrected.tolist() == [True, True, True, False]
    assert report.net_after(("line", 0)).res_line.p_from_mw[1] == pytest.approx(70.0, abs=1e-3)


@both_forms
def test_of_equally_cheap_set_points_those_with_the_least_moves_are_chosen(run):
    net = corridor()
    net.poly_cost["cp1_eur_per_mw"], net.gen["max_p_mw"], net.gen["corrective_range"] = 20.0, 70.0, 70.0
    net.line["max_p_mw_nminus1"] = 112.0
    report = run(net, contingencies="n-1")
    assert net.res_gen.p_mw[0] > 68.0 - 1e-3
    assert_allclose(report.net_after(("line", 0)).res_gen.p_mw, net.res_gen.p_mw, atol=1e-3)


def test_taps_stay_on_whole_steps_after_a_corrective_move():
    net = corridor(r=1.0)
    pst(net)
    net.trafo["corrective_range"] = 1.5
    report = mo.runopp(net, contingencies=LOST, discrete_taps=True)
    before, after = net.res_trafo.tap_pos[0], report.net_after(LOST).trafo.tap_pos[0]
    assert before == round(before)
    assert abs(after - before) == pytest.approx(1.0, abs=1e-6)
    assert_secure(net, report)


def test_the_range_of_a_slack_bounds_what_it_takes_up():
    net = corridor()
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 10.0
    nets.unit(net, "gen", 1, 100.0, price=70.0, q=200.0)
    net.ext_grid[["corrective_range", "min_p_mw"]] = 25.0, 0.0
    mo.rundcopp(net, contingencies=[("gen", 0)])
    assert net.res_gen.p_mw[0] == pytest.approx(25.0, abs=1e-5)


@both_forms
@pytest.mark.parametrize("table", ["gen", "sgen", "load"])
def test_a_fixed_unit_beyond_its_limits_may_stay_there_when_it_has_a_range(table, run):
    net = corridor()
    limits = {"min_p_mw": 20.0, "max_p_mw": 30.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    set_points = {"p_mw": 5.0} if table == "load" else {"p_mw": 50.0} | ({"q_mvar": 5.0} if table == "sgen" else {})
    unit = getattr(pp, f"create_{table}")(net, 1, controllable=False, **set_points, **limits)
    net[table].loc[unit, "corrective_range"] = 4.0
    run(net, contingencies=LOST)
    # The move that would help leads further beyond the limit, so one line's rating is all that can be imported.
    assert net.res_ext_grid.p_mw[0] == pytest.approx(100.0, abs=1e-3)


def test_the_limits_of_a_voltage_dependent_load_bound_what_is_shed_at_nominal_voltage():
    net = corridor()
    net.bus["min_vm_pu"], net.ext_grid["vm_pu"] = 1.04, 1.05
    net.load[["const_z_p_percent", "min_p_mw", "max_p_mw", "corrective_range"]] = 100.0, 178.0, 180.0, 5.0
    report = mo.runopp(net, contingencies=LOST)
    assert_secure(net, report)
    assert report.net_after(LOST[0]).load.p_mw[0] == pytest.approx(178.0, abs=1e-3)
