"""Time the model of many operating points of case30: four times the points may take five times as long at most."""

import logging
import sys
import time

import numpy as np
import pandapower.networks as pn

import pp_multiobj as mo
from pp_multiobj.study.operating_points import OperatingPoint
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study

COUNTS, MOST_RATIO = (24, 96), 5.0


class UnstackedLosses(mo.Losses):
    stacks = False


class Points(mo.Coupling):
    def __init__(self, points):
        self.given = points

    def points(self, points):
        return self.given


def build_seconds(net, count, constraints):
    """Return the least CPU time of some builds, each from the net to the objective and all bounds."""
    factors = 0.85 - 0.15 * np.cos(2 * np.pi * np.arange(count) / count)
    points = [OperatingPoint(step, 24 / count, {("load", "scaling"): each}) for step, each in enumerate(factors)]
    times = []
    for _ in range(5):
        started = time.process_time()
        study = Study(net, Settings(constraints=constraints, couplings=(Points(points),)), {})
        study.model.quantity(mo.Cost())
        study.problem.bounds()
        times.append(time.process_time() - started)
    return min(times)


def main():
    net, worst = pn.case30(), 0.0
    print(f"{'points built':30}{COUNTS[0]:>8}{COUNTS[1]:>8}{'ratio':>8}")
    for name, constraints in (("together", None), ("one by one", [UnstackedLosses() <= 100])):
        few, many = (build_seconds(net, count, constraints) for count in COUNTS)
        print(f"{name:30}{few:8.3f}{many:8.3f}{many / few:8.1f}")
        worst = max(worst, many / few)
    return worst > MOST_RATIO


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
