"""Every example runs, prints what Windows' cp1252 can show, and gets a number that is known from elsewhere."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_replays
from controlled_nets import controlled_flow, keeps_limits, with_infeed
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example, and returns its variables with its output as `printed`."""

    def run_example(name):
        matplotlib.use("Agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [path := str(EXAMPLES / f"{name}.py")])
        variables = runpy.run_path(path, run_name="__main__")
        printed, logged = capsys.readouterr()
        logged = re.sub(r"\r[^\r\n]*", "", logged)  # a progress bar picks its characters to suit the stream
        assert printed.strip()
        assert (printed + logged).encode("cp1252", "replace").decode("cp1252") == printed + logged
        return SimpleNamespace(**variables | {"printed": printed})

    return run_example


def test_every_example_has_a_test():
    tested = re.findall(r'\brun\("(\w+)"\)', Path(__file__).read_text(encoding="utf-8"))
    assert sorted(tested) == sorted(path.stem for path in EXAMPLES.glob("*.py"))


def test_the_battery_goes_beside_the_solar_park(run):
    example = run("battery_size")
    sizes = example.schedule["res_storage.size_factor"].iloc[0]
    assert sizes[[0, 2]].tolist() == approx([0, 0], abs=1e-4) and sizes[1] > 0.1
    assert_replays(example.schedule.net_at(6))


def test_a_split_busbar_saves_more_than_an_open_line(run):
    example = run("transmission_switching")
    assert example.opened.cost == approx(213480.970, abs=2e-3)  # proven by a MILP
    assert example.split.cost < example.opened.cost and "switch" in example.split.switching.table.tolist()
    assert_replays(example.net)


def test_the_committed_day_keeps_its_budget_and_replays_in_ac(run):
    example = run("commitment")
    tonnes = example.in_ac["res_gen.p_mw"] @ example.net.gen.co2_t_per_mwh @ example.in_ac.hours
    assert tonnes == approx(50_000, abs=0.1) and example.in_ac.cost > example.in_dc.cost
    for step in example.steps:
        assert_replays(example.in_ac.net_at(step))


def test_the_depot_spreads_its_charging_over_the_night(run):
    example = run("depot")
    # Twenty buses drive 14 hours at 18 kW, and have 10 hours to charge that beside the workshop's 50 kW.
    flat_mw = 20 * 14 * 0.018 / 0.95 / 10 + 0.05
    assert example.with_charge.objective["peak_import"] == approx(flat_mw, rel=0.02)
    assert example.energy_only["res_ext_grid.p_mw"][0].max() > 1.5 * flat_mw


def test_case118_costs_what_pandapowers_opf_finds(run):
    example, net = run("case118"), pn.case118()
    pp.runopp(net, numba=False)
    assert example.report.cost == approx(net.res_cost, abs=0.01)
    assert [words for words in ("129,704.74", "binding limits", "Prices") if words not in example.printed] == []


def test_the_capacities_with_controllers_are_those_of_pandapowers_control_loop(run):
    example = run("controllers")
    for bus, p_mw in example.controlled.p_mw.items():
        assert [keeps_limits(with_infeed(example.net, bus, share * p_mw)) for share in (0.999, 1.001)] == [True, False]


def test_the_curtailed_grid_is_fully_loaded_in_pandapowers_power_flow(run):
    example = run("curtailment")
    flow = example.net
    assert flow.converged
    assert "runpp confirms: up to 100.0 %" in example.printed
    assert example.report.objective["curtailment"] == approx(example.available.sum() - flow.res_sgen.p_mw.sum())


def test_the_last_cost_of_the_devices_is_that_of_pandapowers_power_flow(run):
    example = run("devices")
    flow, cost = example.net, float(re.search(r"third terminal +([\d.]+)", example.printed)[1])
    assert flow.converged
    assert cost == approx(20 * flow.res_ext_grid.p_mw.sum() + 60 * flow.res_gen.p_mw.sum(), abs=0.01)


def test_corrective_hvdc_costs_between_no_security_and_preventive_dispatch(run):
    example = run("corrective_hvdc")
    assert example.unsecured.cost == approx(133197.02, rel=1e-4)
    assert example.unsecured.cost + 100 < example.corrective.cost < example.preventive.cost - 100
    after = example.corrective.net_after(example.outage)
    pp.rundcpp(after)
    rating = after.line.max_i_ka * after.bus.vn_kv[after.line.from_bus].to_numpy() * 3**0.5
    assert (after.res_line.p_from_mw.abs() / rating).max() == approx(1.0, abs=1e-5)


def test_the_day_with_storage_replays_within_the_limits(run):
    schedule = run("storage_day").schedule
    noon = assert_replays(schedule.net_at(schedule.steps[48]))
    assert noon.res_line.loading_percent.max() == approx(100, abs=1e-3)
    assert schedule["res_storage.soc_percent"].max().max() == approx(100, abs=0.01)
    unused = schedule["sgen.max_p_mw"] - schedule["res_sgen.p_mw"]
    assert schedule.objective["curtailment"] == approx(unused.sum().sum() / 4)


def test_iggland_has_the_papers_central_costs(run):
    example = run("iggland")
    central = example.central
    assert example.stated == approx(186617.73, abs=0.01)
    assert len(example.ties) == 6  # Table VII
    assert [row["computed"] for row in example.without_dc] == approx([133734.55] * 2, abs=0.5)  # Table IV
    assert [central[case] for case in ("base", "lc1", "lc2")] == approx([133734.58, 133197.02, 120880.04], rel=1e-4)


def test_louie_has_the_cost_of_the_papers_table_3(run):
    example = run("louie")
    assert example.hierarchy["cost"] == approx(19110, abs=0.5)
    assert example.held.res_trafo.shift_degree.item() == approx(20, abs=0.01)
    assert example.held.res_cost == approx(example.budget, abs=1)
    flows = example.columns["least parallel flow"]
    assert flows.iloc[:6].abs().sum() == approx(68.325, abs=0.01)  # from a separate QP, as is the index
    assert example.measures["least index"][1] == approx(176.901, abs=0.01)


def test_milano_has_the_prices_of_the_papers_table_2(run):
    example = run("milano")
    assert example.paid.price.tolist() == approx([8.94, 8.91, 9.07, 9.49, 9.57, 9.35], abs=0.01)
    assert example.parts[example.PARTS].sum(axis=1).tolist() == approx(example.parts.price.tolist(), abs=0.003)
    assert len(example.found) == 11


def test_milanos_large_market_trades_welfare_for_margin_and_replays(run):
    example = run("milano_large")
    weighted = example.table.iloc[1:]
    assert weighted["margin"].is_monotonic_increasing and weighted["welfare, $/h"].is_monotonic_decreasing
    assert weighted["welfare, $/h"].iloc[0] > example.table["welfare, $/h"]["off-line limits"]
    assert_replays(example.net)


def test_phulpin_has_the_central_optimum_of_a_separate_implementation(run):
    """That implementation works on PYPOWER's data. The paper prints no costs."""
    assert "above the central 133.838" in run("phulpin").printed


def test_rosehart_has_the_costs_of_a_separate_implementation_with_free_taps(run):
    costs = run("rosehart").by_load.set_index(["method", "λp"]).cost
    assert costs["plain OPF", 0.9] == approx(36381.010, abs=0.01)
    assert costs["fixed margin", 0.9] == approx(36396.064, abs=0.01)


def test_the_peak_of_the_time_series_is_what_pandapowers_opf_finds(run):
    """Losses are generation less load, so a weight of 10 on them adds 10 to the price of every generator."""
    peak, net = run("time_series").table.loc[12], pn.case9()
    net.load["p_mw"] *= 1.3
    net.poly_cost["cp1_eur_per_mw"] += 10
    pp.runopp(net, numba=False)
    assert peak.cost + 10 * peak.losses == approx(net.res_cost - 10 * net.load.p_mw.sum(), abs=0.01)
    assert peak.highest_price == approx(net.res_bus.lam_p.max() - 10, abs=0.01)


def test_the_flexibility_area_of_the_rural_grid_replays_within_the_power_factor(run):
    example = run("distribution_planning")
    assert "max_vm_pu" in example.printed and len(example.area) == 24
    for k in (0, 13):
        assert_replays(at := example.area.net_at(k))
        assert (at.res_sgen.q_mvar.abs() <= 0.48433 * at.res_sgen.p_mw + 1e-9).all()


def test_the_redispatch_is_secure_in_pandapowers_power_flow_and_the_devices_save_money(run):
    example = run("redispatch")
    alone, helped = (float(each.replace(",", "")) for each in re.findall(r"([\d,]+) per hour", example.printed))
    assert 0 < helped < alone
    outages = example.report.contingencies
    assert (outages.secured | (outages.status == "islanding")).all()
    worst = outages.max_loading_percent[outages.secured].idxmax()
    pp.rundcpp(after := example.report.net_after(worst), numba=False)
    assert max(after.res_line.loading_percent.max(), after.res_trafo.loading_percent.max()) == approx(140, abs=1e-2)


def test_each_way_to_connect_the_solar_park_replays_and_the_remedies_pay(run):
    example = run("solar_park")
    curtailment, q_of_u, battery = map(float, re.findall(r"(\d+) EUR", example.printed))
    assert 0 < q_of_u < battery < curtailment
    for schedule in example.days.values():
        noon = schedule.net_at(example.sun.idxmax())
        mo.apply_setpoints(noon)
        flow = controlled_flow(noon)
        assert flow.res_bus.vm_pu.tolist() == approx(noon.res_bus.vm_pu.tolist(), abs=1e-5)
        assert flow.res_bus.vm_pu[68] == approx(1.055, abs=1e-5)


@pytest.mark.slow
def test_the_open_points_lower_the_losses_and_resupply_a_feeder(run):
    example = run("open_points")
    assert example.after < example.before == approx(1017.7, abs=0.1)
    assert assert_replays(example.net).res_bus.vm_pu.between(0.95, 1.05).all()
