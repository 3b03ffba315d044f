"""The power balance at every bus (Kirchhoff's current law), recomputed from the result tables and in MVA."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pp_multiobj.arrays import Complexes, Floats, Ints
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import INFEED_SIGNS, TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.per_unit import short_circuit_mva
from pp_multiobj.model.forms import form_of

Reader: TypeAlias = Callable[[Rows, str], Floats]
"""Returns the cells of some rows in one result column."""

AT_ONE_AC_BUS = tuple(table for table in INFEED_SIGNS if "bus" in TABLES[table])
_AT_ONE_DC_BUS = tuple(table for table in INFEED_SIGNS if "bus_dc" in TABLES[table])
_LEAST_FLOW = 1e-5
"""A share of the short-circuit power. In a grid that carries less, rounding alone would fail any answer."""


class Drawn(NamedTuple):
    """Complex power in MVA that leaves some nodes of "bus" or of "bus_dc"."""

    table: str
    nodes: Ints
    mva: NDArray[Any]


class Balance(NamedTuple):
    """The worst mismatch of a result, the bus that has it, and the largest power at any terminal."""

    mismatch_mva: float
    table: str
    bus: Any
    flow_mva: float


def power_balance(grid: Grid, results: Mapping[str, Any], further: Iterable[Drawn] = ()) -> Balance:
    """Add up what the tables say of every terminal. `further` is for devices whose results only the model knows."""
    read = partial(cells, results)
    drawn = [*ac_terminals(grid, read), *_ssc_losses(grid, read), *_dc_terminals(grid, read), *further]
    worst = Balance(0.0, "bus", None, 0.0)
    for table in grid.nodes:
        mismatch = bus_mismatch(grid, table, drawn)
        if mismatch.max(initial=0.0) > worst.mismatch_mva:
            worst = Balance(float(mismatch.max()), table, grid.tables[table].index[mismatch.argmax()], 0.0)
    flow = np.fmax.reduce(np.abs(np.concatenate([[0.0], *(each.mva for each in drawn)])))
    return worst._replace(flow_mva=max(float(flow), _LEAST_FLOW * (short_circuit_mva(grid.tables) or 100.0)))


def bus_mismatch(grid: Grid, table: str, drawn: Iterable[Drawn]) -> Floats:
    """Return |sum of S drawn at the node| in MVA for each row of "bus" or "bus_dc". It is zero at a dead bus."""
    nodes = grid.nodes[table]
    total = np.zeros(len(nodes) + 1, dtype=complex)  # the last entry takes what stands at dead buses
    for each in (each for each in drawn if each.table == table):
        np.add.at(total, each.nodes, each.mva)
    return np.where(nodes.of_bus >= 0, np.nan_to_num(np.abs(total), nan=np.inf)[nodes.of_bus], 0.0)


def cells(results: Mapping[str, Any], rows: Rows, column: str) -> Floats:
    """Return the rows' cells in one result column."""
    return np.asarray(results[f"res_{rows.table}"][column])[rows.positions]


def power(grid: Grid, read: Reader, rows: Rows, column: str) -> Floats:
    """Return a column of powers. One that the form lacks is zero."""
    return read(rows, column) if form_of(grid).has_result(rows.table, column) else np.zeros(len(rows))


def complex_power(grid: Grid, read: Reader, rows: Rows, side: str = "") -> Complexes:
    """Return P + jQ of units, or of one side of branches."""
    p, q = (f"p_{side}_mw", f"q_{side}_mvar") if side else ("p_mw", "q_mvar")
    return np.asarray(read(rows, p) + 1j * power(grid, read, rows, q), dtype=complex)


def branch_ends(grid: Grid, read: Reader) -> Iterator[tuple[int, Ints, Complexes]]:
    """Yield for each side of each table: 0 for a from end or 1 for a to end, the branches, and the power into them."""
    for table, sides in SIDES.items():
        live = grid.live(table)
        for number, side in enumerate(sides) if len(live) else ():
            branches = grid.branches.of(live, number if table == "trafo3w" else 0)
            yield min(number, 1), branches[branches >= 0], complex_power(grid, read, live.where(branches >= 0), side)


def ac_terminals(grid: Grid, read: Reader) -> Iterator[Drawn]:
    """Yield the power that the result tables show at every terminal on an AC bus."""
    for table in AT_ONE_AC_BUS:
        if len(rows := grid.live(table)):
            mva = 1j * power(grid, read, rows, "q_mvar") if table in ("svc", "ssc") else complex_power(grid, read, rows)
            yield Drawn("bus", grid.node(rows), -INFEED_SIGNS[table] * mva)
    dclines = grid.tables.in_service("dcline")
    for side in ("from", "to") if len(dclines) else ():
        yield Drawn("bus", grid.node(dclines, f"{side}_bus"), complex_power(grid, read, dclines, side))
    for end, branches, mva in branch_ends(grid, read):
        yield Drawn("bus", (grid.branches.to_node if end else grid.branches.from_node)[branches], mva)


def _ssc_losses(grid: Grid, read: Reader) -> Iterator[Drawn]:
    """No table shows an ssc's loss. It is the smaller root of P = (P² + Q²) r / U²."""
    rows = grid.live("ssc")
    if len(rows) and len(rows := rows.where(power(grid, read, rows, "q_mvar") != 0)):
        per_mw = rows["r_ohm"] / (grid.bus_kv(rows) * read(rows, "vm_pu")) ** 2
        by_q = read(rows, "q_mvar") ** 2 * per_mw
        yield Drawn("bus", grid.node(rows), 2 * by_q / (1 + np.sqrt(np.maximum(1 - 4 * per_mw * by_q, 0.0))) + 0j)


def _dc_terminals(grid: Grid, read: Reader) -> Iterator[Drawn]:
    for table in _AT_ONE_DC_BUS:
        if len(rows := grid.live(table)):
            yield Drawn("bus_dc", grid.node(rows, "bus_dc"), -INFEED_SIGNS[table] * read(rows, "p_dc_mw") + 0j)
    for side in ("from", "to") if len(rows := grid.live("line_dc")) else ():
        yield Drawn("bus_dc", grid.node(rows, f"{side}_bus_dc"), read(rows, f"p_{side}_mw") + 0j)
