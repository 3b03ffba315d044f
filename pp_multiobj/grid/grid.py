"""A net as the model reads it: clean tables, live nodes and per-unit branches."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_TYPE, GS, NONE

from pp_multiobj.arrays import Complexes, Flags, Floats, Ints, components
from pp_multiobj.data.controllers import RuleScope, acting_controllers
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.errors import InvalidNet
from pp_multiobj.grid.branches import Branches, TwoPorts, read_branches, two_ports
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.conversion import Conversion, ConversionCache
from pp_multiobj.grid.islands import NO_SLACK, Nodes, ac_feeders, find_live_nodes
from pp_multiobj.grid.per_unit import choose_base_mva, fixed_powers_mva


@dataclass(frozen=True)
class Grid:
    """A net at one operating point, or at several that `stack_grids` has joined."""

    tables: Tables
    options: Options
    base_mva: float
    nodes: dict[str, Nodes]
    """By bus table: "bus" and "bus_dc"."""
    node_kv: Floats
    node_admittance: Complexes
    """The iron losses that pandapower puts at a star node."""
    branches: Branches
    conversion: Conversion
    node_of_ppc_bus: Ints
    labels: NDArray[Any] = field(default_factory=lambda: np.full(1, None), kw_only=True)
    """The label of each operating point. That of a plain OPF is None."""

    def parts(self) -> tuple["Grid", ...]:
        """Return the grid of each operating point."""
        return (self,)

    @cached_property
    def fixed_power(self) -> float:
        """The sum of all powers that no dispatch can avoid, per operating point and in per unit."""
        return float(fixed_powers_mva(self.tables).sum()) / self.base_mva / len(self.labels)

    @cached_property
    def controllers(self) -> dict[tuple[RuleScope, str], NDArray[Any]]:
        """By rule and table, the controller that acts on each row of the net's own table, or None."""
        found: dict[tuple[RuleScope, str], NDArray[Any]] = {}
        for _, controller, rule, rows in acting_controllers(self.parts()[0].tables, self.options):
            found.setdefault((rule, rows.table), np.full(len(rows.labels), None))[rows.positions] = controller
        return found

    def has_controllers(self, table: str) -> bool:
        return any(table == own for _, own in self.controllers)

    def is_controlled(self, rows: Rows) -> Flags:
        """Tell on which rows a controller acts."""
        own = [each[rows.own_positions] for (_, table), each in self.controllers.items() if table == rows.table]
        return np.any([np.zeros(len(rows), dtype=bool), *(each.astype(bool) for each in own)], axis=0)

    def node(self, rows: Rows, column: str = "bus") -> Ints:
        """Return the node of the bus in `column`, and -1 where it is dead."""
        return self.nodes[TABLES[rows.table][column].target].of_bus[rows[column]]

    def live(self, table: str) -> Rows:
        """Return the rows that are in service and supplied."""
        if table not in self._live:
            self._live[table] = self._find_live(table)
        return self._live[table]

    @cached_property
    def _live(self) -> dict[str, Rows]:
        return {}

    def _find_live(self, table: str) -> Rows:
        rows = self.tables.in_service(table)
        if not len(rows):
            return rows
        if table in self.nodes:
            return rows.where(self.nodes[table].of_bus[rows.positions] >= 0)
        if table in SIDES:
            return rows.where(np.any([self.branches.of(rows, winding) >= 0 for winding in range(3)], axis=0))
        ends = [name for name, column in TABLES[table].items() if column.kind == "reference"]
        return rows.where(np.all([self.node(rows, end) >= 0 for end in ends], axis=0))

    def bus_kv(self, rows: Rows, column: str = "bus") -> Floats:
        return self.tables[TABLES[rows.table][column].target]["vn_kv"][rows[column]]

    def base_ohm(self, rows: Rows, column: str = "bus") -> Floats:
        return self.bus_kv(rows, column) ** 2 / self.base_mva

    def circuits_at(self, rows: Rows, tap_pos: Floats) -> TwoPorts:
        """Return the branches with the transformers in `rows` at other taps. The tcsc, which come last, are missing."""
        converted = self.branches.ppc_row[self.branches.table != "tcsc"]
        return two_ports(self.conversion.branch_matrix_at(self.tables, rows, tap_pos)[converted])


def make_grid(
    tables: Tables,
    options: Options,
    base_mva: float | None = None,
    cache: ConversionCache | None = None,
    *,
    intact: Nodes | None = None,
) -> Grid:
    """Convert tables that have passed their checks. After an outage, `intact` has the AC nodes from before it."""
    fed_buses = np.concatenate([rows["bus"] for rows in ac_feeders(tables)])
    if not len(fed_buses):
        raise InvalidNet([NO_SLACK])
    base_mva = base_mva or choose_base_mva(tables)
    conversion = (cache or ConversionCache()).convert(tables, options, base_mva, fed_buses)
    buses = conversion.ppc["bus"]
    branches, closed = read_branches(tables, conversion)
    energised = buses[:, BUS_TYPE] != NONE
    closed &= energised[branches.from_node] & energised[branches.to_node]
    islands = components(len(buses), branches.from_node[closed], branches.to_node[closed])
    ac, dc, node_of = find_live_nodes(tables, conversion.ppc_bus, islands, intact)
    live = node_of >= 0
    admittance = (buses[live, GS] + 1j * buses[live, BS]) / base_mva
    grid = Grid(
        tables,
        options,
        base_mva,
        {"bus": ac, "bus_dc": dc},
        buses[live, BASE_KV],
        admittance,
        branches.on_nodes(closed, node_of),
        conversion,
        node_of,
    )
    _check_circuits(grid)
    tables.raise_faults()
    return grid


def _check_circuits(grid: Grid) -> None:
    branches, circuit = grid.branches, grid.branches.circuit.as_dict()
    inverse_reactance = circuit.pop("inverse_reactance")
    broken = ~np.isfinite(list(circuit.values())).all(axis=0)
    resistive = ~np.isfinite(inverse_reactance) & grid.options.linear & ~broken
    reactance_columns = {"line": "x_ohm_per_km", "impedance": "xft_pu", "trafo": "vk_percent", "switch": "z_ohm"}
    for bad, problem in ((broken, "gives no finite admittance"), (resistive, "gives no reactance, which DC needs")):
        for table in np.unique(branches.table[bad]).tolist():
            rows = grid.tables[table].where(np.unique(branches.position[bad & (branches.table == table)]))
            rows.refuse(True, reactance_columns.get(table, "x_l_ohm" if table == "tcsc" else "vk_hv_percent"), problem)


def name_some(labels: np.ndarray, most: int = 10) -> str:
    more = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more
