"""The areas of a net, the tie lines between them, and one area's rows as a plain net."""

import copy
import pickle
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Flags
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.tables import Rows, Tables, read_tables
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import SWITCH_TARGETS, TABLES, UNSUPPORTED_TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table, end_positions, find_ties

_COSTS = ("poly_cost", "pwl_cost")
# Table of characteristics: its key, the column that points to it, and the tables that have that column.
_CHARACTERISTICS = {
    "trafo_characteristic_table": ("id_characteristic", "id_characteristic_table", ("trafo", "trafo3w")),
    "shunt_characteristic_table": ("id_characteristic", "id_characteristic_table", ("shunt",)),
    "q_capability_curve_table": ("id_q_capability_curve", "id_q_capability_characteristic", ("gen", "sgen")),
    "q_capability_characteristic": ("id_q_capability_curve", "id_q_capability_characteristic", ("gen", "sgen")),
}


def zones_in_service(tables: Tables) -> np.ndarray:
    """Return the zones of the AC and DC buses. Whole numbers stay whole beside a blank."""
    buses = [rows for rows in map(tables.in_service, BUS_TABLES) if len(rows)]
    zones = [
        tables.net[rows.table].reindex(columns=["zone"])["zone"].to_numpy(dtype=object)[rows.positions]
        for rows in buses
    ]
    return np.concatenate([np.zeros(0, dtype=object), *zones])


def labelled(grid: Grid, table: str, labels: np.ndarray) -> Rows:
    """Return the rows with these index labels, in their order."""
    return grid.tables[table].where(grid.tables.locate(table, labels))


class Partition:
    """A net's areas, from `bus.zone` and `bus_dc.zone`.

    Attributes:
        areas: The zones, sorted if they can be.
        ties: See `find_ties`. `owner` is `from_area`, and `to_column` names the column that holds `to_bus`.

    Raises:
        InvalidNet: A bus in service has no zone, there is only one area, or a table has a bad cell.
    """

    def __init__(self, net: pandapowerNet) -> None:
        self.net, self.tables = net, read_tables(net)
        for table in UNSUPPORTED_TABLES:
            if table in net and net[table]["in_service"].any():
                self.tables.faults.append(Fault(table, None, "in_service", "this element is not supported"))
        for buses in map(self.tables.in_service, BUS_TABLES):
            blank = pd.isna(buses["zone"]) | (buses["zone"].astype(object) == "")
            buses.refuse(blank, "zone", "is blank, but every bus must belong to an area")
        self.tables.raise_faults()
        zones = zones_in_service(self.tables)
        areas = [zone.item() if isinstance(zone, np.generic) else zone for zone in pd.unique(zones)]
        self.areas: list[Any] = sorted(areas, key=lambda area: (str(area), 0) if isinstance(area, str) else ("", area))
        if len(areas) < 2:
            problem = f"names a single area, {areas[0]!r}; it takes two or more" if areas else "names no area"
            raise InvalidNet([Fault("bus", None, "zone", problem)])
        known = pd.Index(self.areas, dtype=object)
        self.area_of_bus = {
            table: known.get_indexer(pd.Index(self.tables[table]["zone"].astype(object))) for table in BUS_TABLES
        }
        """By table, the position of each bus's zone in `areas`."""
        self.ties = find_ties(self.tables)

    def refuse_unknown(self, given: Any, argument: str) -> None:
        """Refuse a dict by area that has another key."""
        for area in given if isinstance(given, Mapping) else ():
            if area not in self.areas:
                raise ValueError(f"{argument} names the area {area!r}, but the zones are {self.areas}")

    def owned(self, table: str, area: Any) -> Flags:
        """Tell which rows of a table belong to the area: by their bus, or their from or hv bus."""
        return self.ends_in(table, area)[0]

    def cut(self, area: Any, with_ties: bool = False, with_stubs: bool = False) -> pandapowerNet:
        """Return the area's own rows as a new net, under their old indices. It may be left without a slack.

        `with_ties` adds the area's tie lines. Each ends at a border bus that shows only its index, voltage level and
        zone. The cost of a tie line and the choice of its setting stay with its owner. `with_stubs` also adds the
        branches between areas that are open at an end.
        """
        net, part = self.net, _empty_net()
        part.update(name=f"area {area}", f_hz=net.f_hz, sn_mva=net.sn_mva)
        part["user_pf_options"] = dict(net.get("user_pf_options") or {})
        touches = self.ties["from_area"].isin([area]) | self.ties["to_area"].isin([area])
        ties = self.ties[touches & with_ties]
        for table in (name for name in TABLES if name not in _COSTS and len(net.get(name, ()))):
            inside = self.ends_in(table, area)
            is_tie = net[table].index.isin(ties["element"][ties["table"] == table])
            if with_ties and table == "trafo3w":
                is_tie |= np.sum(inside, axis=0) == 2  # it joins these two windings even if the third is cut off
            part[table] = net[table][(np.any if with_stubs else np.all)(inside, axis=0) | is_tie].copy()
            if "optimize" in part[table]:
                part[table].loc[part[table].index.isin(net[table].index[~inside[0]]), "optimize"] = False
        self._select_switches(part)
        self._add_border_buses(part)
        self._add_costs(part, area)
        _add_characteristics(net, part)
        return part

    def ends_in(self, table: str, area: Any) -> list[Flags]:
        """Tell for each end of a table's rows, in the order of `ENDS`, whether it lies in the area."""
        if area not in self.areas:
            raise ValueError(f"No bus has the zone {area!r}. Write one of {', '.join(map(repr, self.areas))}.")
        number, rows = self.areas.index(area), self.tables[table]
        if table in BUS_TABLES:
            return [self.area_of_bus[table] == number]
        ends = ENDS.get(table) or ("bus" if "bus" in rows.columns else "bus_dc",)
        return [self.area_of_bus[bus_table(end)][end_positions(self.tables, rows, end)] == number for end in ends]

    def refuse_unowned_trafo3ws(self, grid: Grid) -> None:
        """Refuse a three-winding transformer that joins two areas while its hv winding is cut off."""
        if not len(rows := grid.live("trafo3w")):
            return
        mv, lv = (self.area_of_bus["bus"][rows[end]] for end in ("mv_bus", "lv_bus"))
        joins = (grid.branches.of(rows, 1) >= 0) & (grid.branches.of(rows, 2) >= 0) & (mv != lv)
        switches = grid.tables["switch"]
        opened = switches.where(~switches["closed"] & (switches["et"] == "t3"))
        is_open = {
            end: pd.MultiIndex.from_arrays([rows.index, rows[end]]).isin(
                list(zip(opened["element"], opened["bus"], strict=True))
            )
            for end in ENDS["trafo3w"]
        }
        known = np.isin(rows.index, self.ties["element"][self.ties["table"] == "trafo3w"])
        unowned = ~known & (is_open["hv_bus"] | (grid.node(rows, "hv_bus") < 0))
        problem = "is cut off, so the tie between the other windings has no owner; give their buses one zone"
        rows.refuse(joins & unowned & ~is_open["mv_bus"] & ~is_open["lv_bus"], "hv_bus", problem)
        grid.tables.raise_faults()

    def _select_switches(self, part: pandapowerNet) -> None:
        """A switch goes with its branch. At the far end of a tie line it only matters if it is open."""
        switches, keep = self.net.switch, self.net.switch.index.isin(part.switch.index)
        for kind, table in SWITCH_TARGETS.items():
            if kind != "b":
                on_kind = (switches["et"] == kind).to_numpy()
                present = switches["element"].isin(part[table].index).to_numpy()
                keep = np.where(on_kind, present & (keep | ~self.tables["switch"]["closed"]), keep)
        part["switch"] = switches[keep].copy()

    def _add_border_buses(self, part: pandapowerNet) -> None:
        for name in BUS_TABLES:
            ends = [
                part[table][end][part[table]["et"] == "b"] if end == "element" else part[table][end]
                for table, columns in ENDS.items()
                for end in columns
                if bus_table(end) == name and len(part[table])
            ]
            buses = self.net[name]
            border = buses.index.isin(np.concatenate([[], *ends])) & ~buses.index.isin(part[name].index)
            if border.any():
                kept = buses[border | buses.index.isin(part[name].index)].copy()
                foreign = kept.index.isin(buses.index[border])
                for column in kept.columns.difference(["vn_kv", "zone", "in_service"]):
                    is_float = pd.api.types.is_float_dtype(kept[column])
                    kept[column] = kept[column] if is_float else kept[column].astype(object)
                    kept.loc[foreign, column] = np.nan if is_float else "b" if column == "type" else None
                part[name] = kept

    def _add_costs(self, part: pandapowerNet, area: Any) -> None:
        for name in _COSTS:
            costs, keep = self.net[name], np.zeros(len(self.net[name]), dtype=bool)
            for table in set(costs["et"]) & set(TABLES):
                own = part[table].index.intersection(self.net[table].index[self.owned(table, area)])
                keep |= ((costs["et"] == table) & costs["element"].isin(own)).to_numpy()
            part[name] = costs[keep].copy()
        if len(part.pwl_cost):
            part.pwl_cost["points"] = part.pwl_cost["points"].map(copy.deepcopy)


def _add_characteristics(net: pandapowerNet, part: pandapowerNet) -> None:
    for name, (key, column, users) in _CHARACTERISTICS.items():
        if isinstance(frame := net.get(name), pd.DataFrame) and key in frame:
            used = [each for table in users if column in part[table] for each in part[table][column].dropna()]
            if used:
                part[name] = frame[frame[key].isin(used)].copy()
    for table, types in net.std_types.items():
        if table in part and "std_type" in part[table]:
            used_types = set(part[table]["std_type"].dropna()) & set(types)
            part.std_types.setdefault(table, {}).update({name: copy.deepcopy(types[name]) for name in used_types})


def _empty_net() -> pandapowerNet:
    """Making one, or a deep copy of one, takes longer than cutting out an area. Its tables have no cells to share."""
    template, others = _template()
    net = copy.copy(template)
    net.update({name: each.copy(deep=False) for name, each in template.items() if isinstance(each, pd.DataFrame)})
    net.update(pickle.loads(others))
    return net


@cache
def _template() -> tuple[pandapowerNet, bytes]:
    net = pp.create_empty_network()
    return net, pickle.dumps({name: each for name, each in net.items() if not isinstance(each, pd.DataFrame)})
