"""What each area is told of the contingencies: a number for each, and what happens in the area itself."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.defaults import RATED_TABLES
from pp_multiobj.data.tables import Rows, Tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table, find_ties, owning_end
from pp_multiobj.model import voltage_holders
from pp_multiobj.model.elements.dc_grid import anchors_voltage
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.state import lone_converters


class OutagePart(NamedTuple):
    """One area's part of one contingency. Elements go by their table and index, and all are the area's own."""

    failures: list[Any]
    dead_ties: list[Any]
    """Its tie lines whose far bus is cut off, named as in the `Interface`."""
    ac_slacks: list[Any]
    """The references of the whole grid's AC islands after the outage."""
    dc_slacks: list[Any]
    anchors: list[Any]
    """The DC slacks that are then at their voltage set point, and not at the voltage that the OPF gave them."""
    lone_converters: list[Any]
    """Those that are left alone in their DC grid."""


class AreaOutages(NamedTuple):
    """One area's part of all contingencies that are enforced. It survives JSON."""

    numbers: list[int]
    """The place of each in `report.contingencies`. They are the same for all areas."""
    parts: list[OutagePart]
    rated: list[Any]
    """The branches whose rating is their limit, because their table has no flow limit in the whole grid."""


def as_area_outages(given: Any) -> AreaOutages:
    """Return an area's part, which may have passed through JSON."""
    is_triple = isinstance(given, tuple | list) and len(given) == len(AreaOutages._fields)
    if not (is_triple and isinstance(given[0], list) and all(isinstance(each, int) for each in given[0])):
        raise TypeError("An operator takes its own part of the contingencies: split_contingencies(net, ...)[area]")
    return AreaOutages(given[0], [OutagePart(*each) for each in given[1]], given[2])


def label_of(number: int) -> str:
    """Return the name by which operators know a contingency."""
    return f"#{number}"


def with_labels(limits: pd.DataFrame, cases: Sequence[Contingency]) -> pd.DataFrame:
    """Give the operators' limits the labels of their contingencies, in place of the numbers."""
    labels: dict[Any, str] = {label_of(number): case.label for number, case in enumerate(cases)}
    points = [labels.get(each) for each in limits.get("point", [None] * len(limits))]
    return limits.assign(point=pd.Series(points, limits.index, dtype=object))


def share_outages(
    grid: Grid, cases: Sequence[Contingency], nets: Mapping[Any, pandapowerNet]
) -> dict[Any, AreaOutages]:
    """Return each area's part, which follows from the whole grid's topology. `nets` are those of `split_areas`."""
    ties, numbers = _Ties(grid), [number for number, case in enumerate(cases) if case.is_enforced]
    ties.refuse_shared_voltage_control()
    intact = _roles(grid)
    whole = [_effects(grid, cases[number], ties, intact) for number in numbers]
    found, rated = {}, _rated_by_default(grid)
    for area, net in nets.items():
        own, its_ties = _Owned(Tables(net)), ties.of(area)
        parts = [
            OutagePart(own(failures), [tie for tie in dead if tie in its_ties], *map(own, roles))
            for failures, dead, *roles in whole
        ]
        found[area] = AreaOutages(numbers, parts, own(rated))
    return found


class _Owned:
    """Picks the elements that belong to the area of a net."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._indices = tables, dict[str, set[Any]]()

    def __call__(self, elements: Iterable[Any]) -> list[Any]:
        return [[table, int(index)] for table, index in elements if index in self._of(table)]

    def _of(self, table: str) -> set[Any]:
        if table not in self._indices:
            rows = buses = self._tables[table]
            if table not in BUS_TABLES:
                buses = self._tables[bus_table(end := owning_end(rows))].where(rows[end])
            self._indices[table] = set(rows.index[~buses["border"]].tolist())
        return self._indices[table]


class _Ties:
    """The tie lines, with the buses at their far ends."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._ties = grid, find_ties(grid.tables).to_dict("records")
        self._names = [[each["table"], int(each["element"]), each["to_column"]] for each in self._ties]
        tables = [bus_table(each["to_column"]) for each in self._ties]
        self._ends = [self._place(table, each["to_bus"]) for table, each in zip(tables, self._ties, strict=True)]

    def _place(self, table: str, bus: Any) -> tuple[str, int]:
        return table, int(self.grid.tables.locate(table, np.array([bus]))[0])

    def of(self, area: Any) -> list[Any]:
        pairs = zip(self._names, self._ties, strict=True)
        return [name for name, tie in pairs if area in (tie["from_area"], tie["to_area"])]

    def dead(self, case: Contingency, after: Grid) -> list[Any]:
        pairs = zip(self._names, self._ends, strict=True)
        cut_off = set(case.cut_off.get("bus", np.zeros(0)).tolist())
        return [
            name
            for name, (table, at) in pairs
            if after.nodes[table].of_bus[at] < 0 or (table == "bus" and at in cut_off)
        ]

    def refuse_shared_voltage_control(self) -> None:
        """After an outage, two areas would have to share the reactive power that holds one voltage."""
        if owned := [index for table, index, _ in self._names if table == "dcline"]:
            _REFUSE_SECOND_CONTROL(self, owned)

    def refuse_fault_at_an_end(self, case: Contingency) -> None:
        """It would leave the tie line open, or split the node that two areas share."""
        nodes = self.grid.nodes
        for table, index in (each for each in case.outages if each[0] in BUS_TABLES):
            node = nodes[table].of_bus[self._place(table, index)[1]]
            if any(table == own and nodes[table].of_bus[at] == node >= 0 for own, at in self._ends):
                problem = "is at the far end of a tie line, where a distributed run takes no busbar fault"
                raise InvalidNet([Fault(table, index, "", f"{problem}; list the outage of its branches")])


def _effects(grid: Grid, case: Contingency, ties: _Ties, intact: list[list[Any]]) -> OutagePart:
    """Return the part of an area that is the whole grid."""
    if case.branches:  # which leaves all slacks and converters as they are
        return OutagePart(list(case.outages), ties.dead(case, grid) if case.cut_off else [], *intact)
    ties.refuse_fault_at_an_end(case)
    after = case.apply_to(grid)
    return OutagePart(list(case.outages), ties.dead(case, after), *_roles(after))


def _roles(grid: Grid) -> list[list[Any]]:
    """Return the last four fields of an `OutagePart`."""
    ac, dc = (grid.nodes[table].references for table in BUS_TABLES)
    point, converters = Point(Problem(), grid, keeps_limits=False), grid.live("vsc")
    anchors = [rows.where(anchors_voltage(point, rows)) for rows in dc]
    lone = [converters.where(lone_converters(grid, converters))] if len(converters) else []
    return [_names(each) for each in (ac, dc, anchors, lone)]


def _rated_by_default(grid: Grid) -> list[Any]:
    given, column = Tables(grid.tables.net), "max_loading_percent"
    tables = [grid.tables[table] for table in RATED_TABLES]
    return _names(rows.where(~np.isnan(rows[column]) & (rows[column] != given[rows.table][column])) for rows in tables)


def _names(tables: Iterable[Rows]) -> list[Any]:
    return [(rows.table, index) for rows in tables for index in rows.index.tolist()]


def _refuse_second_control(subject: _Ties, dclines: list[Any]) -> None:
    grid = subject.grid
    holders = [each.where(each.regulates).nodes(grid) for each in voltage_holders(grid)]
    counts = np.bincount(np.concatenate(holders), minlength=len(grid.nodes["bus"]))
    rows = grid.live("dcline")
    rows.refuse(
        np.isin(rows.index, dclines) & (counts[grid.node(rows, "to_bus")] > 1),
        "to_bus",
        "is in another area and has a second voltage control, which a distributed run cannot share after an "
        "outage; give the dcline a bus of its own",
    )
    grid.tables.raise_faults()


_REFUSE_SECOND_CONTROL = PerForm("dcline", ac=_refuse_second_control, dc=None)
