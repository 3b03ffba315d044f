"""One plain net per operator."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.areas.controllers import hand_over_controllers, refuse_beyond_an_area
from pp_multiobj.areas.defaults import state_defaults
from pp_multiobj.areas.partition import Partition
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.ends import ENDS, SIDES
from pp_multiobj.data.new_rows import append_rows
from pp_multiobj.errors import InvalidNet
from pp_multiobj.grid.columns import DISPATCHED, INFEED_SIGNS, SWITCH_TARGETS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.tie_lines import BUS_TABLES, bus_table, conducts, find_ties
from pp_multiobj.keywords import ContingencyList, read_settings
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.forms import FORMS
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.security.coupling import Contingencies
from pp_multiobj.security.joint.outages import AreaOutages, share_outages
from pp_multiobj.study.coupling import of_kind
from pp_multiobj.study.study import Study
from pp_multiobj.terms.border import refuse_fused_ties
from pp_multiobj.terms.cost import generation_rows, has_costs

HELD = {"bus": "held_va_degree", "bus_dc": "held_vm_pu"}
"""Set where a grid that spans several areas has more than one fixed potential, so that they decide its flows."""
FIXED = {form: f"fixed_potential_{form}" for form in FORMS}
"""The angle in radians, or the DC voltage, of each bus at which the AC or the DC OPF of the whole net fixes it."""
_SOURCES = {
    "bus": ("ext_grid", {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0}),
    "bus_dc": ("source_dc", {"vm_pu": 1.0}),
}


def split_areas(net: pandapowerNet, *, run_control: bool = True) -> dict[Any, pandapowerNet]:
    """Split a net into a plain net for each area, which holds nothing of its neighbours but the tie lines.

    Rows keep their indices. Each tie line ends at a nameless boundary bus of its own, which has `border` set, the
    neighbour's zone and a free, unlimited source. A tie line's cost, and the setting of a device on it, stay with the
    area of its from bus. Each area gets the controllers of its own devices.

    Args:
        net: The whole grid, with its areas in `bus.zone` and `bus_dc.zone`. It is left as it is.
        run_control: False leaves out the net's controllers. Otherwise one that the model lacks is refused.

    Returns:
        The nets by area.

    Raises:
        InvalidNet: A bus has no zone, there is a single area, or both `runopp` and `rundcopp` would refuse the net.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> own = mo.split_areas(net)["A"]
        >>> own.bus.index[~own.bus.border].tolist()
        [0, 3, 4, 8]
    """
    Partition(net)
    settings = read_settings(False, {}, run_control=run_control)
    refuse_beyond_an_area(net, settings.options(net))
    refuse_open_choices(net, "a distributed run")
    points, refusals = [], []
    for form in ("dc", "ac"):
        try:
            points.append(Study(net, replace(settings, form=form), {}).point)
        except InvalidNet as error:
            refusals.append(error)
    if not points:
        raise refusals[-1]
    return split(*points)


def split_contingencies(
    net: pandapowerNet, contingencies: ContingencyList, *, dc: bool = False
) -> dict[Any, AreaOutages]:
    """Return each area's part of some contingencies, for its `InteriorPointOperator`.

    A part names only the area's own elements and tie lines, so most of its entries say that nothing fails there.

    Args:
        net: The whole grid, as for `split_areas`.
        contingencies: As for `runopp`.
        dc: Whether they are for the DC OPF.

    Raises:
        InvalidNet: An outage names a row that the net lacks, or is a busbar fault at the far end of a tie line.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> shares = mo.split_contingencies(net, [("line", 1), ("line", 4)], dc=True)
        >>> [part.failures for part in shares["A"].parts]
        [[['line', 1]], []]
    """
    Partition(net)
    study = Study(net, read_settings(dc, {}, contingencies=contingencies), {})
    return outages_by_area(study, split(study.point))


def outages_by_area(study: Study, parts: dict[Any, pandapowerNet]) -> dict[Any, AreaOutages]:
    """Return each area's part of a study's contingencies, or nothing if it has none."""
    if (security := of_kind(study.model.couplings, Contingencies)) is None:
        return {}
    if security.shares_slack(study.grid):
        raise ValueError("A distributed run takes no distributed_slack. Pass False, or use runopp or rundcopp.")
    return share_outages(study.grid, security.cases, parts)


def split(point: Point, *others: Point) -> dict[Any, pandapowerNet]:
    """Split the net of a built model. `others` are models of the same net for the other kind of OPF, with AC last."""
    net = _made_explicit(point)
    for each in (point, *others):
        for table in (table for table in BUS_TABLES if len(net[table])):
            potential = potentials(each, table)
            fixed = np.where(potential.lower == potential.upper, potential.lower, np.nan)
            net[table][FIXED[each.grid.options.form]] = np.append(fixed, np.nan)[each.grid.nodes[table].of_bus]
    _keep_stubs_at_home(net, point.grid)
    partition, parts = Partition(net), {}
    partition.refuse_unowned_trafo3ws(point.grid)
    refuse_fused_ties(point.grid.tables, find_ties(point.grid.tables))
    for area in partition.areas:
        parts[area] = part = partition.cut(area, with_ties=True)
        state_defaults(part, point.grid, area)
        hand_over_controllers(part, partition, (point, *others)[-1].grid.options, area)
        _release_devices(part, partition, area)
        _add_borders(part, area)
        for buses in (part[table] for table in BUS_TABLES):
            # pandapower's create functions raise if a table has an extra column that cannot hold a blank.
            buses["border"] = buses["border"].astype("boolean")
    return parts


def potentials(point: Point, table: str) -> Variable:
    """Return the angles or the DC voltages."""
    return point.va if table == "bus" else point.networks[table].vm


def _made_explicit(point: Point) -> pandapowerNet:
    """Write into a copy of the net what the model infers from the whole grid, and an area could not."""
    grid, net = point.grid, snapshot(point.grid.tables.net)
    for table in (table for table in BUS_TABLES if len(net[table])):
        nodes, potential = grid.nodes[table], potentials(point, table)
        fixed = potential.lower == potential.upper
        fixed &= np.bincount(nodes.island, fixed)[nodes.island] > 1
        net[table] = net[table].drop(columns=[HELD[table], "border", *FIXED.values()], errors="ignore")
        if fixed.any():
            values = np.rad2deg(potential.lower) if table == "bus" else potential.lower
            net[table][HELD[table]] = np.append(np.where(fixed, values, np.nan), np.nan)[nodes.of_bus]
    # A border source would supply what is cut off, so the tie lines there are taken out.
    for table in (table for table in ENDS if len(net[table])):
        dead = ~np.isin(np.arange(len(net[table])), grid.live(table).positions)
        if table == "switch":
            rows = grid.tables[table]
            net[table]["closed"] = rows["closed"] & ~((rows["et"] == "b") & (grid.node(rows) < 0))
        else:
            net[table]["in_service"] = ~dead
    gens = grid.live("gen")
    if (slacks := dispatchable(grid, gens) & ~gens["controllable"]).any():
        net.gen.loc[gens.index[slacks], "controllable"] = True
    if not has_costs(point):
        net.poly_cost = _generation_costs(point).reindex(columns=net.poly_cost.columns, fill_value=0.0)
    return net


def _keep_stubs_at_home(net: pandapowerNet, grid: Grid) -> None:
    """A branch that is open towards a neighbour still draws power. Its open end gets a bus in the feeding area."""
    buses = grid.tables["bus"]
    for kind, table in SWITCH_TARGETS.items():
        if table not in SIDES or not len(rows := grid.live(table)):
            continue
        ends = np.array([rows[end] for end in ENDS[table]])
        closed = np.array([conducts(grid.tables, rows, buses.where(each)) for each in ends])
        home = ends[closed.argmax(axis=0), np.arange(len(rows))]
        for end, at, is_closed in zip(ENDS[table], ends, closed, strict=True):
            if (moved := ~is_closed & (buses["zone"][at] != buses["zone"][home])).any():
                old = buses.index[at[moved]]
                cells = {name: net.bus.loc[old, name].to_numpy() for name in ("vn_kv", "in_service")}
                new = append_rows(net, "bus", len(old), cells | {"zone": buses["zone"][home[moved]]}).to_numpy()
                net[table].loc[rows.index[moved], end] = new.astype(net[table][end].dtype)
                _move_switches(net, kind, pd.Index(rows.index[moved]), old, new)


def _generation_costs(point: Point) -> pd.DataFrame:
    """A net without costs minimises its generation. An area must not count its border sources in that."""
    frames = []
    for table in DISPATCHED:
        if len(rows := generation_rows(point.grid, table)):
            price = float(INFEED_SIGNS[table])
            frames.append(pd.DataFrame({"element": rows.index, "et": table, "cp1_eur_per_mw": price}))
    return pd.concat(frames, ignore_index=True)


def _release_devices(part: pandapowerNet, partition: Partition, area: Any) -> None:
    """A neighbour's tie line must allow every flow that its owner can set."""
    net = partition.net
    for table in (table for table in ENDS if len(part[table])):
        rows = partition.tables[table]
        foreign = ~partition.owned(table, area)
        if table == "tcsc":
            part[table].loc[part[table].index.isin(rows.index[foreign]), "controllable"] = False
        if "optimize" not in net[table] or "optimize" not in rows.columns:
            continue
        controlled = part[table].index.isin(rows.index[foreign & rows["optimize"]])
        if table in ("vsc", "trafo3w"):
            part[table].loc[controlled, "optimize"] = True
        elif table != "tcsc":
            limits = part[table].columns.intersection(["min_angle_degree", "max_angle_degree"])
            part[table].loc[controlled, limits] = np.nan


def _add_borders(part: pandapowerNet, area: Any) -> None:
    """Give each tie line a border bus of its own with a source. That hides the neighbour's topology."""
    for name in BUS_TABLES:
        buses = part[name]
        own = buses["zone"].isin([area]).to_numpy()
        first, frames = int(buses.index[own].max()) + 1 if own.any() else 0, [buses[own].assign(border=False)]
        set_points = []
        for table, end in ((table, end) for table, ends in ENDS.items() for end in ends if bus_table(end) == name):
            rows = part[table]
            far = rows[end].isin(buses.index[~own]) & (rows["et"] == "b" if table == "switch" else True)
            if not far.any():
                continue
            old, new = rows[end][far].to_numpy(), first + np.arange(far.sum())
            frames.append(buses.loc[old].set_axis(new).assign(border=True))
            rows.loc[far, end], first = new.astype(rows[end].dtype), first + len(new)
            if table == "trafo3w":
                _move_switches(part, "t3", rows.index[far], old, new)
            if end == "bus_dc":
                holds = rows["control_mode_dc"][far] == "vm_pu"
                set_points.append(pd.Series(rows["control_value_dc"][far].where(holds).to_numpy(float), new))
        part[name] = pd.concat([frame for frame in frames if len(frame)] or frames)
        _add_sources(part, name, part[name].index[part[name]["border"]], set_points)
    if not (part.ext_grid["in_service"] & part.ext_grid["bus"].isin(part.bus.index[part.bus["in_service"]])).any():
        # pandapower needs an AC slack, even in a net that is all DC.
        add_lone_slack(part, area)


def add_lone_slack(part: pandapowerNet, area: Any) -> None:
    """Add a border bus that has a source and nothing else."""
    lone = append_rows(part, "bus", 1, {"vn_kv": 1.0, "zone": area, "in_service": True, "border": True})
    _add_sources(part, "bus", lone, [])


def _move_switches(part: pandapowerNet, kind: str, branches: pd.Index, old: np.ndarray, new: np.ndarray) -> None:
    switches = part.switch
    found = pd.MultiIndex.from_arrays([branches, old]).get_indexer(
        pd.MultiIndex.from_frame(switches[["element", "bus"]])
    )
    moved = (found >= 0) & (switches["et"] == kind).to_numpy()
    switches.loc[moved, "bus"] = new[found[moved]].astype(switches["bus"].dtype)


def _add_sources(part: pandapowerNet, name: str, buses: pd.Index, set_points: list[pd.Series]) -> None:
    if len(buses):
        table, own = _SOURCES[name]
        cells: dict[str, Any] = {name: buses, "in_service": True, "controllable": True} | own
        if set_points:  # a converter that holds its DC voltage must find the source in agreement
            cells["vm_pu"] = pd.concat(set_points).reindex(buses).fillna(1.0).to_numpy()
        append_rows(part, table, len(buses), cells)
        # pandapower cannot add rows to a table with an extra column of dtype bool.
        if table == "source_dc" and part[table]["controllable"].dtype == bool:
            part[table] = part[table].astype({"controllable": "boolean"})
