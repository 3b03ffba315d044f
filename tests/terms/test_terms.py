"""The algebra of terms, and the basic terms."""

import math

import casadi as ca
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import power_flow
from nets import feeder, unit, zoo
from pytest import approx
from scipy.optimize import minimize_scalar

import pp_multiobj as mo

both = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
OUTPUT = mo.Custom("output", lambda s: s.res("sgen", "p_mw", 0))


def market():
    """With p MW from the unit the cost is 250 - 40 p + 5 p², which is least at 4 MW."""
    net = feeder(5.0)
    unit(net, "sgen", 1, 9.0, price=10.0, c2=5.0)
    return net


def test_sums_collect_their_terms():
    total = 3 - (mo.Cost() - np.float64(2) * mo.Losses("A")) / 4 + sum([mo.Cost(), mo.Cost()])
    assert repr(total) == "1.75 * cost + 0.5 * losses_A + 3"
    assert repr(-mo.VoltageDeviation() >= mo.Losses(name="heat")) == "-voltage_deviation >= heat"


@pytest.mark.parametrize(
    ("misuse", "error", "words"),
    [
        (lambda: mo.Cost() * mo.Losses(), TypeError, "Custom"),
        (lambda: mo.Cost() + mo.Losses, TypeError, r"Losses\(\)"),
        (lambda: mo.Cost() * np.nan, ValueError, "finite"),
        (lambda: mo.Cost() + "1", TypeError, "number"),
        (lambda: mo.Cost() < 1, TypeError, "strict"),
        (lambda: 0 <= mo.Cost() <= 1, TypeError, "two constraints"),
        (lambda: mo.VoltageDeviation(1.0) + mo.VoltageDeviation(1.02), ValueError, "both called"),
        (lambda: mo.runopp(market(), constraints=[mo.Losses(name="cost") <= 1]), ValueError, "both called"),
        (lambda: mo.runopp(market(), objective=[mo.Cost()]), TypeError, "list"),
        (lambda: mo.runopp(market(), objective=mo.Cost() <= 1), TypeError, "constraint"),
        (lambda: mo.runopp(market(), constraints=[mo.Cost()]), TypeError, "compares"),
        (lambda: mo.runopp(market(), objective=-mo.ReactiveSupport()), ValueError, "only be minimised"),
        (lambda: mo.runopp(market(), constraints=mo.ReactiveSupport() >= 1), ValueError, "only be minimised"),
        (lambda: mo.runopp(market(), constraints=mo.ReactiveSupport() == 1), ValueError, "only be minimised"),
        (lambda: mo.runopp(market(), objective=mo.Losses("north")), ValueError, "No bus has the zone"),
        (lambda: mo.rundcopp(market(), objective=mo.Losses()), ValueError, "no meaning in the DC OPF"),
        (lambda: mo.rundcopp(market(), objective=mo.VoltageDeviation()), ValueError, "no meaning in the DC OPF"),
        (lambda: mo.rundcopp(market(), objective=mo.ReactiveSupport()), ValueError, "no meaning in the DC OPF"),
    ],
)
def test_misuse_is_explained(misuse, error, words):
    with pytest.raises(error, match=words):
        misuse()


def test_a_stepped_cost_cannot_be_maximised():
    net = market()
    pp.create_pwl_cost(net, 0, "load", [[0, 1, 1], [1, 2, 2]])
    with pytest.raises(ValueError, match="stepped costs"):
        mo.runopp(net, objective=-mo.Cost())


@both
def test_a_weighted_sum_reports_plain_values_and_prices_in_money(run):
    net = market()
    run(net, objective=3 * mo.Cost() + 30 * OUTPUT + 7)
    assert net.res_objective.set_index("term").value.to_dict() == approx({"cost": 175.0, "output": 3.0}, abs=1e-4)
    assert [net.res_cost, net.res_bus.lam_p[1]] == approx([175.0, 50.0], abs=1e-4)


@both
@pytest.mark.parametrize(
    ("constraint", "p_mw", "shadow_price"),
    [(OUTPUT <= 3, 3, 10), (2 * OUTPUT - 1 >= 11, 6, 10), (OUTPUT == 1, 1, 30), (OUTPUT <= 8 - 3 * OUTPUT, 2, 5)],
    ids=repr,
)
def test_constraints(run, constraint, p_mw, shadow_price):
    net = market()
    row = run(net, constraints=[constraint]).binding.iloc[0]
    assert [net.res_sgen.p_mw[0], row.shadow_price] == approx([p_mw, shadow_price], abs=1e-4)
    assert (row.table, row.limit) == ("constraint", repr(constraint))


@both
def test_a_budget(run):
    net = market()
    run(net, objective=-OUTPUT, constraints=mo.Cost() <= 190)
    assert [net.res_sgen.p_mw[0], net.res_cost] == approx([6.0, 190.0], abs=1e-4)


def test_each_value_is_what_the_result_tables_say():
    net = zoo()
    net.bus["zone"] = ["hv", "hv", *6 * ["mv"]]
    terms = [mo.Losses(), mo.Losses("hv"), mo.ReactiveSupport(), mo.ReactiveSupport("mv"), mo.Generation()]
    terms += [mo.VoltageDeviation(1.01), mo.VoltageDeviation(area="hv")]
    mo.runopp(net, objective=mo.Cost() + 0 * sum(terms))
    ties = sum(net[f"res_{table}"].pl_mw.sum() for table in ("trafo", "dcline"))
    inner = net.res_line.pl_mw.sum() + net.res_impedance.pl_mw[0]
    mvar = net.res_gen.q_mvar.abs().sum() + net.res_sgen.q_mvar.abs().sum()
    expected = {
        "cost": net.res_cost,
        "losses": ties + inner + net.res_trafo3w.pl_mw[0],
        "reactive_support": mvar + abs(net.res_ext_grid.q_mvar[0]),
        "reactive_support_mv": mvar,
        "generation": net.res_ext_grid.p_mw[0] + net.res_gen.p_mw[0] + net.res_sgen.p_mw[1] - net.res_storage.p_mw[1],
        "voltage_deviation": ((net.res_bus.vm_pu - 1.01) ** 2).sum(),
        "voltage_deviation_hv": ((net.res_bus.vm_pu[:2] - 1) ** 2).sum(),
    }
    assert net.res_objective.set_index("term").value.drop("losses_hv").to_dict() == approx(expected)


def test_an_area_bears_half_the_losses_of_its_ties():
    net = feeder(r=2.0)
    net.bus["zone"] = [1, 2]
    mo.runopp(net, objective=mo.Losses(1))
    assert net.res_objective.set_index("term").value["losses_1"] == approx(power_flow(net).res_line.pl_mw[0] / 2)


@pytest.mark.parametrize(
    ("objective", "measure"),
    [
        (mo.Losses(), lambda flow: flow.res_line.pl_mw[0]),
        (mo.VoltageDeviation(0.99), lambda flow: ((flow.res_bus.vm_pu - 0.99) ** 2).sum()),
        (mo.ReactiveSupport(), lambda flow: abs(flow.res_sgen.q_mvar[0]) + abs(flow.res_ext_grid.q_mvar[0])),
    ],
    ids=["losses", "voltage_deviation", "reactive_support"],
)
def test_the_optimum_is_that_of_a_search_over_power_flows(objective, measure):
    net = feeder(5.0, 2.0, r=2.0, x=4.0)
    unit(net, "sgen", 1, 0.0, q=6.0)

    def outcome(q_mvar):
        net.sgen["q_mvar"] = q_mvar
        return measure(power_flow(net))

    best = minimize_scalar(outcome, bounds=(-6, 6), options={"xatol": 1e-4})
    # Reactive support is least at a kink with a flat side, where Q is only as exact as the root of the tolerance.
    mo.runopp(net, objective=objective, solver_options={"tol": 1e-10})
    assert net.res_objective.set_index("term").value.iloc[0] == approx(best.fun, rel=1e-4)
    assert net.res_sgen.q_mvar[0] == approx(best.x, abs=1e-3)


@both
@pytest.mark.parametrize("opened", [[], [1, 3]], ids=["closed", "open switches"])
def test_every_symbolic_cell_is_the_cell_of_the_result_table(run, opened):
    net, cells = zoo(), {}
    net.switch.loc[opened, "closed"] = False
    net.switch.loc[0, "z_ohm"] = 0.3
    net.line.loc[4, "in_service"] = False

    def explore(s):
        for table in [name for name in net if f"_empty_res_{name}" in net]:
            for column in net[f"_empty_res_{table}"]:
                for index in net[table].index:
                    try:
                        s.res(table, column, index)
                    except ValueError:
                        continue
                    cells[f"{table} {column} {index}"] = (table, column, index)
        return 0.0

    run(net, objective=mo.Cost() + mo.Custom("explore", explore))
    terms = [mo.Custom(name, lambda s, cell=cell: s.res(*cell)) for name, cell in cells.items()]
    run(net, objective=mo.Cost() + 0 * sum(terms))
    assert {"trafo3w loading_percent 0", "switch p_from_mw 0", "line i_ka 4", "xward p_mw 0"} <= set(cells)
    expected = {name: np.nan_to_num(net[f"res_{table}"][column][row]) for name, (table, column, row) in cells.items()}
    assert net.res_objective.set_index("term").value.drop("cost").to_dict() == approx(expected, abs=1e-6)


@both
def test_custom_takes_columns_lists_and_casadi_functions(run):
    net = market()
    unit(net, "sgen", 1, 9.0, index=5)

    def misfit(s):
        return s.sum((s.res("sgen", "p_mw") - np.array([1.0, 2.0])) ** 2) + ca.sumsqr(s.res("res_sgen", "p_mw", [5]))

    run(net, objective=mo.Custom("misfit", misfit))
    assert net.res_sgen.p_mw.tolist() == approx([1.0, 1.0], abs=1e-4)


def test_custom_takes_masks_and_sums_cells():
    net = market()
    unit(net, "sgen", 1, 2.0, index=5)
    small = mo.Custom("small", lambda s: s.res("sgen", "p_mw", net.sgen.max_p_mw < 3))
    every = mo.Custom("every", lambda s: s.sum(s.res("sgen", "p_mw", index) for index in net.sgen.index))
    assert mo.rundcopp(net, objective=-small - every).objective == approx({"small": 2.0, "every": 11.0})


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda s: s.res("pump", "p_mw"), "no result table"),
        (lambda s: s.res("bus", "lam_p", 0), "no symbolic value"),
        (lambda s: s.res("sgen", "p_mw", 8), "no row 8"),
        (lambda s: s.res("bus", "vm_pu"), "2 values"),
        (lambda s: math.sqrt(s.res("bus", "vm_pu", 1)), "math module"),
        (lambda s: max(s.res("bus", "vm_pu", 1), 1), "casadi.fmax"),
        (lambda s: sum(s.res("bus", "vm_pu")), "s.sum"),
        (lambda s: s.sum(pd.Series([1, 2]) * s.res("bus", "vm_pu")), "to_numpy"),
        (lambda s: None, "must return"),
    ],
)
def test_a_faulty_custom_term_is_explained(fn, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mo.runopp(market(), objective=mo.Custom("mine", fn))


@pytest.mark.parametrize(
    ("kink", "name"),
    [(ca.fabs, "fabs"), (lambda x: ca.fmax(x, -x), "fmax"), (lambda x: ca.if_else(x > 0, x, -x), "if_else")],
)
def test_a_custom_term_with_a_kink_is_named_at_once_and_in_the_error(kink, name, caplog):
    net = feeder(5.0)
    unit(net, "sgen", 1, 4.0)
    term = mo.Custom("distance", lambda s: kink(s.res("sgen", "p_mw", 0) - 1.234))
    with pytest.raises(pp.OPFNotConverged, match=rf"Custom\('distance'\) uses {name}, .* Goal"):
        mo.runopp(net, objective=term, solver_options={"max_iter": 30})
    assert f"uses {name}, so it is not smooth" in caplog.text


def test_the_kinks_inside_result_cells_get_no_warning(caplog):
    net = feeder(5.0)
    unit(net, "sgen", 1, 4.0)
    mo.runopp(
        net, objective=mo.Custom("busy", lambda s: s.res("line", "loading_percent", 0) + s.res("bus", "va_degree", 0))
    )
    assert net.res_sgen.p_mw[0] == approx(4.0, abs=1e-4)
    assert "smooth" not in caplog.text
