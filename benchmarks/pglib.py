"""Solve the PGLib-OPF cases with default options, compare with the published cost, and replay in runpp."""

import argparse
import logging
import sys
from unittest.mock import patch

import numpy as np
import pandapower as pp
from pglib_cases import CASES

import pp_multiobj as mo
from pp_multiobj.optim.backends.ipopt import Ipopt

COST_TOLERANCE = 1e-4
VOLTAGE_TOLERANCE = 1e-5


def replay_error(net):
    """Return the largest distance in p.u. between the OPF's complex voltages and runpp's."""

    def voltages():
        return (net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))).dropna()

    optimum = voltages()
    mo.apply_setpoints(net)
    pp.runpp(net, init="results", numba=False, tolerance_mva=1e-7)
    return np.abs(voltages() - optimum).to_numpy().max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--min-buses", type=int, default=0)
    parser.add_argument("--max-buses", type=int, default=3400)
    parser.add_argument("--match", default="", help="only cases whose name contains this")
    arguments = parser.parse_args()
    cases = [c for c in CASES.values() if arguments.min_buses <= c.buses <= arguments.max_buses]
    cases = [case for case in cases if arguments.match in case.name]
    gaps, errors, seconds, by_ipopt = [], [], 0.0, 0
    print(f"{'case':28}{'cost gap':>10}{'replay':>10}{'iterations':>12}{'seconds':>9}")
    for case in cases:
        net = case.load()
        try:
            with patch.object(Ipopt, "solve", autospec=True, side_effect=Ipopt.solve) as ipopt:
                report = mo.runopp(net)
            gap, error = abs(net.res_cost / case.ac_cost - 1), replay_error(net)
        except (pp.OPFNotConverged, pp.LoadflowNotConverged) as failure:
            print(f"{case.name:28}FAILED: {str(failure).splitlines()[0]}", flush=True)
            continue
        seconds, by_ipopt = seconds + report.seconds, by_ipopt + ipopt.called
        holds = gap <= COST_TOLERANCE and error <= VOLTAGE_TOLERANCE
        figures = f"{gap:10.1e}{error:10.1e}{report.iterations:12}{report.seconds:9.2f}"
        print(f"{case.name:28}{figures}{'  Ipopt' * ipopt.called}{'' if holds else '  MISSED'}", flush=True)
        if holds:
            gaps.append(gap)
            errors.append(error)
    print(f"{len(gaps)} of {len(cases)} reach the published cost and replay, in {seconds:.0f} s of OPF")
    print(f"{by_ipopt} needed Ipopt")
    print(f"largest cost gap {max(gaps, default=0):.1e}, largest replay error {max(errors, default=0):.1e} p.u.")
    return len(gaps) < len(cases)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
