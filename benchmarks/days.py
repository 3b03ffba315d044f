"""PGLib cases with a daily load curve, five storage units and ramp limits; and a rural grid of SimBench."""

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from pglib_cases import CASES

import pp_multiobj as mo

EFFICIENCY, STORAGE_HOURS = 0.95, 4.0


def load_factors(steps):
    return 0.85 - 0.15 * np.cos(2 * np.pi * (np.arange(steps) - 4) / 24)


def day(name, ramp, steps=24):
    """Return the net and its profiles. Each generator may move by the share `ramp` of its range in an hour."""
    net = CASES[name].load()
    power = 0.01 * net.load.p_mw.sum()
    columns = {"min_p_mw": -power, "max_p_mw": power, "min_q_mvar": 0.0, "max_q_mvar": 0.0, "controllable": True}
    for bus in net.load.groupby("bus").p_mw.sum().nlargest(5).index:
        pp.create_storage(net, bus, 0.0, STORAGE_HOURS * power, **columns)
    net.storage["charge_efficiency_percent"] = net.storage["discharge_efficiency_percent"] = 100 * EFFICIENCY
    for table in (table for table in ("ext_grid", "gen", "sgen") if len(net[table])):
        net[table]["max_ramp_mw_per_hour"] = ramp * (net[table].max_p_mw - net[table].min_p_mw)
    factors = load_factors(steps)
    frames = {
        name: pd.DataFrame(np.outer(factors, net.load[name]), columns=net.load.index) for name in ("p_mw", "q_mvar")
    }
    return net, {("load", name): frame for name, frame in frames.items()}


def rural_grid(steps):
    """Return the net and the profiles of `examples/storage_day.py`, for any number of quarter hours."""
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    span = slice(96 * 206, 96 * 206 + steps)
    profiles = {key: year[key].iloc[span] for key in (("load", "p_mw"), ("load", "q_mvar"))}
    # At rest, SimBench's wind turbines draw a little.
    profiles["sgen", "max_p_mw"] = 1.5 * year["sgen", "p_mw"].iloc[span].clip(lower=0)
    no_q = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    net.sgen = net.sgen.assign(min_p_mw=0.0, **no_q)
    net.storage = net.storage.assign(min_p_mw=-net.storage.sn_mva, max_p_mw=net.storage.sn_mva, **no_q)
    net.storage[["charge_efficiency_percent", "discharge_efficiency_percent"]] = 95.0
    net.storage["self_discharge_percent_per_hour"] = 0.0
    net.trafo = net.trafo.assign(optimize=True, tap_changer_type="Ratio")
    return net, profiles


def rural_objective():
    fed, stored = (
        mo.Custom(table, lambda s, table=table: s.sum(s.res(table, "p_mw"))) for table in ("sgen", "storage")
    )
    return 2 * (mo.Losses() + stored) - fed
