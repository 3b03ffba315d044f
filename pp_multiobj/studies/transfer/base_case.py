"""The DC power flow at a net's own set points, and again after a shift of each area's generation."""

import copy
import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.commitment import without_commitment
from pp_multiobj.data.options import read_options
from pp_multiobj.data.tables import Rows, read_tables, require_net
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import INFEED_SIGNS, TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model import build_point, read_grid
from pp_multiobj.model.point import Point
from pp_multiobj.model.power_flow import Values
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.security.contingency_list import bus_column, read_contingencies
from pp_multiobj.security.emergency import RANGE, read_emergency
from pp_multiobj.security.screening import Screen
from pp_multiobj.security.state import ContingencyState, Intact
from pp_multiobj.studies.transfer.shift_keys import ShiftKeys, shift_keys
from pp_multiobj.terms.common import in_area

logger = logging.getLogger(__name__)

_WHOLE = 1 - 1e-6


class BaseCase:
    """The equations are linear, so one more per unit from an area changes each flow by that area's PTDF.

    Attributes:
        keys: The shifting units of each area that has any.
        values: The intact grid's variables: in the base case, and then after the shift of each of those areas.
        rows: For each of them, all rows of the state in which nothing is out.
    """

    def __init__(self, net: pandapowerNet, contingencies: Any) -> None:
        grid = _read_at_set_points(net)
        self._areas = _areas(grid)
        self.keys = _keys_by_area(grid, self._areas)
        grid = _with_free_units(grid, [each.rows for keys in self.keys.values() for each in keys])
        self.point = build_point(Problem(), grid, keeps_limits=False)
        cases = [] if contingencies is None else read_contingencies(grid, contingencies)
        self.screen = Screen(Intact.of(self.point, read_emergency(grid, distributed_slack=False)), cases)
        set_points = [_set_points(self.point, keys) for keys in ([], *self.keys.values())]
        if (factors := self.screen.factors(set_points[0])) is None:
            raise ValueError("The DC power flow of this net is not linear, or has no single solution")
        self.factors = factors
        self.rows = np.array([factors.intact_rows(each) for each in set_points])
        self.values = [_solved(self.screen.template, *each) for each in zip(set_points, self.rows, strict=True)]

    def net_positions(self) -> dict[Any, float]:
        """Return each area's generation less its load, in MW."""
        grid, positions = self.point.grid, dict.fromkeys(self._areas, 0.0)
        for rows in filter(len, (grid.live(table) for table in INFEED_SIGNS if table != "vsc")):
            infeed, zones = self._infeed_mw(rows, self.values[0]), self.point.zone(rows, bus_column(rows))
            for area in positions:
                positions[area] += float(infeed[in_area(zones, area)].sum())
        return positions

    def synchronous_areas(self) -> list[list[Any]]:
        """Return the groups of areas that can exchange power, as the slacks of one island balance all their shifts."""
        grid, groups = self.point.grid, dict[int, list[Any]]()
        for (area, keys), values in zip(self.keys.items(), self.values[1:], strict=True):
            island = grid.nodes["bus"].island
            taken = np.zeros(island.max() + 1)
            for rows, shares in keys:
                np.add.at(taken, island[grid.node(rows)], shares)
            for rows in filter(len, map(grid.live, ("ext_grid", "gen", "sgen"))):
                change = self._infeed_mw(rows, values) - self._infeed_mw(rows, self.values[0])
                np.subtract.at(taken, island[grid.node(rows)], change / grid.base_mva)
            if taken.max() < _WHOLE:
                problem = (
                    f"the units that shift in area {area!r} are not all balanced in one synchronous island. Give each "
                    "part a zone of its own, or give a shift_key to the units of one part only"
                )
                raise InvalidNet([Fault("bus", None, "zone", problem)])
            groups.setdefault(int(taken.argmax()), []).append(area)
        return list(groups.values())

    def _infeed_mw(self, rows: Rows, values: Values) -> Floats:
        column = self.point.outputs.column(rows.table, "p_mw" if bus_column(rows) == "bus" else "p_dc_mw")
        return _as_solution(self.point, values).evaluate(column)[0][rows.positions] * INFEED_SIGNS[rows.table]


def dc_results(net: pandapowerNet) -> dict[str, Any]:
    """Return the base case's result tables. `rundcpp` misreports a converter's power, and fails on some DC grids."""
    point = build_point(Problem(), _read_at_set_points(net), keeps_limits=False)
    state = ContingencyState(Intact.of(point, read_emergency(point.grid, distributed_slack=False)))
    given = _set_points(point, [])
    if (rows := state.solve(given).rows) is None:
        raise ValueError("The DC power flow of this net has no single solution")
    return pandapower_tables(point, _as_solution(point, _solved(state, given, rows)), None)[0]


def _solved(state: ContingencyState, given: dict[Any, Floats], rows: Floats) -> dict[Any, Floats]:
    """Return the intact grid's variables, from the rows of the state in which nothing is out."""
    return given | state.link.values_to_parent(state.power_flow.equations.by_block(rows), given)


def _as_solution(point: Point, values: Values) -> Solution:
    parameters = {each: each.value for each in point.problem.parameters}
    return Solution(Status.SOLVED, "power flow", "lu", 0, 0.0, 1.0, dict(values), {}, parameters)


def _read_at_set_points(net: pandapowerNet) -> Grid:
    """Return the grid in which no device moves, and every ext_grid holds its angle."""
    net = without_commitment(require_net(net))
    refuse_open_choices(net, "a flow-based domain", switching=False)
    tables, held = read_tables(net), copy.copy(net)
    for table in (table for table in TABLES if len(tables[table])):
        rows = tables[table]
        held[table] = frame = net[table].drop(columns=RANGE, errors="ignore")
        if table == "vsc":
            # One that has a set point of power can still take over its DC grid's voltage after an outage.
            frame["optimize"] = (
                rows["optimize"] & (rows["control_mode_dc"] != "vm_pu") & (rows["control_mode_ac"] != "slack")
            )
        elif "optimize" in frame:
            frame["optimize"] = False
        if table == "ext_grid":
            frame["fixed_angle"] = True
        elif "controllable" in rows.columns and table != "vsc":
            frame["controllable"] = False
    tables.raise_faults()
    return read_grid(held, read_options(held, "dc", {}, run_control=False, holds_ratings=True, shared_settings=True))


def _areas(grid: Grid) -> list[Any]:
    buses = grid.tables.in_service("bus")
    zones = buses["zone"].astype(object)
    buses.refuse(pd.isna(zones) | (zones == ""), "zone", "is blank, but every bus must belong to an area")
    grid.tables.raise_faults()
    areas = [zone.item() if isinstance(zone, np.generic) else zone for zone in pd.unique(zones)]
    # A column that has had a blank holds its whole numbers as floats.
    areas = [int(area) if isinstance(area, float) and area.is_integer() else area for area in areas]
    if len(set(map(str, areas))) < len(areas):
        raise InvalidNet([Fault("bus", None, "zone", "names an area both by a number and by the same number as text")])
    return sorted(areas, key=lambda area: (area, 0) if isinstance(area, str) else ("", area))


def _keys_by_area(grid: Grid, areas: list[Any]) -> dict[Any, list[ShiftKeys]]:
    """An area that only carries transit has no shift, and so no PTDF."""
    keys, reasons = {}, []
    for area in areas:
        try:
            keys[area] = shift_keys(grid, area)
        except ValueError as reason:
            logger.info("%s", reason)
            reasons.append(str(reason))
    if len(keys) < 2:
        problem = ". ".join(["must name two or more areas with units that can shift", *reasons])
        raise InvalidNet([Fault("bus", None, "zone", problem)])
    _refuse_shared_slacks(grid, keys)
    return keys


def _refuse_shared_slacks(grid: Grid, keys: dict[Any, list[ShiftKeys]]) -> None:
    """An ext_grid takes just its area's shift only if no other area has one in the same island."""
    ext_grids = grid.live("ext_grid")
    island, zones = grid.nodes["bus"].island[grid.node(ext_grids)], grid.tables["bus"]["zone"][ext_grids["bus"]]
    for area in (area for area, own in keys.items() if any(each.rows.table == "ext_grid" for each in own)):
        inside = in_area(zones, area)
        problem = (
            f"would take the shift of area {area!r}, but holds its angle against an ext_grid of another area. Give a "
            "gen or sgen of the area a shift_key, or replace one of the ext_grids by a gen"
        )
        ext_grids.refuse(inside & np.isin(island, island[~inside]), "bus", problem)
    grid.tables.raise_faults()


def _with_free_units(grid: Grid, units: list[Rows]) -> Grid:
    """Make the units' powers variables of the intact grid, which every state after an outage follows."""
    changes: dict[tuple[str, str], Any] = {}
    for rows in units:
        flags = changes.setdefault((rows.table, "controllable"), grid.tables[rows.table]["controllable"].copy())
        flags[rows.positions] = True
    return replace(grid, tables=grid.tables.changed(changes))


def _set_points(point: Point, shift: list[ShiftKeys]) -> dict[Any, Floats]:
    """Return the point's variables at the net's set points plus a shift of one per unit. A slack's has no effect."""
    values = {each: each.start.clip(each.lower, each.upper) for each in point.problem.variables}
    gens, sgens, dclines, converters = map(point.grid.live, ("gen", "sgen", "dcline", "vsc"))
    for rows, name, power_mw in (
        (gens, "p_mw", gens["p_mw"] * gens["scaling"]),
        (sgens, "p_mw", sgens["p_mw"] * sgens["scaling"]),
        (dclines, "sent", np.abs(dclines["p_mw"])),
        (converters, "p_dc", np.nan_to_num(converters["control_value_dc"])),
    ):
        for variable, entries, places in point.entries(rows, name):
            values[variable][entries] = power_mw[places] / point.base
    for rows, shares in shift:
        for variable, entries, places in point.entries(rows, "p_mw"):
            values[variable][entries] += shares[places]
    return values
