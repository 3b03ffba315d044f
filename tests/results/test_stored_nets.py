"""Nets that are saved and opened again. The fixture was saved by version 0.1, after its OPF, and is never remade."""

import copy
import subprocess
import sys
from pathlib import Path

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays
from device_nets import built_once
from matplotlib.figure import Figure
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.grid.columns import TABLES

FIXTURE = Path(__file__).parents[1] / "data" / "every_feature_0.1.json"
FORMATS = {"json": ".json", "pickle": ".p", "excel": ".xlsx"}
stored = built_once(lambda: pp.from_json(FIXTURE))


def save(net, kind, folder):
    path = str(folder / f"net{FORMATS[kind]}")
    getattr(pp, f"to_{kind}")(net, path)
    return path


def reopened(net, kind, folder):
    return getattr(pp, f"from_{kind}")(save(net, kind, folder))


def own_columns(net):
    return [(t, name) for t in TABLES for name, column in TABLES[t].items() if column.meaning and name in net[t]]


def test_the_net_of_version_0_1_has_every_element_and_keeps_its_optimum():
    net = stored()
    assert [table for table in TABLES if net[table].empty] == []
    assert len(own_columns(net)) == 43
    cost, prices = net.res_cost, net.res_bus.lam_p.tolist()
    assert mo.runopp(net).cost == approx(cost, rel=1e-7)
    assert net.res_bus.lam_p.tolist() == approx(prices, abs=1e-3)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_column_and_the_optimum_survive(kind, tmp_path):
    net = stored()
    if kind == "pickle":
        del net["res_objective"]
    again = reopened(net, kind, tmp_path)
    for table, column in own_columns(net):
        found, expected = (pd.to_numeric(each[table][column]).astype(float) for each in (again, net))
        pd.testing.assert_series_equal(found.sort_index(), expected.sort_index(), check_index_type=False)
    applied = copy.deepcopy(again)
    mo.apply_setpoints(applied)
    assert applied.trafo.tap_pos.tolist() == approx(net.res_trafo.tap_pos.tolist())
    assert mo.runopp(again).cost == approx(net.res_cost, rel=1e-7)


@built_once
def with_every_result_table():
    net = nets.zoo()
    net.bus["zone"] = ["A"] * 2 + ["B"] * 6
    mo.runopp(net, objective=mo.Cost() - mo.LoadingMargin(max=0.2) + 1e-3 * mo.ImpactIndex("A", "B"))
    return net


def test_pandapower_alone_opens_the_files_and_their_result_tables(tmp_path):
    net = with_every_result_table()
    paths = {kind: save(net, kind, tmp_path) for kind in FORMATS}
    script = f"""
import sys
sys.modules["pp_multiobj"] = sys.modules["casadi"] = None
import pandapower as pp
assert len(pp.from_json({str(FIXTURE)!r}).vsc) == 4
for kind, path in {paths!r}.items():
    net = getattr(pp, "from_" + kind)(path)
    print(net.res_cost, net.res_price.price[4], net.res_margin.margin[0], len(net.res_caused_flow), end=" ")
    print(net.res_bid_price.bid.sum())
    pp.runpp(net, numba=False)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = [net.res_cost, net.res_price.price[4], net.res_margin.margin[0], len(net.res_caused_flow)]
    expected.append(net.res_bid_price.bid.sum())
    assert np.array(done.stdout.split(), dtype=float) == approx(expected * 3)


def test_a_file_with_the_stamp_of_version_0_2_is_judged_by_its_powers():
    net = pp.from_json(FIXTURE.with_name("planning_0.2.json"))
    mo.apply_setpoints(copy.deepcopy(net))
    net.load["p_mw"] += 1
    with pytest.raises(ValueError, match=r"load \d+, p_mw"):
        mo.apply_setpoints(net)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FIXTURE.parent.glob("*_0.*.json")), ids=lambda path: path.stem)
def test_every_release_s_stored_results_are_settled_plotted_and_applied(path):
    net = pp.from_json(path)
    unstamped = copy.deepcopy(net)
    unstamped.pop("OPF_checksums", None)
    mo.apply_setpoints(unstamped)
    if net.res_price.price.notna().any():
        loads = mo.settlement(net).query("table == 'load'")
        assert loads.payment.sum() == approx((net.res_bus.lam_p[net.load.bus] * net.res_load.p_mw.to_numpy()).sum())
        mo.plot.price_map(net, ax=Figure().subplots())
    mo.apply_setpoints(net)
    assert net.sgen.p_mw[net.sgen.controllable].tolist() == approx(net.res_sgen.p_mw[net.sgen.controllable].tolist())


def test_a_net_of_version_0_3_keeps_its_terms_and_ramps_from_its_initial_power():
    net = pp.from_json(FIXTURE.with_name("defaults_0.3.json"))
    assert net.res_objective.set_index("term").value["cost"] == approx(5 * 10)
    mo.apply_setpoints(copy.deepcopy(net))
    # The cheap gen starts at 1 MW and gains 1.5 MW in each hour, towards a load of 5 MW.
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame({0: [5.0] * 3})}, dc=True)
    assert schedule["res_gen.p_mw"][0].tolist() == approx([2.5, 4, 5], abs=1e-5)


def test_a_secured_net_of_version_0_2_keeps_its_columns_and_its_optimum():
    net = pp.from_json(FIXTURE.with_name("contingencies_0.2.json"))
    assert net.res_line.max_loading_percent.notna().all()
    mo.apply_setpoints(copy.deepcopy(net))
    # A line may carry 110 MW after the outage, and the gen adds 30 MW.
    assert net.res_cost == approx(20 * 140 + 60 * 40)
    assert mo.runopp(net, contingencies="n-1").cost == approx(20 * 140 + 60 * 40)


def test_a_net_with_storage_of_version_0_2_keeps_its_columns_and_its_schedule():
    net = pp.from_json(FIXTURE.with_name("storage_0.2.json"))
    assert net.res_storage.e_mwh[0] == approx(0, abs=1e-5)
    net.storage["soc_percent"] = 0.0
    prices = pd.DataFrame({0: [10.0, 100.0]})
    schedule = mo.run_multiperiod(net, {("poly_cost", "cp1_eur_per_mw"): prices}, dc=True)
    # The ramp of 3 MW allows a charge c and a discharge 0.9 * 0.99 * 0.8 * c that add up to it.
    charge = 3 / (1 + 0.9 * 0.99 * 0.8)
    assert schedule["res_storage.p_mw"][0].tolist() == approx([charge, charge - 3], abs=1e-5)
    assert net.ext_grid.co2_t_per_mwh[0] == 0.5


def test_a_net_with_planning_columns_of_version_0_2_keeps_them_and_its_optimum():
    net = pp.from_json(FIXTURE.with_name("planning_0.2.json"))
    mo.apply_setpoints(copy.deepcopy(net))
    # The rating holds the first sgen at 3 of its 4 MW, and the group the second at 6 of 8.
    for _ in range(2):
        assert net.res_sgen.down_mw.tolist() == approx([1, 2], abs=1e-4)
        assert net.res_trafo.tap_pos[0] == net.res_trafo.tap_pos[1] and "congestion_rent" in net.res_trafo
        mo.runopp(net, objective=mo.Redispatch())


def test_a_net_with_converter_stations_of_version_0_2_keeps_them_and_replays():
    net = pp.from_json(FIXTURE.with_name("stations_0.2.json"))
    assert_replays(net)
    mo.runopp(net)
    # The first converter is at its limit of 0.5 kA, and typical losses are 0.1 % + 0.3 % i + 0.3 % i² of 20 MVA.
    found, share = net.res_vsc.loc[0], 0.5 * np.sqrt(3)
    assert found.p_internal_mw + found.p_dc_mw == approx(0.02 + 0.06 * share + 0.06 * share**2, abs=1e-6)


@pytest.mark.slow
def test_a_net_with_sizes_and_inflow_of_version_0_3_keeps_them_and_its_optimum():
    net = pp.from_json(FIXTURE.with_name("sizes_0.3.json"))
    assert net.sgen.loc[0, ["min_size_factor", "max_size_factor", "size_eur_per_hour"]].tolist() == [1, 10, 30]
    # Of 16 MW, the line brings 10 and the empty reservoir its inflow of 1. The plant has 2 MW at a size of 1.
    assert net.res_sgen.size_factor[0] == approx(2.5, abs=1e-4)
    assert assert_replays(net).sgen.max_p_mw[0] == approx(5, abs=1e-4)
    assert mo.runopp(net).objective["investment"] == approx(2.5 * 30, abs=1e-3)
