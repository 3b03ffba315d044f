"""An area's DC ties. Their transfers are held, so there is nothing to fit: they stay as they were last measured."""

import numpy as np

from pp_multiobj.areas.decentralised.area_grid import AreaGrid
from pp_multiobj.areas.decentralised.controls import entries_of
from pp_multiobj.areas.decentralised.held_dispatch import holds_dc_voltage
from pp_multiobj.areas.decentralised.ties import labelled
from pp_multiobj.areas.decentralised.view import drop_limits
from pp_multiobj.arrays import Expr, pick, stack
from pp_multiobj.grid.tables import Rows
from pp_multiobj.model.point import VOLTAGE_RANGE, Point


def rest_far_terminals(point: Point, cut: AreaGrid) -> None:
    """The Q at a dcline's far end is the neighbour's affair."""
    for side, labels in cut.far_terminals.items():
        drop_limits(point, "dcline", labels, f"q_{side}")
        for variable, entries, _ in entries_of(point, "dcline", f"q_{side}", labels):
            variable.lower[entries] = variable.upper[entries] = variable.start[entries] = 0.0


def measured_at_dc_ties(point: Point, whole: Point, cut: AreaGrid) -> list[tuple[Expr, Expr]]:
    """Return the powers and voltages that stay as measured, as pairs in `point` and in `whole`.

    Each tie passes a constant power, except where it is the voltage that comes from beyond it.
    """
    if not cut.dc_ends:
        return []
    grid, island = point.grid, point.grid.nodes["bus_dc"].island
    _copy_set_points(point, whole)
    nodes = np.concatenate([grid.node(sources, "bus_dc") for *_, sources in cut.dc_ends])
    positions = np.concatenate([sources.positions for *_, sources in cut.dc_ends])
    is_beyond = np.concatenate([_is_beyond(point, whole, sources) for *_, sources in cut.dc_ends])
    holds = np.concatenate([holds_dc_voltage(whole.grid, rows) for rows, *_ in cut.dc_ends])
    # A neighbour's converter may hold one of the area's own DC buses, whose set point is then the area's.
    free_power = holds & ~is_beyond
    held = np.concatenate([nodes[free_power], *(_own_holders(point, whole, table) for table in ("vsc", "source_dc"))])
    led = np.flatnonzero(~np.isin(island[nodes], island[held]))
    leaders = led[np.unique(island[nodes[led]], return_index=True)[1]]
    # The area's converter that holds a neighbour's DC bus has no power of its own, so it keeps the measured one.
    free_power[leaders] = ~holds[leaders]
    for table, column in (("bus_dc", None), ("line_dc", "from_bus_dc")):
        rows = grid.live(table)
        at = grid.node(rows, column) if column else grid.nodes[table].of_bus[rows.positions]
        drop_limits(point, table, rows.index[np.isin(island[at], island[nodes[leaders]])])
    fixed = np.flatnonzero(~free_power)
    fed = pick(point.outputs.column("source_dc", "p_dc_mw"), positions[fixed])
    drawn = stack([_drawn_mw(whole, rows, end) for rows, end, _ in cut.dc_ends])
    voltages = stack([whole.voltage(rows, end) for rows, end, _ in cut.dc_ends])
    return [
        (fed / point.base, pick(drawn * np.where(is_beyond, 1.0, -1.0), fixed) / point.base),
        (pick(point.networks["bus_dc"].vm.expr, nodes[leaders]), pick(voltages, leaders)),
    ]


def _copy_set_points(point: Point, whole: Point) -> None:
    """The sources that were added must not decide which voltages are held."""
    mine, theirs = point.networks["bus_dc"].vm, whole.networks["bus_dc"].vm
    buses = point.grid.live("bus_dc")
    nodes = point.grid.nodes["bus_dc"].of_bus[buses.positions]
    known = whole.grid.tables.locate("bus_dc", buses.index)
    own, twins = nodes[known >= 0], whole.grid.nodes["bus_dc"].of_bus[known[known >= 0]]
    mine.lower[:], mine.upper[:] = VOLTAGE_RANGE
    mine.lower[own], mine.upper[own] = theirs.lower[twins], theirs.upper[twins]


def _is_beyond(point: Point, whole: Point, rows: Rows) -> np.ndarray:
    """Tell which rows stand at a DC bus that was added."""
    return whole.grid.tables.locate("bus_dc", point.grid.tables["bus_dc"].where(rows["bus_dc"]).index) < 0


def _own_holders(point: Point, whole: Point, table: str) -> np.ndarray:
    rows = point.grid.live(table)
    rows = rows.where((whole.grid.tables.locate(table, rows.index) >= 0) & ~_is_beyond(point, whole, rows))
    return point.grid.node(rows.where(holds_dc_voltage(whole.grid, labelled(whole.grid, table, rows.index))), "bus_dc")


def _drawn_mw(whole: Point, rows: Rows, end: str) -> Expr:
    column = "p_dc_mw" if rows.table == "vsc" else f"p_{end.split('_')[0]}_mw"
    return pick(whole.outputs.column(rows.table, column), rows.positions)
