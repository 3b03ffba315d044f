"""Several operating points of one net as one grid, in which each is a set of islands of its own.

The model is written in vectors over rows, nodes and branches. On a stacked grid the same code so builds all points at
once, as longer vectors in one expression graph.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.branches import Branches, TwoPorts
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.islands import Nodes


@dataclass(frozen=True)
class StackedGrid(Grid):
    """Row r of a table with n rows is row k * n + r for the k-th point. `Rows.point` gives k."""

    members: tuple[Grid, ...] = ()

    def parts(self) -> tuple[Grid, ...]:
        return self.members

    def circuits_at(self, rows: Rows, tap_pos: Floats) -> TwoPorts:
        circuits = []
        for number, member in enumerate(self.members):
            own = rows.point == number
            changed = member.circuits_at(member.tables[rows.table].where(rows.own_positions[own]), tap_pos[own])
            tcsc = member.branches.circuit.take(np.flatnonzero(member.branches.table == "tcsc"))
            circuits += [changed, tcsc]
        return _join_circuits(circuits)


def stack_grids(grids: Mapping[Hashable, Grid]) -> StackedGrid:
    """Join the grids of some operating points, by label. They share their net's rows, its options and a base."""
    members = list(grids.values())
    first, tables = members[0], _stack_tables([each.tables for each in members])
    labels = np.fromiter(grids, dtype=object, count=len(grids))
    return StackedGrid(
        tables,
        first.options,
        first.base_mva,
        {name: _stack_nodes(tables, [each.nodes[name] for each in members]) for name in first.nodes},
        np.concatenate([each.node_kv for each in members]),
        np.concatenate([each.node_admittance for each in members]),
        _stack_branches(members),
        first.conversion,
        first.node_of_ppc_bus,
        labels=labels,
        members=tuple(members),
    )


def _stack_tables(members: Sequence[Tables]) -> Tables:
    stacked, first = Tables(members[0].net), members[0]
    for table, declared in TABLES.items():
        rows, columns = first[table], dict(first[table].columns)
        for name in columns if len(rows) else ():
            columns[name] = np.concatenate([each[table].columns[name] for each in members])
            if target := declared[name].target:
                columns[name] += np.repeat(np.arange(len(members)) * len(first[target]), len(rows))
        labels = rows.labels[np.tile(rows.positions, len(members))]
        stacked.add(Rows(table, np.arange(len(labels)), labels, columns, stacked.faults, len(members)))
    return stacked


def _stack_nodes(tables: Tables, members: list[Nodes]) -> Nodes:
    firsts = _firsts([len(each) for each in members])
    of_bus = [np.where(each.of_bus >= 0, each.of_bus + first, -1) for each, first in zip(members, firsts, strict=True)]
    islands = _offset([each.island for each in members], [each.island.max(initial=-1) + 1 for each in members])
    references: dict[str, list[Ints]] = {}
    for number, each in enumerate(members):
        for rows in each.references:
            references.setdefault(rows.table, []).append(rows.positions + number * len(rows.labels))
    joined = [tables[table].where(np.concatenate(positions)) for table, positions in references.items()]
    return Nodes(np.concatenate(of_bus), islands, joined)


def _stack_branches(grids: list[Grid]) -> Branches:
    members, tables = [each.branches for each in grids], grids[0].tables
    table, point = (
        np.concatenate([each.table for each in members]),
        np.repeat(range(len(grids)), list(map(len, members))),
    )
    names, which = np.unique(table, return_inverse=True)
    table_size = np.array([len(tables[name]) for name in names], dtype=int)[which]
    nodes = _firsts([len(each.nodes["bus"]) for each in grids])[point]

    def joined(name: str) -> Ints:
        return np.concatenate([getattr(each, name) for each in members])

    return Branches(
        table,
        joined("position") + point * table_size,
        joined("winding"),
        joined("from_bus") + point * len(tables["bus"]),
        joined("to_bus") + point * len(tables["bus"]),
        joined("from_node") + nodes,
        joined("to_node") + nodes,
        joined("ppc_row"),
        _join_circuits([each.circuit for each in members]),
    )


def _join_circuits(parts: list[TwoPorts]) -> TwoPorts:
    return TwoPorts(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(TwoPorts)))


def _firsts(sizes: Sequence[int]) -> Ints:
    return np.cumsum([0, *sizes[:-1]])


def _offset(parts: list[Ints], sizes: Sequence[int]) -> Ints:
    return np.concatenate([part + first for part, first in zip(parts, _firsts(sizes), strict=True)])
