"""Reactive dispatch: one operator sets all voltages and taps, while active power stays as scheduled."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import reduce
from inspect import isclass, signature
from operator import add
from time import perf_counter
from typing import Any, TypeAlias, Unpack

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.areas.decentralised.schedule import AreaSchedule
from pp_multiobj.areas.partition import Partition
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.controllers import acting_rows, refuse_controllers
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.tables import read_tables
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, UNLIMITED
from pp_multiobj.keywords import Constraints, OperatorKeywords, read_settings, refuse_couplings
from pp_multiobj.optim.deadline import time_limited
from pp_multiobj.results.report import Report
from pp_multiobj.results.tables import take_results
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.study.warm_start import usable_start
from pp_multiobj.terms.algebra import Expression, Term, WeightedSum, as_objective
from pp_multiobj.terms.operation import Losses
from pp_multiobj.terms.priorities import Lexicographic

AreaObjective: TypeAlias = Callable[[Any], Expression]


def term_of(objective: AreaObjective, area: Any) -> Expression:
    """Return an area's term. A class of terms is told the area by name, as that need not be its first argument."""
    make: Any = objective
    is_class = isclass(make) and issubclass(make, Term)
    if is_class and "area" not in signature(make).parameters:
        raise TypeError(f"objective must be a function from an area to its term, but {make.__name__} has no area")
    term = make(area=area) if is_class else make(area)
    if term is None or isinstance(term, Lexicographic):
        raise TypeError(f"objective must give a term or a sum of terms for each area, not {term!r} for {area!r}")
    return as_objective(term)


def joint_objective(by_area: Mapping[Any, Expression]) -> Expression:
    """Add up the areas' objectives. A term without an area is the whole grid's, so it counts once."""
    weights: dict[str, dict[Any, float]] = defaultdict(dict)
    for area, each in by_area.items():
        for term, weight in each.parts:
            if getattr(term, "area", None) is None:
                weights[term.name][area] = weight
    for name, own in weights.items():
        if len(set(own.values())) > 1:
            raise ValueError(
                f"{name} has no area, but the areas weigh it differently: {own}. Give it one weight, or give each "
                "area a term of its own."
            )
    summed = reduce(add, by_area.values())
    once = {name: next(iter(own.values())) for name, own in weights.items()}
    return WeightedSum(tuple((term, once.get(term.name, weight)) for term, weight in summed.parts), summed.constant)


def dispatch_settings(keywords: Mapping[str, Any], **named: Any) -> Settings:
    refuse_couplings(keywords, "A reactive dispatch by areas")
    return read_settings(False, keywords, **named)


class ReactiveDispatch(Study):
    """The central problem: that of `runopp`, with the dispatch and the areas' exports fixed at their schedule."""

    def __init__(self, net: pandapowerNet, settings: Settings, earlier: dict[str, Any]) -> None:
        refuse_open_choices(net, "a reactive dispatch by areas")
        # As in a power flow, a slack gen balances even if it is not controllable. It then keeps its voltage.
        tables, copied = read_tables(net), snapshot(net)
        tables.raise_faults()
        refuse_controllers(net, settings.options(net))
        # The base case has no device with `optimize`, and must not wake the controller of one.
        copied["controller"] = acting_rows(net, settings.options(net))
        gens = tables["gen"]
        self._fixed_slacks = gens.labels[gens["slack"] & ~gens["controllable"]]
        if len(self._fixed_slacks):
            copied.gen["controllable"] = gens["controllable"] | gens["slack"]
        # Active power is held, so a unit that is controllable only for its Mvar needs no P limit.
        for table in (table for table in FIXED_UNLESS_CONTROLLABLE if len(copied[table])):
            copied[table]["max_p_mw"] = np.nan_to_num(tables[table]["max_p_mw"], nan=10 * UNLIMITED)
        super().__init__(copied, settings, earlier)

    def _build(self) -> None:
        super()._build()
        self.schedule = AreaSchedule(self.grid, self._fixed_slacks, self.solver)
        self.scaling = self.schedule.dispatch.hold(self.point)
        self.schedule.hold_exports(self.point, self.scaling.load.expr)

    @property
    def partition(self) -> Partition:
        """The areas. It raises `InvalidNet` if there are not at least two."""
        return self.schedule.partition or Partition(self.grid.tables.net)


@time_limited
def run_reactive_dispatch(
    net: pandapowerNet,
    objective: AreaObjective | Expression | Lexicographic = Losses,
    *,
    constraints: Constraints = None,
    time_limit: float | None = None,
    **keywords: Unpack[OperatorKeywords],
) -> Report:
    """Optimise voltage set points and devices, with active power held. Results and errors are those of `runopp`.

    Every unit keeps the P of the net's own power flow, except for one per area, which has no P limits and keeps the
    area's export: the gen marked `balancing`, else the slack, else the largest unit.

    Args:
        net: The net. Its areas, if it has any, are the values of `bus.zone`.
        objective: A function from an area to its term; their sum is minimised. A net without areas passes `None`.
            Or one objective for the whole net, as in `runopp`. Default: the losses.
        constraints, time_limit: As for `runopp`.
        keywords: Those of `runopp`, such as `solver`, `soft_limits` and `discrete_taps`.

    Examples:
        Better voltages cut the losses from 4.95 MW, while the generators keep their active power.

        >>> net = pn.case9()
        >>> _ = mo.run_reactive_dispatch(net)
        >>> round(float(net.res_line["pl_mw"].sum()), 2)
        4.66
        >>> net.res_gen["p_mw"].round().tolist()
        [163.0, 85.0]
    """
    started, earlier = perf_counter(), take_results(net)
    settings = dispatch_settings(keywords, constraints=constraints)
    study = ReactiveDispatch(net, settings, usable_start(net, earlier, settings))
    if callable(objective):
        objective = joint_objective({area: term_of(objective, area) for area in study.schedule.areas})
    answer = study.optimise(objective, started)
    answer.write(net)
    return answer.report
