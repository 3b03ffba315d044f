"""Tap changers and phase shifters of two- and three-winding transformers."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick, symbolic
from pp_multiobj.data.characteristics import require_steps
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.grid.setpoints import Setpoints
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.interpolation import interpolator, whole_steps
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable

_TABLES = ("trafo", "trafo3w")


def build(point: Point) -> None:
    """Add a position between `tap_min` and `tap_max` for each optimised or controlled tap. It sets ratio and shift."""
    for table in _TABLES:
        if "optimize" not in point.grid.tables.net[table] and not point.grid.has_controllers(table):
            continue
        trafos = point.grid.live(table)
        for kind in np.unique(_kinds(trafos)):
            rows = trafos.where(_kinds(trafos) == kind)
            if (controlled := point.grid.is_controlled(rows)).any():
                _control(point, rows.where(controlled), kind)
                rows = rows.where(~controlled)
            moves = rows["optimize"] & (_tapped_branches(point, rows) >= 0)
            samples = _sample(point, rows.where(moves)) if kind == "table" and moves.any() else []
            # A ratio has no meaning without voltage magnitudes, so then only taps that shift can move.
            if not point.voltages.vm.size:
                moves &= _shifts(point, rows, kind, samples)
            if moves.any():
                _optimise(point, rows.where(moves), kind, samples)
            if not moves.all():
                held = rows.where(~moves)
                _add_outputs(point, held, kind, given_position(held), None)


def _kinds(rows: Rows) -> np.ndarray:
    """Return the name of the formula for each row's turns ratio. See `_turns`."""
    ideal, has_angle = rows["tap_changer_type"] == "Ideal", np.nan_to_num(rows["tap_step_degree"]) != 0
    stepped = np.isin(rows["tap_changer_type"], ("Ratio", "Symmetrical"))
    conditions = [rows["tap_dependency_table"], ideal & has_angle, ideal, stepped & has_angle, stepped]
    return np.select(conditions, ["table", "degrees", "chord", "complex", "ratio"], "none")


def _shifts(point: Point, rows: Rows, kind: str, samples: list[TwoPorts]) -> Flags:
    """Tell which taps shift the phase."""
    if not samples:
        return np.full(len(rows), kind not in ("ratio", "none"))
    return np.ptp([sample.shift for sample in samples], axis=0)[_tapped_branches(point, rows)] > 0


def given_position(rows: Rows) -> Floats:
    return np.where(np.isnan(rows["tap_pos"]), rows["tap_neutral"], rows["tap_pos"])


def _tapped_branches(point: Point, rows: Rows) -> Ints:
    winding = (rows["tap_side"] == "mv") + 2 * (rows["tap_side"] == "lv")
    return point.grid.branches.of(rows, winding if rows.table == "trafo3w" else 0)


def _position(point: Point, rows: Rows) -> Variable:
    start = point.guess(rows, "tap_pos", given_position(rows))
    return point.setting(rows, "tap_pos", start, rows["tap_min"], rows["tap_max"])


def _control(point: Point, rows: Rows, kind: str) -> None:
    """Add positions for the controllers' rules to settle. They also move a tap that has no effect."""
    if kind == "table":
        _check_range(point.grid.tables, rows, point.grid.options)
    elif kind != "none":
        _check_steps(rows)
    point.grid.tables.raise_faults()
    position = _position(point, rows).expr
    has_effect = (_tapped_branches(point, rows) >= 0) & (kind != "none")
    if len(tapped := rows.where(has_effect)):
        samples = _sample(point, tapped) if kind == "table" else []
        _connect(point, tapped, kind, pick(position, np.flatnonzero(has_effect)), samples)
    if not has_effect.all():
        _add_outputs(point, rows.where(~has_effect), kind, pick(position, np.flatnonzero(~has_effect)), None)


def _optimise(point: Point, rows: Rows, kind: str, samples: list[TwoPorts]) -> None:
    position = _position(point, rows)
    for column in ("tap_min", "tap_max"):
        point.limit(rows, column, position, "setting")
    point.problem.require_steps(position, np.full(len(rows), kind == "table" or point.grid.options.discrete_taps))
    _connect(point, rows, kind, position.expr, samples)


def _connect(point: Point, rows: Rows, kind: str, position: Expr, samples: list[TwoPorts]) -> None:
    tapped = _tapped_branches(point, rows)
    circuit = _circuit(point, rows, kind, position, tapped, samples)
    point.connect(tapped, circuit)
    _add_outputs(point, rows, kind, position, circuit)
    # A table also changes the impedances of a three-winding transformer's other windings.
    for winding in range(3) if kind == "table" and rows.table == "trafo3w" else ():
        branches = point.grid.branches.of(rows, winding)
        if len(others := np.flatnonzero((branches >= 0) & (branches != tapped))):
            other = _circuit(point, rows.where(others), kind, pick(position, others), branches[others], samples)
            point.connect(branches[others], other)


def _circuit(point: Point, rows: Rows, kind: str, position: Expr, branches: Ints, samples: list[TwoPorts]) -> TwoPorts:
    """Return the branches with the tap at `position`. The grid has them at the given one."""
    if kind == "table":
        steps = [sample.take(branches).as_dict() for sample in samples]
        interpolate = interpolator(position - rows["tap_min"], len(samples))
        return TwoPorts(*(interpolate(np.column_stack([each[name] for each in steps])) for name in steps[0]))
    given = point.grid.branches.circuit.take(branches)
    ratio, angle = _turns(rows, kind, position)
    given_ratio, given_angle = (ca.evalf(symbolic(each)).full().ravel() for each in _turns(rows, kind, None))
    ratio, angle = ratio / given_ratio, angle - given_angle
    at_from_end = rows["tap_side"] == "hv"
    # A tap is an ideal transformer at its terminal. At the star point it is the inverse one, at the other end.
    at_star = rows["tap_at_star_point"] if rows.table == "trafo3w" else np.zeros(len(rows), dtype=bool)
    shift = angle * np.where(at_from_end, 1.0, -1.0) + given.shift
    if kind in ("degrees", "chord"):
        return replace(given, shift=shift)
    if at_star.any():
        ratio = ratio ** np.where(at_star, -1.0, 1.0)
    on_from = (at_from_end != at_star).astype(float)
    return replace(
        given,
        ratio_from=((ratio - 1) * on_from + 1) * given.ratio_from,
        ratio_to=((ratio - 1) * (1 - on_from) + 1) * given.ratio_to,
        shift=shift,
    )


def _turns(rows: Rows, kind: str, position: Expr | None) -> tuple[Expr, Expr]:
    """Return magnitude and angle of the turns ratio n, at `position` or else at the given one.

    With d = tap_pos - tap_neutral, s = tap_step_percent / 100 and φ = tap_step_degree:

        "ratio", "complex":  n = 1 + d s e^(jφ)
        "degrees":           n = e^(j d φ)
        "chord":             n = e^(2j asin(d s / 2))
    """
    steps = symbolic(given_position(rows) if position is None else position) - rows["tap_neutral"]
    step, step_angle = np.nan_to_num(rows["tap_step_percent"]) / 100, np.deg2rad(np.nan_to_num(rows["tap_step_degree"]))
    if kind == "ratio":
        return steps * step + 1, np.zeros(len(rows))
    if kind == "complex":
        real, imaginary = steps * (step * np.cos(step_angle)) + 1, steps * (step * np.sin(step_angle))
        return ca.sqrt(real**2 + imaginary**2), ca.atan(imaginary / real)
    return np.ones(len(rows)), steps * step_angle if kind == "degrees" else 2 * ca.asin(steps * (step / 2))


def _sample(point: Point, rows: Rows) -> list[TwoPorts]:
    """Return the grid's branches with these tabular taps at each of their steps, which takes a conversion each."""
    return [point.grid.circuits_at(rows, positions) for positions in whole_steps(rows["tap_min"], rows["tap_max"]).T]


def _add_outputs(point: Point, rows: Rows, kind: str, position: Expr, circuit: TwoPorts | None) -> None:
    point.outputs.add(rows, tap_pos=lambda: position)
    if rows.table == "trafo3w":
        return
    branches = _tapped_branches(point, rows)
    actual = circuit or point.grid.branches.circuit.take(branches)
    untapped = replace(actual, shift=np.deg2rad(rows["shift_degree"]) * point.grid.options.calculate_voltage_angles)

    def injection() -> Expr:
        return point.flows_through(branches, actual).p_from - point.flows_through(branches, untapped).p_from

    point.outputs.add(
        rows, shift_degree=lambda: actual.shift * (180 / np.pi), p_injection_mw=lambda: injection() * point.base
    )


def check(tables: Tables, options: Options) -> None:
    for table in _TABLES:
        rows = tables.in_service(table)
        if len(rows := rows.where(rows["optimize"])):
            _check_range(tables, rows, options)
            _check_steps(rows.where(~rows["tap_dependency_table"]))
            sides = ("hv", "lv") if table == "trafo" else ("hv", "mv", "lv")
            rows.refuse(~np.isin(rows["tap_side"], sides), "tap_side", f"must be one of {sides} to optimise the tap")


def _check_range(tables: Tables, rows: Rows, options: Options) -> None:
    for column in ("tap_min", "tap_max"):
        rows.refuse(np.isnan(rows[column]), column, "is blank, but optimize is set")
        fractional = rows["tap_dependency_table"] & (rows[column] % 1 > 0)
        rows.refuse(fractional, column, "must be a whole step of the characteristic table")
    rows.refuse(rows["tap_min"] > rows["tap_max"], "tap_min", "is above tap_max")
    if options.discrete_taps:
        rows.refuse(np.ceil(rows["tap_min"]) > rows["tap_max"], "tap_min", "and tap_max enclose no whole step")
    if len(tabular := rows.where(rows["tap_dependency_table"] & (rows["tap_min"] <= rows["tap_max"]))):
        for steps in whole_steps(tabular["tap_min"], tabular["tap_max"]).T:
            require_steps(tables, tabular, steps, "tap_max", "and tap_min allow a step that")


def _check_steps(rows: Rows) -> None:
    kinds, step = _kinds(rows), np.nan_to_num(rows["tap_step_percent"]) / 100
    problem = "must be 'Ratio', 'Symmetrical' or 'Ideal', or tap_dependency_table set, to optimise the tap"
    rows.refuse(kinds == "none", "tap_changer_type", problem)
    rows.refuse(np.isnan(rows["tap_neutral"]), "tap_neutral", "is blank, but optimize is set")
    rows.refuse(~np.isin(kinds, ("none", "degrees")) & (step == 0), "tap_step_percent", "is zero or blank")
    for column in ("tap_min", "tap_max"):
        change = (rows[column] - rows["tap_neutral"]) * step
        in_phase = change * np.cos(np.deg2rad(np.nan_to_num(rows["tap_step_degree"])))
        too_far = np.where(kinds == "chord", np.abs(change) >= 2, in_phase <= -1)
        rows.refuse(too_far, column, "is so far from tap_neutral that the ratio has no meaning")
    if rows.table == "trafo3w":
        problem = "is blank, so pandapower ignores this tap at the star point; set it to 0"
        rows.refuse(rows["tap_at_star_point"] & np.isnan(rows["tap_step_degree"]), "tap_step_degree", problem)


def apply(setpoints: Setpoints) -> None:
    for table in _TABLES:
        rows = setpoints.grid.live(table)
        rows = rows.where(rows["optimize"] | setpoints.is_controlled(rows, "tap_pos"))
        setpoints.set(rows, tap_pos=setpoints.result(rows, "tap_pos"))
    _separate_characteristics(setpoints)


def _separate_characteristics(setpoints: Setpoints) -> None:
    """Give a copy of its characteristic to each transformer that shares one, as runpp puts them all at one step."""
    net, name = setpoints.grid.tables.net, "trafo_characteristic_table"
    frame = net.get(name)
    for table in _TABLES:
        rows = setpoints.grid.tables[table]  # runpp also reads the steps of those out of service
        rows = rows.where(rows["tap_dependency_table"] & ~np.isnan(rows["id_characteristic_table"]))
        ids = rows["id_characteristic_table"]
        _, first, group = np.unique(ids, return_index=True, return_inverse=True)
        is_free = rows["optimize"] | setpoints.is_controlled(rows, "tap_pos")
        moved = np.isin(ids, ids[is_free | (rows["tap_pos"] != rows["tap_pos"][first][group])])
        if frame is None or not len(rows := rows.where(moved & pd.Index(ids).duplicated())):
            continue
        known = pd.to_numeric(frame["id_characteristic"])
        own = int(known.max()) + 1 + np.arange(len(rows))
        pairs = zip(rows["id_characteristic_table"], own, strict=True)
        copies = [frame[known == old].assign(id_characteristic=new) for old, new in pairs]
        frame = pd.concat([frame, *copies], ignore_index=True)
        setpoints.set(rows, id_characteristic_table=own)
        setpoints.replace_table(name, frame)


ELEMENT = Element(build, check, apply)
