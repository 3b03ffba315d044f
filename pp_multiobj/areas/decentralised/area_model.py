"""What an operator takes the grid to be: all of it, or its own area up to the midpoints of its tie lines."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.decentralised.area_grid import AreaGrid
from pp_multiobj.areas.decentralised.dispatch import ReactiveDispatch
from pp_multiobj.areas.decentralised.equivalents import BorderVariables, Equivalent
from pp_multiobj.areas.decentralised.held_dispatch import dc_voltage_holders
from pp_multiobj.areas.decentralised.real_grid import GridState, RealGrid
from pp_multiobj.areas.decentralised.schedule import AreaSchedule
from pp_multiobj.areas.decentralised.ties import TieLines
from pp_multiobj.areas.partition import Partition, labelled
from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, pick, stack, symbolic
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_point
from pp_multiobj.model.link import lift_range
from pp_multiobj.model.mapping import PointMapping
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.optim.blocks import Limit
from pp_multiobj.optim.problem import Problem
from pp_multiobj.terms.border import drawn_mw


class OperatorModel:
    """The OPF model of a grid with the scheduled dispatch, started from `state`. An equivalent closes its `border`."""

    border: BorderVariables

    def __init__(self, study: ReactiveDispatch, grid: Grid, state: GridState) -> None:
        self.point, self._whole = build_point(Problem(), grid), study.point
        self._mapping = PointMapping(self.point, self._whole)
        self._mapping.start_from_parent(state.solution.values)
        self.scaling = study.schedule.dispatch.hold(self.point)
        self.as_measured: list[tuple[Expr, Expr]] = []
        """Quantities of `point` that stay as last measured, each with its counterpart in the central problem."""

    def _keep_as_measured(self, rows: Rows, name: str) -> None:
        for _, (mine, entries, theirs, their_entries) in self._mapping.pairs(rows, name):
            self.as_measured.append((pick(mine.expr, entries), pick(theirs.expr, their_entries)))


class WholeGridModel(OperatorModel):
    """The whole grid with one area's limits. The other areas' controls are left to the equivalent."""

    def __init__(self, study: ReactiveDispatch, real: RealGrid, area: Any, ties: TieLines, state: GridState) -> None:
        super().__init__(study, study.grid, state)
        point, problem, partition = self.point, self.point.problem, study.partition
        study.schedule.hold_exports(point, self.scaling.load.expr)
        problem.keep_limits(lambda limit: _concerns(limit, partition, area))
        foreign = real.controls.places(point, ~real.controls.owned(partition, area))
        for variable, entries, _ in foreign:
            lift_range(problem, variable, entries)
        order = np.argsort(np.concatenate([np.zeros(0, dtype=int), *(slots for *_, slots in foreign)]))
        set_points = pick(stack([pick(variable.expr, entries) for variable, entries, _ in foreign]), order)
        self.border = BorderVariables(*ties.midpoints(point), ties.neighbours, set_points)
        # Without limits, the sources at one foreign bus could trade any amount of Mvar, so only the first one moves.
        nodes, is_foreign = np.zeros(0, dtype=int), ~partition.owned("bus", area)
        for holder in real.voltage_holders:
            rows, known = holder.rows, len(nodes)
            nodes = np.concatenate([nodes, holder.nodes(point.grid)])
            further = pd.Index(nodes).duplicated()[known:] & is_foreign[rows[holder.at]]
            self._keep_as_measured(rows.where(further), holder.variable)


def _concerns(limit: Limit, partition: Partition, area: Any) -> Flags:
    """Tell which rows of a limit the area keeps: its own, the power balances, and the set points of all TCSCs."""
    if limit.is_set_point:
        return np.ones(len(limit.rows), dtype=bool)
    end = 1 if limit.table == "dcline" and "_to_" in limit.column else 0
    return partition.ends_in(limit.table, area)[end][partition.tables.locate(limit.table, limit.elements)]


class AreaModel(OperatorModel):
    """The OPF model of an `AreaGrid`. Without its ties, an area may fall into several islands."""

    def __init__(
        self, study: ReactiveDispatch, real: RealGrid, area: Any, ties: TieLines, state: GridState, kind: Equivalent
    ) -> None:
        cut = AreaGrid(study.partition, study.point, area, ties)
        super().__init__(study, cut.grid, state)
        self._ties, self._nodes, self._island = ties, cut.grid.node(cut.sources), cut.grid.nodes["bus"].island
        measured = ties.midpoints(self._whole)
        readings = np.array(state.solution.evaluate(*measured))
        vm, va, p, q = self._border(cut, readings)
        self._exclude_sources(area)
        self._set_angle_references(kind.sets_angles)
        if len(cut.dc_ties):
            self._keep_dc_ties(cut.dc_ties, state)
        # The flow that a TCSC holds on a tie is in the equivalent already, so its reactance stays as measured.
        tcscs = labelled(cut.grid, "tcsc", ties.ac["element"][ties.ac["table"] == "tcsc"].to_numpy())
        tcscs = tcscs.where(tcscs["controllable"] & ~tcscs["optimize"])
        self._drop_limits(tcscs)
        self._keep_as_measured(tcscs, "regulated b")
        if kind.sets_angles:
            self._hold_export(study.schedule, p, readings[2])
        else:
            p = self._with_imbalance(p, self._lead_to_none_of(self._nodes_of(study.schedule.balancing_buses)))
        if not kind.sets_voltages:
            passive = self._lead_to_none_of(self._nodes_of(real.regulated_buses))
            q, first = self._with_imbalance(q, passive), _first_of_each(self._island[self._nodes], passive)
            self.as_measured.append((pick(vm, first), pick(measured[0], first)))
        self.border = BorderVariables(vm, va, p, q, ties.neighbours, stack([]))

    def _border(self, cut: AreaGrid, readings: Floats) -> list[Expr]:
        """Return vm, va, P and Q at the midpoints, which start at `readings`. A halved tie has its source there."""
        point, nodes, halved = self.point, self._nodes, self._ties.halved
        point.networks["bus"].vm.start[nodes[halved]], point.va.start[nodes[halved]] = readings[:2, halved]
        at_sources = [point.vm_at(nodes), point.va_at(nodes)]
        for column, reading in zip(("p_mw", "q_mvar"), readings[2:], strict=True):
            at_sources.append(pick(point.outputs.column("ext_grid", column), cut.sources.positions) / -point.base)
            for variable, entries, found in point.entries(cut.sources, column):
                variable.start[entries] = -reading[found]
        if halved.all():
            return at_sources
        choices = zip(at_sources, self._ties.midpoints(point, cut.branches), strict=True)
        return [pick(stack(list(both)), np.arange(len(halved)) + len(halved) * ~halved) for both in choices]

    def _exclude_sources(self, area: Any) -> None:
        """Keep the border's sources out of the terms, and charge the area all the losses of its halves."""
        point, ext_grids = self.point, self.point.grid.tables["ext_grid"]
        sources = ext_grids.where(self._mapping.parent_positions(ext_grids) < 0)
        for column in ("p_mw", "q_mvar"):  # the parts of a result column add up, here to zero
            opposite = -pick(point.outputs.column("ext_grid", column), sources.positions)
            point.outputs.add(sources, **{column: partial(symbolic, opposite)})
        for place, (rows, q) in enumerate(point.reactive_support):
            own = np.flatnonzero(self._mapping.parent_positions(rows) >= 0)
            point.reactive_support[place] = rows.where(own), pick(q, own)
        for loss in point.losses:
            ends = loss.from_zone, loss.to_zone
            loss.from_zone, loss.to_zone = (np.where(pd.isna(zones), np.array(area, object), zones) for zones in ends)

    def _set_angle_references(self, by_equivalent: bool) -> None:
        """Each island keeps one angle as measured, unless it has a tie and the equivalent sets the angles."""
        va, island = self.point.va, self._island
        fixed = va.lower == va.upper
        va.lower[fixed] = va.upper[fixed] = va.start[fixed]
        fixed[self._nodes] = False
        freed = np.isin(island, island[self._nodes]) if by_equivalent else self._nodes[~self._lead_to_none_of(fixed)]
        va.lower[freed], va.upper[freed] = -np.inf, np.inf

    def _hold_export(self, schedule: AreaSchedule, p: Expr, measured: Floats) -> None:
        """Add sum(P) = load * sum(measured P) over the ties in each island of the whole grid that the area balances."""
        grid, ties = self._whole.grid, self._ties
        near = np.where(ties.owned, grid.branches.from_bus[ties.branches], grid.branches.to_bus[ties.branches])
        held = np.flatnonzero(schedule.is_balanced(near))
        islands, number = np.unique(grid.nodes["bus"].island[grid.nodes["bus"].of_bus[near[held]]], return_inverse=True)
        scheduled = self.scaling.load.expr * np.bincount(number, measured[held])
        self.point.problem.equate("export", add_up(pick(p, held), number, len(islands)) - scheduled)

    def _with_imbalance(self, power: Expr, lacking: Flags) -> Expr:
        """Add a free variable per island to the `lacking` ties, so that they supply its imbalance in equal parts."""
        if not lacking.any():
            return power
        islands, number = np.unique(self._island[self._nodes[lacking]], return_inverse=True)
        imbalance = self.point.problem.variable("imbalance", np.zeros(len(islands)))
        return power + add_up(pick(imbalance.expr, number), np.flatnonzero(lacking), len(lacking))

    def _keep_dc_ties(self, ties: pd.DataFrame, state: GridState) -> None:
        """Keep each DC tie's power as measured. Where the area holds no voltage, the first tie keeps that instead."""
        point, whole, grid = self.point, self._whole, self.point.grid
        vm, whole_vm, island = point.networks["bus_dc"].vm, whole.networks["bus_dc"].vm, grid.nodes["bus_dc"].island
        sources, whole_nodes = labelled(grid, "source_dc", ties["source"].to_numpy()), ties["node"].to_numpy()
        nodes, beyond = grid.node(sources, "bus_dc"), (ties["far_end"] != "bus").to_numpy()
        vm.start[nodes] = state.solution.values[whole_vm][whole_nodes]
        # The whole grid decides which voltages are fixed, and not the sources that were added.
        same = self._mapping.parent_nodes["bus_dc"]
        vm.lower[:] = np.where(same >= 0, whole_vm.lower[same], VOLTAGE_RANGE[0])
        vm.upper[:] = np.where(same >= 0, whole_vm.upper[same], VOLTAGE_RANGE[1])
        holders = dc_voltage_holders(whole.grid)
        held = np.isin(same, np.concatenate([whole.grid.node(rows, "bus_dc") for rows in holders]))
        leaders = _first_of_each(island[nodes], ~np.isin(island[nodes], island[held]))
        holds = ((ties["table"] == "vsc") & ties["element"].isin(holders[0].index)).to_numpy()
        # A neighbour's converter that holds one of the area's buses passes any power. The area's own converter that
        # holds a neighbour's bus has no scheduled power, so it keeps the measured one.
        free_power = holds & ~beyond
        free_power[leaders] = ~holds[leaders]
        buses, lines, is_led = grid.live("bus_dc"), grid.live("line_dc"), np.isin(island, island[nodes[leaders]])
        self._drop_limits(buses.where(is_led))
        self._drop_limits(lines.where(is_led[grid.node(lines, "from_bus_dc")]))
        fed = pick(point.outputs.column("source_dc", "p_dc_mw"), sources.positions) / point.base
        drawn = drawn_mw(whole, ties, ties["cut_end"].to_numpy()) * np.where(beyond, 1.0, -1.0) / point.base
        self.as_measured.append((pick(fed, np.flatnonzero(~free_power)), pick(drawn, np.flatnonzero(~free_power))))
        self.as_measured.append((pick(vm.expr, nodes[leaders]), pick(whole_vm.expr, whole_nodes[leaders])))

    def _drop_limits(self, rows: Rows) -> None:
        self.point.problem.keep_limits(
            lambda limit: ~np.isin(limit.elements, rows.index) | (limit.table != rows.table or limit.kind == "balance")
        )

    def _nodes_of(self, buses: Ints) -> Ints:
        """Return the area's nodes at these buses of the whole grid."""
        own = self._mapping.live("bus")
        return self.point.grid.nodes["bus"].of_bus[own.positions[np.isin(self._mapping.parent_positions(own), buses)]]

    def _lead_to_none_of(self, nodes: Ints | Flags) -> Flags:
        """Tell which AC ties lead to an island that has none of these nodes."""
        return ~np.isin(self._island[self._nodes], self._island[nodes])


def _first_of_each(islands: Ints, chosen: Flags) -> Ints:
    """Return the first of the chosen ties in each island."""
    return np.flatnonzero(chosen)[np.unique(islands[chosen], return_index=True)[1]]
