"""What the list of binding limits says, and what its summary shows."""

import nets
import pandapower as pp
import pandas as pd
import pytest
from device_nets import both_forms
from pytest import approx

import pp_multiobj as mo


def corridor(ends, limits):
    """Power at 50 reaches the last bus through lossless lines. The unit there asks 80."""
    last = max(map(max, ends))
    net = nets.empty(last + 1)
    nets.grid(net, 0)
    pp.create_lines_from_parameters(net, *zip(*ends, strict=True), 1.0, 0.0, 1.0, 0.0, 1.0, max_p_mw=limits)
    pp.create_load(net, last, 9.0)
    nets.unit(net, "sgen", last, 9.0, price=80.0)
    return net


@both_forms
@pytest.mark.parametrize(
    ("ends", "saved"), [([(0, 1), (0, 1)], 60), ([(0, 1), (1, 0)], 60), ([(0, 1), (1, 2)], 30)], ids=str
)
def test_lines_that_bind_only_together_name_each_other(run, ends, saved):
    net = corridor(ends, [2.0, 2.0])
    report = run(net)
    lines = report.binding.query("table == 'line'").set_index("element")
    assert lines.together_with.to_dict() == {0: "line 1", 1: "line 0"}
    assert lines.shadow_price.sum() == approx(saved, abs=1e-2)
    assert "together_with" in repr(report)
    assert run(corridor(ends, [3.0, 2.0])).cost == approx(report.cost, abs=1e-3)


@pytest.mark.parametrize("solver", ["builtin", "piqp", "ipopt"])
def test_every_solver_lists_all_circuits(solver):
    binding = mo.rundcopp(corridor([(0, 1)] * 3, [2.0] * 3), solver=solver).binding
    assert binding.set_index("element").together_with.sort_index().tolist() == [
        "line 1, line 2",
        "line 0, line 2",
        "line 0, line 1",
    ]


@both_forms
def test_a_limit_that_binds_alone_is_not_marked(run):
    assert "together_with" not in run(corridor([(0, 1), (0, 1)], [2.0, 3.0])).binding


def test_a_unit_and_its_only_line_bind_together():
    net = corridor([(0, 1)], [2.0])
    net.ext_grid["max_p_mw"] = 2.0
    partners = mo.rundcopp(net).binding.set_index("table").together_with.to_dict()
    assert partners == {"line": "ext_grid 0", "ext_grid": "line 0"}


def test_a_double_circuit_is_marked_in_its_step_and_after_an_outage():
    net = corridor([(0, 1), (0, 1)], [2.0, 2.0])
    schedule = mo.run_multiperiod(net, {("load", "p_mw"): pd.DataFrame([1.0, 9.0])}, dc=True)
    assert schedule.binding.dropna(subset="together_with").step.tolist() == [1, 1]
    binding = mo.rundcopp(corridor([(0, 1)] * 3, [2.0] * 3), contingencies=[("line", 0)]).binding
    assert binding.set_index("element").together_with.to_dict() == {1: "line 2", 2: "line 1"}


def test_the_summary_leaves_out_a_solar_plant_at_night():
    net = corridor([(0, 1)], [2.0])
    nets.unit(net, "sgen", 1, 0.0, price=0.0)
    report = mo.rundcopp(net)
    assert report.binding.table.tolist() == ["line", "sgen"]
    assert "1 binding limits (and 1 of units at zero)" in repr(report)
    assert "sgen" not in repr(report)
