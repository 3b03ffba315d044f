"""How good a tree is, and each tree that is one exchange away. With currents held, that is a loop current."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_multiobj.arrays import Complexes, Floats, Ints
from pp_multiobj.switching.feeders.loading import Loading
from pp_multiobj.switching.feeders.merits import Merits
from pp_multiobj.switching.feeders.tree import CUT, Tree

_VM_UNIT = 0.1
"""A hundredth of a per-unit voltage weighs as much as an overload of a tenth."""
_MOST_CELLS = 100_000


@dataclass(frozen=True)
class Estimate:
    """A tree with the currents of its nodes."""

    loading: Loading
    merits: Merits
    tree: Tree
    current: Complexes

    def swept(self) -> "Estimate":
        """Return the estimate from the tree's own power flow."""
        return replace(self, current=self.loading.currents(self.tree, self.current))

    def with_margin(self, margin: float) -> "Estimate":
        """Return the estimate under limits that are tighter by a share, as far as this tree still keeps them."""
        loading, tree, spare = self.loading, self.tree, 1e-6
        used = np.zeros_like(loading.per_current)
        used[tree.edge] = _used(loading, tree.edge, self.flow) * tree.is_live[:, None]
        factor = np.clip(1 / (used + spare), 1.0, 1.0 + margin)
        vm = np.where(tree.is_live[:, None], np.abs(self.voltage), np.nan)[tree.place_of]
        tighter = replace(
            loading,
            per_current=loading.per_current * factor,
            per_active=loading.per_active * factor,
            min_vm=loading.min_vm + np.fmin(vm - spare - loading.min_vm, margin * _VM_UNIT).clip(0),
            max_vm=loading.max_vm - np.fmin(loading.max_vm - spare - vm, margin * _VM_UNIT).clip(0),
        )
        return replace(self, loading=tighter)

    @cached_property
    def flow(self) -> Complexes:
        return self.tree.below(self.current[self.tree.node])

    @cached_property
    def voltage(self) -> Complexes:
        return self.loading.voltages(self.tree, self.flow)

    @cached_property
    def resistance(self) -> Floats:
        return self.loading.resistance[self.tree.edge] * self.tree.is_live

    @cached_property
    def toll(self) -> Complexes:
        return self.loading.toll[self.tree.edge] * self.loading.direction(self.tree) * self.tree.is_live[:, None]

    @cached_property
    def figures(self) -> Floats:
        """Those that `Merits` takes."""
        losses = self.resistance @ np.abs(self.flow) ** 2
        objective = losses @ self.loading.loss_price + np.vdot(self.toll, self.flow).real
        unserved = ~self.tree.is_live @ self.merits.demand[self.tree.node]
        return np.array([objective, self.merits.moves(self.tree), *unserved])

    @cached_property
    def rank(self) -> tuple[float, ...]:
        return tuple(self.merits.ranks(self.figures).tolist())

    @cached_property
    def violation(self) -> float:
        excess = _overload(self.loading, self.tree.edge, self.flow) + _off_band(self.loading, self.tree, self.voltage)
        return float(excess.sum(axis=1) @ self.tree.is_live)


def _used(loading: Loading, edges: Ints, flow: Complexes) -> Floats:
    return np.maximum(np.abs(flow) * loading.per_current[edges], flow.real * loading.per_active[edges])


def _overload(loading: Loading, edges: Ints, flow: Complexes) -> Floats:
    return np.maximum(_used(loading, edges, flow) - 1, 0.0)


def _off_band(loading: Loading, tree: Tree, voltage: Complexes) -> Floats:
    vm = np.abs(voltage)
    return np.maximum(np.maximum(loading.min_vm[tree.node] - vm, vm - loading.max_vm[tree.node]), 0.0) / _VM_UNIT


class Exchanges:
    """Each closes a tie from a live place `outer` to a place `inner`, and opens the edge above `top`."""

    def __init__(self, at: Estimate, may_cut_off: bool = False) -> None:
        tree, loading = at.tree, at.loading
        ties = np.flatnonzero(tree.is_open)
        starts, stops = tree.place_of[loading.ends[:, ties]]
        ties, inner, outer = (np.concatenate(pair) for pair in ((ties, ties), (stops, starts), (starts, stops)))
        can_open = loading.can_open[tree.edge]
        usable = tree.is_live[outer] & (tree.is_live[inner] | may_cut_off)
        ties, inner, outer = ties[usable], inner[usable], outer[usable]
        self._loops = 1.0 * tree.paths(outer) - tree.paths(inner)
        self._row, self._top = np.nonzero((self._loops < 0) & (can_open | (tree.edge == CUT)))
        if may_cut_off:
            shed = np.flatnonzero(can_open & tree.is_live)
            self._row, self._top = np.r_[self._row, len(ties) + np.arange(len(shed))], np.r_[self._top, shed]
            self._loops = np.r_[self._loops, -1.0 * (tree.paths(shed) & (tree.places > 0))]
            ties, inner, outer = np.r_[ties, np.full(len(shed), CUT)], np.r_[inner, shed], np.r_[outer, 0 * shed]
        self._at, self._ties, self._inner, self._outer, self._may_cut_off = at, ties, inner, outer, may_cut_off
        self._direction = np.where(loading.ends[1, ties] == tree.node[inner], 1.0, -1.0)[:, None]
        self.closed, self.opened = ties[self._row], tree.edge[self._top]

    def __len__(self) -> int:
        return len(self._row)

    def __getitem__(self, number: int) -> Estimate:
        at, row = self._at, self._row[number]
        tree = at.tree.exchanged(self._ties[row], self._inner[row], self._outer[row], self._top[number])
        return Estimate(at.loading, at.merits, tree, at.current)

    @cached_property
    def figures(self) -> Floats:
        """A row for each. Moving a current I round a loop adds w (R |I|² + 2 Re(Ī Σ r I_e)), and its tolls."""
        at, loading, tree, moved = self._at, self._at.loading, self._at.tree, self._at.flow[self._top]
        gradient = 2 * loading.loss_price * at.resistance[:, None] * at.flow + at.toll
        slope = (self._loops @ gradient.view(float)).view(complex) + self._direction * loading.toll[self._ties]
        resistance = np.abs(self._loops) @ at.resistance + loading.resistance[self._ties]
        found = np.empty((len(self), len(at.figures)))
        found[:] = at.figures
        found[:, 0] += (slope[self._row] * moved.conj()).real.sum(axis=1)
        found[:, 0] += resistance[self._row] * (np.abs(moved) ** 2 @ loading.loss_price)
        found[:, 1] += at.merits.closing[self.closed] - at.merits.closing[self.opened]
        if self._may_cut_off:
            lost = 1.0 * (self.closed == CUT) - ~tree.is_live[self._top]
            found[:, 2:] += lost[:, None] * tree.below(at.merits.demand[tree.node])[self._top]
        return found

    @cached_property
    def ranks(self) -> Floats:
        return self._at.merits.ranks(self.figures)

    @cached_property
    def violations(self) -> Floats:
        tree = self._at.tree
        drops = tree.above((self._loops * self._at.loading.impedance[tree.edge]).T).T
        parts = np.array_split(np.arange(len(self)), 1 + len(self) * self._at.flow.size // _MOST_CELLS)
        return np.concatenate([self._violations(part, drops) for part in parts])

    def _violations(self, numbers: Ints, drops: Complexes) -> Floats:
        """`drops` has the fall in each place's voltage per unit of each loop's current."""
        at, loading, tree = self._at, self._at.loading, self._at.tree
        row, top, tie, each = self._row[numbers], self._top[numbers], self.closed[numbers], np.arange(len(numbers))
        moved, is_moved = at.flow[top], tree.subtrees(top)
        voltage = at.voltage - drops[row, :, None] * moved[:, None]
        across = self._direction[row] * loading.rise[tie] - loading.impedance[tie, None] * moved
        shift = voltage[each, self._outer[row]] + across - voltage[each, self._inner[row]]
        voltage += is_moved[:, :, None] * shift[:, None]
        flow = at.flow + self._loops[row, :, None] * moved[:, None]
        excess = (_overload(loading, tree.edge, flow) + _off_band(loading, tree, voltage)).sum(axis=2)
        is_live = np.where(is_moved, (tie != CUT)[:, None], tree.is_live)
        return (excess * is_live).sum(axis=1) + _overload(loading, tie, moved).sum(axis=1)
