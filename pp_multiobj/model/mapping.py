"""Which row, node and variable of one point stands for which of another."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable


class VariablePair(NamedTuple):
    """Entries of a child's variable, and the entries of the parent's variable that mean the same."""

    child: Variable
    entries: Ints
    parent: Variable
    parent_entries: Ints


class PointMapping:
    """The counterparts of a child's rows, nodes and variables in its parent.

    The two may differ in what is in service, and may belong to different nets, whose rows are then matched by index.

    Args:
        parent_of: For each operating point of `child`, the number of its parent among those of `parent`, or -1 for
            none. By default all have the only one, or each has the one with its own number.
    """

    def __init__(self, child: Point, parent: Point, parent_of: ArrayLike | None = None) -> None:
        self.child, self.parent, self.grid = child, parent, child.grid
        count, parents = len(child.grid.labels), len(parent.grid.labels)
        if parent_of is None:
            parent_of = np.zeros(count, dtype=int) if parents == 1 else np.arange(parents)
        self.parent_of: Ints = np.asarray(parent_of, dtype=int)
        if self.parent_of.shape != (count,) or ((self.parent_of < -1) | (self.parent_of >= parents)).any():
            raise ValueError(f"parent_of needs a number from -1 to {parents - 1} for each of {count} operating points")
        if child is parent and (self.parent_of == np.arange(count)).any():
            raise ValueError("parent_of makes an operating point its own parent")

    def parent_positions(self, rows: Rows) -> Ints:
        """Return the position of each row in the parent's table, and -1 where it has none."""
        tables, numbers = self.parent.grid.tables, self.parent_of[rows.point]
        own = rows.own_positions if tables.net is self.grid.tables.net else tables.locate(rows.table, rows.index)
        size = len(tables[rows.table]) // len(self.parent.grid.labels)
        return np.where((numbers >= 0) & (own >= 0), numbers * size + own, -1)

    def has_parent(self, rows: Rows) -> Flags:
        """Tell which rows have a counterpart in the parent that is in service and supplied."""
        if not len(rows):
            return np.zeros(0, dtype=bool)
        return np.isin(self.parent_positions(rows), self.parent.grid.live(rows.table).positions)

    def live(self, table: str) -> Rows:
        """Return the child's rows that are in service and supplied at both points."""
        rows = self.grid.live(table)
        return rows.where(self.has_parent(rows))

    def parent_rows(self, rows: Rows) -> Rows:
        """Return the parent's counterparts of rows that all have one."""
        return self.parent.grid.tables[rows.table].where(self.parent_positions(rows))

    @cached_property
    def parent_branches(self) -> Ints:
        """The parent's number for each AC branch, and -1 where it has none."""
        branches, found = self.grid.branches, np.full(len(self.grid.branches), -1)
        for table in np.unique(branches.table).tolist():
            mine = np.flatnonzero(branches.table == table)
            mine = mine[self.parent_positions(self.grid.tables[table].where(branches.position[mine])) >= 0]
            theirs = self.parent_rows(self.grid.tables[table].where(branches.position[mine]))
            found[mine] = self.parent.grid.branches.of(theirs, branches.winding[mine])
        return found

    @cached_property
    def parent_nodes(self) -> dict[str, Ints]:
        """By bus table, the parent's number for each node, and -1 where it has none."""
        found = {table: np.full(len(nodes), -1) for table, nodes in self.grid.nodes.items()}
        # A star point or the open end of a branch is no bus, and is found by its branch.
        mine, theirs = self.grid.branches, self.parent.grid.branches
        shared = np.flatnonzero(self.parent_branches >= 0)
        for ends, their_ends in ((mine.from_node, theirs.from_node), (mine.to_node, theirs.to_node)):
            found["bus"][ends[shared]] = their_ends[self.parent_branches[shared]]
        for table, nodes in self.grid.nodes.items():
            buses = self.live(table)
            their_nodes = self.parent.grid.nodes[table].of_bus[self.parent_positions(buses)]
            found[table][nodes.of_bus[buses.positions]] = their_nodes
        return found

    def pairs(self, rows: Rows, name: str) -> Iterator[tuple[Rows, VariablePair]]:
        """Yield those of the rows that have the variable `name` at both points, with their entries in it."""
        for mine, entries, places in self.child.entries(rows, name):
            chosen = rows.where(places)
            chosen, entries = chosen.where(known := self.parent_positions(chosen) >= 0), entries[known]
            for theirs, their_entries, found in self.parent.entries(self.parent_rows(chosen), name):
                yield chosen.where(found), VariablePair(mine, entries[found], theirs, their_entries)

    @cached_property
    def all_pairs(self) -> list[VariablePair]:
        """Every entry of the child's variables that has a counterpart."""
        child, parent = self.child, self.parent
        voltages = [(network.vm, parent.networks[table].vm, table) for table, network in child.networks.items()]
        pairs = []
        for mine, theirs, table in [(child.va, parent.va, "bus"), *voltages]:
            if mine.size and theirs.size:
                nodes = np.flatnonzero(self.parent_nodes[table] >= 0)
                pairs.append(VariablePair(mine, nodes, theirs, self.parent_nodes[table][nodes]))
        for table, name in child.variables:
            pairs += [pair for _, pair in self.pairs(self.grid.tables[table], name)]
        return pairs

    def values_from_parent(self, values: Mapping[Any, Floats]) -> dict[Variable, Floats]:
        """Return the parent's `values` in the child's variables. An entry without a counterpart has its start."""
        found = {pair.child: pair.child.start.copy() for pair in self.all_pairs}
        for mine, entries, theirs, their_entries in self.all_pairs:
            found[mine][entries] = values[theirs][their_entries]
        return found

    def values_to_parent(self, own: Mapping[Any, Floats], values: Mapping[Any, Floats]) -> dict[Any, Floats]:
        """Return the parent's `values` with those of the child, `own`, wherever an entry has a counterpart."""
        found = {pair.parent: values[pair.parent].copy() for pair in self.all_pairs}
        for mine, entries, theirs, their_entries in self.all_pairs:
            found[theirs][their_entries] = own[mine][entries]
        return found

    def start_from_parent(self, values: Mapping[Any, Floats]) -> None:
        """Start the child from the parent's `values`."""
        for variable, start in self.values_from_parent(values).items():
            variable.start = start
