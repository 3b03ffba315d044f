"""A kind of choice that the package does not know, against brute force."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import casadi as ca
import nets
import numpy as np
import pytest
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.methods.sweep import SweepCase, sweep
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.blocks import Block
from pp_multiobj.optim.choice import Choice, Heuristic
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.terms.algebra import Formula

LEAST_MW, MOST_MW = 6.0, 8.0


@dataclass(eq=False)
class OffOrOn(Choice):
    """Each power is zero, or at least `LEAST_MW`."""

    mw: Block
    heuristic: Heuristic

    @property
    def blocks(self):
        return [self.mw]

    def narrow(self, bounds, lower, upper):
        bounds[self.mw][0][lower == 1] = LEAST_MW
        bounds[self.mw][1][upper == 0] = 0.0

    def position(self, values, tie=0.0):
        return values[self.mw] / LEAST_MW

    def violation(self, values):
        return np.maximum(np.minimum(values[self.mw], LEAST_MW - values[self.mw]) - 1e-5, 0.0)


class Committed(mo.Term):
    """Costs nothing, and brings the choice along."""

    def __init__(self, heuristic):
        super().__init__()
        self.heuristic = heuristic

    def formulate(self, model):
        mw = model.problem.constrain("committed", model.point.outputs.column("sgen", "p_mw"))
        model.problem.choices.append(OffOrOn(mw, self.heuristic))
        return Formula(Quantity(ca.MX(0.0)))


@pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
def test_every_heuristic_finds_the_best_units_to_run(run):
    net = nets.feeder(13.0, r=0.1)
    for price in (20.0, 23.0, 26.0):
        nets.unit(net, "sgen", 1, MOST_MW, price=price)
    net.poly_cost.loc[net.poly_cost.et == "sgen", "cp2_eur_per_mw2"] = 1.0
    net.ext_grid["min_p_mw"] = 0.0
    costs = {}
    for is_on in product([0, 1], repeat=3):
        if sum(is_on) * LEAST_MW < 13.0:
            fixed = copy.deepcopy(net)
            fixed.sgen["min_p_mw"], fixed.sgen["max_p_mw"] = np.outer([LEAST_MW, MOST_MW], is_on)
            costs[is_on] = run(fixed).cost
    best = min(costs, key=costs.get)
    assert run(net).cost < costs[best] - 1
    for heuristic in Heuristic:
        assert run(net, objective=mo.Cost() + Committed(heuristic)).cost == approx(costs[best])
        assert tuple(net.res_sgen.p_mw > 1) == best


def test_it_reaches_the_workers():
    problem = Problem()
    mw, wanted = problem.variable("mw", 0.0, 0.0, MOST_MW), problem.parameter("wanted", 0.0)
    problem.choices.append(OffOrOn(mw, Heuristic.ROUND))
    program = Program(problem, (mw.expr - wanted.expr) ** 2, Solver())
    cases = [SweepCase(np.array([each]), 1.0, {wanted: each}) for each in (2.0, 4.0, 7.0)]
    with ThreadPoolExecutor(1) as pool:
        found = [each.values[mw][0] for each in sweep(program, cases, None, pool)]
    assert found == approx([0.0, LEAST_MW, 7.0], abs=1e-5)
