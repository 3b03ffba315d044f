"""Several objectives with a commitment, against the enumeration of every commitment."""

from itertools import product

import numpy as np
import pytest
from committed_nets import load_profile, one_bus
from scipy.optimize import linprog

import pp_multiobj as mo

pytestmark = pytest.mark.slow


def unit(least, most, price, co2, no_load=0.0):
    return {"min_p_mw": least, "max_p_mw": most, "price": price, "co2_t_per_mwh": co2, "no_load": no_load}


def twins(order):
    """Either of two units can serve the load at the same cost, and a clean one is dearer."""
    equal = [unit(60.0, 120.0, 20.0, 0.9, 100.0), unit(60.0, 120.0, 20.0, 0.4, 100.0)]
    return [*equal[::order], unit(60.0, 120.0, 21.0, 0.1, 100.0)]


def least(units, load_mw, weights, caps=(1e9, 1e9)):
    """Return the least weighted sum of cost and emissions in one step, with each under its cap."""
    slopes = np.array([[each["price"], each["co2_t_per_mwh"]] for each in units]).T
    best = np.inf
    for on in product((0, 1), repeat=len(units)):
        fixed = np.array([np.dot(on, [each["no_load"] for each in units]), 0.0])
        ranges = [(each["min_p_mw"] * u, each["max_p_mw"] * u) for each, u in zip(units, on, strict=True)]
        found = linprog(np.dot(weights, slopes), slopes, caps - fixed, np.ones((1, len(units))), [load_mw], ranges)
        best = min(best, found.fun + np.dot(weights, fixed)) if found.success else best
    return best


@pytest.mark.parametrize("curvature", [0.0, 0.01])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_a_later_level_chooses_among_equally_cheap_commitments(run, order, curvature):
    net = one_bus(twins(order))
    net.poly_cost["cp2_eur_per_mw2"] = curvature
    report = run(net, objective=mo.Lexicographic(mo.Cost(), mo.Emissions()))
    assert report.objective == pytest.approx({"cost": 2100 + curvature * 1e4, "emissions": 40.0})
    assert net.res_bus["lam_p"][0] == pytest.approx(20 + curvature * 200, abs=1e-3)
    assert run is mo.runopp or report.gap <= 1e-3


@pytest.mark.parametrize(("allowance", "cost", "emissions"), [(50.0, 2100.0, 40.0), (150.0, 2200.0, 10.0)])
@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
def test_a_tolerance_buys_another_commitment(run, allowance, cost, emissions):
    ranking = mo.Lexicographic(mo.Cost(), mo.Emissions(), abs_tol=allowance)
    assert run(one_bus(twins(1)), objective=ranking).objective == pytest.approx({"cost": cost, "emissions": emissions})


@pytest.mark.parametrize("seed", range(4))
def test_a_ranked_day_with_many_ties(seed):
    rng = np.random.default_rng(seed)
    units = [
        unit(rng.choice([10.0, 30.0]), 60.0, rng.choice([20.0, 30.0]), rng.choice([0.2, 0.5, 0.9])) for _ in range(4)
    ]
    load_mw, ranking = rng.uniform(35, 170, 2), mo.Lexicographic(mo.Emissions(), mo.Cost(), mo.Generation())
    net = one_bus([each | {"min_up_hours": 1.0} for each in units])
    schedule = mo.run_multiperiod(net, load_profile(load_mw), dc=True, objective=ranking, gap=0)
    tonnes = [least(units, each, (0, 1)) for each in load_mw]
    cost = sum(least(units, each, (1, 0), (1e9, cap + 1e-8)) for each, cap in zip(load_mw, tonnes, strict=True))
    assert (schedule.objective["emissions"], schedule.cost) == pytest.approx((sum(tonnes), cost))


@pytest.mark.parametrize(
    ("method", "dc", "steps"), [("epsilon", True, 0), ("weights", True, 0), ("epsilon", True, 1), ("epsilon", False, 0)]
)
def test_no_point_of_a_front_is_dominated(method, dc, steps):
    units = [*twins(1)[:2], unit(30.0, 120.0, 40.0, 0.0, 900.0), unit(30.0, 120.0, 40.0, 0.0, 500.0)]
    keywords = {"profiles": load_profile([100.0])} if steps else {}
    front = mo.pareto_front(one_bus(units), [mo.Cost(), mo.Emissions()], points=7, method=method, dc=dc, **keywords)
    points = front.table[["cost", "emissions"]].to_numpy()
    assert points[[0, -1]] == pytest.approx(np.array([[2100.0, 40.0], [4500.0, 0.0]]), abs=1e-2)
    assert method == "weights" or len(points) > 2
    for point in points:
        assert least(units, 100.0, (1, 0), point + 1e-4) == pytest.approx(point[0], abs=0.1)
        assert least(units, 100.0, (0, 1), point + 1e-4) == pytest.approx(point[1], abs=0.01)
