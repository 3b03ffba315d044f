"""SimBench's extra-high-voltage grid on its windiest day, with a market schedule that ignores the grid.

The prices, the emergency limits, two pairs of phase shifters and an HVDC link are made up.
"""

import copy

import numpy as np
import pandapower as pp
import simbench
from ehv import PRICES

import pp_multiobj as mo

SHIFTERS = {78: "a", 79: "a", 134: "b", 135: "b"}
SCHEDULED = ("ext_grid", "gen", "sgen")


def windy_day():
    """Return the net and the profiles of 24 hours."""
    net = simbench.get_simbench_net("1-EHV-mixed--0-no_sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    wind = year["sgen", "p_mw"].sum(axis=1).to_numpy()
    first = 96 * wind.reshape(-1, 96).sum(axis=1).argmax()
    keys = {("load", "p_mw"): "p_mw", ("load", "q_mvar"): "q_mvar", ("sgen", "p_mw"): "max_p_mw"}
    profiles = {(key[0], name): year[key][first : first + 96 : 4].reset_index(drop=True) for key, name in keys.items()}
    profiles["sgen", "max_p_mw"] = profiles["sgen", "max_p_mw"].clip(lower=0)

    net.sgen[["min_p_mw", "min_q_mvar", "max_q_mvar", "up_eur_per_mw", "down_eur_per_mw"]] = 0.0, 0.0, 0.0, 0.0, 80.0
    net.sgen["max_p_mw"], net.ext_grid["fixed_angle"] = net.sgen.p_mw, False
    random = np.random.default_rng(0)
    for table in ("ext_grid", "gen"):
        units = net[table]
        price = units.type.map(PRICES) * random.uniform(0.95, 1.05, len(units))
        pp.create_poly_costs(net, units.index, table, cp1_eur_per_mw=price)
        units["min_p_mw"], units["up_eur_per_mw"], units["down_eur_per_mw"] = 0.0, 1.2 * price, -0.8 * price
    for table in SCHEDULED:
        net[table]["controllable"] = True

    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e9
    market = mo.run_multiperiod(net, profiles, dc=True, progress=False)
    profiles |= {(table, "schedule_p_mw"): market[f"res_{table}.p_mw"] for table in SCHEDULED}
    _add_limits_and_devices(net)
    return net, profiles


def _add_limits_and_devices(net):
    for table in ("line", "trafo"):
        net[table][["max_loading_percent", "max_loading_nminus1_percent"]] = 100.0, 120.0
    net.line.loc[[410, 411], "max_loading_nminus1_percent"] = 160.0  # nothing can relieve this double circuit
    net.ext_grid[["min_p_mw_nminus1", "min_q_mvar_nminus1"]] = -1e9
    net.ext_grid[["max_p_mw_nminus1", "max_q_mvar_nminus1"]] = 1e9
    net.trafo["tap_group"] = net.trafo.index.map(SHIFTERS)
    net.trafo["optimize"] = net.trafo.tap_group.notna()
    net.trafo.loc[net.trafo.optimize, ["tap_changer_type", "tap_step_degree", "tap_step_percent"]] = "Ideal", 1.0, 0.0
    mo.create_hvdc_link(net, 258, 380, sn_mva=2000.0, length_km=400.0, vn_kv=525.0)


def at_hour(net, profiles, hour):
    net = copy.deepcopy(net)
    for (table, column), values in profiles.items():
        net[table][column] = values.loc[hour]
    return net


def curative(net):
    """Return the net with a corrective range for its converters and phase shifters."""
    net = copy.deepcopy(net)
    net.vsc["corrective_range"], net.trafo["corrective_range"] = 500.0, 4.0 * net.trafo.optimize
    return net
