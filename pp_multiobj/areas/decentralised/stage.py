"""The models that belong to one net: the real grid, the central problem and the operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.areas.decentralised.central import CentralOptimum
from pp_multiobj.areas.decentralised.controller import AreaController
from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch, joint_objective
from pp_multiobj.areas.decentralised.equivalents import make_equivalents
from pp_multiobj.areas.decentralised.real_grid import GridState, RealGrid
from pp_multiobj.areas.decentralised.step_nets import refuse_fixed_angles
from pp_multiobj.grid.tie_lines import BUS_TABLES
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.common import in_area

_PERTURBATIONS = (1.01, 0.99)
"""Factors on the voltage set points of two states measured before the first, so that an impedance can be fitted."""


class Stage:
    """The steps of a run that share a net. A run without `profiles` has one stage.

    An operator of the stage `before` hands on its equivalent, unless it now measures at other places.
    """

    def __init__(
        self,
        net: pandapowerNet,
        study: ReactiveDispatch,
        term_of: Callable[[Any], Expression],
        equivalent: Any,
        memory: float,
        before: "Stage | None" = None,
    ) -> None:
        self.study: ReactiveDispatch = study
        if before:  # measurements and set points are in per unit
            study.rebase(before.study.grid.base_mva)
        refuse_fixed_angles(study.grid)
        partition, buses = study.partition, list(map(study.grid.live, BUS_TABLES))
        partition.refuse_unowned_trafo3ws(study.grid)
        self.net, self.grid = net, RealGrid(study)
        areas = [area for area in partition.areas if any(in_area(rows["zone"], area).any() for rows in buses)]
        earlier = before.operators if before else {}
        self.operators: dict[Any, AreaController] = {
            area: AreaController(study, self.grid, area, earlier[area].equivalent) for area in areas if area in earlier
        }
        kept = [area for area, each in self.operators.items() if each.meters == earlier[area].meters]
        fresh = make_equivalents(equivalent, [area for area in areas if area not in kept], memory)
        self._beginners = [AreaController(study, self.grid, area, each) for area, each in fresh.items()]
        self.operators |= {each.area: each for each in self._beginners}
        self._objectives = {area: term_of(area) for area in areas}
        self.costs = {area: study.terms.quantity(term) for area, term in self._objectives.items()}
        self.central = CentralOptimum(study, joint_objective(self._objectives))

    def take_over(self, before: "Stage", state: GridState) -> GridState | None:
        """Return the power flow of this net at the set points of the last state, or None if there is none."""
        values = before.grid.set_points_for(self.study.point, state)
        if found := self.grid.solve(values):
            return found
        # After a switching, the last state can be too poor a start for Newton's method.
        own = self.grid.solve(self.central.initial_values(None))
        return own and self.grid.move(own, self.grid.controls_in(values), 1.0)

    def prepare(self, state: GridState) -> None:
        """Give the new equivalents their first measurements, and build each operator's OPF."""
        measuring = [each for each in self._beginners if not each.equivalent.whole_grid]
        for factor in _PERTURBATIONS if measuring else ():
            nearby = self.grid.move(state, state.controls * np.where(self.grid.controls.is_voltage, factor, 1.0), 1.0)
            for operator in measuring:
                operator.observe(nearby or state)
        for operator in self._beginners:
            operator.observe(state)
        for area, operator in self.operators.items():
            operator.build(self._objectives[area], state)
