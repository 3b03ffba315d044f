"""An outage masks the converted grid, and gives what pandapower gives with the element out of service."""

import copy

import nets
import numpy as np
import pandapower as pp
import pytest
from linked_flow import power_flow_at
from margin_checks import ring
from numpy.testing import assert_allclose

import pp_multiobj as mo
from pp_multiobj.data.options import read_options
from pp_multiobj.grid.conversion import Conversion
from pp_multiobj.grid.outages import with_outage
from pp_multiobj.model import build_point, read_grid
from pp_multiobj.optim.problem import Problem
from pp_multiobj.study.power_flow import results_at_set_points


@pytest.fixture
def conversions(monkeypatch):
    made, convert = [], Conversion.__init__
    monkeypatch.setattr(Conversion, "__init__", lambda *arguments: made.append(1) or convert(*arguments))
    return made


def meshed():
    """The ring, with a three-winding transformer to two loads, a line that is open at one end, and a shunt."""
    net = ring()
    town, works = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    nets.trafo3w(net, 3, town, works)
    pp.create_loads(net, [town, works], [4.0, 2.0], [1.0, 0.5])
    nets.line(net, 0, 4, r=3.0, x=20.0, c=300.0)
    pp.create_switch(net, 4, net.line.index[-1], "l", closed=False)
    pp.create_shunt(net, 4, -8.0)
    return net


@pytest.mark.parametrize(
    "lost",
    [[("line", 3)], [("line", 6)], [("trafo3w", 0)], [("gen", 1)], [("shunt", 0)], [("line", 4), ("line", 5)]],
    ids=str,
)
def test_the_power_flow_of_a_masked_grid_is_that_of_runpp(lost, conversions):
    net = meshed()
    grid = read_grid(net, read_options(net, "ac", {}))
    parent = build_point(Problem(), grid, results_at_set_points(grid))
    values = {each: each.start for each in parent.problem.variables}
    flow = power_flow_at(parent, with_outage(grid, [grid.tables[table].where([index]) for table, index in lost]))
    found = flow.link.child.outputs.evaluate(flow.solution(values, flow.solve(values)))
    assert len(conversions) == 1
    expected = copy.deepcopy(net)
    for table, index in lost:
        expected[table].loc[index, "in_service"] = False
    pp.runpp(expected, enforce_q_lims=True, numba=False)
    for table, column in (("bus", "vm_pu"), ("bus", "va_degree"), ("ext_grid", "q_mvar")):
        assert_allclose(found[table][column], expected[f"res_{table}"][column], atol=1e-5)
    assert_allclose(np.nan_to_num(found["line"]["p_from_mw"]), expected.res_line.p_from_mw, atol=1e-5)
    assert grid.tables[lost[0][0]]["in_service"].all()


def test_a_margin_converts_the_net_once(conversions):
    outages = [("line", 3), ("gen", 1), ("ext_grid", 0)]
    mo.loading_margin(ring(), outages=outages)
    assert len(conversions) == 1
    mo.runopp(ring(), objective=mo.Cost() + 0 * mo.LoadingMargin(outages=outages))
    assert len(conversions) == 2


def test_the_last_slack_and_a_bus_cannot_be_masked():
    grid = read_grid(net := ring(), read_options(net, "ac", {}))
    with pytest.raises(mo.InvalidNet, match="no slack"):
        with_outage(grid, [grid.tables["ext_grid"]])
    with pytest.raises(ValueError, match="not a row of bus"):
        with_outage(grid, [grid.tables["bus"]])
