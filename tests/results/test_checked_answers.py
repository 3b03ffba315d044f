"""Every answer is checked from its result tables. One that fails is solved again, or is an error."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from nets import feeder, line, unit, zoo
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.grid import grid as grid_module
from pp_multiobj.optim.program import Program

both_forms = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
LOOSE = dict.fromkeys(("tol", "constr_viol_tol", "compl_inf_tol", "dual_inf_tol"), 1e3)


def mismatch_of_case9(net):
    units = net.res_bus.p_mw + 1j * net.res_bus.q_mvar
    for side in ("from", "to"):
        flows = net.res_line[f"p_{side}_mw"] + 1j * net.res_line[f"q_{side}_mvar"]
        units = units.add(flows.groupby(net.line[f"{side}_bus"]).sum(), fill_value=0)
    return np.abs(units.to_numpy()).max()


def test_the_mismatch_is_that_of_the_result_tables():
    net = pn.case9()
    report = mo.runopp(net, solver_options=LOOSE | {"constr_viol_tol": 0.1}, OPF_VIOLATION=0.5)
    assert report.mismatch_mva > 1e-3
    assert report.mismatch_mva == approx(mismatch_of_case9(net), rel=1e-9)
    assert "largest mismatch" in str(report)


def test_an_answer_that_is_out_of_balance_is_solved_again():
    net = pn.case9()
    report = mo.runopp(net, solver_options=LOOSE)
    assert mismatch_of_case9(net) < 1e-6 and report.mismatch_mva < 1e-6
    assert net.res_cost == approx(5311.912, abs=1e-2)


@both_forms
def test_a_base_that_hides_the_flows_is_replaced(run, monkeypatch):
    monkeypatch.setattr(grid_module, "choose_base_mva", lambda tables: 1e5)
    net = feeder(0.06, x=20.0)
    unit(net, "sgen", 1, 1e5, price=45.0, c2=100.0)
    run(net)
    assert net.res_sgen.p_mw[0] == approx(0.025, abs=1e-6)


def falsify(monkeypatch, changes):
    """Let every solve claim success, with some variables moved by so many per unit."""
    solve = Program.solve

    def lie(*args, **kwargs):
        found = solve(*args, **kwargs)
        return replace(found, values={b: value + changes.get(b.name, 0.0) for b, value in found.values.items()})

    monkeypatch.setattr(Program, "solve", lie)


@pytest.mark.parametrize(
    "run",
    [
        mo.runopp,
        mo.rundcopp,
        mo.run_reactive_dispatch,
        lambda net: mo.pareto_front(net, [mo.Cost(), mo.Losses()], points=2),
    ],
)
def test_a_solver_that_stays_wrong_is_an_error(run, monkeypatch):
    net = feeder(5.0, r=0.5)
    falsify(monkeypatch, {"ext_grid.p_mw": 1e-3})
    with pytest.raises(pp.OPFNotConverged, match=r"mismatch of 0\.0\d+ MVA at bus 0"):
        run(net)
    assert not net.OPF_converged and net.res_bus.empty


@both_forms
def test_a_broken_limit_is_an_error_even_in_balance(run, monkeypatch):
    net = feeder(5.0)
    unit(net, "sgen", 0, 2.0, price=10.0)
    falsify(monkeypatch, {"sgen.p_mw": 1e-3, "ext_grid.p_mw": -1e-3})
    with pytest.raises(pp.OPFNotConverged, match="breaks max_p_mw of sgen 0"):
        run(net)


@both_forms
def test_the_balance_covers_every_kind_of_unit(run):
    assert run(zoo()).mismatch_mva < 1e-6


def apparent(results, side):
    return np.hypot(results[f"p_{side}_mw"], results[f"q_{side}_mvar"].fillna(0))


BRANCH_LIMITS = {
    "max_loading_percent": (7.0, lambda res: np.maximum(res.loading_percent, 100 * res.i_ka)),
    "max_p_mw": (3.3, lambda res: np.maximum(res.p_from_mw.abs(), res.p_to_mw.abs())),
    "max_s_mva": (3.3, lambda res: np.maximum(apparent(res, "from"), apparent(res, "to"))),
    "max_angle_degree": (0.7, lambda res: res.va_from_degree - res.va_to_degree),
}


@both_forms
@pytest.mark.parametrize("column", BRANCH_LIMITS)
def test_a_flow_at_its_limit_is_on_or_inside_it(run, column):
    """A high shadow price and a solver that may relax its bounds put the raw answer outside."""
    (bound, read), net = BRANCH_LIMITS[column], feeder(0.0, r=0.3)
    line(net, 1, pp.create_bus(net, 20.0), r=0.3)
    pp.create_load(net, 2, 6.0, 0.5)
    unit(net, "sgen", 2, 6.0, price=2000.0, q=1.0)
    net.line[column] = bound
    report = run(net, solver="ipopt", solver_options={"bound_relax_factor": 1e-8})
    assert bound - 1e-5 < read(net.res_line).max() <= bound
    assert (report.binding.value <= report.binding.bound)[report.binding.limit == column].all()


@both_forms
def test_units_and_voltages_at_their_limits_are_on_or_inside_them(run):
    net = pn.case30()
    net.gen.loc[0, "max_p_mw"] = 45.0
    report = run(net, solver="ipopt", solver_options={"bound_relax_factor": 1e-8})
    assert (report.binding.limit == "max_p_mw").any()
    assert net.res_gen.p_mw.between(net.gen.min_p_mw, net.gen.max_p_mw).all()
    assert net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all()


def test_reactive_dispatch_keeps_its_schedule_when_it_is_solved_again():
    net = pn.case9()
    report = mo.run_reactive_dispatch(net, solver_options=LOOSE)
    assert report.mismatch_mva < 1e-6
    assert net.res_gen.p_mw.tolist() == approx(net.gen.p_mw.tolist(), abs=1e-9)
