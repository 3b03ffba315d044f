"""Bad data is named before any solve, and data that a file has disguised keeps its meaning."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, input_tables
from device_nets import built_once
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.backends.selection import Backends

BAD_CELLS = [
    ("load", 0, "p_mw", np.nan),
    ("load", 1, "q_mvar", np.inf),
    ("gen", 0, "min_p_mw", 99.0),
    ("gen", 0, "max_q_mvar", -np.inf),
    ("bus", 4, "min_vm_pu", 1.2),
    ("bus", 6, "vn_kv", 0.0),
    ("ext_grid", 0, "vm_pu", 0.0),
    ("sgen", 0, "bus", 77),
    ("sgen", 1, "controllable", "maybe"),
    ("switch", 1, "element", 77),
    ("poly_cost", 1, "et", "generator"),
    ("line", 1, "x_ohm_per_km", 0.0),
    ("line", 2, "length_km", "1,5"),
    ("trafo", 0, "vk_percent", 0.0),
    ("motor", 0, "cos_phi", 1.5),
    ("pwl_cost", 0, "points", [[0, 1, 10], [2, 3, 20]]),
    ("ward", 0, "in_service", None),
]


def put(net, table, row, column, value):
    net[table][column] = net[table][column].astype(object)
    net[table].at[row, column] = value


@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
def test_every_fault_is_in_one_error_before_any_solve(run, monkeypatch):
    monkeypatch.delattr(Backends, "solve")
    net = nets.zoo()
    pp.create_pwl_cost(net, 0, "load", [[0, 1, 10]])
    net.line.loc[1, "r_ohm_per_km"] = 0.0
    for cell in BAD_CELLS:
        put(net, *cell)
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet) as caught:
        run(net)
    assert {fault[:3] for fault in caught.value.faults} == {cell[:3] for cell in BAD_CELLS}
    assert all(f"{table} {row}, {column}: " in str(caught.value) for table, row, column, _ in BAD_CELLS)
    assert_inputs_unchanged(net, before)


def test_a_missing_slack_is_named_with_the_other_faults():
    net = nets.feeder()
    net.ext_grid["in_service"], net.load["p_mw"] = False, np.nan
    with pytest.raises(mo.InvalidNet, match=r"(?s)load 0, p_mw.*no slack"):
        mo.runopp(net)


def test_an_ideal_tap_at_the_star_point_is_named():
    net = nets.zoo()
    net.trafo3w[["tap_changer_type", "tap_at_star_point"]] = "Ideal", True
    with pytest.raises(mo.InvalidNet, match="trafo3w 0, tap_at_star_point"):
        mo.runopp(net)


@built_once
def market():
    """5 MW of load, a grid at 50, and three units of 1 MW at 10 that are set to 0."""
    net = nets.feeder()
    for _ in range(3):
        nets.unit(net, "sgen", 1, 1.0, price=10.0)
    return net


@pytest.mark.parametrize(
    "flags",
    [
        [1.0, 0.0, np.nan],
        ["TRUE", "FALSE", ""],
        [" true", "False", None],
        pd.array([True, False, None], dtype="boolean"),
        np.array([np.True_, 0, pd.NA], dtype=object),
    ],
    ids=["floats", "excel", "words", "nullable", "objects"],
)
def test_flags_keep_their_meaning(flags):
    net = market()
    net.sgen["controllable"] = flags
    mo.rundcopp(net)
    assert net.res_sgen.p_mw.tolist() == approx([1, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    "retype",
    [
        lambda table: table.astype(str),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(dict.fromkeys(table.select_dtypes([bool, np.integer]), float)),
    ],
    ids=["text", "nullable", "floats"],
)
def test_what_runs_a_power_flow_reads_such_tables_too(retype):
    def outcome(net):
        margin, cost = mo.loading_margin(net, max=20.0), mo.runopp(net, init="pf").cost
        return margin, cost, len(mo.settlement(net))

    net, expected = nets.zoo(), nets.zoo()
    for each in (net, expected):
        each.line.loc[4, "in_service"] = each.sgen.loc[0, "in_service"] = False
    net.update({name: retype(table) for name, table in input_tables(net).items() if len(table)})
    assert outcome(net) == approx(outcome(expected))


def test_a_margin_checks_the_net_before_its_power_flow():
    net = nets.feeder()
    net.load["bus"] = 7
    with pytest.raises(mo.InvalidNet, match="load 0, bus"):
        mo.loading_margin(net)


@pytest.mark.parametrize("kind", [object, str])
def test_a_net_of_objects_or_text_keeps_its_meaning(kind):
    net, expected = nets.zoo(), nets.zoo()
    for each in (net, expected):
        each.line.loc[4, "in_service"] = each.switch.loc[0, "closed"] = False
    for name, table in input_tables(net).items():
        net[name] = table.astype(kind)
    mo.runopp(net)
    mo.runopp(expected)
    pd.testing.assert_frame_equal(net.res_bus, expected.res_bus)
    for each in (net, expected):
        mo.apply_setpoints(each)
    assert net.gen.p_mw.astype(float).tolist() == approx(expected.gen.p_mw.tolist())


STEPS = [[0.0, 0.5, 10.0], [0.5, 1.0, 70.0]]


@pytest.mark.parametrize(
    "points", [STEPS, np.array(STEPS), [list(step) for step in np.array(STEPS)], tuple(map(tuple, STEPS))]
)
def test_stepped_costs_that_excel_turned_into_text(points):
    net = nets.feeder()
    pp.create_pwl_cost(net, nets.unit(net, "sgen", 1, 1.0), "sgen", STEPS)
    net.pwl_cost["points"] = str(points)
    assert mo.rundcopp(net).cost == approx(0.5 * 10 + 4.5 * 50)


@pytest.mark.parametrize("text", ["[[0, 1, 10], [1, 2", "[[0, 1, ten]]", "cheap", "[[0, 1, 10], 5]"])
def test_other_text_is_no_stepped_cost(text):
    net = nets.feeder()
    pp.create_pwl_cost(net, 0, "load", STEPS)
    net.pwl_cost["points"] = text
    with pytest.raises(mo.InvalidNet, match="pwl_cost 0, points"):
        mo.rundcopp(net)


@pytest.mark.parametrize(("wrong", "right"), [("soft_limit", "soft_limits"), ("objectiv", "objective")])
@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
def test_a_misspelt_keyword_is_refused(run, wrong, right):
    with pytest.raises(TypeError, match=f"keyword '{wrong}'. Did you mean '{right}'"):
        run(market(), **{wrong: True})
