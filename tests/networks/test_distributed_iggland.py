"""The study of Iggland et al., and congested variants of it. The costs come from a separate model of the paper."""

import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays

import pp_multiobj as mo
from pp_multiobj.areas.distributed import run

pytestmark = pytest.mark.slow

CENTRAL = {"base": 133734.557, "lc1": 133194.529, "lc2": 120875.499, "transit": 87017.035}
CENTRAL |= {"h1": 133901.017, "h2": 134706.572, "h3": 168506.261}
RELAXED = {"h1": 133195.0, "h2": 133193.0, "h3": 152888.0}
PRICE = {"base": 18.2254, "lc1": 18.1554, "lc2": 15.2276}
PAIRS = {None: [4, 4, 2], 2: [6, 6, 4, 6], 3: [9, 12, 7]}
CASES = [("base", None), ("h1", None), *((case, scheme) for case in CENTRAL if case != "h1" for scheme in (2, 3))]


def system(case, scheme):
    return mo.networks.iggland_rts96(case, hvdc=scheme is not None, scheme=scheme or 3)


@pytest.mark.parametrize(("case", "scheme"), CASES)
def test_admm_reaches_the_optimum_and_the_price_exchange_a_relaxation(case, scheme, caplog, monkeypatch):
    # An operator's answers do not depend on earlier ones, so both methods may ask the same operators.
    parts, operators, split = {}, {}, run.split

    def split_once(point):
        parts.update(parts or split(point))
        return parts

    def build_once(part, *arguments):
        operators[part.name] = operators.get(part.name) or mo.Operator(part, *arguments)
        return operators[part.name]

    monkeypatch.setattr(run, "split", split_once)
    monkeypatch.setattr(run, "Operator", build_once)
    net = system(case, scheme)
    assert_admm_reaches_the_central_optimum(net, case, scheme)
    assert_the_price_exchange_solves_a_relaxation(net, case, caplog)


def assert_admm_reaches_the_central_optimum(net, case, scheme):
    report = mo.run_distributed_dcopp(net)
    history = report.history
    close = ((history.cost / CENTRAL[case] - 1).abs() <= 1e-4) & (history.mismatch_mw <= 0.1)
    assert close.loc[:100].any()
    assert report.converged and report.iterations <= 200
    assert net.res_cost == pytest.approx(CENTRAL[case], rel=1e-4)
    assert report.violations.empty
    assert list(report.areas.pairs) == PAIRS[scheme]
    if case in PRICE:
        assert net.res_bus.lam_p.to_numpy() == pytest.approx(PRICE[case], abs=0.01)
    if case == "h1":
        assert net.res_line.p_from_mw[99] == pytest.approx(-175.0, abs=0.05)
        assert ("line", 99) in set(zip(report.binding.table, report.binding.element, strict=True))
        assert_replays(net)


def assert_the_price_exchange_solves_a_relaxation(net, case, caplog):
    report = mo.run_distributed_dcopp(net, "price_exchange")
    assert report.iterations <= 100
    assert net.res_cost == pytest.approx((CENTRAL | RELAXED)[case], rel=1e-4)
    if case in RELAXED:
        assert len(report.violations) and "breaks" in caplog.text
    assert report.converged == net.OPF_converged == report.violations.empty
    if case == "h1":
        assert net.res_line.p_from_mw[99] == pytest.approx(-192.6, abs=0.5)
        assert report.violations.set_index("element").value[99] == pytest.approx(192.6 / 1.75, abs=0.3)
        net.OPF_converged = True  # or apply_setpoints would refuse this dispatch
        assert_replays(net)


def test_the_history_of_admm_has_each_tie_lines_mismatch_and_price():
    """The paper's Fig. 9. The offers of a run by hand give each round, and pandapower's OPF gives the last prices."""
    net = system("h1", None)
    history = mo.run_distributed_dcopp(net, "admm").history
    operators = {area: mo.Operator(part) for area, part in mo.split_areas(net).items()}
    coordinator = mo.Coordinator([each.border for each in operators.values()])
    lines = [index for each in operators.values() for _, index in each.border.ties]
    for number in range(1, 6):
        offers = {area: operators[area].solve(signal) for area, signal in coordinator.signals().items()}
        coordinator.receive(offers)
        ends = pd.concat(
            pd.DataFrame({"mw": offers[area].import_mw, "price": offers[area].price}) for area in operators
        )
        for line, both in ends.groupby(pd.Index(lines)):
            assert history.loc[number, f"mismatch_mw_line_{line}"] == pytest.approx(both.mw.sum(), abs=1e-3)
            assert history.loc[number, f"price_line_{line}"] == pytest.approx(both.price.mean(), abs=1e-3)
    mismatch = history.filter(like="mismatch_mw_").abs()
    assert mismatch.shape[1] == 5 and mismatch.max().max() > 10 and mismatch.iloc[-1].max() <= 0.01
    pp.rundcopp(net)
    for line in set(lines):
        price = net.res_bus.lam_p[net.line.loc[line, ["from_bus", "to_bus"]]].mean()
        assert history[f"price_line_{line}"].iloc[-1] == pytest.approx(price, abs=0.01)
