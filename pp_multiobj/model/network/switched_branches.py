"""Branches whose state is a parameter or a variable, so that one model serves all topologies with the same nodes."""

from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, pick, times
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms.dc import dc_susceptance
from pp_multiobj.model.forms.form import Flows
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Parameter
from pp_multiobj.optim.problem import Problem

THROUGH, AT_FROM, AT_TO = range(3)
"""The states of a branch besides being off: it joins its ends, or hangs at one of them."""
_COUPLER_SUSCEPTANCE = 100.0
"""It only scales the rows of a coupler like those of a line."""


class SwitchedBranches:
    """The states of some branches in all points that are built with this as `Options.switched`.

    Args:
        table, position, winding: The branches, as in `Branches`. The grid has all of them in service.
        is_coupler: Which stand for a bus switch without an impedance.
    """

    def __init__(self, table: np.ndarray, position: Ints, winding: Ints, is_coupler: Flags) -> None:
        self._table, self._keys, self._is_coupler = table, 3 * position + winding, np.append(is_coupler, False)
        self._states = np.zeros((3, len(table) + 1))
        self._states[THROUGH] = 1.0
        self._parameters: list[tuple[Parameter, int, Ints]] = []

    def set(self, states: Flags) -> None:
        """Give every point these states: a row each for `THROUGH`, `AT_FROM` and `AT_TO`."""
        self._states[:, :-1] = states
        for parameter, state, own in self._parameters:
            parameter.value = self._states[state, own]

    def numbers(self, grid: Grid, branches: Ints) -> Ints:
        """Return the number of some of a grid's branches among the switched ones, and -1 for the others."""
        found, every = np.full(len(branches), -1), grid.branches
        for table in np.unique(self._table).tolist():
            at, own = np.flatnonzero(every.table[branches] == table), np.flatnonzero(self._table == table)
            number = np.full(3 * len(grid.tables.net[table]), -1)
            number[self._keys[own]] = own
            found[at] = number[(3 * every.position + every.winding)[branches[at]] % len(number)]
        return found

    def state(self, point: Point, branches: Ints, state: int = THROUGH) -> Expr:
        """Return 1 for each branch that is in this state, and else 0."""
        own = self.numbers(point.grid, branches)
        parameter = point.problem.parameter("switching state", self._states[state, own])
        self._parameters.append((parameter, state, own))
        return parameter.expr

    def flows(self, point: Point, branches: Ints, closed: Flows) -> Flows:
        """Return z times the flows of the closed branches, and what those that hang at one end draw there."""
        own = self.numbers(point.grid, branches)
        if not (own >= 0).any():
            return closed
        through, couplers = self.state(point, branches), np.flatnonzero(self._is_coupler[own])
        share = times(through, 1.0 - self._is_coupler[own]) if len(couplers) else through
        flows = {name: times(each, share) for name, each in vars(closed).items() if each is not None}
        if closed.q_from is not None:
            for end, state, nodes, admittance in _hanging(point.grid, branches, own >= 0):
                square = point.vm_at(nodes) ** 2 * self.state(point, branches, state)
                flows[f"p_{end}"] += square * admittance.real
                flows[f"q_{end}"] -= square * admittance.imag
        for name, power in _through_couplers(point, branches[couplers], pick(through, couplers)).items():
            spread = add_up(power, couplers, len(branches))
            flows[f"{name}_from"] += spread
            flows[f"{name}_to"] -= spread
        return Flows(**flows)

    def angle(self, point: Point, branches: Ints, angle: Expr, lowest: Floats, highest: Floats) -> Expr:
        """Return the angle across branches where they are closed, and else one within their limits."""
        through = self.state(point, branches)
        return angle * through + (1 - through) * np.fmin(np.fmax(0.0, lowest), highest)

    def note_limit(self, point: Point, kind: Literal["flow", "angle"], branches: Ints, block: Block) -> None:
        """Learn of the block whose rows limit the active power of some branches, or the angle across them."""


class Disjunctions(NamedTuple):
    """The switched branches of a point, with bounds on |P| if they are closed, and on |θ_from - θ_to| if not."""

    point: Point
    branches: Ints
    most_flow: Parameter
    most_angle: Parameter


class IntegerBranches(SwitchedBranches):
    """Lossless branches whose state z is a variable of 0 or 1. The caller sets the bounds of the `disjunctions`.

    Args:
        closed: z for each branch.
        owner: The problem that has those variables.
    """

    def __init__(
        self, table: np.ndarray, position: Ints, winding: Ints, is_coupler: Flags, closed: Expr, owner: Problem
    ) -> None:
        super().__init__(table, position, winding, is_coupler)
        self._closed, self._owner = closed, owner
        self.disjunctions: list[Disjunctions] = []
        self.limits: dict[Point, list[tuple[str, Ints, Block]]] = defaultdict(list)

    def flows(self, point: Point, branches: Ints, closed: Flows) -> Flows:
        """Add |P| <= z P_max and |P_closed - P| <= (1 - z) |b| (θ_max + |shift|). At a coupler, P_closed - 0."""
        own = self.numbers(point.grid, branches)
        if not len(at := np.flatnonzero(own >= 0)):
            return closed
        problem, circuit, zeros = point.problem, point.grid.branches.circuit.take(branches[at]), np.zeros(len(at))
        problem.absorb(self._owner)
        most_flow, most_angle = problem.parameter("most flow", zeros), problem.parameter("most angle", zeros)
        self.disjunctions.append(Disjunctions(point, branches[at], most_flow, most_angle))
        z, power = pick(self._closed, own[at]), problem.variable("switched.p", zeros).expr
        is_coupler, b = self._is_coupler[own[at]], np.abs(dc_susceptance(circuit))
        stiffness = np.where(is_coupler, _COUPLER_SUSCEPTANCE, b)
        mismatch = (pick(closed.p_from, at) - power * (1.0 - is_coupler)) * (stiffness / b)
        room = (1 - z) * stiffness * (most_angle.expr + np.abs(circuit.shift))
        for sign in (1, -1):
            problem.constrain("switched.flow", sign * power - z * most_flow.expr, upper=0.0)
            problem.constrain("switched.angle", sign * mismatch - room, upper=0.0)
        flow = times(closed.p_from, 1.0 * (own < 0)) + add_up(power, at, len(branches))
        return Flows(flow, -flow)

    def angle(self, point: Point, branches: Ints, angle: Expr, lowest: Floats, highest: Floats) -> Expr:
        """Across a closed branch, the angle is P / b + shift."""
        own = self.numbers(point.grid, branches)
        z, circuit = pick(self._closed, own.clip(0)), point.grid.branches.circuit.take(branches)
        across = pick(point.flows.p_from, branches) / dc_susceptance(circuit) + z * circuit.shift
        across += (1 - z) * np.fmin(np.fmax(0.0, lowest), highest)
        return times(angle, 1.0 * (own < 0)) + times(across, 1.0 * (own >= 0))

    def note_limit(self, point: Point, kind: Literal["flow", "angle"], branches: Ints, block: Block) -> None:
        self.limits[point].append((kind, branches, block))


def _hanging(grid: Grid, branches: Ints, is_switched: Flags) -> list[tuple[str, int, Ints, np.ndarray]]:
    """Return for each end that draws anything while the other one is open: its nodes, and the admittance seen there."""
    c = grid.branches.circuit.take(branches)
    forward, backward = c.g_from_to + 1j * c.b_from_to, c.g_to_from + 1j * c.b_to_from
    at_from, at_to = c.g_from + 1j * c.b_from, c.g_to + 1j * c.b_to
    ends = [
        ("from", AT_FROM, grid.branches.from_node, (at_from + forward * at_to / (backward + at_to)) / c.ratio_from**2),
        ("to", AT_TO, grid.branches.to_node, (at_to + backward * at_from / (forward + at_from)) / c.ratio_to**2),
    ]
    return [(end, state, nodes[branches], seen) for end, state, nodes, seen in ends if seen[is_switched].any()]


def _through_couplers(point: Point, couplers: Ints, is_closed: Expr) -> dict[str, Expr]:
    """Add z (θ_from - θ_to) + (1 - z) P = 0, and the same for v and Q. Return those powers."""
    found, ends = {}, (point.grid.branches.from_node[couplers], point.grid.branches.to_node[couplers])
    for name, potential in zip("pq", point.form.potentials if len(couplers) else (), strict=False):
        found[name] = power = point.problem.variable(f"coupler.{name}", np.zeros(len(couplers))).expr
        at_from, at_to = (pick(getattr(point.voltages, potential).expr, each) for each in ends)
        point.problem.equate(f"coupler.{potential}", is_closed * (at_from - at_to) + (1 - is_closed) * power)
    return found
