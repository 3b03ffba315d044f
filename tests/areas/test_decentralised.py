"""The loop of decentralised voltage control: its real grid, its areas, its report and its arguments."""

from functools import cache
from itertools import count

import matplotlib
import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from area_nets import export, run, two_areas, untied, untimed
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from device_nets import built_once
from numpy.testing import assert_allclose
from pandapower.toolbox import reindex_buses

import pp_multiobj as mo
from pp_multiobj.areas.decentralised import DecentralizedReport
from pp_multiobj.areas.decentralised.arguments import read_loads
from pp_multiobj.areas.decentralised.equivalents import PQ
from pp_multiobj.optim.program import Program


@built_once
def _solved():
    net = two_areas()
    mo.run_reactive_dispatch(net)
    return net


@cache
def plain_history():
    return untimed(run(two_areas()))


def test_a_term_without_an_area_counts_once():
    net, central = two_areas(), two_areas()
    history = run(net, lambda area: mo.Losses() + 0.1 * mo.ReactiveSupport(area), iterations=1).history
    mo.run_reactive_dispatch(central, mo.Losses() + 0.1 * (mo.ReactiveSupport("A") + mo.ReactiveSupport("B")))
    losses = power_flow(two_areas()).res_line.pl_mw.sum()
    assert history.cost[0] == pytest.approx(history.cost_A[0] + history.cost_B[0] - losses)
    assert history.central_cost[0] == pytest.approx(central.res_objective.value @ np.array([1.0, 0.1, 0.1]))
    with pytest.raises(ValueError, match="losses has no area, but the areas weigh it differently"):
        mo.run_reactive_dispatch(net, lambda area: {"A": 1.0, "B": 2.0}[area] * mo.Losses())


def test_the_first_state_is_the_power_flow_of_the_nets_own_set_points():
    net = nets.zoo()
    net.bus["zone"] = ["A"] * 8
    extra = pp.create_bus(net, 110.0, zone="B")
    nets.line(net, 1, extra, r=1.0, x=5.0)
    pp.create_gen(net, extra, 3.0, 1.02)
    net.gen[["min_q_mvar", "max_q_mvar"]] = [-99.0, 99.0]
    net.dcline[["min_q_from_mvar", "min_q_to_mvar", "max_q_from_mvar", "max_q_to_mvar"]] = [-99.0, -99.0, 99.0, 99.0]
    expected = power_flow(net)
    run(net, iterations=0)
    assert_allclose(net.res_bus[["vm_pu", "va_degree"]], expected.res_bus[["vm_pu", "va_degree"]], atol=1e-6)
    assert run(net).status == "non-convergent"
    assert_replays(net)


def test_a_generator_leaves_its_set_point_at_its_q_limit_as_in_runpp():
    net = two_areas()
    net.gen.loc[1, "max_q_mvar"] = 2.0
    run(net, iterations=0)
    assert net.res_gen.q_mvar[1] == pytest.approx(2.0)
    assert export(net) == pytest.approx(export(power_flow(net)), abs=1e-6)
    net.gen["p_mw"] = net.res_gen.p_mw
    expected = power_flow(net, enforce_q_lims=True)
    assert_allclose(net.res_bus[["vm_pu", "va_degree"]], expected.res_bus[["vm_pu", "va_degree"]], atol=1e-6)


def test_a_generator_returns_from_its_q_limit():
    net = two_areas()
    net.gen.loc[1, ["vm_pu", "max_q_mvar"]] = 1.08, 20.0
    run(net, iterations=0)
    assert net.res_gen.q_mvar[1] == pytest.approx(20.0)
    targets = {"A": 1.02, "B": 1.0}
    held = {"A": [0], "B": [3, 4]}
    run(net, lambda a: mo.Custom(a, lambda s: s.sum((s.res("bus", "vm_pu", held[a]) - targets[a]) ** 2)), iterations=8)
    assert net.res_gen.q_mvar[1] < 19
    assert_allclose(net.res_gen.vm_pu, 1.0, atol=1e-5)


def test_the_last_state_is_written_scored_and_replayed():
    net = two_areas()
    before = input_tables(net)
    report = run(net, lambda area: mo.Losses(area) if area == "A" else mo.ReactiveSupport(area))
    assert_inputs_unchanged(net, before)
    flow, last = assert_replays(net), report.history.iloc[-1]
    assert net.res_bus.index.equals(net.bus.index)
    assert last.cost_A == pytest.approx(flow.res_line.pl_mw[0] + flow.res_line.pl_mw[3] / 2, abs=1e-6)
    assert last.cost_B == pytest.approx(flow.res_gen.q_mvar.abs().sum(), abs=1e-4)
    assert last.so == pytest.approx((last.cost_A + last.cost_B) / last.central_cost - 1)
    assert export(flow) == pytest.approx(export(power_flow(two_areas())), abs=1e-5)
    assert list(report.history.index) == [0, 1, 2, 3]
    assert report.history[["seconds_A", "seconds_B", "seconds_power_flow"]].notna().all(axis=None)


class Recorder(mo.Equivalent):
    """A user's equivalent: the last reading, as a constant load."""

    def observe(self, measurement):
        self.seen = [*getattr(self, "seen", []), measurement]

    def parameters(self):
        return {"p": self.seen[-1].power.real, "q": self.seen[-1].power.imag}

    def equations(self, border, fitted):
        return [border.p - fitted["p"], border.q - fitted["q"]]


def test_a_users_equivalent_measures_at_the_midpoint_after_two_padded_states():
    recorder, net = Recorder(0.0), two_areas()
    report = run(net, equivalent={"A": lambda memory: recorder, "B": "pq"}, memory=0.0)
    pd.testing.assert_frame_equal(untimed(report), untimed(run(net, memory=0.0)))
    split = untied()
    middle = pp.create_bus(split, 110.0)
    charging = -2 * np.pi * 50 * 300e-9 / 2 * 110**2
    for bus in (1, 2):
        nets.line(split, bus, middle, r=2.0, x=10.0)
        pp.create_shunt(split, bus, charging)
    flow, (high, low, first) = power_flow(split), recorder.seen[:3]
    voltage = flow.res_bus.vm_pu[middle] * np.exp(1j * np.deg2rad(flow.res_bus.va_degree[middle]))
    assert_allclose(first.voltage, voltage, atol=1e-7)
    assert_allclose(first.power * 100, -flow.res_line.p_to_mw[3] - 1j * flow.res_line.q_to_mvar[3], atol=1e-5)
    assert_allclose(np.abs([high.voltage, low.voltage]) / abs(voltage), [[1.01], [0.99]], atol=1e-3)
    assert list(first.neighbours) == ["B"] and not len(first.set_points)


def test_the_initial_states():
    means, net = {}, two_areas()
    for initial in ("low", "medium", "high", "central"):
        report = run(net, initial=initial, iterations=0)
        means[initial] = net.res_bus.vm_pu.agg(["min", "mean", "max"])
    assert report.history.so[0] == pytest.approx(0, abs=1e-6)
    assert means["low"]["min"] == pytest.approx(0.9, abs=1e-6)
    assert means["medium"]["mean"] == pytest.approx(1.0, abs=1e-3)
    assert means["high"]["max"] == pytest.approx(1.1, abs=1e-6)


def test_the_violation_is_that_of_the_real_grid():
    net = two_areas()
    net.bus.loc[2, "min_vm_pu"] = 1.0
    expected = 1.0 - power_flow(net).res_bus.vm_pu[2]
    assert run(net, iterations=0).history.cv[0] == pytest.approx(expected, abs=1e-7)


def test_a_fixed_set_point_that_cannot_be_held_counts_as_a_violation():
    net = two_areas()
    net.gen.loc[1, ["controllable", "vm_pu", "max_q_mvar"]] = False, 1.04, 10.0
    net.bus.loc[4, "min_vm_pu"] = 1.03
    violation = run(net, iterations=0).history.cv[0]
    net.gen["p_mw"] = net.res_gen.p_mw
    assert violation == pytest.approx(1.03 - power_flow(net, enforce_q_lims=True).res_bus.vm_pu[4], abs=1e-7)
    assert violation > 0.01


def test_a_flat_profile_repeats_the_static_run():
    flat = run(two_areas(), iterations=None, load_profile=[1, 1, 1])
    pd.testing.assert_frame_equal(untimed(flat), plain_history())


@pytest.mark.parametrize(
    "form", [tuple, iter, np.array, pd.DataFrame, lambda x: pd.Series(x, pd.date_range("2020", periods=3))]
)
def test_a_profile_may_be_any_column_of_numbers(form):
    assert read_loads(None, form([0.9, 1, 1.2])).tolist() == [0.9, 1.0, 1.2]
    assert read_loads(2, form([0.9, 1, 1.2])).tolist() == [0.9, 1.0]


def test_only_as_much_of_an_iterator_is_read_as_is_needed():
    profile = iter(range(1, 9))
    assert read_loads(2, profile).tolist() == [1, 2]
    assert next(profile) == 3


@pytest.mark.parametrize(("iterations", "factor"), [(0, 1.0), (1, 1.2)], ids=["at its q limit", "scaled"])
def test_a_state_with_a_fixed_gen_replays_with_q_limits_and_the_profiles_factor(iterations, factor):
    net = two_areas()
    net.gen.loc[1, ["controllable", "vm_pu", "max_q_mvar"]] = False, 1.04, 10.0
    run(net, iterations=iterations, load_profile=[factor])
    assert iterations or net.res_gen.q_mvar[1] == pytest.approx(10.0)
    net.load["scaling"] = net.gen["scaling"] = factor
    mo.apply_setpoints(net)
    assert_allclose(power_flow(net, enforce_q_lims=True).res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-6)


def test_a_profile_is_measured_against_the_optimum_of_each_step():
    net, scaled = two_areas(), two_areas()
    report = run(net, load_profile=pd.Series([0.9, 1.0, 1.2]))
    assert list(report.history.load) == [1.0, 0.9, 1.0, 1.2]
    assert_allclose(net.res_load[["p_mw", "q_mvar"]], 1.2 * net.load[["p_mw", "q_mvar"]])
    assert net.res_gen.p_mw[1] == pytest.approx(6.0)
    assert export(net) == pytest.approx(1.2 * export(power_flow(scaled)), abs=1e-6)
    scaled.load["scaling"] = 1.2
    scaled.gen["min_p_mw"], scaled.gen["max_p_mw"] = [0.0, 6.0], [999.0, 6.0]
    middle = mo.Custom("export", lambda s: (s.res("line", "p_from_mw", 3) - s.res("line", "p_to_mw", 3)) / 2)
    expected = mo.runopp(scaled, objective=mo.Losses(), constraints=[middle == export(net)]).objective["losses"]
    assert report.history.central_cost[3] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("const_z_q_percent", [0.0, 60.0])
def test_a_controllable_load_draws_the_planned_mvar_at_any_load(const_z_q_percent):
    net = two_areas()
    net.load["controllable"] = [False, True]
    net.load.loc[1, ["min_q_mvar", "max_q_mvar", "const_z_q_percent"]] = 20.0, 30.0, const_z_q_percent
    wish = mo.Custom("wish", lambda s: (s.res("load", "q_mvar", 1) - 22.0) ** 2)
    run(net, lambda area: wish if area == "B" else mo.Losses(area), iterations=1, load_profile=[0.8])
    assert net.res_load.loc[1].tolist() == pytest.approx([0.8 * 60.0, 22.0], abs=1e-4)


class Greedy(PQ):
    """From its second step on, it expects far more Mvar to leave than the area has."""

    count = 0

    def observe(self, measurement):
        super().observe(measurement)
        self.count += 1

    def parameters(self):
        return super().parameters() | ({"q": np.array([50.0])} if self.count > 3 else {})


def test_a_failed_operator_is_a_result():
    net = two_areas()
    report = run(net, equivalent={"A": "pq", "B": Greedy})
    assert (report.status, report.failure.step, report.failure.area) == ("singular", 2, "B")
    assert "area 'B' failed at step 2" in repr(report)
    assert list(report.history.index) == [0, 1]
    assert net.res_line.pl_mw.sum() == pytest.approx(report.history.cost[1])


def test_plans_that_collapse_the_real_grid_end_the_run():
    """Each operator lowers its voltages, and counts on its neighbour to hold the border's."""
    net = two_areas()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = [-60.0, 60.0]
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.3, 1.1]
    report = run(net, lambda area: mo.VoltageDeviation(0.3, area), equivalent="pv", memory=0.0, iterations=40)
    assert (report.status, report.failure.area) == ("singular", None)
    assert len(report.history) == report.failure.step > 0


def test_a_failed_power_flow_is_a_result():
    matplotlib.use("Agg")
    net = two_areas()
    net.gen["vm_pu"], net.ext_grid["vm_pu"] = 0.3, 0.3
    report = run(net)
    assert (report.status, report.failure.step, report.failure.area) == ("singular", 0, None)
    assert report.history.empty and report.indices.isna().all() and not net.OPF_converged
    assert report.plot().get_title() == "singular"


def test_a_settled_run_stops_unless_told_not_to():
    early = run(two_areas(), memory=0.1, iterations=40)
    full = run(two_areas(), memory=0.1, iterations=early.iterations + 1, stop_early=False)
    assert (early.status, full.status, full.iterations) == ("convergent", "convergent", early.iterations + 1)
    assert np.ptp(early.history.so[-20:]) < 1e-5 <= np.ptp(early.history.so[-21:])


@pytest.mark.parametrize("exactly", [True, False])
def test_a_run_whose_optimum_is_zero_settles_and_has_no_suboptimality(exactly):
    def objective(area):
        near = mo.Custom(area, lambda s: (s.res("bus", "vm_pu", {"A": 0, "B": 3}[area]) - 1.03) ** 2)
        return mo.Goal(mo.Losses(area), 100.0, under=0.0, name=area) if exactly else near

    report = run(two_areas(), objective, memory=0.0, iterations=25)
    assert report.status == "convergent" and report.history.so.isna().all()
    assert "nan%" not in repr(report)


def test_nps_takes_neighbours_with_several_sources_at_a_bus():
    """Split in two, a source is the same to its neighbours."""
    single, split = two_areas(), two_areas()
    pp.create_gens(split, [0, 3], 0.0, [1.02, 1.01], min_q_mvar=-9.0, max_q_mvar=9.0, controllable=True)
    expected, found = (untimed(run(net, equivalent="nps", iterations=2)) for net in (single, split))
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_the_indices_and_the_picture():
    matplotlib.use("Agg")
    so, cv = np.array([0.5, 0.1, 0.23, 0.21, 0.2]), [0, 0.004, 0.002, 0.003, 0.001]
    history = pd.DataFrame({"so": so, "cv": cv, "cost": 10 * (1 + so), "central_cost": 10.0})
    report = DecentralizedReport("non-convergent", history, None, 1.0)
    expected = {"aso": 0.2, "tc": 2, "cv_max": 0.004, "acv": 0.001, "av_so": 0.248, "av_cv": 0.002}
    assert report.indices.to_dict() == pytest.approx(expected | {"sigma_av_so": 0.017896**0.5})
    drawn = {line.get_label(): list(line.get_ydata()) for ax in report.plot().figure.axes for line in ax.lines}
    assert drawn == {"decentralised": list(history.cost), "central optimum": [10] * 5, "voltage violation": cv}


def test_progress_is_shown_unless_turned_off(monkeypatch, capsys):
    monkeypatch.setattr("pp_multiobj.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for progress in (True, False):
        run(two_areas(), iterations=0, progress=progress)
        assert ("Voltage control" in capsys.readouterr().err) == progress


def test_a_single_area_is_named():
    net = two_areas()
    net.bus["zone"] = "A"
    with pytest.raises(mo.InvalidNet, match="single area"):
        run(net)


def test_labels_zones_dead_rows_and_the_base_have_no_effect():
    net = two_areas()
    net.sn_mva = 1.0
    dead = pp.create_bus(net, 110.0, in_service=False)
    pp.create_gen(net, dead, 500.0)
    pp.create_gen(net, 2, 500.0, in_service=False)
    nets.line(net, 0, 3, in_service=False)
    reindex_buses(net, dict(enumerate([40, 7, 93, 2, 15, 0])))
    net.bus["zone"] = net.bus.zone.map({"A": 0, "B": -3}).astype("Int64")
    for table in ("line", "gen", "load", "ext_grid"):
        net[table] = net[table].set_axis(50 - 3 * net[table].index).iloc[::-1]
    net.poly_cost["element"] = 50
    renamed = untimed(run(net)).rename(columns={"cost_0": "cost_A", "cost_-3": "cost_B"})
    pd.testing.assert_frame_equal(renamed, plain_history(), check_like=True, atol=1e-6)


def test_compensators_and_sgens_are_controls():
    net = two_areas()
    net.gen["in_service"] = False
    pp.create_sgen(net, 3, 40.0, controllable=True, min_q_mvar=-20.0, max_q_mvar=20.0)
    pp.create_svc(net, 1, 200.0, -400.0, 1.0, 120.0, controllable=False, optimize=True)
    pp.create_ssc(net, 4, 0.1, 10.0, 1.0, optimize=True)
    own = power_flow(net)
    wishes = {"A": {"svc": -4.0}, "B": {"sgen": 7.0}}

    def objective(area):
        ((table, mvar),) = wishes[area].items()
        return mo.Losses(area) + mo.Custom(area, lambda s: (s.res(table, "q_mvar", 0) - mvar) ** 2)

    report = run(net, objective, memory=0.0, iterations=12)
    assert report.history.cost[0] == pytest.approx(
        own.res_line.pl_mw.sum() + own.res_ssc.q_mvar[0] ** 2 * 0.1 / 110**2 + (own.res_svc.q_mvar[0] + 4) ** 2 + 49,
        rel=1e-6,
    )
    assert (net.res_svc.q_mvar[0], net.res_sgen.q_mvar[0]) == pytest.approx((-4.0, 7.0), abs=0.05)
    assert net.res_ssc.vm_pu[0] > 1.05
    assert export(assert_replays(net)) == pytest.approx(export(own), abs=1e-5)


def test_each_area_is_built_once_and_then_starts_warm(monkeypatch):
    solved, solve = [], Program.solve

    def record(program, *arguments, **keywords):
        solved.append((program.functions, keywords["start"] is not None))
        return solve(program, *arguments, **keywords)

    monkeypatch.setattr(Program, "solve", record)
    run(two_areas())
    functions, warm = zip(*solved[-6:], strict=True)
    assert warm == (False, False, True, True, True, True)
    assert len(set(map(id, functions))) == 2


class Careless(PQ):
    quantities = ("p",)


def fitting(extra):
    """Return an equivalent that has one more parameter, made anew at each call."""
    return type("Own", (PQ,), {"parameters": lambda self: PQ.parameters(self) | {"z": extra()}})


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"objective": mo.Losses()}, TypeError, "function from an area"),
        ({"equivalent": "ward"}, ValueError, "'pq', 'pv'"),
        ({"equivalent": PQ(0.5)}, TypeError, "subclass"),
        ({"equivalent": {"A": "pq"}}, ValueError, "area 'B'"),
        ({"memory": 1.5}, ValueError, "between 0 and 1"),
        ({"initial": "flat"}, ValueError, "'central', 'high'"),
        ({"iterations": -1}, ValueError, "whole number"),
        ({"load_profile": [1, np.nan, 1]}, ValueError, "positive factors.*step 2 is nan"),
        ({"load_profile": [1, 1, "high"]}, ValueError, "step 3 is 'high'"),
        ({"load_profile": np.ones((3, 2))}, ValueError, "has the shape"),
        ({"load_profile": np.cos}, ValueError, "is a ufunc"),
        ({"timeout": 0}, ValueError, "timeout must be positive"),
        ({"objective": mo.Cost}, TypeError, "Cost has no area"),
        ({"objective": {"A": mo.Losses("A")}.get}, TypeError, "not None for 'B'"),
        ({"objective": lambda area: mo.Losses("B")}, ValueError, "area 'A' needs more than its operator sees"),
        ({"equivalent": {"A": "pq", "B": "pq", "b": "pv"}}, ValueError, "names the area 'b'"),
        ({"equivalent": cache(PQ)}, ValueError, "each needs its own"),
        ({"equivalent": Careless}, ValueError, "two equations per tie, which is 2 in area 'A', and not 1"),
        ({"equivalent": fitting(lambda: np.array([1j]))}, TypeError, "Own.parameters .* 'z' is complex"),
        ({"equivalent": fitting(map(np.ones, count(1)).__next__)}, ValueError, "keep its names and sizes"),
        ({"constraints": mo.Losses() <= 5}, TypeError, "no meaning"),
        ({"load_profile": [1]}, ValueError, "too few"),
        ({"soft_limits": True}, TypeError, "no meaning"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"solver": "simplex"}, ValueError, "solver"),
    ],
)
def test_bad_arguments_are_explained_and_leave_no_result(keywords, error, words):
    net = _solved()
    with pytest.raises(error, match=words):
        run(net, **keywords)
    assert not net.OPF_converged and net.res_bus.empty
