"""Whatever reads results notices when they no longer belong to the net, and only then."""

import copy
import pickle
from functools import cache
from pathlib import Path

import area_nets
import matplotlib
import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables, light_copy
from matplotlib import pyplot
from pandapower import toolbox
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.grid.columns import NUMBER, TABLES

matplotlib.use("Agg")
FIXTURE = Path(__file__).parents[1] / "data" / "every_feature_0.1.json"
READERS = (mo.settlement, mo.apply_setpoints, mo.plot.price_map, mo.plot.price_components, mo.plot.voltage_profile)


@cache
def _solved():
    net = nets.zoo()
    pp.create_pwl_cost(net, 0, "sgen", [[0.0, 5.0, 1.0]])
    front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=3, progress=False)
    mo.runopp(net)
    return net, front


def solved(checksums=True):
    net = light_copy(_solved()[0])
    if not checksums:
        del net["OPF_checksums"]
    return net


def cell(table, row, column, value):
    def edit(net):
        net[table].at[row, column] = value

    return edit


# The edit, what the message names, and what it names without checksums (None: it cannot be seen).
CHANGES = {
    "load": (cell("load", 0, "p_mw", 6.001), "load 0, p_mw", "load 0, p_mw"),
    "reactive load": (cell("load", 1, "q_mvar", 0.8), "load 1, q_mvar", "load 1, q_mvar"),
    "scaling": (cell("sgen", 0, "scaling", 1.0), "sgen 0, scaling", "sgen 0, p_mw"),
    "unit off": (cell("gen", 0, "in_service", False), "gen 0, in_service", "bus 7"),
    "line off": (cell("line", 2, "in_service", False), "line 2, in_service", "bus 3"),
    "line switch": (cell("switch", 1, "closed", False), "switch 1, closed", "bus 2"),
    "bus switch": (cell("switch", 0, "closed", False), "switch 0, closed", "bus [45]"),
    "moved load": (cell("load", 0, "bus", 3), "load 0, bus", "bus 3"),
    "line": (cell("line", 3, "x_ohm_per_km", 1.1), "line 3, x_ohm_per_km", None),
    "tap": (cell("trafo", 0, "tap_pos", 2), "trafo 0, tap_pos", None),
    "winding": (cell("trafo3w", 0, "vk_mv_percent", 13.0), "trafo3w 0, vk_mv_percent", None),
    "voltage": (cell("ext_grid", 0, "vm_pu", 1.0), "ext_grid 0, vm_pu", None),
    "cost": (cell("poly_cost", 1, "cp1_eur_per_mw", 21.0), "poly_cost 1, cp1_eur_per_mw", None),
    "steps": (cell("pwl_cost", 0, "points", [[0.0, 5.0, 2.0]]), "pwl_cost 0, points", None),
    "limit": (cell("gen", 0, "max_p_mw", 5.0), "gen 0, max_p_mw", None),
    "new limit": (cell("line", 4, "max_p_mw", 0.0), "line 4, max_p_mw", None),
    "added": (lambda net: pp.create_load(net, 3, 0.0), "load", "load 2"),
    "dropped": (lambda net: toolbox.drop_lines(net, [2]), "line: the number of rows went from 5 to 4", "bus 3"),
    "reindexed": (lambda net: toolbox.reindex_elements(net, "gen", [7]), "gen", "gen 7"),
    "swapped": (lambda net: toolbox.reindex_elements(net, "load", [1, 0]), "load", "load"),
    "buses": (lambda net: toolbox.create_continuous_bus_index(net, 1), "bus", "bus 8"),
    "swapped buses": (lambda net: toolbox.reindex_buses(net, {2: 3, 3: 2}), r"\w+ \d, bus", "res_bus"),
    "continuous": (lambda net: toolbox.create_continuous_elements_index(net, 1), "bus", "bus"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_named_by_every_reader(change):
    (edit, named, without_checksums), net = CHANGES[change], solved()
    edit(net)
    before = input_tables(net)
    for read in (*READERS, lambda net: _solved()[1].apply(net, 1)):
        with pytest.raises(ValueError, match=rf"net\.{named}.* again"):
            read(net)
    assert_inputs_unchanged(net, before)
    assert net.res_cost == _solved()[0].res_cost
    if without_checksums:
        del net["OPF_checksums"]
        with pytest.raises(ValueError, match=rf"net\.{without_checksums}.* again"):
            mo.settlement(net)


@pytest.mark.parametrize("checksums", [True, False])
def test_harmless_edits_change_no_payment(checksums):
    net = solved(checksums)
    surplus = mo.settlement(net).attrs["surplus"]
    net.bus["name"], net.bus["zone"], net.load["owner"] = "renamed", "north", "town"
    net.bus["geo"] = '{"type": "Point", "coordinates": [1, 2]}'
    net.gen["p_mw"] = net.res_gen.p_mw
    net.line["max_s_mva"] = np.nan
    net.load = net.load.iloc[::-1].copy()
    for _ in range(2):
        assert mo.settlement(net).attrs["surplus"] == approx(surplus)
        mo.apply_setpoints(net)
    assert len(mo.plot.voltage_profile(net).lines[0].get_ydata()) == 8
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["json", "excel", "pickle"])
def test_a_saved_net_is_judged_as_before(kind, tmp_path):
    net, path = solved(), str(tmp_path / {"json": "net.json", "excel": "net.xlsx", "pickle": "net.p"}[kind])
    surplus = mo.settlement(net).attrs["surplus"]
    if kind == "pickle":
        mo.drop_extra_results(net)
    getattr(pp, f"to_{kind}")(net, path)
    net = getattr(pp, f"from_{kind}")(path)
    assert mo.settlement(net).attrs["surplus"] == approx(surplus)
    assert _solved()[1].apply(light_copy(net), 0).cost == approx(net.res_cost)
    net.gen["max_p_mw"] += 1e-5
    with pytest.raises(ValueError, match="gen 0, max_p_mw"):
        mo.settlement(net)


def test_a_file_of_version_0_1_is_judged_by_its_powers():
    net = pp.from_json(FIXTURE)
    assert "OPF_checksums" not in net
    assert mo.settlement(net).attrs["total_load_mw"] > 0
    net.load["p_mw"] *= 1.01
    with pytest.raises(ValueError, match=r"load \d+, p_mw"):
        mo.apply_setpoints(net)


def test_the_arguments_of_an_opf_are_no_change():
    net = nets.zoo()
    mo.runopp(net, trafo_model="pi", trafo3w_losses="star", voltage_depend_loads=False)
    del net["OPF_checksums"]
    assert mo.settlement(net).query("table == 'load'").p_mw.tolist() == approx([5.4, 2.0])


@pytest.mark.parametrize("run", [pp.runopp, pp.rundcopp])
def test_pandapowers_opf_leaves_our_tables_stale_but_its_own_results_can_be_applied(run):
    net = pn.case9()
    theirs = copy.deepcopy(net)
    mo.runopp(net)
    run(net, numba=False)
    for checksums in (net.OPF_checksums, None):
        net["OPF_checksums"] = checksums
        for read in (each for each in READERS if each is not mo.apply_setpoints):
            with pytest.raises(ValueError, match="res_bus has changed"):
                read(net)
    run(theirs, numba=False)
    mo.apply_setpoints(theirs)
    assert theirs.gen.p_mw.tolist() == theirs.res_gen.p_mw.tolist()


def test_a_front_goes_from_point_to_point_through_set_points():
    net = pp.from_json(FIXTURE)
    front = mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=2, progress=False)
    for k in (0, 1, 0):
        assert front.apply(net, k).cost == approx(front.table.cost[k])
        mo.apply_setpoints(net)
    net.line.at[net.line.index[0], "length_km"] *= 2
    with pytest.raises(ValueError, match=r"since: net.line \d+, length_km: changed\. "):
        front.apply(net, 1)


def test_a_front_outlasts_a_power_flow_and_follows_the_order_of_the_nets_rows():
    net = assert_replays(solved())
    net.line, net.load = net.line.iloc[::-1].copy(), net.load.iloc[::-1].copy()
    pickle.loads(pickle.dumps(_solved()[1])).apply(net, 1)
    assert net.res_line.index.equals(net.line.index)
    assert_replays(net)


def test_after_a_load_profile_the_net_may_be_scaled_to_its_last_factor_only():
    net = area_nets.two_areas()
    area_nets.run(net, iterations=1, load_profile=[1.2])
    with pytest.raises(ValueError, match="no prices"):
        mo.plot.price_map(net)
    net.load["scaling"] = 1.1
    with pytest.raises(ValueError, match=r"load.*scaling"):
        mo.apply_setpoints(net)
    net.load["scaling"] = 1.2
    mo.apply_setpoints(net)
    assert_replays(net)


def test_a_start_from_stale_results_reaches_the_same_optimum():
    net = solved()
    net.ext_grid["va_degree"] += 150.0
    assert mo.loading_margin(net, max=20.0) == approx(mo.loading_margin(nets.zoo(), max=20.0), rel=1e-4)
    for init in ("pf", "results"):
        assert mo.runopp(light_copy(net), init=init).cost == approx(net.res_cost)
    net = solved()
    net.res_sgen.index = [0, 0]
    assert mo.runopp(net, init="results").cost == approx(_solved()[0].res_cost)


def test_no_earlier_power_flow_is_left_to_recycle():
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 2.0, price=10.0)
    pp.rundcopp(net)
    pp.runpp(net, numba=False)
    mo.runopp(net)
    assert net._ppc is None and "_ppc_opf" not in net
    mo.apply_setpoints(net)
    pp.runpp(net, numba=False, init="results", recycle={"bus_pq": False, "trafo": False, "gen": False})
    assert net.res_ext_grid.p_mw[0] == approx(3.0, abs=1e-5)


@pytest.mark.parametrize("drops", [False, True])
def test_a_later_opf_of_pandapower_on_changed_loads_can_be_applied(drops):
    net = pn.case9()
    mo.runopp(net)
    if drops:
        mo.drop_extra_results(net)
    net.load["p_mw"] *= 1.1
    pp.runopp(net, numba=False)
    mo.apply_setpoints(net)
    assert net.gen.p_mw.tolist() == net.res_gen.p_mw.tolist()
    with pytest.raises(ValueError, match="may not be money" if drops else "res_bus has changed"):
        mo.settlement(net)


@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
@pytest.mark.parametrize(
    ("table", "column"),
    [("line", "max_loading_nminus1_percent"), ("line", "max_p_mw_nminus1"), ("gen", "corrective_range")],
)
def test_what_holds_after_a_contingency_counts_only_for_a_secured_result(run, table, column):
    net = pn.case9()
    net.line["max_loading_nminus1_percent"] = 150.0
    plain = copy.deepcopy(net)
    run(plain)
    run(net, contingencies=[("line", 1)])
    net = pp.from_json_string(pp.to_json(net))
    mo.apply_setpoints(net)
    assert len(mo.settlement(net))
    net.res_bus, plain.res_bus["max_vm_pu"] = net.res_bus.drop(columns="max_vm_pu"), 1.1  # a user's own edits
    net[table].loc[1, column] = plain[table].loc[1, column] = 10.0
    assert len(mo.settlement(plain))
    with pytest.raises(ValueError, match=f"{table} 1, {column}: changed"):
        mo.settlement(net)


def test_a_secured_front_refuses_other_emergency_limits():
    net = pn.case9()
    front = mo.pareto_front(net, [mo.Cost(), mo.MaxLoading()], 2, dc=True, contingencies=[("line", 1)])
    assert front.apply(net, 0).cost == approx(front.table.cost[0])
    net.line.loc[2, "max_p_mw_nminus1"] = 10.0
    with pytest.raises(ValueError, match="line 2, max_p_mw_nminus1"):
        front.apply(net, 0)


def test_pandapowers_dc_opf_is_accepted_after_an_ac_run():
    mo.runopp(net := pn.case9())
    pp.rundcopp(net)
    p_mw = net.res_gen.p_mw.tolist()
    mo.apply_setpoints(net)
    assert net.gen.p_mw.tolist() == approx(p_mw)


def test_a_changed_state_of_charge_is_named():
    net = nets.feeder()
    pp.create_storage(net, 1, 0.0, 4.0, soc_percent=50.0)
    mo.rundcopp(net)
    net.storage.loc[0, "soc_percent"] = 60.0
    with pytest.raises(ValueError, match="storage 0, soc_percent: changed"):
        mo.apply_setpoints(net)


def test_a_newly_declared_column_counts_from_the_next_opf_on(monkeypatch):
    net = nets.feeder()
    net.load["comfort"] = 1.0
    mo.rundcopp(net)
    monkeypatch.setitem(TABLES, "load", TABLES["load"] | {"comfort": NUMBER})
    mo.apply_setpoints(copy.deepcopy(net))
    mo.rundcopp(net)
    net.load.loc[0, "comfort"] = 2.0
    with pytest.raises(ValueError, match="load 0, comfort: changed"):
        mo.apply_setpoints(net)


def test_renumbered_buses_are_named_without_the_extra_tables_too():
    mo.rundcopp(net := pn.case9(), extra_results=False)
    toolbox.reindex_buses(net, {4: 6, 6: 4})
    with pytest.raises(ValueError, match=r"net\.load, bus: changed"):
        mo.apply_setpoints(net)
