"""Rounds and CPU time of the distributed DC OPF with default settings, against rundcopp.

python benchmarks/distributed_dcopp.py [iggland] [case118] [case73_ieee_rts] [case300_ieee] [case588_sdet] ...

A suffix chooses the numbers of areas, as in case300_ieee:3,8.
"""

import sys
from time import process_time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

import pp_multiobj as mo

IGGLAND = ("base", "lc1", "lc2", "transit", "h1", "h2", "h3")
AREAS = {"case118": (2, 3, 4, 5), "case2869_pegase": (3, 8)}
PGLIB = ("case73_ieee_rts", "case300_ieee", "case588_sdet", "case2869_pegase")


def set_zones(net, count):
    """Cut the grid into areas of equal size by recursive spectral bisection, blind to costs and congestion."""
    pairs = [net[table][["from_bus", "to_bus"]].to_numpy() for table in ("line", "impedance")]
    ends = net.bus.index.get_indexer(np.vstack([*pairs, net.trafo[["hv_bus", "lv_bus"]].to_numpy()]).ravel())
    size = len(net.bus)
    graph = sp.csr_matrix((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), shape=(size, size))
    graph, zones = graph + graph.T, np.zeros(size, dtype=int)

    def cut(buses, first, parts):
        if parts == 1:
            zones[buses] = first
            return
        # A small linear term picks one answer where the piece is not connected.
        matrix = laplacian(graph[buses][:, buses]) + sp.diags(np.linspace(0, 1e-6, len(buses)))
        values, vectors = eigsh(matrix.tocsc(), 2, sigma=-1e-3, v0=np.linspace(1, 2, len(buses)))
        vector = vectors[:, np.argmax(values)]
        order = buses[np.argsort(np.round(vector * np.sign(vector[0]), 9), kind="stable")]
        half = parts // 2
        cut(np.sort(order[: len(buses) * half // parts]), first, half)
        cut(np.sort(order[len(buses) * half // parts :]), first + half, parts - half)

    cut(np.arange(size), 1, count)
    net.bus["zone"] = zones
    return net


def congested_case118():
    """The ten lines that carry most at the optimum are limited to 70 % of that."""
    net = pn.case118()
    mo.rundcopp(net)
    busiest = net.res_line.p_from_mw.abs().nlargest(10)
    net.line["max_p_mw"] = 0.7 * busiest
    return net


def load(name):
    if name == "case118":
        return congested_case118()
    from pglib_cases import CASES

    return CASES[name].load()


def measure(net, **keywords):
    started = process_time()
    central = mo.rundcopp(net).cost
    row = {"central s": process_time() - started}
    started = process_time()
    try:
        report = mo.run_distributed_dcopp(net, progress=False, **keywords)
    except pp.OPFNotConverged as error:
        report = error.report
    history = report.history
    close = ((history["cost"] / central - 1).abs() <= 1e-4) & (history["mismatch_mw"] <= 0.1)
    row |= {"s": process_time() - started, "ties": report.pairs // 2, "converged": report.converged}
    row |= {"close after": close.idxmax() if close.any() else None, "rounds": report.iterations}
    return row | {"cost": report.cost, "gap": f"{report.cost / central - 1:.1e}"}


def rows(name):
    if name != "iggland":
        name, _, counts = name.partition(":")
        net = load(name)
        for count in map(int, counts.split(",")) if counts else AREAS.get(name, range(3, 9)):
            yield {"case": name, "areas": count} | measure(set_zones(net, count))
        return
    for method in ("admm", "price_exchange"):
        for case in IGGLAND:
            for scheme in (3,) if case == "h1" else (2, 3):
                net = mo.networks.iggland_rts96(case, scheme=scheme)
                yield {"case": case, "scheme": scheme, "method": method} | measure(net, method=method)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("iggland", "case118", *PGLIB):
        for row in rows(name):
            cells = (
                f"{key} {value:.2f}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items()
            )
            print(", ".join(cells), flush=True)
