"""The state after a contingency: what the power flow gives at the intact grid's set points, after corrective moves."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Flags, Floats, Ints, pick, stack
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.ends import RATED
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.outages import LIMITS_OF_ALL_CIRCUITS
from pp_multiobj.model import build_point, couple_elements
from pp_multiobj.model.commitment import ample_power, is_on
from pp_multiobj.model.controls.distributed_slack import DistributedSlack
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.controls.q_limits import QLimits
from pp_multiobj.model.controls.run_control import Controllers
from pp_multiobj.model.elements.units import dispatchable, zip_factor, zip_shares
from pp_multiobj.model.link import Link, slack_takes_difference
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import PowerFlow, Values
from pp_multiobj.optim.blocks import Block, Bounds
from pp_multiobj.optim.evaluator import Evaluator
from pp_multiobj.optim.functions import first_entries
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.products import join
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.emergency import Emergency
from pp_multiobj.security.storage_reserve import StorageReserve
from pp_multiobj.security.unit_branches import flows_into_units

Moves: TypeAlias = dict[tuple[str, str, int], float]
"""By table, name and position, how far a control is from its value in the intact grid. One that stays has no entry."""

_HELD = ("q_mvar", "vm_pu", "vm_dc_pu")


class Intact(NamedTuple):
    """The point that contingencies start from, and the rules for all of them."""

    point: Point
    own: Problem
    """The point's variables and parameters, without those of any term."""
    emergency: Emergency
    reserve: StorageReserve | None

    @classmethod
    def of(cls, point: Point, emergency: Emergency) -> "Intact":
        reserve = StorageReserve.of(point, emergency)
        return cls(point, Problem(list(point.problem.variables), list(point.problem.parameters)), emergency, reserve)


class FlowResult(NamedTuple):
    """The outcome of a power flow with Q limits."""

    rows: Floats | None
    """The values of all blocks, as `Equations` orders them, or None if it has failed."""
    saturated: Ints
    """The limit that each of the `QLimits` is at: +1, -1, or 0 for none."""


class ContingencyState:
    """An operating point in a problem of its own, linked to the intact one. Without a contingency nothing is out."""

    def __init__(self, intact: Intact, contingency: Contingency | None = None) -> None:
        self._emergency, self.problem = intact.emergency, Problem()
        grid = contingency.apply_to(intact.emergency.grid) if contingency else intact.emergency.grid
        self.point = point = self._build_point(grid)
        self.link = link = Link(point, intact.point, allowed_change=self._allowed_change, balance=self._balance)
        self.shares: DistributedSlack | None = None
        couple_elements(link)
        self._keep_idle_units_still()
        # Losses cost nothing here, so only this presses on the equations that a solver first takes as inequalities.
        self.problem.preferences += [each.variable for each in self.problem.one_sided]
        self._keep_angles_of_new_references()
        self._limit_slacks()
        switching = PVPQSwitching(link, control="fixed") if point.voltages.vm.size else None
        self.q_limits = QLimits(link, switching)
        self.loop = Controllers(point)
        self.steps = self.loop.steps
        self.regulated_nodes = switching.nodes if switching else np.zeros(0, dtype=int)
        self._drop_overridden_limits()
        self._limit_loads_at_nominal_voltage()
        self._measure_for_all_circuits()
        if intact.reserve:
            intact.reserve.limit(point)
        for limit in self.problem.limits if contingency else ():
            limit.points = np.full(len(limit.rows), contingency and contingency.label, dtype=object)
        ends = [getattr(point.flows, name) for name in dict(point.form.end_flows)]
        self.flows = None if contingency else self.problem.constrain("flows", stack(ends + flows_into_units(point)))
        """In the intact grid, the flows that an outage takes away: P, or P and Q at the from and then the to end."""
        self._complete()
        self.power_flow = PowerFlow(link, switching, outside=intact.own)
        self.movable = [
            (each.rows.where(link.movable[each.block]), each.name, each.block)
            for each in link.kept
            if each.block in link.movable
        ]
        """The controls that have a corrective range: their rows, their name, and the block of their changes."""
        self.controls = [(rows.table, name, at) for rows, name, _ in self.movable for at in rows.positions.tolist()]

    def _build_point(self, grid: Grid) -> Point:
        return build_point(self.problem, grid, keeps_limits=False)

    def _complete(self) -> None:
        """Make the last changes to the problem, before its power flow is set up."""

    def _allowed_change(self, rows: Rows, name: str) -> Floats:
        allowed = self._emergency.range_of(rows)
        if name == "b":  # whose range is one of the firing angle
            return np.where(allowed > 0, np.inf, 0.0)
        return allowed * (0.0 if name in _HELD else 0.01 if name == "compensation" else 1.0)

    def _balance(self, link: Link, generators: list[Rows]) -> None:
        if (weights := self._emergency.slack_weights) is None:
            return slack_takes_difference(link, generators)
        self.shares = DistributedSlack(link, generators, weights)

    def _keep_idle_units_still(self) -> None:
        """Add |move| <= u M, as a unit's P limits may be lifted or soft after a contingency."""
        for rows, name, block in self.link.kept:
            if name == "p_mw" and len(
                at := np.flatnonzero(is_committable(rows) & (self._emergency.range_of(rows) > 0))
            ):
                room = is_on(self.point, rows.where(at)) * ample_power(self.point, rows.where(at))
                moves = pick(block.expr, at)
                self.problem.constrain(f"{rows.table}.no move", stack([moves - room, -moves - room]), upper=0.0)

    def _keep_angles_of_new_references(self) -> None:
        """A slack that the outage has left in an island of its own stays at the angle that the OPF gave it."""
        link, va = self.link, self.point.va
        for rows in link.grid.nodes["bus"].references:
            nodes = link.grid.node(rows)[self.point.form.holds_angle(rows)]
            theirs = link.parent_nodes["bus"][nodes]
            if (new := link.parent.va.lower[theirs] < link.parent.va.upper[theirs]).any():
                va.lower[nodes[new]], va.upper[nodes[new]] = -np.inf, np.inf
                moved = self.point.va_at(nodes[new]) - link.parent.va_at(theirs[new])
                link.constrain("reference angle", moved, np.zeros(new.sum()))

    def _limit_slacks(self) -> None:
        """A slack is not moved on purpose. Its corrective range bounds what it has to take up."""
        for table, column in (("ext_grid", "p_mw"), ("gen", "p_mw"), ("vsc", "p_dc_mw")):
            if table in self._emergency.ranges:
                rows = self.link.live(table)
                kept = [
                    each.rows.positions for each in self.link.kept if (each.rows.table, each.name) == (table, column)
                ]
                is_slack = ~np.isin(rows.positions, np.concatenate([np.zeros(0, dtype=int), *kept]))
                if table == "vsc":
                    is_slack &= ~self._is_alone(rows)
                self.link.limit_change(rows.where(is_slack & (self._emergency.range_of(rows) > 0)), column)

    def _is_alone(self, converters: Rows) -> Flags:
        return lone_converters(self.point.grid, converters)

    def _drop_overridden_limits(self) -> None:
        """A fixed power or voltage that overrides its limits in the intact grid does so here too."""
        point, parent, weights = self.point, self.link.parent, self._emergency.slack_weights
        gens = self.link.live("gen")
        moves = point.grid.nodes["bus"].is_reference(gens) | (self._emergency.range_of(gens) > 0)
        moves |= point.form.holds_angle(gens)
        moves |= weights["gen"][gens.positions] > 0 if weights else False
        fixed = gens.where(~moves & ~dispatchable(parent.grid, self.link.parent_rows(gens)))
        for column in ("min_p_mw", "max_p_mw") if len(fixed) else ():
            point.remove_limits(fixed, column)
        if (vm := point.voltages.vm).size:
            set_points = parent.vm_set_points()[self.link.parent_nodes["bus"]]
            self.problem.keep_limits(
                lambda limit: (
                    ~((set_points[limit.rows] - limit.edge) * (1 if limit.upper else -1) > 1e-9)
                    if limit.block is vm
                    else np.ones(len(limit.rows), dtype=bool)
                )
            )

    def _limit_loads_at_nominal_voltage(self) -> None:
        """The voltage alone may take a fixed load beyond its limits, so with a range they bound its set point."""
        point, link, loads = self.point, self.link, self.link.live("load")
        loads = loads.where(loads["controllable"] & ~link.parent_rows(loads)["controllable"])
        for kind, column in (("p", "p_mw"), ("q", "q_mvar")):
            if len(rows := loads.where(np.flatnonzero(zip_shares(point.grid, loads, kind).any(axis=0)))):
                factor = zip_factor(point.grid, rows, kind, point.voltage(rows))
                block = self.problem.constrain(
                    f"nominal {column}", link.child_value(rows, column) / factor / point.base
                )
                for side in ("min", "max"):
                    point.remove_limits(rows, f"{side}_{column}")
                point.limit_range(rows, column, block, "p" if kind == "p" else "q", point.base)

    def _measure_for_all_circuits(self) -> None:
        """A row that has lost a circuit reports its limits as the net has them, and its flow scaled up to match."""
        before, after = self._emergency.grid.tables, self.point.grid.tables
        for limit in self.problem.limits:
            if limit.column in LIMITS_OF_ALL_CIRCUITS and "parallel" in after[limit.table].columns:
                positions = after.locate(limit.table, limit.elements)
                factor = before[limit.table]["parallel"][positions] / after[limit.table]["parallel"][positions]
                limit.bound = before[limit.table][limit.column][positions]
                limit.measure = partial(_scaled, limit.measure, factor)

    def solve(self, values: Values, moves: Moves | None = None, start: Floats | None = None) -> FlowResult:
        """Return the power flow at the intact grid's `values`, by Newton's method from `start` or from that state.

        Controllers move from their settings in the intact grid.
        """
        flows = StateFlows(self, values, moves, start)
        if not self.steps:
            return flows.within({})
        has_ended = self.loop.path(*self.before_outage(values), flows)
        return flows.last if has_ended else flows.last._replace(rows=None)

    def before_outage(self, values: Values) -> tuple[Floats, Floats]:
        """Return the positions and the gradual settings from which the controllers start."""
        rule, flow = self.steps.rule, self.power_flow
        before = flow.equations.by_block(self.rows_at(values, flow.start_state(values)))
        positions = np.where(rule.restarts, rule.start, self.steps.positions(before).round(6))
        return positions, self.loop.gradual.read(before, "value")

    def held_steps(self, rows: Floats) -> Bounds:
        """Return the bounds that keep the stepping controllers where they are in `rows`."""
        return self.steps.held_at(self.steps.positions(self.power_flow.equations.by_block(rows)))

    def hold(self, bounds: Bounds) -> None:
        """Give these bounds to the problem."""
        for block, (lower, upper) in bounds.items():
            block.lower, block.upper = lower, upper

    def rows_at(self, values: Values, x: Floats) -> Floats:
        """Return the values of all blocks for a vector of the variables."""
        return self.power_flow.equations.rows(x, self.given(values))

    def rows_in(self, values: Values) -> Floats:
        """Return the values of all blocks in the solution of a problem that holds this state."""
        x = [values.get(each, each.start) for each in self.power_flow.problem.variables]
        return self.rows_at(values, np.concatenate(x))

    def given(self, values: Values) -> Floats:
        known = self.power_flow.given(values)
        return np.concatenate([known[each] for each in self.power_flow.equations.given])

    @cached_property
    def control_rows(self) -> Ints:
        """Where the change of each of the `controls` stands among all rows."""
        first = self.power_flow.equations.first
        return join([first[block] + np.flatnonzero(self.link.movable[block]) for _, _, block in self.movable])

    def moves_of(self, changes: Floats) -> Moves:
        """Return the changes of the `controls` by name."""
        return {self.controls[at]: float(changes[at]) for at in np.flatnonzero(np.abs(changes) > 1e-8)}

    def changes_of(self, moves: Moves | None) -> dict[Block, Floats] | None:
        """Return moves as the power flow takes them."""
        if not moves:
            return None
        changes = np.zeros(sum(block.size for block in self.power_flow.equations.blocks))
        changes[self.control_rows] = [moves.get(each, 0.0) for each in self.controls]
        return self.power_flow.equations.by_block(changes)

    def moves_in(self, rows: Floats) -> Moves:
        return self.moves_of(rows[self.control_rows])

    @cached_property
    def copying(self) -> sp.csr_matrix:
        """The matrix that gives each of its variables the value of the intact grid's, or zero if that has none."""
        equations, pairs, variables = self.power_flow.equations, self.link.all_pairs, self.power_flow.outside.variables
        first = first_entries(variables)
        mine = join([equations.first[each.child] + each.entries for each in pairs])
        theirs = join([first[each.parent] + each.parent_entries for each in pairs])
        shape = equations.size, sum(each.size for each in variables)
        return sp.csr_matrix((np.ones(len(mine)), (mine, theirs)), shape)

    @cached_property
    def by_intact(self) -> Evaluator:
        """The derivatives of its rows by the intact grid's variables, which the link and a limit on a change name."""
        return self._by_intact(self.power_flow.equations.blocks)

    @property
    def intact_balances(self) -> list[Block]:
        networks = self.link.parent.networks.values()
        return [block for each in networks for block in (each.p_balance, each.q_balance) if block]

    @cached_property
    def balances_by_intact(self) -> Evaluator:
        return self._by_intact(self.intact_balances)

    def _by_intact(self, blocks: list[Block]) -> Evaluator:
        exprs = (stack([each.expr for each in part]) for part in (blocks, self.power_flow.outside.variables))
        return self.power_flow.equations.evaluator(ca.jacobian(*exprs))

    def start_at(self, rows: Floats) -> None:
        """Let a solver start from these values."""
        by_block = self.power_flow.equations.by_block(rows)
        for variable in self.problem.variables:
            variable.start = by_block[variable].copy()

    @cached_property
    def readings(self) -> Callable[[Floats, Floats], Floats]:
        """From rows and `given` to the loading of each row of the `RATED` tables, and then each bus's voltage."""
        grid, outputs, equations = self.point.grid, self.point.outputs, self.power_flow.equations
        cells = [*((table, "loading_percent") for table in RATED), ("bus", "vm_pu")]
        evaluate = equations.evaluator(ca.cse(stack([outputs.column(*each) for each in cells])))
        live = [np.isin(grid.tables[table].positions, outputs.positions(table, column)) for table, column in cells]
        live[-1] &= self.point.voltages.vm.size > 0
        blank = np.where(np.concatenate(live), 0.0, np.nan)
        return lambda rows, given: evaluate(rows[: equations.size], given) + blank


class StateFlows:
    """The power flows of a state at the same set points and moves. Each starts from the one before."""

    def __init__(
        self, state: ContingencyState, values: Values, moves: Moves | None = None, start: Floats | None = None
    ) -> None:
        self._state, self._values, self._flow = state, values, state.power_flow
        equations = self._flow.equations
        self._x = self._flow.start_state(values) if start is None else start[: equations.size]
        self._moves = state.changes_of(moves)

    def within(self, held: Bounds) -> FlowResult:
        """Return the power flow with Q limits, in which `held` fixes the controllers' settings."""
        limits = self._state.q_limits

        def solve_pass(saturated: Ints) -> Floats | None:
            rows = self._flow.solve_within(self._values, self._x, self._moves, limits.bounds(saturated) | held)
            self._x = self._x if rows is None else rows[: len(self._x)]
            return rows

        self.last = FlowResult(*limits.enforce(solve_pass, self._flow.equations.first))
        return self.last

    def __call__(self, positions: Floats, held: Bounds) -> dict[Block, Floats] | None:
        rows = self.within(self._state.steps.held_at(positions) | held).rows
        return None if rows is None else self._flow.equations.by_block(rows)


def lone_converters(grid: Grid, converters: Rows) -> Flags:
    """Tell which converters have nothing else in their DC grid. They stop, and so make up for nothing."""
    island = grid.nodes["bus_dc"].island
    nodes = np.concatenate([grid.node(grid.live(table), "bus_dc") for table in ("vsc", "load_dc", "source_dc")])
    return np.bincount(island[nodes], minlength=len(island))[island[grid.node(converters, "bus_dc")]] == 1


def _scaled(measure: Callable[[Floats], Floats], factor: Floats, values: Floats) -> Floats:
    return measure(values) * factor
