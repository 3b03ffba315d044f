"""The model that a time series keeps from step to step is the one that would be built anew."""

import copy
from contextlib import suppress

import all_devices
import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from device_nets import both_forms
from pandapower.timeseries import OutputWriter, run_timeseries
from pytest import approx
from random_nets import light_copy

import pp_multiobj as mo
from pp_multiobj.data.options import Options
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.conversion import ConversionCache
from pp_multiobj.model import build_point, read_grid, register, unregister
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.units import POWER_COLUMNS, UNIT_TABLES
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.study import kept_model


def described(point):
    """Return the model's numbers, and its equations and results at an arbitrary point."""
    problem, random = point.problem, np.random.default_rng(0)
    values = {each: each.start + random.uniform(0, 0.01, each.size) for each in problem.variables}
    parameters = {each: each.value for each in problem.parameters}
    solution = Solution(Status.SOLVED, "", "", 0, 0.0, 1.0, values, {}, parameters)
    return [
        [(each.name, each.start) for each in problem.variables],
        list(problem.bounds().values()),
        [(each.table, each.column, each.block.name, each.elements, each.bound) for each in problem.limits],
        solution.evaluate(*(each.expr for each in problem.constraints)),
        dict(point.outputs.evaluate(solution)),
        [rows[column] for rows, _, columns in point.powers for column in columns if column in rows.columns],
    ]


def edited(net, cells, column):
    if column.kind == "flag":
        return [cell is not True for cell in cells.tolist()]
    if column.kind in ("number", "limit"):
        sign = -1 if column.side == "lower" else 1
        return cells.astype(float).fillna(50.0 * sign) + 0.001 * sign
    others = net[column.target].index if column.target else column.choices or ["sgen", "load"]
    return [next(each for each in others if each != cell) for cell in cells]


class BuiltAnew(Exception):
    pass


def refuse_to_build(*given):
    raise BuiltAnew


@pytest.mark.parametrize("make", [nets.zoo, all_devices.everything])
@pytest.mark.slow
def test_after_a_change_in_any_column_a_kept_model_equals_a_new_one(make, monkeypatch):
    net, options, conversion, kept, reused = make(), Options(), ConversionCache(), kept_model.KeptModel(), set()
    tables = [table for table in TABLES if len(net[table])]
    for table in tables:
        blank = {name: np.nan for name, each in TABLES[table].items() if each.kind == "limit"}
        net[table] = net[table].assign(**{name: blank[name] for name in blank if name not in net[table]})
    described(kept.point_for(read_grid(net, options, conversion)))
    monkeypatch.setattr(kept_model, "build_point", refuse_to_build)
    for table, name in [(each, name) for each in tables for name in TABLES[each]]:
        original = net[table]
        cells = original.get(name, pd.Series(np.nan, original.index))
        net[table] = original.assign(**{name: edited(net, cells, TABLES[table][name])})
        with suppress(mo.InvalidNet, BuiltAnew):
            point = kept.point_for(read_grid(net, options, copy.copy(conversion)))
            expected = build_point(Problem(), read_grid(net, options))
            np.testing.assert_equal(described(point), described(expected), f"{table}.{name}")
            reused.add((table, name))
        net[table] = original
    powers = {(table, name) for table in UNIT_TABLES for name in POWER_COLUMNS if name in TABLES[table]}
    reused -= {(table, "sn_mva") for table in UNIT_TABLES}  # which is no limit beside Q limits
    assert {each for each in reused if each[0] in UNIT_TABLES} == {each for each in powers if each[0] in tables}


@pytest.fixture
def builds(monkeypatch):
    made = []
    monkeypatch.setattr(kept_model, "build_point", lambda *given: made.append(1) or build_point(*given))
    return made


def series(net, run, edits, **keywords):
    """Make one edit in each step, and compare the step with a separate run."""
    remaining = iter(edits)

    def step(net, **arguments):
        next(remaining)(net)
        separate = light_copy(net)
        found, expected = run(net, **arguments, **keywords), run(separate, **keywords)
        assert found.cost == approx(expected.cost, rel=1e-6)
        assert found.objective == approx(expected.objective, rel=1e-5)
        for table in ("res_bus", "res_load", "res_gen", "res_sgen", "res_line", "res_price"):
            pd.testing.assert_frame_equal(net[table], separate[table], atol=5e-3, obj=table)

    OutputWriter(net, log_variables=[])
    run_timeseries(net, range(len(edits)), run=step, verbose=False)
    assert next(remaining, None) is None


def cell(table, row, column, value):
    def edit(net):
        net[table][column].to_numpy()[row] = value  # in place, so that not even pandas knows

    return edit


def nothing(net):
    pass


@both_forms
@pytest.mark.parametrize("keywords", [{}, {"constraints": mo.Cost() <= 1e4}, {"soft_limits": True}])
def test_powers_their_limits_and_prices_keep_the_model(run, keywords, builds):
    edits = [
        nothing,
        cell("load", 0, "p_mw", 6.5),
        cell("sgen", 0, "scaling", 0.8),
        cell("gen", 0, "max_p_mw", 1.5),
        cell("gen", 0, "max_p_mw", np.nan),
        cell("poly_cost", 0, "cp1_eur_per_mw", 44.0),
    ]
    series(nets.zoo(), run, edits, **keywords)
    assert len(builds) == 1


def test_other_edits_have_it_built_anew(builds):
    edits = [
        nothing,
        cell("line", 4, "in_service", False),
        cell("sgen", 1, "controllable", False),
        cell("ward", 0, "pz_mw", 0.6),
        lambda net: net.trafo.insert(0, "leakage_reactance_ratio_hv", 0.0),
        lambda net: net.shunt.insert(0, "optimize", False),
        lambda net: net.line.rename(index={4: 40}, inplace=True),
        lambda net: pp.create_load(net, 3, 0.5),
        lambda net: pp.create_pwl_cost(net, 0, "load", [[0, 1, 5], [1, 9, 7]]),
        lambda net: net.update(f_hz=60.0),
        lambda net: pp.set_user_pf_options(net, voltage_depend_loads=False),
    ]
    series(nets.zoo(), mo.runopp, edits)
    assert len(builds) == len(edits)


def test_an_edited_shunt_characteristic_is_noticed():
    net = nets.feeder(r=1.0)
    pp.create_shunt(net, 1, 0.0, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame([{"id_characteristic": 0, "step": 1, "q_mvar": 1.0, "p_mw": 0.1}])
    series(net, mo.runopp, [nothing, cell("shunt_characteristic_table", 0, "p_mw", 0.5)])


def test_code_from_outside_the_package_has_it_built_anew(builds):
    series(nets.zoo(), mo.runopp, [nothing] * 2, constraints=mo.Custom("own", lambda s: s.res("gen", "p_mw", 0)) <= 2)
    assert len(builds) == 2
    register(element := Element(lambda point: None))
    try:
        series(nets.zoo(), mo.runopp, [nothing] * 2)
    finally:
        unregister(element)
    assert len(builds) == 4


def test_the_next_series_warns_again(caplog):
    net = nets.feeder()
    pp.create_load(net, pp.create_bus(net, 20.0), 1.0)
    OutputWriter(net, log_variables=[])
    for _ in range(2):
        run_timeseries(net, range(2), run=mo.runopp, verbose=False)
    assert caplog.text.count("cut off from every slack") == 2
