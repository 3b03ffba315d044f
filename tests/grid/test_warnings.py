"""What would change the answer is refused, and what would only surprise gets one warning. A sound net gets none."""

from pathlib import Path

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from checks import power_flow
from device_nets import built_once
from pandapower.control import ConstControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.timeseries import DFData, run_timeseries
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.data.options import Options
from pp_multiobj.grid.columns import Column
from pp_multiobj.model import read_grid, register, unregister
from pp_multiobj.model.element import Element
from pp_multiobj.study.net_warnings import warn_of_inputs


@pytest.fixture
def said(caplog):
    """Return the package's warnings since the last call."""

    def take():
        texts = [each.getMessage() for each in caplog.records if each.name.startswith("pp_multiobj")]
        caplog.clear()
        return texts

    return take


def assert_one(texts, start, *words):
    assert len(texts) == 1 and texts[0].startswith(start), texts
    assert all(word in texts[0] for word in words), texts


def inspect_inputs(net):
    warn_of_inputs(read_grid(net, Options()))


zoo = built_once(nets.zoo)


@built_once
def market():
    """5 MW of load, a grid at 50, and 2 MW at 10."""
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 2.0, price=10.0, q=1.0)
    return net


@built_once
def substation():
    net = nets.feeder()
    trafo = {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2}
    low = pp.create_bus(net, 10.0)
    pp.create_transformer_from_parameters(net, 1, low, 10, 20, 10, 0.3, 8, 0, 0, tap_step_percent=2, tap_pos=1, **trafo)
    pp.create_load(net, low, 2.0, 1.0)
    return net


@pytest.mark.parametrize(
    "make",
    [pn.case5, pn.case24_ieee_rts, mo.networks.milano6, zoo,
     lambda: mo.from_mpc(Path(__file__).parents[1] / "data" / "market.m")],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sound_nets_get_no_warning(make, said):
    inspect_inputs(make())
    assert said() == []


def test_a_curve_flag_without_a_curve_leaves_the_plain_limits(said):
    net = nets.feeder(8.0, 6.0, r=2.0)
    for _ in range(2):
        nets.unit(net, "sgen", 1, 1.0, price=5.0, q=1.0)
    net.sgen["reactive_capability_curve"] = True
    mo.runopp(net)
    assert net.res_sgen.q_mvar.tolist() == approx([1, 1], abs=1e-5) and said() == []
    net.sgen.loc[1, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    with pytest.raises(mo.InvalidNet, match=r"sgen 1, id_q_capability_characteristic: .*q_capability_curve_table"):
        mo.runopp(net)
    curve = {"id_q_capability_curve": 0, "p_mw": [0.0, 4.0], "q_min_mvar": -2.0, "q_max_mvar": 2.0}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    mo.runopp(net)
    assert net.res_sgen.q_mvar.tolist() == approx([1, 2], abs=1e-5) and said() == []
    create_q_capability_characteristics_object(net)
    net.sgen["reactive_capability_curve"] = True
    mo.runopp(net)
    assert net.res_sgen.q_mvar.tolist() == approx([1, 2], abs=1e-5) and said() == []
    margin = mo.loading_margin(net, limits=["q", "voltage"], direction={"sgen": 0})
    net.load["scaling"] = 1 + margin
    assert power_flow(net).res_bus.vm_pu[1] == approx(0.9, abs=1e-6)


@pytest.mark.parametrize(
    ("table", "column", "value", "hint"),
    [
        ("trafo3w", "max_s_mva", 5.0, "max_loading_percent"),
        ("gen", "max_i_ka", 5.0, "max_q_mvar"),
        ("impedance", "max_loading_percent", 80.0, "max_s_mva"),
        ("switch", "max_i_ka", 0.4, "only on line"),
        ("ext_grid", "max_vm_pu", 1.05, "bus"),
        ("gen", "max_cos_phi", 0.9, "min_q_mvar"),
        ("gen", "optimize", True, "trafo"),
        ("trafo", "optimise", True, "mean 'optimize'"),
        ("trafo", "Optimize ", True, "mean 'optimize'"),
        ("line", "max_s_mw", 5.0, "mean 'max_s_mva'"),
        ("line", "s_max_mva", 5.0, "mean 'max_s_mva'"),
        ("line", "max_loading", 50.0, "mean 'max_loading_percent'"),
        ("line", "max_angle_deg", 5.0, "mean 'max_angle_degree'"),
        ("gen", "max_p_kw", 5.0, "mean 'max_p_mw'"),
        ("gen", "Pmax", 5.0, "mean 'max_p_mw'"),
        ("gen", "vmax_pu", 1.05, "mean 'max_vm_pu'"),
        ("gen", "controlable", False, "mean 'controllable'"),
        ("ext_grid", "fixed_angles", True, "mean 'fixed_angle'"),
    ],
)
def test_a_limit_or_flag_that_would_be_lost_is_refused(table, column, value, hint):
    net = zoo()
    net.line["max_loading_percent"] = np.nan
    net.gen = net.gen.drop(columns=["max_p_mw", "controllable"])
    net[table][column] = pd.Series({net[table].index[0]: value})
    with pytest.raises(mo.InvalidNet, match=hint) as caught:
        mo.rundcopp(net)
    assert [fault[:3] for fault in caught.value.faults] == [(table, net[table].index[0], column)]


@pytest.mark.parametrize(("column", "meant"), [("max_p_kw", "max_p_mw"), ("co2_t_per_mw", "co2_t_per_mwh")])
def test_a_near_miss_that_takes_nothing_away_gets_a_warning(column, meant, said):
    net = market()
    net.sgen[column] = 1500.0
    assert mo.rundcopp(net).cost == approx(170)
    assert_one(said(), "sgen 0: ", repr(column), repr(meant))


@pytest.mark.parametrize("column", ["max_ramp_mw_per_h", "max_ramp", "max_ramp_mw_h"])
def test_a_misspelt_ramp_limit_is_refused_where_it_would_count(column, said):
    net = market()
    net.sgen[column] = 1.0
    mo.rundcopp(net)
    assert said() == []
    with pytest.raises(mo.InvalidNet, match=rf"sgen 0, {column}: .*mean 'max_ramp_mw_per_hour'"):
        mo.run_multiperiod(net, hours=[1, 1], dc=True)


def test_other_columns_are_the_users_own(said):
    net = zoo()
    net.trafo3w["max_s_mva"], net.trafo["optimise"], net.gen["optimize"] = np.nan, False, False
    net.line[["max_p_mw_old", "max_loading_nminus1_percent", "r0_ohm_per_km", "weight", 7]] = 3.0
    net.bus["order"], net.load["max_s_mva"], net.load["controllable"] = 1, 4.0, False
    net.impedance["max_loading_percent"], net.impedance["in_service"] = 50.0, False
    net.storage[["min_e_mwh", "efficiency_percent", "self-discharge_percent_per_day"]] = 0.1
    inspect_inputs(net)
    assert said() == []


def test_a_registered_column_is_ours(said):
    net = market()
    net.sgen["max_i_ka"], net.sgen["droop_percnt"] = 3.0, 4.0
    columns = {name: Column("number", np.nan, meaning="a test") for name in ("max_i_ka", "droop_percent")}
    register(element := Element(lambda point: None, columns={"sgen": columns}))
    try:
        with pytest.raises(mo.InvalidNet, match=r"sgen 0, droop_percnt: .*mean 'droop_percent'") as caught:
            inspect_inputs(net)
    finally:
        unregister(element)
    assert len(caught.value.faults) == 1 and said() == []


@pytest.mark.parametrize(
    ("run", "value", "loading", "mva", "words"),
    [
        (mo.runopp, 1, 100.0, np.nan, None),
        (mo.runopp, 0, np.nan, 9.0, None),
        (mo.rundcopp, 1, np.nan, 9.0, None),
        (mo.runopp, 1, 100.0, 9.0, None),
        (mo.runopp, 2, np.nan, 9.0, None),
        (mo.runopp, 0, np.nan, np.nan, "OPF_FLOW_LIM=0 has no effect, as no branch has a rating"),
        (mo.rundcopp, 0, 100.0, np.nan, "OPF_FLOW_LIM=0 has no effect: in the DC OPF"),
    ],
)
def test_a_flow_limit_kind_without_effect(run, value, loading, mva, words, said):
    net = market()
    net.line["max_loading_percent"], net.line["max_s_mva"] = loading, mva
    run(net, OPF_FLOW_LIM=value)
    assert [text.startswith(words) for text in said()] == [True] * bool(words)


def test_each_call_warns_once(said):
    net = substation()
    net.line["max_s_mw"], net.line["max_s_mva"] = 9.0, 20.0
    ConstControl(net, "load", "p_mw", 0, "p", DFData(pd.DataFrame({"p": [1.0, 2.0, 3.0]})))
    calls = [
        lambda: run_timeseries(net, range(3), run=mo.rundcopp, verbose=False),
        lambda: mo.rundcopp(net),
        lambda: mo.map_settings(net, {("trafo", 0): [-1, 0, 1]}, dc=True),
    ]
    for call in calls:
        for _ in range(2):
            call()
            assert_one(said(), "line 0: ", "max_s_mw")


@pytest.mark.parametrize("column", ["tap_changer_type", "tap_side"])
@pytest.mark.parametrize("cell", [False, 0, 0.0, "False", "NaN", " ", pd.NA])
def test_a_falsy_cell_is_no_tap_changer(column, cell):
    net, expected = substation(), substation()
    net.trafo[column], expected.trafo["tap_pos"] = cell, 0
    mo.runopp(net)
    assert net.res_bus.vm_pu.tolist() == approx(power_flow(expected).res_bus.vm_pu.tolist(), abs=1e-7)


@pytest.mark.parametrize(
    ("column", "cell"), [("tap_changer_type", "ratio"), ("tap_changer_type", True), ("tap_side", "HV")]
)
def test_an_unknown_word_is_refused_only_where_the_tap_would_act(column, cell):
    net = substation()
    net.trafo[column] = cell
    with pytest.raises(mo.InvalidNet, match=f"trafo 0, {column}: must be one of"):
        mo.runopp(net)
    net.trafo["tap_pos"] = 0
    mo.runopp(net)
    assert net.res_bus.vm_pu.tolist() == approx(power_flow(net).res_bus.vm_pu.tolist(), abs=1e-7)


@pytest.mark.parametrize(
    ("run", "value"),
    [
        (mo.runopp, mo.Losses()),
        (mo.rundcopp, np.arange(3)),
        (mo.run_reactive_dispatch, pd.DataFrame({"a": [1, 2]})),
        (
            lambda net, **more: mo.map_settings(net, {("trafo", 0): [0]}, **more),
            mo.Lexicographic(mo.Cost(), mo.Losses()),
        ),
        (lambda net, **more: mo.pareto_front(net, [mo.Cost(), mo.Losses()], 2, **more), mo.Losses() <= 5),
    ],
)
def test_a_misspelt_keyword_is_refused_whatever_its_value(run, value):
    with pytest.raises(TypeError, match=r"keyword 'objectives'. Did you mean 'objective'"):
        run(substation(), objectives=value)


def test_pandapowers_own_keywords_pass():
    keywords = {"PDIPM_MAX_IT": 5, "OUT_ALL": 0, "delta_q": 0, "tdpf": False, "algorithm": "nr", "v_debug": False}
    assert mo.runopp(market(), **keywords).cost == approx(170)
    with pytest.raises(ValueError, match="tdpf"):
        mo.runopp(market(), tdpf=True)
    with pytest.raises(TypeError, match="PDIPM_MAX_IT"):
        mo.runopp(market(), PDIPM_MAXIT=5)
