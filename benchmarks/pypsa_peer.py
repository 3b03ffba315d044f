"""A PGLib case as a PyPSA network for its DC OPF. It needs the `bench` extra."""

import numpy as np
import pandas as pd
import pypsa

from pp_multiobj.data.options import read_options
from pp_multiobj.model import read_grid
from pp_multiobj.model.forms.dc import dc_susceptance


def branch_name(table, index):
    return f"{table} {index}"


def to_pypsa(net, snapshots=1):
    """Every branch becomes a line with the same susceptance. PyPSA's OPF has no fixed phase shifts."""
    grid, peer = read_grid(net, read_options(net, "dc", {})), pypsa.Network(snapshots=range(snapshots))
    branches, buses = grid.branches, net.bus.index.astype(str)
    rows = [net[table].iloc[position] for table, position in zip(branches.table, branches.position, strict=True)]
    peer.add("Bus", buses)
    peer.add(
        "Line",
        [branch_name(table, row.name) for table, row in zip(branches.table, rows, strict=True)],
        bus0=buses[branches.from_bus].tolist(),
        bus1=buses[branches.to_bus].tolist(),
        x=1 / dc_susceptance(branches.circuit) / grid.base_mva,
        s_nom=np.array([row.max_s_mva for row in rows]),
    )
    for table in ("load", "shunt"):
        names = table + " " + net[table].index.astype(str)
        peer.add("Load", names, bus=net[table].bus.astype(str).tolist(), p_set=net[table].p_mw.to_numpy(float))
    for table in (table for table in ("ext_grid", "gen", "sgen") if len(net[table])):
        units = net[table][net[table].in_service]
        costs = net.poly_cost[net.poly_cost.et == table].set_index("element").reindex(units.index)
        peer.add(
            "Generator",
            table + " " + units.index.astype(str),
            bus=units.bus.astype(str).tolist(),
            p_nom=1.0,
            p_min_pu=units.min_p_mw.to_numpy(),
            p_max_pu=units.max_p_mw.to_numpy(),
            marginal_cost=costs.cp1_eur_per_mw.fillna(0).to_numpy(),
            marginal_cost_quadratic=costs.cp2_eur_per_mw2.fillna(0).to_numpy(),
        )
    return peer


def to_committed_pypsa(net, profiles):
    """Return a day of `commitment_day` whose costs are straight lines, with one start cost per unit."""
    loads = profiles["load", "p_mw"]
    peer = to_pypsa(net, len(loads))
    peer.loads_t.p_set = loads.add_prefix("load ")
    for side in ("min", "max"):
        peer.generators_t[f"p_{side}_pu"] = profiles["sgen", f"{side}_p_mw"].add_prefix("sgen ")
    gens = net.gen[net.gen.max_p_mw > 0]
    is_on, most = gens.initial_on_hours > 0, gens.max_p_mw
    columns = {
        "committable": True,
        "p_nom": most,
        "p_min_pu": gens.min_p_mw / most,
        "p_max_pu": 1.0,
        "p_init": gens.initial_p_mw,
        "stand_by_cost": net.poly_cost.set_index("element").cp0_eur,
        "start_up_cost": gens.start_eur,
        "min_up_time": gens.min_up_hours.where(gens.committable.astype(bool), gens.initial_on_hours + len(loads)),
        "min_down_time": gens.min_down_hours,
        "up_time_before": gens.initial_on_hours.where(is_on, 0),
        "down_time_before": -gens.initial_on_hours.mask(is_on, 0),
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), (gens.max_ramp_mw_per_hour / most).clip(upper=1.0)),
        **dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), gens.max_start_p_mw / most),
    }
    for column, values in columns.items():
        own = pd.Series(values, gens.index).add_prefix("gen ")
        peer.generators.loc[own.index, column] = own.astype(peer.generators[column].dtype)
    return peer
