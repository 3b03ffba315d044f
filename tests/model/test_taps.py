"""Tap changers and phase shifters. Each variant is an island of one net, so that one sweep serves them all."""

import copy
from functools import cache
from itertools import product

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables, power_flow
from device_nets import assert_beats_sweep, assert_refused, blank, both_forms, swept_costs, two_paths
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.data.options import read_options
from pp_multiobj.grid.outages import with_outage
from pp_multiobj.model import read_grid

# pandapower computes with the blank step size of a tabular tap at the star point.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:pandapower")

STEPS = np.arange(-4, 7)
RANGE = {"tap_min": -4, "tap_max": 6, "tap_neutral": 1, "tap_pos": -3, "optimize": True}
KINDS = {
    "ratio": {"tap_changer_type": "Ratio", "tap_step_percent": 1.25, "tap_step_degree": 0.0},
    "symmetrical": {"tap_changer_type": "Symmetrical", "tap_step_percent": 1.5, "tap_step_degree": 70.0},
    "degrees": {"tap_changer_type": "Ideal", "tap_step_degree": 0.9},
    "percent": {"tap_changer_type": "Ideal", "tap_step_percent": 1.6},
    "table": {"tap_changer_type": "Tabular", "tap_dependency_table": True},
}
SECOND_TAP = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_min": -2, "tap2_max": 2, "tap2_pos": 1}
SECOND_TAP |= {"tap2_changer_type": "Ratio", "tap2_step_percent": 1.0, "tap2_step_degree": 30.0}
VARIANTS = [
    *product(["trafo"], KINDS, ["hv", "lv"], ["plain"]),
    *product(["trafo"], ["symmetrical"], ["hv", "lv"], ["tap2"]),
    *product(["trafo3w"], KINDS, ["hv", "mv", "lv"], ["plain"]),
    *product(["trafo3w"], ["ratio", "symmetrical", "table"], ["hv", "mv", "lv"], ["star"]),
]


def characteristic(number):
    away = STEPS - 1
    columns = {"voltage_ratio": 1 + 0.01 * away + 2e-4 * away**2, "angle_deg": 0.7 * away}
    for side, vk in (("", 12.0), ("_hv", 10.0), ("_mv", 11.0), ("_lv", 12.0)):
        columns |= {f"vk{side}_percent": vk + 0.1 * away, f"vkr{side}_percent": 0.4 + 0.002 * away}
    return pd.DataFrame({"id_characteristic": number, "step": STEPS} | columns)


def add_island(net, table, kind, side, extra="plain"):
    """A tapped transformer beside a fixed one, whose odd ratio and shift drive a current round the loop."""
    hv, mv, lv = pp.create_buses(net, 3, [110.0, 20.0, 10.0], min_vm_pu=0.8, max_vm_pu=1.2)
    number = nets.grid(net, hv, 20.0)
    columns = RANGE | KINDS[kind] | {"tap_side": side, "max_loading_percent": 100.0}
    if kind == "table":
        columns["id_characteristic_table"] = number
        net["trafo_characteristic_table"] = pd.concat(
            [net.get("trafo_characteristic_table"), characteristic(number)], ignore_index=True
        )
    if table == "trafo":
        index, far = nets.trafo(net, hv, mv, **columns | (SECOND_TAP if extra == "tap2" else {})), mv
    else:
        index = nets.trafo3w(net, hv, mv, lv, tap_at_star_point=extra == "star", **columns)
        far = lv if side == "lv" else mv
    kv = net.bus.vn_kv[far] * 1.027
    nets.trafo(net, hv, far, vn_lv_kv=kv, vkr_percent=1.5, shift_degree=0.8, max_loading_percent=100.0)
    pp.create_load(net, far, 12.0, 3.0)
    return index


@cache
def islands():
    net = blank()
    return net, [add_island(net, *variant) for variant in VARIANTS]


@cache
def solved(linear):
    """Return the optimum, and each island's import at each fixed step. Less import is cheaper only in the AC form."""
    net = copy.deepcopy(islands()[0])
    if linear:
        net.load["p_mw"] = 120.0
        for bus in net.load.bus:
            nets.unit(net, "sgen", bus, 200.0, price=60.0)
    fixed, imports = copy.deepcopy(net), []
    for step in STEPS:
        for table in ("trafo", "trafo3w"):
            fixed[table].loc[net[table].optimize.eq(True), ["tap_pos", "optimize"]] = step, False
        mo.rundcopp(fixed) if linear else pp.runpp(fixed, numba=False)
        imports.append(fixed.res_ext_grid.p_mw.to_numpy())
    before = input_tables(net)
    (mo.rundcopp if linear else mo.runopp)(net)
    assert_inputs_unchanged(net, before)
    return net, np.array(imports)


@pytest.mark.parametrize("linear", [False, True], ids=["ac", "linear"])
@pytest.mark.parametrize("variant", VARIANTS, ids="-".join)
def test_tap_beats_every_fixed_step(variant, linear):
    number, (table, kind, _, _) = VARIANTS.index(variant), variant
    net, imports = solved(linear)
    position = net[f"res_{table}"].tap_pos[islands()[1][number]]
    if linear and kind == "ratio":
        assert position == RANGE["tap_pos"]
        return
    price = 20.0 - 60.0 * linear
    assert_beats_sweep(price * net.res_ext_grid.p_mw[number], price * imports[:, number], matters=0.05)
    assert STEPS[0] - 1e-6 <= position <= STEPS[-1] + 1e-6
    if kind == "table":
        assert position == STEPS[np.argmin(price * imports[:, number])]


@pytest.mark.parametrize("linear", [False, True], ids=["ac", "linear"])
def test_all_taps_replay(linear):
    assert_replays(solved(linear)[0], through_json=not linear)


def test_transformers_that_share_a_characteristic_replay_at_different_steps():
    net = blank()
    tapped = [add_island(net, "trafo", "table", "hv") for _ in range(2)]
    net.trafo.loc[tapped, "id_characteristic_table"] = 0
    net.trafo.loc[tapped[1] + 1, "vn_lv_kv"] = 19.4
    mo.runopp(net)
    assert net.res_trafo.tap_pos[tapped].nunique() == 2
    assert_replays(net)
    mo.apply_setpoints(net)
    once = input_tables(net)
    mo.apply_setpoints(net)
    assert_inputs_unchanged(net, once)


@pytest.mark.parametrize("in_service", [True, False])
def test_fixed_transformers_that_share_a_characteristic_replay_at_different_steps(in_service):
    net = blank()
    tapped = [add_island(net, "trafo", "table", "hv") for _ in range(2)]
    net.trafo.loc[tapped, ["id_characteristic_table", "optimize"]] = 0, False
    net.trafo.loc[tapped[1], ["tap_pos", "in_service"]] = 3, in_service
    net.trafo["max_loading_percent"] = np.nan
    mo.runopp(net)
    assert_replays(net)


def best_step(*variant):
    return STEPS[np.argmin(solved(False)[1][:, VARIANTS.index(variant)])]


def test_tabular_changer_beside_a_tcsc():
    net = blank()
    tapped = add_island(net, "trafo", "table", "hv")
    pp.create_tcsc(net, 0, pp.create_bus(net, 110.0), 2.0, -10.0, 0.0, 160.0, controllable=False)
    mo.runopp(net)
    assert net.res_trafo.tap_pos[tapped] == best_step("trafo", "table", "hv", "plain")


def test_tabular_changers_of_different_ranges():
    net = blank()
    tapped = [add_island(net, "trafo", "table", "hv") for _ in range(3)]
    net.trafo.loc[tapped, ["tap_min", "tap_max"]] = [[-4, 6], [3, 5], [-2, -2]]
    mo.runopp(net)
    best = best_step("trafo", "table", "hv", "plain")
    assert net.res_trafo.tap_pos[tapped].tolist() == [best, np.clip(best, 3, 5), -2]


def with_pst(low=-10.0, high=10.0, r=1.0):
    net = two_paths(r)
    mo.create_pst(net, 0, 2, 121.0, 10.0, low, high, tap_step_degree=0.5)
    return net


@both_forms
def test_phase_shifter_beats_a_sweep_and_replays(run):
    net = with_pst(-6.5, 4.0)
    costs = swept_costs(net, run, "trafo", [{"tap_pos": step} for step in np.linspace(-13, 8, 5)])
    report = run(net)
    assert_beats_sweep(net.res_cost, costs, matters=1000)
    assert net.res_trafo.loc[0, ["tap_pos", "shift_degree"]].tolist() == approx([-13, -6.5], abs=1e-5)
    assert ("trafo", "tap_min") in zip(report.binding.table, report.binding.limit, strict=True)
    assert_replays(net, through_json=run is mo.rundcopp)


def test_phase_shifter_reports_its_injection():
    net = with_pst(-3.0, 3.0)
    mo.rundcopp(net)
    # The shifter has 10 ohms, and its path 30.
    assert net.res_trafo.p_injection_mw[0] == approx(np.deg2rad(3) * 110**2 / 10)
    assert net.res_trafo.p_hv_mw[0] == approx(20 + np.deg2rad(3) * 110**2 / 30)
    mo.runopp(net)
    vm, angle = net.res_bus.vm_pu, np.deg2rad(net.res_bus.va_degree[0] - net.res_bus.va_degree[2])
    unshifted = vm[0] * vm[2] * np.sin(angle) * 110**2 / 10
    assert net.res_trafo.p_injection_mw[0] == approx(net.res_trafo.p_hv_mw[0] - unshifted)


def test_tap_behind_a_vector_group_and_out_of_service():
    net = blank()
    tapped = add_island(net, "trafo", "symmetrical", "lv")
    net.trafo["shift_degree"] += 150.0
    spare = nets.trafo(net, 0, 1, in_service=False, optimize=True)
    mo.runopp(net)
    assert net.res_ext_grid.p_mw[0] < power_flow(net, init="dc").res_ext_grid.p_mw[0]
    assert abs(net.res_trafo.shift_degree[tapped] - 150) < 5
    assert np.isnan(net.res_trafo.tap_pos[spare])
    assert_replays(net)


@pytest.mark.parametrize(
    ("table", "kind", "cells", "column"),
    [
        ("trafo", "ratio", {"tap_min": 7}, "tap_min"),
        ("trafo", "ratio", {"tap_max": np.nan}, "tap_max"),
        ("trafo", "ratio", {"tap_neutral": np.nan}, "tap_neutral"),
        ("trafo", "ratio", {"tap_step_percent": 0.0}, "tap_step_percent"),
        ("trafo", "ratio", {"tap_min": -90}, "tap_min"),
        ("trafo", "ratio", {"tap_changer_type": None}, "tap_changer_type"),
        ("trafo", "ratio", {"tap_side": None}, "tap_side"),
        ("trafo", "ratio", {"tap_min": 0.2, "tap_max": 0.8}, "tap_min"),
        ("trafo", "degrees", {"tap_step_percent": 1.0}, "tap_step_percent"),
        ("trafo", "table", {"tap_max": 7}, "tap_max"),
        ("trafo", "table", {"tap_max": np.nan}, "tap_max"),
        ("trafo", "table", {"tap_pos": 0.5}, "tap_pos"),
        ("trafo3w", "table", {"tap_min": -3.5}, "tap_min"),
        ("trafo3w", "degrees", {"tap_at_star_point": True}, "tap_at_star_point"),
        ("trafo3w", "ratio", {"tap_at_star_point": True, "tap_step_degree": np.nan}, "tap_step_degree"),
    ],
)
def test_bad_tap_data_names_its_row(table, kind, cells, column):
    net = blank()
    add_island(net, table, kind, "hv")
    net[table] = net[table].rename(index={0: 17})
    for name, value in cells.items():
        net[table][name] = net[table][name].astype(object)
        net[table].at[17, name] = value
    assert_refused(net, table, 17, column, discrete_taps=True)


def test_an_outage_leaves_the_other_tabular_taps_their_own_characteristics():
    net = blank()
    lost, kept = (add_island(net, "trafo", "table", "hv") for _ in range(2))
    net.trafo.at[lost, "tap_pos"] = 5
    grid = read_grid(net, read_options(net, "ac", {}))
    masked, row = with_outage(grid, [grid.tables["trafo"].where([lost])]), grid.tables["trafo"].where([kept])
    for step in (-4, 5):
        ratio = masked.circuits_at(row, np.array([step])).ratio_from[masked.branches.of(row)]
        assert ratio == approx([characteristic(0).set_index("step").voltage_ratio[step]])
