"""The critical point of a loading margin: a linked operating point at a higher load (Milano; Rosehart)."""

from dataclasses import dataclass, replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_elements, couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching, VoltageControl
from pp_multiobj.model.controls.steps import SteppingDevices
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.choice import IntegerEntries
from pp_multiobj.optim.problem import Problem
from pp_multiobj.stability.load_growth import LoadGrowth


@dataclass(frozen=True)
class MarginRules:
    """How a critical point differs from its parent."""

    limits: frozenset[str]
    """The kinds of limits that hold there."""
    voltage_control: VoltageControl
    direction: dict[str, Floats]
    """By table, a factor on each row's growth."""
    free: dict[str, Flags]
    """By table, the controls that may move."""

    def allowed_change(self, rows: Rows, name: str) -> Floats:
        free = self.free.get(rows.table, np.zeros(len(rows.labels), dtype=bool))
        return np.where(free[rows.positions], np.inf, 0.0)


class CriticalPoint:
    """A point in a problem of its own, linked to `parent`, with load growth and PV/PQ switching.

    `grid` is the parent's, perhaps with other limits and an outage. `label` names the point in lists of limits.
    """

    def __init__(self, parent: Point, grid: Grid, rules: MarginRules, label: str) -> None:
        self.rules, self.problem = rules, Problem()
        self.point = Point(self.problem, grid, keeps_limits=False)
        self.growth = LoadGrowth(self.point, rules.direction)
        build_elements(self.point)
        self.steps = SteppingDevices(self.point.stepped)
        self.link = Link(
            self.point,
            parent,
            allowed_change=rules.allowed_change,
            balance=self.growth.share,
            load_factor=self.growth.load_factor,
            limit_kinds=rules.limits,
        )
        couple_elements(self.link)
        self.switching = PVPQSwitching(self.link, "q" in rules.limits, rules.voltage_control)
        self.problem.choices = [each for each in self.problem.choices if not isinstance(each, IntegerEntries)]
        self.problem.keep_limits(self._holds)
        self.problem.limits = [replace(limit, place=label) for limit in self.problem.limits]
        self.flow = PowerFlow(self.link, self.switching, self.growth.variable)
        for variable, start in self.flow.start({each: each.start for each in parent.problem.variables}).items():
            variable.start = start

    def _holds(self, limit: Limit) -> Flags:
        """Tell which rows of a limit hold at the critical point."""
        rules, everywhere = self.rules, np.ones(len(limit.rows), dtype=bool)
        if limit.block is self.switching.total_q or limit.kind in ("balance", "setting"):
            return everywhere
        if limit.kind == "voltage" and "voltage" not in rules.limits:
            # A set point that is chosen anew keeps its upper limit. The voltage may sag below the lower one.
            is_upper = limit.block is self.point.networks["bus"].vm and limit.upper
            return np.isin(limit.rows, self.switching.free_nodes) & is_upper
        # Demand grows past its limits. A free control keeps its own limits, whatever their kind.
        holds = limit.kind in rules.limits and limit.table not in ("load", "storage", "load_dc")
        if holds or limit.table not in rules.free or limit.table in SIDES:
            return everywhere & holds
        return rules.free[limit.table][self.point.limit_positions(limit)]
