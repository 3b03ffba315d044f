"""Small nets with committable units, and their optimum by enumeration of every commitment."""

from itertools import groupby, product

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.optimize import linprog


def one_bus(units, load_mw=100.0):
    """Each unit is a dict of a gen's columns, with `price` and `no_load` for its cost. The ext_grid gives nothing."""
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 110.0)
    pp.create_ext_grid(net, bus, min_p_mw=0.0, max_p_mw=0.0)
    pp.create_load(net, bus, load_mw)
    for unit in units:
        columns = {"committable": True} | unit
        price, no_load = columns.pop("price"), columns.pop("no_load", 0.0)
        gen = pp.create_gen(net, bus, 0.0, controllable=True)
        pp.create_poly_cost(net, gen, "gen", price, cp0_eur=no_load)
        for column, value in columns.items():
            net.gen.loc[gen, column] = value
    return net


def load_profile(load_mw):
    return {("load", "p_mw"): pd.DataFrame({0: load_mw})}


def transition_cost(unit, states, hours):
    """Return what the starts and stops of one unit cost, or None if a run is too short."""
    initial = unit["initial_on_hours"]
    steps = [(initial > 0, abs(initial)), *zip(map(bool, states), hours, strict=True)]
    runs = [(on, sum(length for _, length in group)) for on, group in groupby(steps, lambda step: step[0])]
    cost = 0.0
    for on, length in runs[:-1]:
        if length < unit.get("min_up_hours" if on else "min_down_hours", 0.0):
            return None
        reached = [kind for kind in ("warm_", "cold_") if length >= unit.get(f"{kind}start_hours", np.inf)]
        cost += unit.get("stop_eur" if on else f"{['', *reached][-1]}start_eur", 0.0)
    return cost


def dispatch_cost(units, on, load_mw, hours, reserve_mw):
    """Return the least cost of a commitment, which is an array of units by steps, or None. P comes before reserve."""
    count, steps = on.shape
    place, size = np.arange(on.size).reshape(on.shape), 2 * on.size
    rows, bounds, limits = [], [], [(0.0, 0.0)] * size

    def at_most(bound, *entries):
        rows.append(np.bincount([at for at, _ in entries], [factor for _, factor in entries], size))
        bounds.append(bound)

    for number, unit in enumerate(units):
        least, was_on = unit["min_p_mw"], [unit["initial_on_hours"] > 0, *on[number]]
        at_start = unit.get("max_start_p_mw", np.inf)
        if was_on[0] and not was_on[1] and unit.get("initial_p_mw", 0.0) > at_start:
            return None
        for step in range(steps):
            p, r = place[number, step], on.size + place[number, step]
            if on[number, step]:
                limits[p], limits[r] = (least, None), (0.0, unit.get("max_reserve_mw", 0.0))
                is_edge = not was_on[step] or (step + 1 < steps and not on[number, step + 1])
                at_most(min(unit["max_p_mw"], at_start if is_edge else np.inf), (p, 1), (r, 1))
            if "max_ramp_mw_per_hour" in unit:
                ramp = unit["max_ramp_mw_per_hour"] * hours[step]
                jump = least * (int(on[number, step]) - was_on[step]) + (0.0 if step else unit["initial_p_mw"])
                before = [(p - 1, 1)] if step else []
                at_most(ramp + jump, (p, 1), (r, 1), *((at, -1) for at, _ in before))
                at_most(ramp - jump, (p, -1), *before)
    for step in range(steps):
        at_most(-reserve_mw[step], *((on.size + at, -1) for at in place[:, step]))
    prices = np.append(np.outer([unit["price"] for unit in units], hours), np.zeros(on.size))
    balance = np.hstack([np.tile(np.eye(steps), count), np.zeros((steps, on.size))])
    found = linprog(prices, rows, bounds, balance, load_mw, limits)
    no_load = np.array([unit.get("no_load", 0.0) for unit in units]) @ on @ hours
    return found.fun + no_load if found.success else None


def enumerated_cost(units, load_mw, hours, reserve_mw):
    """Return the least cost over all commitments, or infinity."""
    hours, best = np.asarray(hours, dtype=float), np.inf
    plans = [
        [(states, cost) for states in product((0, 1), repeat=len(hours)) if (cost := costing(states)) is not None]
        for costing in (lambda states, unit=unit: transition_cost(unit, states, hours) for unit in units)
    ]
    least, most = (np.array([unit[name] for unit in units]) for name in ("min_p_mw", "max_p_mw"))
    for plan in product(*plans):
        on = np.array([states for states, _ in plan])
        can_serve = (least @ on <= load_mw).all() and (most @ on >= np.add(load_mw, reserve_mw)).all()
        if can_serve and (cost := dispatch_cost(units, on, load_mw, hours, reserve_mw)) is not None:
            best = min(best, cost + sum(each for _, each in plan))
    return best


def random_units(rng, count=3):
    """Return units with every column, of which the last is a dear and quick one."""
    units = []
    for _ in range(count - 1):
        least, initial = rng.uniform(15, 35), rng.choice([-4.0, -1.0, 0.5, 3.0])
        start = rng.uniform(0, 300)
        units.append({
            "min_p_mw": least, "max_p_mw": least + rng.uniform(30, 60), "price": rng.uniform(10, 30),
            "no_load": rng.uniform(0, 500), "start_eur": start, "stop_eur": rng.uniform(0, 100),
            "warm_start_eur": start + 200, "warm_start_hours": 1.5, "cold_start_eur": start + 500,
            "cold_start_hours": 3.0, "min_up_hours": rng.choice([0.0, 1.5, 3.0]),
            "min_down_hours": rng.choice([0.0, 1.0, 2.0]), "initial_on_hours": initial,
            "initial_p_mw": (least + 10) * (initial > 0), "max_start_p_mw": least + rng.uniform(5, 25),
            "max_ramp_mw_per_hour": rng.uniform(15, 50), "max_reserve_mw": rng.uniform(10, 60),
        })  # fmt: skip
    quick = {"min_p_mw": 5.0, "max_p_mw": 130.0, "price": 60.0, "no_load": 200.0, "start_eur": 50.0}
    return [*units, quick | {"initial_on_hours": -1.0, "max_reserve_mw": 20.0}]
