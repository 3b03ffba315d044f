"""What the runners take, leave alone and put on the net."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_replays, input_tables
from nets import feeder, unit, zoo
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pytest import approx

import pp_multiobj as mo

both = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])


@pytest.mark.parametrize("name", ["runopp", "rundcopp"])
def test_the_positional_arguments_are_pandapowers(name):
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return [(each.name, each.default) for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    # rundcopp takes rundcpp's ratio, so that it replays.
    expected = [(key, 2 if key == "switch_rx_ratio" else value) for key, value in defaults(getattr(pp, name))]
    assert defaults(getattr(mo, name)) == expected


@both
def test_other_pandapower_arguments_have_no_effect(run):
    others = {"delta": 0.1, "numba": False, "check_connectivity": False, "PDIPM_MAX_IT": 1, "SCPDIPM_RED_IT": 1}
    assert run(zoo(), **others).cost == run(zoo()).cost


@both
def test_inputs_stay_and_nothing_is_printed(run, capfd):
    net = zoo()
    net.gen["controllable"], net.shunt["vn_kv"] = np.nan, np.nan
    before = input_tables(net)
    run(net)
    assert_inputs_unchanged(net, before)
    assert net.OPF_converged
    assert capfd.readouterr() == ("", "")


def test_verbose_shows_the_solvers_log(capfd):
    mo.runopp(feeder(), verbose=True)
    assert capfd.readouterr().out.startswith("iteration")
    mo.runopp(feeder(), verbose=True, solver="ipopt")
    assert "Number of Iterations" in capfd.readouterr().out


@pytest.mark.parametrize(("first", "second"), [(mo.runopp, mo.rundcopp), (mo.rundcopp, mo.runopp)])
def test_an_earlier_run_leaves_no_trace(first, second):
    used, fresh = zoo(), zoo()
    pp.runpp(used, numba=False)
    first(used, objective=mo.Generation())
    second(used)
    second(fresh)
    for name in [name for name in fresh if name.startswith("res_") and name != "res_cost"]:
        pd.testing.assert_frame_equal(used[name], fresh[name], obj=name)


@pytest.mark.parametrize("init", ["pf", "results"])
@pytest.mark.parametrize("earlier", [None, mo.runopp, mo.rundcopp])
def test_every_start_reaches_the_same_optimum(init, earlier):
    net = zoo()
    if earlier:
        earlier(net)
    assert mo.runopp(net, init=init).cost == approx(mo.runopp(zoo()).cost, rel=1e-7)


def test_init_pf_goes_on_when_the_power_flow_fails(caplog):
    net = feeder(0.0)
    unit(net, "load", 1, 2.0, price=-90.0, p_mw=5000.0)
    assert mo.runopp(net, init="pf").cost == approx(-80.0, abs=1e-4)
    assert "the power flow failed" in caplog.text


@pytest.mark.parametrize("sn_mva", [0.1, 100.0])
def test_opf_violation_is_the_mismatch_in_per_unit_of_the_net(sn_mva):
    def mismatch_mw(**arguments):
        net = feeder(30.0, 5.0, r=1.0, max_i_ka=9.0)
        net.bus["min_vm_pu"], net.sn_mva = 0.5, sn_mva
        lax = {"tol": 1e3, "compl_inf_tol": 1e3, "dual_inf_tol": 1e6}
        mo.runopp(net, solver_options=lax, **arguments)
        return abs(net.res_line.p_to_mw[0] + 30.0)

    assert mismatch_mw(OPF_VIOLATION=1e-9 / sn_mva) < 1e-9 < 1e-4 < mismatch_mw(OPF_VIOLATION=1 / sn_mva) < 1


@pytest.mark.parametrize(
    "argument",
    [{"init": "warm"}, {"OPF_FLOW_LIM": 3}, {"trafo3w_losses": "top"}, {"solver": "pips"}, {"solver": "piqp"}],
    ids=str,
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(ValueError, match=f"(?i){next(iter(argument))}"):
        mo.runopp(feeder(), **argument)


def test_all_bad_cells_are_named_at_once():
    net = zoo()
    net.load.loc[1, "p_mw"] = np.nan
    net.line.loc[3, "to_bus"] = 99
    net.gen.loc[0, "min_p_mw"] = 50.0
    net.trafo["vk_percent"] = "twelve"
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet) as caught:
        mo.runopp(net)
    expected = {("load", 1, "p_mw"), ("line", 3, "to_bus"), ("gen", 0, "min_p_mw"), ("trafo", 0, "vk_percent")}
    assert {fault[:3] for fault in caught.value.faults} == expected
    assert_inputs_unchanged(net, before)


def test_a_net_without_a_slack_is_refused():
    net = feeder()
    net.ext_grid["in_service"] = False
    with pytest.raises(mo.InvalidNet, match="no slack"):
        mo.runopp(net)


def test_the_report():
    net = feeder(5.0)
    unit(net, "sgen", 1, 2.0, price=20.0, index=7)
    report = mo.rundcopp(net)
    assert (report.solver, report.violations.empty) == ("piqp", True)
    assert report.iterations > 0
    assert list(report.binding) == ["table", "element", "limit", "bound", "value", "shadow_price"]
    assert repr(report).splitlines()[-1].split() == ["sgen", "7", "max_p_mw", "2", "2", "30"]
    assert net.res_objective.set_index("term").value.to_dict() == {"cost": approx(190.0)}
    assert (net.res_bus.vm_pu.tolist(), net.res_bus.lam_q.tolist()) == ([1, 1], [0, 0])


@both
def test_set_points_apply_to_a_saved_net_and_leave_the_optimum_as_it_is(run):
    net = zoo(asymmetric=False)
    cost = run(net).cost
    saved = pp.from_json_string(pp.to_json(net))
    assert_replays(saved)
    mo.apply_setpoints(saved)
    assert run(saved).cost == approx(cost, rel=1e-7)


def test_set_points_need_a_result_that_fits_the_net():
    net = feeder()
    with pytest.raises(ValueError, match="no OPF result"):
        mo.apply_setpoints(net)
    unit(net, "gen", 1, 1.0, price=1.0)
    mo.runopp(net)
    flowed = copy.deepcopy(net)
    pp.runpp(flowed, numba=False)
    with pytest.raises(ValueError, match="no OPF result"):
        mo.apply_setpoints(flowed)
    unit(net, "sgen", 1, 1.0)
    before = input_tables(net)
    with pytest.raises(ValueError, match="has changed since the OPF"):
        mo.apply_setpoints(net)
    assert_inputs_unchanged(net, before)


def test_a_time_series_runs_it():
    net = feeder()
    unit(net, "sgen", 1, 9.0, price=10.0, c2=5.0)
    net.ext_grid["min_p_mw"] = 0.0
    ConstControl(net, "load", "p_mw", 0, profile_name="p", data_source=DFData(pd.DataFrame({"p": [1.0, 6.0]})))
    writer = OutputWriter(net, log_variables=[("res_bus", "lam_p")])
    run_timeseries(net, range(2), run=mo.runopp, verbose=False)
    assert writer.output["res_bus.lam_p"][1].tolist() == approx([20.0, 50.0], abs=1e-4)
