"""The link between a child operating point and its parent.

Each element names its controls once, in its `couple(link)`. The use of the link says what follows from that:

| use               | a control may change by | the power balance           | further parts                |
| ----------------- | ----------------------- | --------------------------- | ---------------------------- |
| critical point    | nothing, unless free    | shared by all generators    | load growth, PV/PQ switching |
| simulated grid    | nothing                 | one unit per area           | load growth, PV/PQ switching |
| contingency state | its corrective range    | the slack, or by weights    | Q limits as in runpp         |
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, filled, pick
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.slack_angles import angle_holders
from pp_multiobj.model.mapping import PointMapping
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Block, Variable
from pp_multiobj.optim.problem import Problem

LIMIT_KINDS = ("p", "q", "voltage", "flow")


class KeptControl(NamedTuple):
    """A control that a link keeps. The block has child minus parent for each row, in per unit."""

    rows: Rows
    name: str
    block: Block


def slack_takes_difference(
    link: "Link", generators: list[Rows], keep_angles: Callable[["Link", Ints], None] | None = None
) -> None:
    """Keep the active power of all generators but the slacks, as runpp does. A further slack keeps its angle."""
    grid, nodes = link.grid, link.grid.nodes["bus"]
    free = link.child.va.lower < link.child.va.upper
    for rows in generators:
        is_slack = nodes.is_reference(rows)
        if rows.table == "ext_grid":
            is_slack |= np.isin(rows.positions, angle_holders(grid).positions)
        if len(places := np.flatnonzero(link.child.form.holds_angle(rows))):
            at, first = np.unique(grid.node(rows)[places], return_index=True)
            is_slack[places[first[free[at]]]] = True
            (keep_angles or _keep_angles)(link, at[free[at]])
            free[at] = False
        link.keep(rows.where(~is_slack), "p_mw")


def _keep_angles(link: "Link", nodes: Ints) -> None:
    """Add θ - θ_reference = the same at the parent. An outage may have made another node the reference."""
    if len(nodes):
        all_nodes, theirs = link.grid.nodes["bus"], link.parent_nodes["bus"]
        references = np.concatenate([link.grid.node(rows) for rows in all_nodes.references])
        own = references[np.argsort(all_nodes.island[references])][all_nodes.island[nodes]]
        moved = [link.child.va_at(each) - link.parent.va_at(theirs[each]) for each in (nodes, own)]
        link.constrain("ext_grid.va", moved[0] - moved[1], np.zeros(len(nodes)))


class Link(PointMapping):
    """Constraints between two plain points, which may be the same one. They are added to the child's problem.

    A new link constrains nothing. `keep` links one result, and `model.couple_elements` links all controls.

    Args:
        parent_of: As for `PointMapping`.
        allowed_change: From rows and the name of a result column or setting to how far each may differ from its
            parent, in the units of that column or setting. NaN leaves a row unlinked. The default is zero.
        balance: Links the active power of the generators that the OPF dispatches, which it gets table by table.
        load_factor: From rows of controllable loads to the factor on their parents' power. The default is one.
        limit_kinds: The kinds of limits that the use enforces at the child.
    """

    def __init__(
        self,
        child: Point,
        parent: Point,
        parent_of: ArrayLike | None = None,
        *,
        allowed_change: Callable[[Rows, str], ArrayLike] = lambda rows, name: 0.0,
        balance: Callable[["Link", list[Rows]], None] = slack_takes_difference,
        load_factor: Callable[[Rows], Expr] = lambda rows: 1.0,
        limit_kinds: Collection[str] = LIMIT_KINDS,
    ) -> None:
        super().__init__(child, parent, parent_of)
        self._allowed_change, self.balance = allowed_change, balance
        self.load_factor, self.limit_kinds = load_factor, limit_kinds
        self.kept: list[KeptControl] = []
        self.movable: dict[Block, Flags] = {}
        """The blocks of differences in which some rows need not be zero, and those rows."""
        self.ranges = Problem()
        """Bounds on changes that take variables of their own. They are no part of the child's power flow."""

    def allowed_change(self, rows: Rows, name: str) -> Floats:
        """Return how far a result or setting of each row may differ from its parent's. A controller's is unlinked."""
        allowed = filled(self._allowed_change(rows, name), len(rows))
        ruled = self.child.ruled.get((rows.table, name))
        return allowed if ruled is None else np.where(ruled[rows.positions], np.nan, allowed)

    def child_value(self, rows: Rows, column: str) -> Expr:
        """Return a result column at the child."""
        return _result(self.child, rows, column)

    def parent_value(self, rows: Rows, column: str) -> Expr:
        """Return a result column at the parent, for rows that all have one."""
        return _result(self.parent, self.parent_rows(rows), column)

    def difference(self, rows: Rows, column: str) -> Expr:
        """Return child minus parent of a result column, in its own units, for the rows that have a parent."""
        rows = rows.where(self.has_parent(rows))
        return _result(self.child, rows, column) - self.parent_value(rows, column)

    def keep(self, rows: Rows, column: str, factor: Expr = 1.0, offset: Expr = 0.0) -> None:
        """Add |child - factor * parent - offset| <= allowed change for a result column, where there is a parent."""
        if not (len(rows) and self.child.form.has_result(rows.table, column)):
            return
        allowed = self.allowed_change(rows, column)
        chosen = np.flatnonzero(self.has_parent(rows) & ~np.isnan(allowed))
        if len(chosen) < len(rows):
            factor, offset = (pick(each, chosen) if np.prod(np.shape(each)) > 1 else each for each in (factor, offset))
        if len(rows := rows.where(chosen)):
            unit = self.child.base if column.endswith(("_mw", "_mvar")) else 1.0
            difference = _result(self.child, rows, column) - self.parent_value(rows, column) * factor - offset
            self._keep(rows, column, difference / unit, allowed[chosen], unit)

    def keep_settings(self) -> None:
        """Add |child - parent| <= allowed change for every variable that a device made with `Point.setting`."""
        for table, name in self.child.settings:
            rows = self.grid.tables[table]
            for linked, pair in self.pairs(rows.where(~np.isnan(self.allowed_change(rows, name))), name):
                allowed = self.allowed_change(linked, name)
                difference = pick(pair.child.expr, pair.entries) - pick(pair.parent.expr, pair.parent_entries)
                self._keep(linked, name, difference, allowed)
                lift_range(self.child.problem, pair.child, pair.entries[allowed == 0])

    def keep_variable(self, name: str) -> None:
        """Add child = parent for a variable of this name in any table, whatever change is allowed."""
        for table in (table for table, own in self.child.variables if own == name):
            for rows, pair in self.pairs(self.grid.tables[table], name):
                difference = pick(pair.child.expr, pair.entries) - pick(pair.parent.expr, pair.parent_entries)
                self.constrain(f"{table}.{name}", difference, np.zeros(len(rows)))
                lift_range(self.child.problem, pair.child, pair.entries)

    def keep_dc_voltage(self, rows: Rows) -> None:
        """Add |child - parent| <= allowed change for the voltage of the rows' DC buses, unless a set point fixes it."""
        rows = rows.where(self.has_parent(rows) & ~np.isnan(self.allowed_change(rows, "vm_dc_pu")))
        vm, nodes = self.child.networks["bus_dc"].vm, self.grid.node(rows, "bus_dc")
        first = np.unique(nodes, return_index=True)[1]
        if len(rows := rows.where(first[vm.lower[nodes[first]] < vm.upper[nodes[first]]])):
            difference = self.child.voltage(rows, "bus_dc") - self.parent.voltage(self.parent_rows(rows), "bus_dc")
            self._keep(rows, "vm_dc_pu", difference, self.allowed_change(rows, "vm_dc_pu"))

    def constrain(self, name: str, difference: Expr, allowed: Floats) -> Block:
        """Add -allowed <= difference <= allowed."""
        block = self.child.problem.constrain(f"link {name}", difference, 0.0 - allowed, allowed)
        if allowed.any():
            self.movable[block] = allowed > 0
        return block

    def _keep(self, rows: Rows, name: str, difference: Expr, allowed: Floats, unit: float = 1.0) -> None:
        """A finite range is a limit like any other, so it shows in the report and gives way under soft limits."""
        is_range = (allowed > 0) & np.isfinite(allowed)
        block = self.constrain(f"{rows.table}.{name}", difference, np.where(is_range, np.inf, allowed))
        self.kept.append(KeptControl(rows, name, block))
        if is_range.any():
            self._limit(rows, name, block, np.where(is_range, allowed, np.nan), unit)

    def limit_change(self, rows: Rows, column: str) -> None:
        """Add |child - parent| <= allowed change for a power that follows from the equations, such as a slack's."""
        if len(rows):
            base = self.child.base
            block = self.child.problem.constrain(f"link {rows.table}.{column}", self.difference(rows, column) / base)
            self._limit(rows, column, block, self.allowed_change(rows, column), base)

    def _limit(self, rows: Rows, name: str, block: Block, bound: Floats, unit: float) -> None:
        for sign in (1, -1):
            self.child.limit(rows, f"change of {name}", block, "setting", sign * unit, bound=bound, upper=sign > 0)


def lift_range(problem: Problem, variable: Variable, entries: Ints) -> None:
    """Free entries that an equation holds of their bounds, limits and whole steps, which would leave no interior."""
    variable.lower[entries], variable.upper[entries] = -np.inf, np.inf
    problem.keep_limits(lambda limit: ~(np.isin(limit.rows, entries) & (limit.block is variable)))
    problem.drop_steps(variable, entries)


def _result(point: Point, rows: Rows, column: str) -> Expr:
    if len(rows) and column not in point.outputs.names(rows.table):
        raise ValueError(f"The model has no result {column!r} for {rows.table}, so it cannot be linked")
    return pick(point.outputs.column(rows.table, column), rows.positions)
