"""Transfer capacities under N-1 on the three-area RTS and on case118, beside bisection with runpp to 0.01 MW."""

import copy
import time

import networkx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from pandapower.topology import create_nxgraph
from pglib_cases import CASES
from scipy.optimize import brentq

import pp_multiobj as mo

BRANCHES = ("line", "trafo")


def _open_up(net):
    """The slack may take any losses, and the voltages have the band of an emergency."""
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.87, 1.1
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -1e9, 1e9
    return net


def rts():
    """PGLib's three-area RTS at 75 % of its load and a secure dispatch with some room."""
    net = CASES["case73_ieee_rts"].load()
    net.load["scaling"] = 0.75
    for table in BRANCHES:
        net[table] = net[table].drop(columns=["max_s_mva", "min_angle_degree", "max_angle_degree"])
    # Each reactor belongs to its cable. Left on the bus, it lets no power flow survive that cable's outage.
    net.shunt["in_service"] = False
    net.line.loc[net.line.nlargest(3, "c_nf_per_km").index, "c_nf_per_km"] /= 4
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 75.0
    mo.rundcopp(net, contingencies=outages_of(net))
    mo.apply_setpoints(net)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return _open_up(net)


def case118():
    """Its own set points, at which six gens are at a Q limit. It has no ratings, so each line gets 3 kA or 1.5 kA."""
    net = pn.case118()
    net.bus["zone"] = np.select([net.bus.index < 33, net.bus.index < 68], [1, 2], 3)
    net.line["max_i_ka"] = np.where(net.bus.vn_kv[net.line.from_bus] > 200, 3.0, 1.5)
    net.line["max_loading_percent"] = 100.0
    return _open_up(net)


def outages_of(net):
    """Every line and transformer whose loss cuts nothing off."""
    graph = create_nxgraph(net)
    cut = {next(iter(graph[start][end])) for start, end in networkx.bridges(graph)}
    return [(table, index) for table in BRANCHES for index in net[table].index.tolist() if (table, index) not in cut]


def shifted(net, from_area, to_area, shift_mw):
    """Return a copy at that shift, or None if an area's gens cannot give it."""
    net = copy.deepcopy(net)
    for area, sign in ((from_area, 1), (to_area, -1)):
        gens = net.gen[(net.bus.zone[net.gen.bus] == area).to_numpy() & (net.gen.p_mw > 0)]
        room = (gens.max_p_mw - gens.p_mw if sign > 0 else gens.p_mw - gens.min_p_mw).clip(lower=0)
        if room.sum() < shift_mw:
            return None
        factor = brentq(lambda x, p, room: np.minimum(x * p, room).sum() - shift_mw, 0, 1e6, (gens.p_mw, room))
        net.gen.loc[gens.index, "p_mw"] += sign * np.minimum(factor * gens.p_mw, room)
    return net


def holds(net, dc):
    try:
        pp.rundcpp(net, numba=False) if dc else pp.runpp(net, enforce_q_lims=True, numba=False, max_iteration=30)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu
    if not dc and ((vm < net.bus.min_vm_pu) | (vm > net.bus.max_vm_pu)).any():
        return False
    return not any((net[f"res_{table}"].loading_percent > net[table].max_loading_percent).any() for table in BRANCHES)


def is_secure(net, outages, dc=False):
    """An outage that breaks a limit moves to the front of the list, as it is likely to do so again."""
    if net is None or not holds(net, dc):
        return False
    for table, index in outages:
        net[table].loc[index, "in_service"] = False
        is_kept = holds(net, dc)
        net[table].loc[index, "in_service"] = True
        if not is_kept:
            outages.insert(0, outages.pop(outages.index((table, index))))
            return False
    return True


def capacity_by_bisection(net, from_area, to_area, outages=(), dc=False, accuracy=0.01):
    low, high, outages = 0.0, 4096.0, list(outages)
    while high - low > accuracy:
        middle = (low + high) / 2
        is_kept = is_secure(shifted(net, from_area, to_area, middle), outages, dc)
        low, high = (middle, high) if is_kept else (low, middle)
    return low


if __name__ == "__main__":
    for make, areas in ((rts, (2, 1)), (case118, (1, 3))):
        net = make()
        outages, started = outages_of(net), time.process_time()
        found = mo.transfer_capacity(net, *areas, contingencies=outages, progress=False)
        own, started = time.process_time() - started, time.process_time()
        bisected = capacity_by_bisection(net, *areas, outages)
        other = time.process_time() - started
        print(f"{make.__name__}, {len(outages)} outages: {found.shift_mw:.3f} MW, {found.limit}")
        print(f"  by bisection {bisected:.3f} MW; {own:.1f} s against {other:.1f} s, ratio {other / own:.1f}")
