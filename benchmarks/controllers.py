"""Hosting capacities with tap controllers and Q(U) on every inverter, beside bisection on `runpp(run_control=True)`.

Both run on a sample of buses, and their CPU times are compared per bus. Name grids to run only those.
"""

import sys
import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve

import pp_multiobj as mo

GRIDS = ("mv_oberrhein", "1-MV-rural--2-sw", "1-MV-semiurb--1-sw", "1-LV-semiurb4--1-sw")
SOLVED_BUSES, BISECTED_BUSES = 24, 4
ACCURACY = 2e-3
"""Of the bisection, as a share of the capacity."""


def controlled_grid(name):
    if name == "mv_oberrhein":
        net = pn.mv_oberrhein("generation")
        net.load["scaling"], net.sgen["scaling"] = 0.3, 0.4
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    else:
        net = simbench.get_simbench_net(name)
        del net["profiles"]
        # The stored powers are the peak of every unit, which never come at one time.
        net.load["scaling"], net.storage["scaling"] = 0.3, 0.0
        net.sgen["p_mw"] *= 0.4
        net.trafo["tap_changer_type"] = "Ratio"
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    half_band = 0.6 * net.trafo.tap_step_percent / 100
    for trafo, half in half_band.items():
        DiscreteTapControl(net, trafo, 1.02 - half, 1.02 + half)
    # One controller for all is the quickest for pandapower.
    curve = QVCurve([0.94, 0.98, 1.02, 1.06], [0.33, 0.0, 0.0, -0.33])
    DERController(net, net.sgen.index, q_model=QModelQVCurve(curve))
    return net


def keeps_limits(net):
    """Run the controllers from the net's own state, and restore that."""
    taps, q_mvar = net.trafo.tap_pos.copy(), net.sgen.q_mvar.copy()
    try:
        pp.runpp(net, run_control=True, numba=False, max_iter=100)
    except (pp.LoadflowNotConverged, pp.ControllerNotConverged, pp.NetCalculationNotConverged):
        return False
    finally:
        net.trafo["tap_pos"], net.sgen["q_mvar"] = taps, q_mvar
    vm, loading = net.res_bus.vm_pu, pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
    return not (((vm > net.bus.max_vm_pu) | (vm < net.bus.min_vm_pu)).any() or (loading > 100).any())


def capacity_by_bisection(net, bus, kind):
    """Double a small unit until it breaks a limit, which spares the slow power flows far beyond it. Then bisect."""
    unit, low, high = pp.create_sgen(net, bus, 0.0), 0.0, net.trafo.sn_mva.sum() / 8

    def fits(p_mw):
        net.sgen.loc[unit, "p_mw"] = p_mw if kind == "generation" else -p_mw
        return keeps_limits(net)

    while fits(high):
        low, high = high, 2 * high
    while high - low > ACCURACY * max(high, 1e-3):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    net.sgen = net.sgen.drop(unit)
    return (low + high) / 2


def spread(buses, count):
    return buses[np.linspace(0, len(buses) - 1, count).round().astype(int)].unique()


def compare(net, kind, solved=SOLVED_BUSES, bisected=BISECTED_BUSES):
    """Return the capacities that both have found, and the CPU seconds of each per bus."""
    buses = spread(pd.Index(net.load.bus.unique()), solved)
    started = time.process_time()
    found = mo.hosting_capacity(net, buses, kind=kind, progress=False)
    own = (time.process_time() - started) / len(buses)
    table = found.loc[spread(buses, bisected)]
    started = time.process_time()
    table["bisection_mw"] = [capacity_by_bisection(net, bus, kind) for bus in table.index]
    return table, own, (time.process_time() - started) / len(table)


if __name__ == "__main__":
    for name in sys.argv[1:] or GRIDS:
        net = controlled_grid(name)
        for kind in ("generation", "load"):
            table, own, other = compare(net, kind)
            difference = 100 * (table.p_mw / table.bisection_mw - 1).abs().max(skipna=False)
            print(f"{name}, {kind}: {own:.3f} s per bus, by bisection {other:.2f} s, ratio {other / own:.1f}")
            print(f"{table}\nlargest difference: {difference:.2f} %\n", flush=True)
