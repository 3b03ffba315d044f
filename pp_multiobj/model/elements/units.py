"""External grids, generators, loads and storage: the units that the OPF dispatches."""

import numpy as np

from pp_multiobj.arrays import Expr, Flags, Floats, pick, times, wrap_degree
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.options import Options
from pp_multiobj.data.size_factors import is_sized
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.setpoints import NEARLY_ZERO_MW, Setpoints
from pp_multiobj.model.commitment import (
    close_reactive_range,
    hold_voltage_while_on,
    limit_while_on,
    stop_reactive_power,
    while_on,
)
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.elements import capability
from pp_multiobj.model.forms import PerForm, form_of
from pp_multiobj.model.link import Link
from pp_multiobj.model.point import Point
from pp_multiobj.model.sizes import positive_size, scale_unit_limits, scaled
from pp_multiobj.optim.blocks import Variable

UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
VOLTAGE_SOURCES = ("ext_grid", "gen")
POWER_COLUMNS = ("p_mw", "q_mvar", "scaling", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
"""They enter a model only here, as parameters, starts and limits. `study/kept_model.py` relies on that."""


def dispatchable(grid: Grid, rows: Rows) -> Flags:
    """Tell which units' active power the OPF chooses."""
    if rows.table == "ext_grid":
        return np.ones(len(rows), dtype=bool)
    if rows.table != "gen":
        return rows["controllable"]
    # A slack gen that is not controllable keeps its P only if another source can balance its island.
    island = grid.nodes["bus"].island
    free = np.concatenate([grid.node(grid.live("ext_grid")), grid.node(rows.where(rows["controllable"]))])
    return rows["controllable"] | (rows["slack"] & ~np.isin(island[grid.node(rows)], island[free]))


def build(point: Point) -> None:
    """Add P and Q of each unit: variables within their limits if it is dispatched, and else its set points."""
    for table in UNIT_TABLES:
        units = point.grid.live(table)
        free = dispatchable(point.grid, units)
        for rows, is_free in ((units.where(free), True), (units.where(~free), False)):
            if len(rows):
                _build_units(point, rows, is_free)
        if table in VOLTAGE_SOURCES:
            all_hold = point.grid.options.regulates_voltages and point.keeps_limits
            holders = units.where(~units["controllable"] | all_hold)
            point.hold_voltage(holders.where(~is_committable(holders)), "vm_pu")
            hold_voltage_while_on(point, holders.where(is_committable(holders)))
    _warn_of_mixed_voltage_dependence(point.grid)


def _build_units(point: Point, rows: Rows, is_free: bool) -> None:
    p = _free_power(point, rows, "p").expr if is_free else _fixed_power(point, rows, "p")
    q = _REACTIVE_POWER(point, rows, p, is_free)
    _connect(point, rows, p, q)
    if is_free or (rows.table in VOLTAGE_SOURCES and q is not None):
        capability.limit_rating(point, rows, p, q)
    _scale_range(point, rows, "p_mw")


def _scale_range(point: Point, rows: Rows, name: str) -> None:
    columns = (f"min_{name}", f"max_{name}")
    scale_unit_limits(point, rows, columns)
    limit_while_on(point, rows, columns)


def _reactive_power(point: Point, rows: Rows, p: Expr, is_free: bool) -> Expr:
    """Return Q. With `constant_power_factor`, add Q = P q_mvar / p_mw."""
    if not (is_free or rows.table in VOLTAGE_SOURCES):
        return _fixed_power(point, rows, "q")
    variable = _free_power(point, rows, "q")
    q = capability.follow_curves(point, rows, p, variable) if is_free else variable.expr
    if rows.table == "gen" and not point.keeps_limits and (is_sized(rows) | is_committable(rows)).any():
        # PV/PQ switching needs constant limits. So the variable is the Q at a size of 1.
        q = while_on(point, rows, q * positive_size(point, rows))
        close_reactive_range(point, rows, variable)
    else:
        _scale_range(point, rows, "q_mvar")
        stop_reactive_power(point, rows, q)
    capability.limit_power_factor(point, rows, p, q, variable, is_free)
    scale_unit_limits(point, rows, ("min_cos_phi",))
    if "constant_power_factor" in rows.columns and len(has_ratio := np.flatnonzero(rows["constant_power_factor"])):
        ratio = point.given(rows, "q per p", q_per_p(rows))
        point.problem.equate(f"{rows.table}.constant_power_factor", pick(q - p * ratio, has_ratio))
    return q


_REACTIVE_POWER = PerForm("units", ac=_reactive_power, dc=None)


def q_per_p(rows: Rows) -> Floats:
    return np.divide(rows["q_mvar"], rows["p_mw"], out=np.zeros(len(rows)), where=rows["p_mw"] != 0)


def _column(kind: str) -> str:
    return "p_mw" if kind == "p" else "q_mvar"


def _free_power(point: Point, rows: Rows, kind: str) -> Variable:
    column = _column(kind)
    lower, upper = rows[f"min_{column}"] / point.base, rows[f"max_{column}"] / point.base
    # A range far wider than the load is a placeholder, and its middle would be a poor start.
    modest = upper - lower < np.clip(4 * point.grid.fixed_power, 30, 100)
    start = np.where(modest, (lower + upper) / 2, np.fmin(np.fmax(0.0, lower), upper))
    variable = point.variable(
        rows, column, point.guess(rows, column, start, point.base), (f"min_{column}", f"max_{column}")
    )
    if point.keeps_limits and is_sized(rows).any():
        _refuse_open_range(rows, column)
    if kind == "p":
        point.limit_active_power(rows, variable)
    else:
        point.limit_range(rows, column, variable, "q", point.base)
    return variable


def _refuse_open_range(rows: Rows, column: str) -> None:
    """A power that nothing bounds would be there at any size."""
    is_bounded = ~is_sized(rows) | ~np.isnan(rows["max_s_mva"]) | ~np.isnan(rows["sn_mva"])
    if column == "q_mvar":
        is_bounded |= rows["min_cos_phi"] > 0
        is_bounded |= rows["constant_power_factor"] if "constant_power_factor" in rows.columns else False
    for name in (f"min_{column}", f"max_{column}"):
        rows.refuse(~is_bounded & np.isnan(rows[name]), name, "is blank or unlimited, so no size would bound the unit")


def _fixed_power(point: Point, rows: Rows, kind: str) -> Expr:
    power = point.given(rows, _column(kind), rows[_column(kind)] * rows["scaling"] / point.base)
    if zip_shares(point.grid, rows, kind).any():
        power = power * zip_factor(point.grid, rows, kind, point.voltage(rows))
    return while_on(point, rows, scaled(point, rows, power))


def zip_shares(grid: Grid, rows: Rows, kind: str) -> Floats:
    """Return the constant-current and the constant-impedance share of each row."""
    if rows.table != "load" or not grid.options.voltage_depend_loads:
        return np.zeros((2, len(rows)))
    return np.array([rows[f"const_i_{kind}_percent"], rows[f"const_z_{kind}_percent"]]) / 100


def zip_factor(grid: Grid, rows: Rows, kind: str, vm: Expr) -> Expr:
    """Return the factor of the ZIP load model, z v² + i v + (1 - i - z)."""
    current, impedance = zip_shares(grid, rows, kind)
    return vm * (vm * impedance + current) + (1 - current - impedance)


def _connect(point: Point, rows: Rows, p: Expr, q: Expr) -> None:
    """Connect P and Q, which have the sign convention of the rows' table."""
    if rows.table in GENERATORS:
        point.draw(rows, -p, None if q is None else -q)
        point.reactive_support.append((rows, q))
    else:
        point.draw(rows, p, q)
    point.outputs.add(rows, p_mw=lambda: times(p, point.base), q_mvar=lambda: times(q, point.base))
    if rows.table == "gen":
        point.outputs.add(rows, vm_pu=lambda: point.voltage(rows), va_degree=lambda: point.angle_degree(rows))


def _warn_of_mixed_voltage_dependence(grid: Grid) -> None:
    loads = grid.live("load")
    shares = np.vstack([zip_shares(grid, loads, "p"), zip_shares(grid, loads, "q")])
    if not shares.any():
        return
    nodes = grid.node(loads)
    others = ("ext_grid", "sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")
    kinds = np.unique(np.vstack([nodes, shares]), axis=1)[0].astype(int)
    count = np.bincount(np.concatenate([kinds, *(grid.node(grid.live(table)) for table in others)]))
    mixed = shares.any(axis=0) & (count[nodes] > 1)
    grid.options.log.warn(
        loads.where(mixed),
        "voltage-dependent, at a bus with other units. The OPF gives each its own dependence; "
        "runpp applies the mean to the whole bus, so it will not replay the result exactly",
    )


def check(tables: Tables, options: Options) -> None:
    for rows in map(tables.in_service, UNIT_TABLES):
        rows.refuse(rows["min_cos_phi"] > 1, "min_cos_phi", "is above 1")
    for table in ("sgen", "load"):
        rows = tables.in_service(table)
        undefined = rows["controllable"] & rows["constant_power_factor"] & (rows["p_mw"] == 0) & (rows["q_mvar"] != 0)
        rows.refuse(undefined, "p_mw", "is zero, so constant_power_factor has no ratio q_mvar / p_mw to keep")
    loads = tables.in_service("load")
    for kind in ("p", "q"):
        column = f"const_z_{kind}_percent"
        too_much = loads[column] + loads[f"const_i_{kind}_percent"] > 100
        loads.refuse(too_much, column, f"and const_i_{kind}_percent add up to more than 100")


def apply(setpoints: Setpoints) -> None:
    grid = setpoints.grid
    ext_grids, gens = grid.live("ext_grid"), grid.live("gen")
    _apply_angles(setpoints, ext_grids)
    _APPLY_VOLTAGES(setpoints)
    # rundcpp holds every slack gen at 0°, so only an island's reference can stay one.
    demoted = gens["slack"] & ~grid.nodes["bus"].is_reference(gens) & ~form_of(grid).holds_angle(gens)
    setpoints.set(gens.where(demoted), slack=False)
    gens = gens.where(gens["controllable"] | (demoted & dispatchable(grid, gens)))
    setpoints.set(gens, p_mw=setpoints.result(gens, "p_mw"), scaling=1.0)
    for table in ("sgen", "load", "storage"):
        rows = grid.live(table)
        _apply_powers(setpoints, rows.where(rows["controllable"]))


def _apply_voltages(setpoints: Setpoints) -> None:
    for rows in map(setpoints.grid.live, VOLTAGE_SOURCES):
        rows = rows.where(rows["controllable"])
        setpoints.set(rows, vm_pu=setpoints.at_bus(rows, "vm_pu"))


_APPLY_VOLTAGES = PerForm("units", ac=_apply_voltages, dc=None)


def _apply_angles(setpoints: Setpoints, ext_grids: Rows) -> None:
    grid = setpoints.grid
    has_moved = np.abs(wrap_degree(setpoints.at_bus(ext_grids, "va_degree") - ext_grids["va_degree"])) > 1e-9
    is_held = grid.nodes["bus"].is_reference(ext_grids) | (grid.tables.numbers(ext_grids, "fixed_angle") == 1)
    held, followers = ext_grids.where(is_held | ~has_moved), ext_grids.where(~is_held & has_moved)
    # runpp wants the very same number from all ext_grids at one bus.
    given = np.full(len(grid.nodes["bus"]), np.nan)
    given[grid.node(held)] = held["va_degree"]
    beside = given[grid.node(followers)]
    setpoints.set(followers, va_degree=np.where(np.isnan(beside), setpoints.at_bus(followers, "va_degree"), beside))


def _apply_powers(setpoints: Setpoints, rows: Rows) -> None:
    grid, vm = setpoints.grid, setpoints.at_bus(rows, "vm_pu")
    results = {column: setpoints.result(rows, column) for column in form_of(grid).power_columns}
    p, q = results["p_mw"], results.get("q_mvar", rows["q_mvar"] * rows["scaling"])
    if "constant_power_factor" in rows.columns:
        has_ratio = rows["constant_power_factor"]
        p = np.where(has_ratio & (p == 0), NEARLY_ZERO_MW, p)
        q = np.where(has_ratio, p * q_per_p(rows), q)
    p, q = p / zip_factor(grid, rows, "p", vm), q / zip_factor(grid, rows, "q", vm)
    setpoints.set(rows, p_mw=p, q_mvar=q, scaling=1.0)


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    return [VoltageHolder(grid.live(table), "q_mvar", set_point="vm_pu") for table in VOLTAGE_SOURCES]


def couple(link: Link) -> None:
    """Keep the dispatched powers. The link decides which generators balance the grid, and how loads grow."""
    grid = link.grid
    generators = [rows.where(dispatchable(grid, rows)) for rows in map(grid.live, GENERATORS)]
    link.balance(link, [rows.where(link.has_parent(rows)) for rows in generators])
    sgens, storage, loads = (rows.where(rows["controllable"]) for rows in map(link.live, ("sgen", "storage", "load")))
    link.keep(sgens.where(~sgens["constant_power_factor"]), "q_mvar")
    for column in ("p_mw", "q_mvar"):
        link.keep(storage, column)
    for kind, rows in (("p", loads), ("q", loads.where(~loads["constant_power_factor"]))):
        factor = link.load_factor(rows)
        if zip_shares(grid, rows, kind).any():
            voltages = link.child.voltage(rows), link.parent.voltage(link.parent_rows(rows))
            here, before = (zip_factor(grid, rows, kind, vm) for vm in voltages)
            factor = factor * (here / before)
        link.keep(rows, _column(kind), factor)


ELEMENT = Element(build, check, apply, couple, voltage_holders=voltage_holders)
