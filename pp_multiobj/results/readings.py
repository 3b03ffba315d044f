"""What each limit column bounds, read from the result tables and not from the model.

`results` holds each table as a dict of NumPy columns.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.capability_curves import FLAG, read_curves
from pp_multiobj.data.commitment import COMMITTED, is_committable
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.forms.form import BY_FLOW_LIM
from pp_multiobj.model.network.terminals import rated_mva
from pp_multiobj.results.balance import cells, power

_CELLS = {
    "load_dc": {"p_mw": "p_dc_mw"},
    "source_dc": {"p_mw": "p_dc_mw"},
    "svc": {"angle_degree": "thyristor_firing_angle_degree"},
    "tcsc": {"angle_degree": "thyristor_firing_angle_degree"},
    "trafo": {"tap_min": "tap_pos", "tap_max": "tap_pos"},
    "trafo3w": {"tap_min": "tap_pos", "tap_max": "tap_pos"},
}
_ENDS = ("from", "to")
_JUST_INSIDE = 1 - 4 * np.finfo(float).eps


class Reading(NamedTuple):
    """A value per row, and a function that changes the tables so that the rows read as it is told."""

    values: Floats
    move_to: Callable[[Floats], None]


def readings(grid: Grid, results: Mapping[str, Any], rows: Rows, column: str) -> Iterator[Reading]:
    """Yield what the limit in `column` bounds: for a branch, a reading per end. Nothing if no table shows it."""
    table, stem = rows.table, column.removeprefix("min_").removeprefix("max_")
    sides = SIDES.get(table, ()) if table != "tcsc" else ()
    if sides and stem == "angle_degree":
        yield _angle(grid, results, rows)
    elif sides and (stem in ("p_mw", "s_mva", "sn_mva") or (stem == "loading_percent" and _by_power(grid))):
        yield from (_branch_flow(grid, results, rows, stem, side) for side in sides)
    elif table in UNITS and column in ("max_s_mva", "sn_mva"):
        yield _apparent_power(grid, results, rows)
    elif column in ("min_cos_phi", FLAG):
        yield _reactive_excess(grid, results, rows, column)
    elif stem == "sn_mva":
        names = ["q_mvar"] if table == "ssc" else list(form_of(grid).power_columns)
        yield _magnitude(results, rows, names, 1.0)
    elif table == "dcline" and stem == "p_mw":
        yield from (_cell(results, rows, f"p_{side}_mw", 1, (rows["p_mw"] >= 0) == (side == "from")) for side in _ENDS)
    elif table == "line_dc" and stem == "p_mw":
        yield from (_cell(results, rows, f"p_{side}_mw", 1) for side in _ENDS)
    elif stem == "loading_percent":
        yield _loading(results, rows)
    elif (name := _CELLS.get(table, {}).get(stem, stem)) in results[f"res_{table}"]:
        # The Q limits of a dcline are on what it feeds in, and its results are what it draws.
        yield _cell(results, rows, name, -1 if table == "dcline" else 1)


def _by_power(grid: Grid) -> bool:
    """Tell whether ratings bound something other than `loading_percent`. In the DC OPF all measures agree."""
    return grid.options.OPF_FLOW_LIM != 2


def _write(results: Mapping[str, Any], rows: Rows, column: str, values: Floats) -> None:
    whole = results[f"res_{rows.table}"][column]
    whole[rows.positions] = np.where(np.isnan(values), whole[rows.positions], values)


def _cell(results: Mapping[str, Any], rows: Rows, column: str, sign: int, applies: Any = True) -> Reading:
    values = np.where(applies, sign * cells(results, rows, column), np.nan)
    return Reading(values, lambda new: _write(results, rows, column, sign * new))


def _magnitude(results: Mapping[str, Any], rows: Rows, columns: list[str], factor: Floats | float) -> Reading:
    parts = [cells(results, rows, column) for column in columns]
    values = np.hypot.reduce([np.zeros(len(rows)), *parts]) * factor

    def move_to(new: Floats) -> None:
        shrink = np.divide(new * _JUST_INSIDE, values, out=np.ones(len(rows)), where=new < values)
        for column, part in zip(columns, parts, strict=True):
            _write(results, rows, column, part * shrink)

    return Reading(values, move_to)


def _apparent_power(grid: Grid, results: Mapping[str, Any], rows: Rows) -> Reading:
    """P and Q shrink together. If that would take one of them off a limit or a set point, the other gives way alone."""
    p, q = cells(results, rows, "p_mw"), power(grid, partial(cells, results), rows, "q_mvar")
    values = np.hypot(p, q := np.nan_to_num(q))

    def move_to(new: Floats) -> None:
        size, held = np.where(new < values, new * _JUST_INSIDE, np.nan), []
        for column, part in (("p_mw", p), ("q_mvar", q)):
            low, high, shrunk = rows[f"min_{column}"], rows[f"max_{column}"], part * size / values
            held.append(((part >= low) & (shrunk < low)) | ((part <= high) & (shrunk > high)))
        held[0] |= ~rows["controllable"] & (rows.table == "gen")
        for column, part, other, stays, alone in zip(("p_mw", "q_mvar"), (p, q), (q, p), held, held[::-1], strict=True):
            rest = np.sign(part) * np.sqrt(np.maximum(size**2 - other**2, 0.0))
            _write(
                results,
                rows,
                column,
                np.where(stays | (part == 0), np.nan, np.where(alone, rest, part * size / values)),
            )

    return Reading(values, move_to)


def _reactive_excess(grid: Grid, results: Mapping[str, Any], rows: Rows, column: str) -> Reading:
    """Return the Mvar beyond the range that the power factor or the capability curve gives at the unit's P."""
    p, q = cells(results, rows, "p_mw"), cells(results, rows, "q_mvar")
    if column == FLAG:
        low, high = (sign * read_curves(grid.tables, rows, sign).at(p) for sign in (-1, 1))
        if is_committable(rows).any():
            low, high = np.array([low, high]) * cells(results, rows, COMMITTED)
    else:
        high = np.abs(p) * np.tan(np.arccos(rows["min_cos_phi"]))
        low = -high
    inside = np.fmin(np.fmax(q, low), high)
    return Reading(np.abs(q - inside), lambda new: _write(results, rows, "q_mvar", inside + new))


def _loading(results: Mapping[str, Any], rows: Rows) -> Reading:
    """The currents follow the loading, so that they too stay within their rating."""
    values = cells(results, rows, "loading_percent")

    def move_to(new: Floats) -> None:
        for column in [name for name in results[f"res_{rows.table}"] if name.endswith("_ka")]:
            _write(results, rows, column, cells(results, rows, column) * new / values * _JUST_INSIDE)
        _write(results, rows, "loading_percent", new)

    return Reading(values, move_to)


def _branch_flow(grid: Grid, results: Mapping[str, Any], rows: Rows, stem: str, side: str) -> Reading:
    options, at = grid.options, f"{side}_bus"
    kind = options.flow_lim_of_s_mva if stem == "s_mva" else options.OPF_FLOW_LIM
    measure = form_of(grid).measure("active" if stem == "p_mw" else BY_FLOW_LIM[kind])
    factor: Floats | float = 1.0
    if stem == "loading_percent":
        factor = 100 / rated_mva(rows, side, grid.bus_kv(rows, at), by_current=False)
    elif measure == "current":
        factor = 1 / cells(results, grid.tables["bus"].where(rows[at]), "vm_pu")
    return _magnitude(results, rows, [f"p_{side}_mw"] + [f"q_{side}_mvar"] * (measure != "active"), factor)


def _angle(grid: Grid, results: Mapping[str, Any], rows: Rows) -> Reading:
    first, second = SIDES[rows.table]
    if rows.table == "impedance":
        ends = [(grid.tables["bus"].where(rows[f"{side}_bus"]), "va_degree") for side in (first, second)]
    else:
        ends = [(rows, f"va_{side}_degree") for side in (first, second)]
    before, after = (cells(results, *end) for end in ends)
    # The tables have angles within one turn, and the limit is on the turn of the branch's own shift.
    shift = np.rad2deg(grid.branches.circuit.shift[grid.branches.of(rows)])
    values = before - after - form_of(grid).whole_turns(before - after - shift)
    return Reading(values, partial(_turn, grid, results, rows, values))


def _turn(grid: Grid, results: Mapping[str, Any], rows: Rows, values: Floats, new: Floats) -> None:
    """Move the angle of each branch's second bus, or of its first if the second is a reference, in every table."""
    excess, nodes = np.nan_to_num(values - new), grid.nodes["bus"]
    excess += 1e-13 * np.sign(excess)
    first, second = (grid.node(rows, f"{side}_bus") for side in SIDES[rows.table])
    held = np.isin(second, np.concatenate([grid.node(each) for each in nodes.references]))
    change = np.zeros(len(nodes) + 1)
    change[np.where(held, first, second)[excess != 0]] = np.where(held, -excess, excess)[excess != 0]
    buses = grid.tables["bus"]
    _write(results, buses, "va_degree", cells(results, buses, "va_degree") + change[nodes.of_bus])
    for table in ("line", "trafo"):
        for side in SIDES[table] if len(branches := grid.live(table)) else ():
            column = f"va_{side}_degree"
            moved = cells(results, branches, column) + change[grid.node(branches, f"{side}_bus")]
            _write(results, branches, column, moved)
