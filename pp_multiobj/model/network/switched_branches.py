"""Branches whose state is a parameter, so that one model serves every topology that supplies the same nodes."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, pick, times
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms.form import Flows
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Parameter

THROUGH, AT_FROM, AT_TO = range(3)
"""The states of a branch besides being off: it joins its ends, or hangs at one of them."""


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
