"""A coupling from outside the package builds, adds violated rows, reports and carries over."""

import nets
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.optim.problem import Problem


class FuelTank(mo.Coupling):
    """The only sgen burns from a tank that is refilled in each step. An empty tank is noticed lazily."""

    def __init__(self, mwh, refill_mwh):
        self.mwh, self.refill_mwh = mwh, refill_mwh

    def build(self, model):
        self.p_mw, self.base, self.guarded = model.column("sgen", "p_mw"), model.grid.base_mva, set()
        model.links.add_lazy("empty tanks", self.review)

    def levels(self, solution):
        return self.mwh + np.cumsum(self.refill_mwh - solution.evaluate(self.p_mw)[0])

    def review(self, solution):
        added = Problem()
        for step in set(np.flatnonzero(self.levels(solution) < -1e-6).tolist()) - self.guarded:
            burnt = sum(self.p_mw[each] for each in range(step + 1))
            added.constrain("tank", burnt / self.base, upper=(self.mwh + (step + 1) * self.refill_mwh) / self.base)
            self.guarded.add(step)
        return added

    def report(self, answer):
        for results, level in zip(answer.results.values(), self.levels(answer.solution), strict=True):
            results["res_sgen"]["tank_mwh"] = level

    def carry_over(self, answer, count):
        return FuelTank(self.levels(answer.solution)[count - 1], self.refill_mwh)


def market():
    net = nets.feeder()
    nets.unit(net, "sgen", 1, 4.0, price=10.0)
    return net


PRICES = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame([30.0, 90.0, 20.0, 60.0])}


@pytest.mark.parametrize("dc", [False, True])
@pytest.mark.parametrize(
    ("keywords", "p_mw", "tank_mwh"),
    [
        ({}, [0, 4, 0, 3], [4, 1, 2, 0]),
        ({"window": 1}, [4, 1, 1, 1], [0, 0, 0, 0]),
        ({"window": 2, "overlap": 1}, [1, 4, 0, 2], [3, 0, 1, 0]),
        ({"contingencies": [("sgen", 0)]}, [0, 4, 0, 3], [4, 1, 2, 0]),
    ],
)
def test_the_fuel_goes_to_the_dearest_steps_that_a_window_sees(dc, keywords, p_mw, tank_mwh):
    tank = FuelTank(3.0, 1.0)
    schedule = mo.run_multiperiod(market(), PRICES, dc=dc, couplings=[tank], **keywords)
    assert schedule["res_sgen.p_mw"][0].tolist() == approx(p_mw, abs=1e-4)
    assert schedule["res_sgen.tank_mwh"][0].tolist() == approx(tank_mwh, abs=1e-4)
    assert vars(tank) == {"mwh": 3.0, "refill_mwh": 1.0}


def test_it_takes_part_in_a_single_opf_and_in_a_front():
    net, couplings = market(), [FuelTank(0.5, 1.0)]
    assert mo.rundcopp(net, couplings=couplings).cost == approx(1.5 * 10 + 3.5 * 50)
    assert net.res_sgen.tank_mwh[0] == approx(0, abs=1e-6)
    front = mo.pareto_front(net, [mo.Cost(), mo.MaxLoading()], 2, dc=True, couplings=couplings)
    assert front.table.cost.min() == approx(190, abs=1e-3)


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="list of Coupling"):
        mo.rundcopp(market(), couplings=FuelTank(1.0, 1.0))


class Cap(mo.Coupling):
    def __init__(self, p_mw):
        self.p_mw = p_mw

    def build(self, model):
        outputs = model.column("sgen", "p_mw")
        model.secondary.constrain("cap", outputs, upper=self.p_mw)
        model.links.equate("no change", outputs[1:] - outputs[:-1])


@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_a_plain_secondary_constraint_holds_and_an_empty_link_is_harmless(run):
    run(net := market(), couplings=[Cap(0.7)])
    assert net.res_sgen.p_mw[0] == approx(0.7, abs=1e-5)
