"""What an optimum leaves beyond the OPF's reach: set points outside limits, load that is cut off, and overloads."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.defaults import RATED_TABLES, has_flow_limit
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.elements.units import VOLTAGE_SOURCES, dispatchable
from pp_multiobj.model.forms import form_of
from pp_multiobj.results.balance import cells
from pp_multiobj.results.report import Report

_TOLERANCE = 1e-9
_AC_LOADS = ("load", "motor", "asymmetric_load", "ward", "xward")


def with_oversteps(report: Report, grids: Mapping[Hashable, Grid], results: Mapping[Hashable, Any]) -> Report:
    """Complete a report from the grid and the result tables of each operating point. Its figures are their highest."""
    report = with_violations(report, {label: overridden_limits(grid, results[label]) for label, grid in grids.items()})
    overloads = max(count_overloads(grid, results[label]) for label, grid in grids.items())
    return replace(report, unserved_mw=max(map(unserved_mw, grids.values())), overloads=overloads)


def with_violations(report: Report, by_point: Mapping[Hashable, Iterable[pd.DataFrame]]) -> Report:
    """Add lists of broken limits to a report's own."""
    added = [
        frame if label is None else frame.assign(point=pd.Series([label] * len(frame), frame.index, dtype=object))
        for label, frames in by_point.items()
        for frame in frames
    ]
    if not added:
        return report
    own = report.violations
    violations = pd.concat([own, *added] if len(own) else added, ignore_index=True)
    violations = violations.reindex(columns=own.columns.union(violations.columns, sort=False))
    if "contingency" in violations:
        labels = violations["contingency"].to_numpy(dtype=object, copy=True)
        labels[pd.isna(labels)] = None
        violations["contingency"] = pd.Series(labels, dtype=object)
    return replace(report, violations=violations)


def overridden_limits(grid: Grid, results: Mapping[str, Any]) -> list[pd.DataFrame]:
    """List the limits that fixed set points break at one operating point, with the columns of `Report.violations`."""
    return [
        frame
        for rows, stem, values in (*_fixed_voltages(grid, results), *_fixed_powers(grid))
        for column in (f"min_{stem}", f"max_{stem}")
        for frame in broken_limits(grid, rows, column, values)
    ]


def broken_limits(grid: Grid, rows: Rows, column: str, values: Floats) -> Iterator[pd.DataFrame]:
    """Yield the rows whose values are beyond the limit in `column`, if there are any."""
    if column in rows.columns and not np.isnan(rows[column]).all():
        bound, sign = grid.tables.numbers(rows, column), -1 if column.startswith("min_") else 1
        if (broken := sign * (values - bound) > _TOLERANCE * (1 + np.abs(values))).any():
            frame = {"table": rows.table, "element": rows.index, "limit": column, "bound": bound}
            yield pd.DataFrame(frame | {"value": values})[broken]


def _fixed_voltages(grid: Grid, results: Mapping[str, Any]) -> Iterator[tuple[Rows, str, Floats]]:
    set_points = np.full(len(grid.nodes["bus"]), np.nan)
    for rows in map(grid.live, VOLTAGE_SOURCES):
        if grid.options.regulates_voltages:  # a gen at its Q limit has left its set point
            set_points[grid.node(rows)] = np.asarray(results["res_bus"]["vm_pu"])[rows["bus"]]
        else:
            fixed = rows.where(~rows["controllable"])
            set_points[grid.node(fixed)] = fixed["vm_pu"]
    if not np.isnan(set_points).all():
        for rows, nodes in form_of(grid).voltage_limits(grid, "bus", chooses=False):
            yield rows, "vm_pu", set_points[nodes]


def _fixed_powers(grid: Grid) -> Iterator[tuple[Rows, str, Floats]]:
    for table in ("gen", *FIXED_UNLESS_CONTROLLABLE):
        rows = grid.live(table)
        if len(rows) and len(rows := rows.where(~dispatchable(grid, rows))):
            p_mw = rows["p_dc_mw" if table == "load_dc" else "p_mw"] * rows["scaling"]
            yield rows, "p_mw", p_mw
            reactive = form_of(grid).power_columns[1:]
            if all(column in rows.columns for column in reactive):
                powers = {column: rows[column] * rows["scaling"] for column in reactive}
                yield from ((rows, column, values) for column, values in powers.items())
                yield rows, "s_mva", np.hypot(p_mw, powers.get("q_mvar", 0.0))


def unserved_mw(grid: Grid) -> float:
    """Return the MW that loads in service ask for at buses that no slack supplies."""
    total = 0.0
    for table in (*_AC_LOADS, "load_dc"):
        rows = grid.tables.in_service(table)
        if len(rows) > len(grid.live(table)):
            cut_off = rows.where(grid.node(rows, "bus_dc" if table == "load_dc" else "bus") < 0)
            total += float(_demand_mw(cut_off).clip(0).sum())
    return total


def demand_by_bus(grid: Grid) -> Floats:
    """Return the MW that are unserved if an AC bus is cut off."""
    demand = np.zeros(len(grid.tables["bus"]))
    for rows in filter(len, map(grid.tables.in_service, _AC_LOADS)):
        np.add.at(demand, rows["bus"], _demand_mw(rows).clip(0))
    return demand


def _demand_mw(rows: Rows) -> Floats:
    if rows.table in ("ward", "xward"):
        return rows["ps_mw"] + rows["pz_mw"]
    if rows.table == "motor":
        return rows["pn_mech_mw"] * rows["loading_percent"] / rows["efficiency_percent"] * rows["scaling"]
    columns = [name for name in ("p_mw", "p_dc_mw", "p_a_mw", "p_b_mw", "p_c_mw") if name in rows.columns]
    return np.sum([rows[name] for name in columns], axis=0) * rows["scaling"]


def count_overloads(grid: Grid, results: Mapping[str, Any]) -> int:
    """Return how many branches without a flow limit run above their rating."""
    count = 0
    for rows in filter(len, map(grid.live, RATED_TABLES)):
        if len(rows := rows.where(~(rows["max_loading_percent"] > 0))):
            loading = cells(results, rows, "loading_percent")
            overloaded = rows.where(np.isfinite(loading) & (loading > 100 + 1e-4))
            count += int((~has_flow_limit(grid.tables, overloaded)).sum())
    return count
