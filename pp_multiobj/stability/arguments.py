"""From the arguments of a loading margin to the grids and rules of its critical points."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.checks import check_crossed_limits
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import GENERATORS, TABLES
from pp_multiobj.grid.grid import Grid, name_some
from pp_multiobj.grid.outages import with_outage
from pp_multiobj.grid.renewables import is_wind_or_sun
from pp_multiobj.model.controls.pv_pq_switching import VoltageControl
from pp_multiobj.stability.critical_point import MarginRules
from pp_multiobj.stability.load_growth import GROWING_LOADS

_ALWAYS_CONTROLS = ("dcline",)


def read_rules(
    grid: Grid, limits: list[str], control: VoltageControl, direction: Mapping[str, Any], free: list[tuple[str, Any]]
) -> MarginRules:
    """Check `direction` and `free` against the net, and turn them into a value per row."""
    tables, factors = grid.tables, {}
    for table, values in direction.items():
        if table not in (*GROWING_LOADS, *GENERATORS):
            raise ValueError(f"direction takes the tables {[*GROWING_LOADS, *GENERATORS]}, not {table!r}")
        factors[table] = _per_row(tables[table], values, np.zeros(len(tables[table])), "direction")
        if not np.isfinite(factors[table]).all():
            raise ValueError(f"The direction of {table} has a factor that is NaN or infinite")
    if not any(
        factors.get(table, np.ones(len(tables[table])))[grid.live(table).positions].any() for table in GROWING_LOADS
    ):
        raise ValueError("A LoadingMargin needs a load that grows, and this net or its direction has none")
    if "sgen" not in factors:
        factors["sgen"] = np.where(is_wind_or_sun(grid, tables["sgen"]), 0.0, 1.0)
    movable: dict[str, Flags] = {}
    for table, index in free:
        row = _row(tables, table, index, "free")
        flag = "controllable" if table in ("storage", "source_dc") else "optimize"
        if table not in _ALWAYS_CONTROLS and flag not in row.columns:
            raise ValueError(
                f"free takes devices, dclines, storage and DC sources, not {table} {index}. How loads and generators "
                "follow the load growth is set by direction."
            )
        if table not in _ALWAYS_CONTROLS and not row[flag][0]:
            raise ValueError(f"{table} {index} is no control of the OPF, so it cannot be free. Set its {flag} column.")
        movable.setdefault(table, np.zeros(len(row.labels), dtype=bool))[row.positions] = True
    return MarginRules(frozenset(limits), control, factors, movable)


def critical_grids(
    grid: Grid, limits: list[str], critical_limits: Mapping[Any, Any], outages: list[tuple[str, Any]]
) -> Iterator[tuple[tuple[str, Any] | None, Grid]]:
    """Yield the intact grid and one per outage, all with the limits of the critical point."""
    tables = grid.tables.changed(dict(_other_limits(grid.tables, limits, critical_limits)))
    check_crossed_limits(tables)
    tables.raise_faults()
    yield None, replace(grid, tables=tables)
    faults: list[Fault] = []
    grids = {}
    for table, index in outages:
        row = _row(tables, table, index, "outages")
        if table in ("bus", "bus_dc") or "in_service" not in row.columns:
            raise ValueError(f"An outage is a branch, a unit or a device, not a row of {table}")
        if not np.isin(row.positions, grid.live(table).positions).any():
            continue
        try:
            grids[table, index] = without = _without(grid, tables, row)
            problem = _split(grid, without)
        except InvalidNet as error:
            problem = f"leaves a grid that cannot run ({error.faults[0].problem})"
        if problem:
            faults.append(Fault(table, index, "in_service", f"its outage {problem}; leave it out of `outages`"))
    if faults:
        raise InvalidNet(faults)
    yield from grids.items()


def _without(grid: Grid, tables: Tables, row: Rows) -> Grid:
    """Return the grid with one element out. If that is a slack, a gen or another ext_grid takes over."""
    changes = {}
    if row.table != "vsc" and grid.nodes["bus"].is_reference(row)[0]:
        # All generators share the balance anyway, so any of them can take over the angle reference.
        changes["gen", "slack"] = grid.node(tables["gen"]) >= 0
        # An angle that is held already goes before one that was free.
        ext_grids = tables["ext_grid"]
        changes["ext_grid", "fixed_angle"] = (ext_grids["fixed_angle"] == 1) | grid.nodes["bus"].is_reference(ext_grids)
    return with_outage(replace(grid, tables=tables.changed(changes)), [row])


def _split(grid: Grid, without: Grid) -> str:
    """Say how an outage splits the grid, or return an empty string if it does not."""
    for table, nodes in grid.nodes.items():
        after = without.nodes[table]
        lost = (nodes.of_bus >= 0) & (after.of_bus < 0)
        if lost.any():
            return f"splits the grid, and cuts off {table} {name_some(grid.tables[table].index[lost])}"
        if after.island.max(initial=0) > nodes.island.max(initial=0):
            return "splits the grid into islands"
    return ""


def _row(tables: Tables, table: str, index: Any, argument: str) -> Rows:
    if table not in TABLES:
        raise ValueError(f"{argument} names the table {table!r}, which the OPF does not know")
    position = tables.locate(table, np.array([index]))
    if position[0] < 0:
        raise ValueError(f"{argument} names {table} {index}, which is not in net.{table}")
    return tables[table].where(position)


def _other_limits(
    tables: Tables, limits: list[str], critical_limits: Mapping[Any, Any]
) -> Iterator[tuple[tuple[str, str], Floats]]:
    """Yield the columns of `critical_limits`.

    A key is a table with a dict of columns, a pair of table and column, or a column for every table that has it.
    """
    for key, value in critical_limits.items():
        if key in TABLES and isinstance(value, Mapping | pd.DataFrame):
            entries = [(key, str(column), values) for column, values in value.items()]
        elif isinstance(key, tuple) and len(key) == 2:
            entries = [(*key, value)]
        else:
            entries = [(table, key, value) for table in TABLES if _kind(table, key)] or [("net", key, value)]
        for table, column, values in entries:
            kind = _kind(table, column)
            if not kind:
                raise ValueError(
                    f"critical_limits: {table}.{column} is no limit. Write {{'bus': {{'min_vm_pu': 0.85}}}}."
                )
            if kind in limits:
                rows = tables[table]
                yield (table, column), _per_row(rows, values, rows[column], f"critical_limits for {column}")
        if not any(_kind(table, column) in limits for table, column, _ in entries):
            raise ValueError(f"critical_limits for {key!r} would have no effect. Add its kind to limits={limits}.")


def _kind(table: str, column: Any) -> str:
    declared = TABLES.get(table, {}).get(column)
    return declared.bounds if declared else ""


def _per_row(rows: Rows, values: Any, default: Floats, what: str) -> Floats:
    """Turn a number, a sequence, or a dict or Series by index into a value for each row."""
    result = default.astype(float)
    try:
        if isinstance(values, Mapping | pd.Series):
            series = pd.Series(values, dtype=float)
            positions = rows.labels.get_indexer(series.index)
            if (positions < 0).any():
                raise KeyError(f"there is no row {series.index[positions < 0][0]}")
            result[positions] = series
        else:
            result[:] = values
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The {what} does not fit net.{rows.table}: {error}") from error
    return result
