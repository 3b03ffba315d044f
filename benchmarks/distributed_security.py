"""Contingencies in the distributed OPF: its exchanges, the bytes sent, and its cost against the central one.

python benchmarks/distributed_security.py [iggland] [case118] [ac]
"""

import copy
import sys
from time import process_time

from distributed_dcopp import set_zones
from pglib_cases import with_emergency_ratings

import pp_multiobj as mo


def compare(name, net, contingencies, dc=True):
    started = process_time()
    central = (mo.rundcopp if dc else mo.runopp)(copy.deepcopy(net), contingencies=contingencies, progress=False)
    between, run = process_time(), mo.run_distributed_dcopp if dc else mo.run_distributed_opp
    report = run(net, "interior_point", contingencies=contingencies, progress=False)
    seconds = process_time() - between
    print(
        f"{name:30} {'DC' if dc else 'AC'} {len(report.areas)} areas {report.pairs // 2:3} ties "
        f"{len(report.contingencies):4} outages {report.iterations:4} exchanges {report.bytes_sent / 1e6:6.1f} MB "
        f"{seconds:5.1f} s ({seconds / (between - started):.0f} central runs) "
        f"cost {report.cost / central.cost - 1:+.0e}",
        flush=True,
    )


def iggland_system(range_mw=0.0):
    """Return the system with its DC grid, and the outages of its transformers and of its lines at 230 kV."""
    net = mo.networks.iggland_rts96("lc1")
    net.vsc["corrective_range"] = range_mw
    lines = net.line.index[net.bus.vn_kv[net.line.from_bus].to_numpy() > 200]
    return net, {"line": {"index": lines}, "trafo": {"index": net.trafo.index}}


def case118_in_four_areas(factor, range_mw=0.0):
    """The slack and the eleven largest gens may move by `range_mw`."""
    net, outages = with_emergency_ratings("case118_ieee", factor)
    net.ext_grid["corrective_range"] = range_mw
    net.gen["corrective_range"] = range_mw * net.gen.index.isin(net.gen.max_p_mw.nlargest(11).index)
    return set_zones(net, 4), outages


def iggland():
    compare("Iggland, preventive", *iggland_system())
    compare("Iggland, corrective", *iggland_system(100.0))


def case118():
    compare("case118_ieee 1.4, preventive", *case118_in_four_areas(1.4))
    compare("case118_ieee 1.3, corrective", *case118_in_four_areas(1.3, 30.0))


def ac():
    net, outages = case118_in_four_areas(1.6)
    net.bus["min_vm_pu_nminus1"], net.bus["max_vm_pu_nminus1"] = 0.9, 1.1
    for column in ("p_mw", "q_mvar"):
        net.ext_grid[f"min_{column}_nminus1"], net.ext_grid[f"max_{column}_nminus1"] = -1e9, 1e9
    compare("case118_ieee 1.6, preventive", net, outages, dc=False)


PARTS = {"iggland": iggland, "case118": case118, "ac": ac}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
