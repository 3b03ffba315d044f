"""How the flows of a topology shift when some edges open or close, and all injections stay.

An edge carries b d: its susceptance times the drop of the potential across it. In AC the drop is complex, so that P and
Q both divide as P does in DC. To change the susceptances of some edges S by c is to inject t at their from nodes and to
draw it at their to nodes:

    (I + c M[S, S]) t = -c d[S],    d' = d + M[:, S] t,    M = A B⁻¹ A'.

That is the LODF for any number of edges, and for those that close as well.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_multiobj.arrays import Complexes, Flags, Floats, Ints
from pp_multiobj.model.forms.dc import dc_susceptance
from pp_multiobj.switching.graph import Graph

NONE = -1
"""Fills a row of `Changes` that has fewer edges than the others."""
_SPLITS = 1e-10


class Changes(NamedTuple):
    """In each row some edges, and the share of its susceptance that each gains: 1 if it closes, and -1 if it opens."""

    edges: Ints
    shares: Floats

    def take(self, rows: Ints | Flags) -> "Changes":
        return Changes(self.edges[rows], self.shares[rows])

    def then(self, outages: "Changes") -> "Changes":
        """Add an outage to each row, or one to all. An edge that has opened cannot fail."""
        shape = len(self.edges), outages.edges.shape[1]
        edges = np.broadcast_to(outages.edges, shape)
        is_gone = (edges[:, :, None] == self.edges[:, None, :]).any(axis=2)
        return Changes(np.hstack([self.edges, edges]), np.hstack([self.shares, outages.shares * ~is_gone]))


class LinearGrid:
    """The factors of one topology. The potential is held at the `grounded` nodes, and at one node of other islands."""

    def __init__(self, graph: Graph, closed: Flags, grounded: Ints | None = None) -> None:
        branches, island = graph.branches, graph.islands(closed)
        susceptance = dc_susceptance(branches.circuit)
        self.susceptance = np.where(np.isfinite(susceptance), susceptance, 1 / np.abs(branches.impedance))
        self.closed = closed
        held = np.zeros(0, dtype=int) if grounded is None else grounded
        first = np.unique(island, return_index=True)[1]
        self._free = np.setdiff1d(np.arange(graph.size), [*held, *first[~np.isin(island[first], island[held])]])
        ends, count = np.concatenate([branches.from_node, branches.to_node]), len(branches)
        entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)
        self.incidence = sp.csr_matrix(entries, (count, graph.size))
        self._reduced = self.incidence[:, self._free]
        self._factors = splu((self._reduced.T @ sp.diags(self.susceptance * closed) @ self._reduced).tocsc())
        self._columns, self._place = np.zeros((0, count)), np.full(count, -1)

    def potentials(self, injections: Complexes) -> Complexes:
        found, own = np.zeros(len(injections), dtype=complex), injections[self._free]
        found[self._free] = self._factors.solve(np.column_stack([own.real, own.imag])) @ [1, 1j]
        return found

    def drops(self, injections: Complexes) -> Complexes:
        return self.incidence @ self.potentials(injections)

    def transfer_prices(self, slopes: Complexes) -> Complexes:
        """Return the cost of a transfer from each edge's from node to its to node, if flows cost `slopes`."""
        return self.drops(self.incidence.T @ (slopes * self.susceptance * self.closed))

    def mutual(self, edges: Ints, at: Ints | None = None) -> Floats:
        """Return M[at, edges], or whole columns along a last axis. Each is solved for once."""
        if len(new := np.unique(edges[self._place[edges] < 0] % len(self._place))):
            self._place[new] = len(self._columns) + np.arange(len(new))
            solved = self._reduced @ self._factors.solve(self._reduced[new].T.toarray())
            self._columns = np.vstack([self._columns, solved.T])
        return self._columns[self._place[edges]] if at is None else self._columns[self._place[edges], at]

    def transfers(self, drops: Complexes, changes: Changes) -> Complexes:
        """Return t for each row, and NaN if the row splits an island."""
        edges, gained = changes.edges, changes.shares * self.susceptance[changes.edges]
        unit = np.eye(edges.shape[1])
        matrices = unit + gained[:, :, None] * self.mutual(edges[:, None, :], edges[:, :, None])
        splits = np.abs(np.linalg.det(matrices)) < _SPLITS
        matrices[splits] = unit
        found = np.linalg.solve(matrices, -(gained * drops[edges])[:, :, None])[:, :, 0]
        return np.where(splits[:, None], np.nan, found)

    def drops_after(self, drops: Complexes, changes: Changes, at: Ints | None = None) -> Complexes:
        """Return for each row the drops across the edges `at`, or across all."""
        found, transfers = drops if at is None else drops[at], self.transfers(drops, changes)
        for edges, transfer in zip(changes.edges.T, transfers.T, strict=True):
            found = found + transfer[:, None] * (self.mutual(edges) if at is None else self.mutual(edges[:, None], at))
        return found

    def flows_after(self, drops: Complexes, changes: Changes, at: Ints | None = None) -> Floats:
        """Return for each row the size of the flows in the edges `at`, or in all."""
        watched = np.arange(len(drops)) if at is None else at
        shares = self.closed[watched] * 1.0
        for edges, gained in zip(changes.edges.T, changes.shares.T, strict=True):
            shares = shares + (edges[:, None] == watched) * gained[:, None]
        return np.abs(self.drops_after(drops, changes, at)) * np.abs(shares * self.susceptance[watched])
