"""The active power that voltage control leaves alone: the dispatch, and each area's scheduled export."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import pandas as pd

from pp_multiobj.areas.decentralised.base_case import own_power_flow
from pp_multiobj.areas.decentralised.held_dispatch import HeldDispatch
from pp_multiobj.areas.partition import Partition, zones_in_service
from pp_multiobj.arrays import Expr, Flags, Floats, Ints, pick
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.slack_angles import angle_holders
from pp_multiobj.model.elements.units import dispatchable
from pp_multiobj.model.point import Point
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.terms.border import refuse_fused_ties


class AreaSchedule:
    """The dispatch and the exports of the net's own power flow, and the units that balance the areas.

    A *group* is the part of an area in one AC island. Each has one balancing unit, if it has any that can move.

    Attributes:
        balancing: By table, the labels of the balancing units.
        balancing_buses: The positions of their buses, and of those of grid-forming converters.
        flow: The result tables at the net's own set points.
    """

    def __init__(self, grid: Grid, fixed_slacks: pd.Index, solver: Solver) -> None:
        self.grid = grid
        net, zones = grid.tables.net, pd.Series(zones_in_service(grid.tables))
        named = zones.dropna().loc[lambda known: known != ""].unique()
        self.partition = Partition(net) if len(named) > 1 else None
        self.areas = self.partition.areas if self.partition else [zones.iloc[0] if zones.isin(named).all() else None]
        nodes, area = grid.nodes["bus"], np.zeros(len(net.bus), dtype=int)
        if self.partition:
            refuse_fused_ties(grid.tables, self.partition.ties)
            area = self.partition.area_of_bus["bus"]
        self._group = np.where(nodes.of_bus >= 0, nodes.island[nodes.of_bus] * len(self.areas) + area, -1)
        self.balancing, self.balancing_buses = self._choose_balancing_units()
        self._balanced = self._group[self.balancing_buses]
        for number in np.unique(np.setdiff1d(self._group, [-1, *self._balanced]) % len(self.areas)):
            grid.options.log.warn_of_call(
                f"Area {self.areas[number]!r} has no ext_grid and no controllable gen or sgen that could hold its "
                "export, so the slack's area covers the change in its losses"
            )
        # The export of a group that holds an angle follows from those of the others.
        implied = np.concatenate([self._group[rows["bus"]] for rows in (*nodes.references, angle_holders(grid))])
        self._exporters = np.setdiff1d(self._balanced, implied)
        self.flow = own_power_flow(grid, solver, holds_exports=len(self._exporters) > 0)
        self.dispatch = HeldDispatch(grid, self.balancing, fixed_slacks, self._metered)
        self._scheduled = self._exports(self._metered)
        grid.tables.raise_faults()

    def is_balanced(self, buses: Ints) -> Flags:
        """Tell which buses lie in a group that has a balancing unit."""
        return np.isin(self._group[buses], self._balanced)

    def hold_exports(self, point: Point, load: Expr) -> None:
        """Add export = load * scheduled export for each group, at a point of the whole grid."""
        if len(self._exporters):
            exports = self._exports(lambda rows, name: pick(point.outputs.column(rows.table, name), rows.positions))
            point.problem.equate("export", exports - self._scheduled * load)

    def _choose_balancing_units(self) -> tuple[dict[str, np.ndarray], Ints]:
        """Return each group's marked gen, else its slack, else its largest unit, and the buses of all that balance."""
        grid, frames, holders = self.grid, [], angle_holders(self.grid)
        for table in GENERATORS:
            rows = grid.live(table)
            free, groups = dispatchable(grid, rows), self._group[rows["bus"]]
            marked = rows["balancing"] if table == "gen" else np.zeros(len(rows), dtype=bool)
            rows.refuse(marked & ~free, "balancing", "is set, but the gen is not controllable")
            taken = np.isin(groups, self._group[holders["bus"]])
            rows.refuse(marked & taken, "balancing", "is set, but an ext_grid with a fixed angle balances this area")
            twice = pd.Index(groups[marked]).duplicated(keep=False)
            rows.where(marked).refuse(twice, "balancing", "is set on more than one gen of this area")
            given = 0.0 if table == "ext_grid" else rows["p_mw"] * rows["scaling"]
            columns = {"table": table, "label": rows.index, "bus": rows["bus"], "group": groups, "marked": marked}
            columns |= {"slack": grid.nodes["bus"].is_reference(rows), "external": table == "ext_grid"}
            columns["size"] = np.where(np.isnan(rows["max_p_mw"]), given, rows["max_p_mw"])
            frames += [pd.DataFrame(columns)[free]] if free.any() else []
        grid.tables.raise_faults()
        units = pd.concat(frames) if frames else pd.DataFrame(columns=list(columns))
        units = units.sort_values(["marked", "slack", "external", "size"], ascending=False, kind="stable")
        converters = [rows["bus"] for rows in grid.nodes["bus"].references if rows.table == "vsc"]
        forming = np.concatenate([holders["bus"], *converters])
        units = units[~units["group"].isin(self._group[forming])].drop_duplicates("group")
        chosen = {table: units["label"][units["table"] == table].to_numpy() for table in GENERATORS}
        chosen["ext_grid"] = np.concatenate([chosen["ext_grid"], holders.index])
        return chosen, np.concatenate([units["bus"], forming]).astype(int)

    def _exports(self, flow: Callable[[Rows, str], Expr]) -> Expr:
        """Return the groups' exports in per unit, from a function that reads a result column.

        A tie line counts with (P_from - P_to) / 2, so that each area bears half its losses. A winding of a
        three-winding transformer counts with the power that leaves it.
        """
        branches, groups, exports = self.grid.branches, self._exporters[:, None], ca.DM(len(self._exporters), 1)
        signs = (self._group[branches.from_bus] == groups) * 1.0 - (self._group[branches.to_bus] == groups)
        for table, sides in SIDES.items():
            for winding in (1, 2) if table == "trafo3w" else (0,):
                ties = signs.any(axis=0) & (branches.table == table) & (branches.winding == winding)
                if len(rows := self.grid.tables[table].where(branches.position[ties])):
                    p_to = flow(rows, f"p_{sides[winding or 1]}_mw")
                    sent = -p_to if winding else (flow(rows, f"p_{sides[0]}_mw") - p_to) / 2
                    exports = exports + ca.sparsify(ca.DM(signs[:, ties])) @ sent
        return exports / self.grid.base_mva

    def _metered(self, rows: Rows, column: str) -> Floats:
        known = self.flow.get(f"res_{rows.table}", {}).get(column, pd.Series(dtype=float))
        values = known.reindex(rows.index).to_numpy(dtype=float)
        problem = f"is set, but the net's own power flow gives it no {column} that could be held"
        rows.refuse(np.isnan(values), "in_service", problem)
        return values
