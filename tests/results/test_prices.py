"""The parts of a nodal price, and who pays what."""

import copy

import margin_devices as devices
import nets
import numpy as np
import pandapower as pp
import pytest
from all_devices import everything
from device_nets import both_forms
from margin_checks import dispatched, flow, ring
from numpy.testing import assert_allclose
from pytest import approx

import pp_multiobj as mo

PARTS = ["energy", "loss", "congestion", "voltage", "security"]
BUSES = [2, 4]
COST, MARGIN = mo.Cost(), mo.LoadingMargin()


def assert_adds_up(net, present=None):
    prices = net.res_price
    assert_allclose(prices.price, net.res_bus.lam_p)
    assert_allclose(prices[PARTS].sum(axis=1, skipna=False), prices.price, atol=1e-4, rtol=1e-6)
    if present is not None:
        assert [part for part in PARTS if prices[part].abs().max() > 1e-4] == ["energy", *present]


def roomy():
    net = ring()
    net.gen[["min_q_mvar", "max_q_mvar"]] = -200.0, 200.0
    return net


def congested():
    net = roomy()
    net.line["max_p_mw"] = [np.nan, 40.0, *[np.nan] * 4]
    return net


def sagging():
    net = ring()
    net.gen["max_q_mvar"] = 10.0
    net.bus["min_vm_pu"] = 0.965
    return net


def unlimited():
    """Every source holds its voltage and has Q to spare, so that only losses tell the buses apart."""
    net = ring()
    net.gen[["controllable", "min_q_mvar", "max_q_mvar"]] = False, np.nan, np.nan
    net.poly_cost = net.poly_cost.iloc[:1]
    return net


def nudged(net, bus, solve, step=0.05):
    """Return the slope of `solve(net)` in the load at a bus."""
    values = []
    for p_mw in (step, -step):
        changed = copy.deepcopy(net)
        pp.create_load(changed, bus, p_mw, controllable=False)
        values.append(solve(changed))
    return (values[0] - values[1]) / (2 * step)


def test_the_loss_part_is_the_slacks_price_times_the_marginal_losses():
    net = unlimited()
    mo.runopp(net)
    assert_adds_up(net, ["loss"])
    slopes = [nudged(net, bus, lambda each: flow(each).res_line.pl_mw.sum()) for bus in BUSES]
    assert net.res_price.energy.tolist() == approx([20.0] * 5)
    assert net.res_price.loss[BUSES].tolist() == approx([20 * slope for slope in slopes], abs=1e-5)
    assert (net.res_price.margin_price == 0).all()


@both_forms
def test_the_congestion_part_is_the_shadow_price_times_the_shift_factor(run):
    net = congested()
    report = run(net)
    assert_adds_up(net, ["congestion"] if run is mo.rundcopp else ["loss", "congestion"])
    (shadow,) = report.binding.shadow_price[report.binding.table == "line"]

    def line_flow(each):
        (flow if run is mo.runopp else pp.rundcpp)(each)
        return each.res_line.p_from_mw[1]

    factors = [nudged(dispatched(net), bus, line_flow) for bus in BUSES]
    assert net.res_price.congestion[BUSES].tolist() == approx([shadow * each for each in factors], abs=1e-4)


def test_the_voltage_part_is_the_shadow_prices_times_the_sensitivities():
    net = sagging()
    binding = mo.runopp(net).binding
    assert_adds_up(net, ["loss", "voltage"])
    assert set(binding.limit) == {"min_vm_pu", "max_q_mvar"}

    def pressure(each):
        flow(each, enforce_q_lims=False)
        cells = [-each.res_bus.vm_pu[i] if t == "bus" else each.res_gen.q_mvar[i] for t, i in binding.values[:, :2]]
        return binding.shadow_price @ np.array(cells)

    expected = [nudged(dispatched(net), bus, pressure) for bus in BUSES]
    assert net.res_price.voltage[BUSES].tolist() == approx(expected, abs=1e-4)


def test_the_security_part_is_what_the_slacks_output_costs_in_margin():
    net = unlimited()
    mo.runopp(net, objective=COST - 500 * MARGIN)
    assert_adds_up(net, ["loss", "security"])
    assert net.res_price.energy.tolist() == approx([20.0] * 5, abs=1e-5)
    for bus in (2, 3):
        # A fixed sgen changes today's slack, and with it the shares, but does not grow.
        def margin(each):
            added = each.load.iloc[-1]
            pp.create_sgen(each, added.bus, -added.p_mw)
            each.load = each.load.iloc[:-1]
            return mo.loading_margin(each)

        row, growth = net.res_price.loc[bus], 1 + net.res_margin.margin[0]
        assert row.security + row.margin_price / growth == approx(-500 * nudged(net, bus, margin), abs=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"voltage_control": "fixed"},
        {"voltage_control": "free", "limits": ["q", "voltage"]},
        {"outages": [("line", 1), ("gen", 0)]},
        {"direction": {"load": {0: 1.0, 1: 0.5}}},
    ],
    ids=str,
)
def test_price_and_margin_price_are_the_finite_difference(arguments):
    term, net = mo.LoadingMargin(**arguments), ring()
    floor = mo.runopp(net, objective=COST - 1000 * term).objective["loading_margin"]
    mo.runopp(net, constraints=[term >= floor])
    assert_adds_up(net)
    costs, row = [], net.res_price.loc[net.load.bus[1]]
    for step in (0.02, -0.02):
        changed = ring()
        changed.load.loc[1, "p_mw"] += step
        costs.append(mo.runopp(changed, constraints=[term >= floor]).cost)
    assert row.margin_price > 0.1
    assert row.price + row.margin_price == approx((costs[0] - costs[1]) / 0.04, abs=0.005)


def test_a_margin_that_does_not_bind_has_no_price():
    net = roomy()
    mo.runopp(net, constraints=[MARGIN >= 0.1])
    assert_adds_up(net, ["loss"])
    assert net.res_price.margin_price.abs().max() < 1e-4


def islands():
    net = congested()
    first, second, _ = pp.create_buses(net, 3, 20.0)
    nets.line(net, first, second, r=1.0, max_p_mw=3.0)
    nets.unit(net, "gen", first, 10.0, price=70.0, q=20.0, slack=True, min_vm_pu=0.95, max_vm_pu=1.05)
    nets.unit(net, "sgen", second, 10.0, price=90.0)
    pp.create_load(net, second, 5.0)
    return net


def stepped():
    net = congested()
    net.poly_cost = net.poly_cost.iloc[1:]
    pp.create_pwl_cost(net, 0, "ext_grid", [[-100, 20, 15.0], [20, 300, 21.0]])
    return net


def two_slacks():
    net = congested()
    nets.grid(net, 4, 26.0, max_p_mw=20.0, min_p_mw=0.0)
    nets.unit(net, "gen", 0, 10.0, price=5.0, q=5.0, slack=True)
    return net


@both_forms
@pytest.mark.parametrize("build", [everything, nets.zoo, islands, stepped, two_slacks])
def test_the_parts_add_up(run, build):
    net = build()
    run(net)
    assert_adds_up(net)


@pytest.mark.parametrize("build", [everything, nets.zoo, islands, stepped, two_slacks])
def test_the_parts_add_up_with_a_margin(build):
    net = build()
    mo.runopp(net, objective=COST - 100 * mo.LoadingMargin(max=20))
    assert_adds_up(net)


@pytest.mark.parametrize("add", devices.MOVABLE + devices.OTHERS)
def test_the_parts_add_up_with_a_device_and_a_margin(add):
    assert_adds_up(devices.solved(add)[0])


def test_each_island_has_its_own_energy_price():
    net = islands()
    mo.rundcopp(net)
    assert net.res_price.energy.tolist() == approx([20.0] * 5 + [70.0] * 2 + [np.nan], nan_ok=True)
    assert net.res_price.congestion[6] == approx(20.0)
    assert net.res_price.loc[7].isna().all()


FLOW = mo.Custom("flow", lambda s: s.res("line", "p_from_mw", 1))
SLACK = mo.Custom("slack", lambda s: s.res("ext_grid", "p_mw", 0))


@pytest.mark.parametrize(
    ("run", "keywords", "present"),
    [
        (mo.runopp, {"objective": 3 * COST + 50 * mo.Losses()}, ["loss"]),
        (mo.runopp, {"objective": COST + 1e4 * mo.VoltageDeviation()}, ["loss", "voltage"]),
        (mo.runopp, {"objective": COST + mo.ReactiveSupport()}, ["loss", "voltage"]),
        (mo.runopp, {"objective": COST + mo.PowerFactorGoal(0.9)}, ["loss", "voltage"]),
        (mo.runopp, {"objective": COST + mo.Goal(mo.Losses(), 1.0)}, ["loss"]),
        (mo.runopp, {"objective": COST + mo.Goal(MARGIN, 5.0, under=500)}, None),
        (mo.runopp, {"constraints": [mo.Losses() <= 2.5]}, ["loss"]),
        (mo.runopp, {"constraints": [FLOW <= 40]}, ["loss", "congestion"]),
        (mo.runopp, {"objective": COST - 500 * MARGIN + SLACK, "constraints": [SLACK <= 30]}, None),
        (mo.runopp, {"objective": mo.Lexicographic(COST, mo.Losses(), rel_tol=0.01)}, ["loss"]),
        (mo.runopp, {"objective": mo.Lexicographic(COST, -MARGIN, rel_tol=0.01)}, ["loss"]),
        (mo.runopp, {"constraints": [MARGIN >= 5], "soft_limits": True}, None),
        (mo.rundcopp, {"objective": COST + 0.01 * mo.FlowPenalty()}, ["congestion"]),
        (mo.rundcopp, {"constraints": [FLOW <= 40]}, ["congestion"]),
        (mo.rundcopp, {}, []),
    ],
    ids=lambda each: str(list(each.values())) if isinstance(each, dict) else "",
)
def test_other_terms_go_to_their_own_part(run, keywords, present):
    net = roomy()
    run(net, **keywords)
    assert_adds_up(net, present)


@both_forms
@pytest.mark.parametrize("broken", ["flow", "voltage"])
def test_the_parts_add_up_under_soft_limits(run, broken):
    net = sagging()
    net.line["max_p_mw"] = 10.0 if broken == "flow" else np.nan
    net.bus["min_vm_pu"] = 1.025 if broken == "voltage" else 0.9
    report = run(net, soft_limits=True)
    assert len(report.violations) or (run, broken) == (mo.rundcopp, "voltage")
    assert_adds_up(net)


def test_a_point_of_a_front_has_prices():
    net = ring()
    front = mo.pareto_front(net, [COST, -MARGIN], points=3, progress=False)
    front.apply(net, 1)
    assert_adds_up(net)
    direct = ring()
    mo.runopp(direct, constraints=[front.table.loading_margin[1] <= MARGIN])
    assert_allclose(net.res_price, direct.res_price, atol=0.01)


@pytest.mark.parametrize(
    "objective", [mo.Losses(), mo.Losses() + 0 * COST, mo.Lexicographic(mo.Losses(), COST)], ids=str
)
def test_prices_need_a_weight_on_cost(objective):
    net = ring()
    mo.runopp(net, objective=objective)
    assert net.res_price.shape == (5, 7) and net.res_price.isna().all(axis=None)
    with pytest.raises(ValueError, match="positive weight"):
        mo.settlement(net)


def test_settlement_needs_an_opf():
    net = ring()
    with pytest.raises(ValueError, match="no OPF result"):
        mo.settlement(net)
    mo.runopp(net)
    with pytest.raises(ValueError, match="no OPF result"):
        mo.settlement(flow(net))


@pytest.mark.parametrize(("bid", "price", "bought"), [(None, 80.0, 0.0), (60.0, 60.0, 1.0), (99.0, 80.0, 4.0)])
def test_settlement_of_a_congested_line(bid, price, bought):
    fixed = 5.0 if bid else 7.0
    net = nets.feeder(fixed, price=50.0, max_p_mw=6.0)
    nets.unit(net, "sgen", 1, 10.0, price=80.0)
    pp.create_load(net, 0, 9.0, in_service=False)
    if bid:
        nets.unit(net, "load", 1, 4.0, price=-bid)
    mo.rundcopp(net)
    paid = mo.settlement(net)
    expected = {("ext_grid", 0): -300, ("sgen", 0): price * (6 - fixed - bought), ("load", 0): price * fixed}
    expected |= {("load", 2): price * bought} if bid else {}
    assert paid.set_index(["table", "element"]).payment.to_dict() == approx(expected, abs=1e-3)
    totals = {"surplus": 6 * (price - 50), "total_load_mw": fixed + bought, "max_loading_mw": np.nan}
    assert paid.attrs == approx(totals, abs=1e-3, nan_ok=True)


def test_the_linear_surplus_is_the_congestion_rent_with_every_kind_of_participant():
    net = nets.zoo()
    net.dcline["in_service"] = False
    net.line["max_p_mw"] = [np.nan, 2.0, np.nan, np.nan, np.nan]
    net.trafo3w["pfe_kw"] = net.trafo["pfe_kw"] = 0.0
    net.shunt["p_mw"] = 0.0
    binding = mo.rundcopp(net).binding.query("table == 'line'")
    assert len(binding)
    assert mo.settlement(net).attrs["surplus"] == approx(binding.shadow_price @ binding.bound, abs=1e-3)
