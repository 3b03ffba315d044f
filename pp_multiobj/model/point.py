"""An operating point, to which each kind of element adds its variables, injections, limits and results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, filled, pick, times, total
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.branches import TwoPorts
from pp_multiobj.grid.columns import INFEED_SIGNS, TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.controls.gradual import GradualSetting
from pp_multiobj.model.controls.steps import SteppedSetting
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.forms.fit import fixed_values
from pp_multiobj.model.forms.form import Flows
from pp_multiobj.model.outputs import Outputs
from pp_multiobj.optim.blocks import Block, Limit, LimitKind, Parameter, Variable
from pp_multiobj.optim.problem import Problem, Saturation


@dataclass
class Draw:
    """Power that some elements take from their buses."""

    buses: Ints
    owners: Ints
    """The buses whose areas the elements belong to."""
    p: Expr
    q: Expr | None
    in_res_bus: tuple[bool, bool]


@dataclass
class Loss:
    """Active power lost between two areas, which may be the same. Each is charged half."""

    from_zone: NDArray[Any]
    to_zone: NDArray[Any]
    p: Callable[[], Expr]
    points: Ints
    """The number of each loss's operating point."""


@dataclass
class FurtherCost:
    """Money per hour at each operating point that no cost table has, such as that of starts."""

    bound: Expr
    """It is the cost wherever the objective presses on it, and needs the `support`."""
    exact: Expr
    support: Problem


@dataclass
class Network:
    """The AC or the DC network of a point: its voltages, what is drawn from its nodes, and its power balance."""

    vm: Variable
    draws: list[Draw] = field(default_factory=list)
    holders: list[tuple[Rows, str, Ints]] = field(default_factory=list)
    """Elements that hold a node's voltage: their rows, the column with the set point, and the nodes."""
    p_balance: Block | None = None
    q_balance: Block | None = None


class Point:
    """The variables, equations and results of a grid at one operating point, or at several if the grid is stacked.

    Powers are in per unit of `base`, and positive when they leave a node.
    """

    def __init__(
        self, problem: Problem, grid: Grid, earlier: dict[str, Any] | None = None, *, keeps_limits: bool = True
    ) -> None:
        self.problem, self.grid = problem, grid
        self.keeps_limits = keeps_limits
        """Whether all limits stay in force. Only then may the presolve leave out those that others imply."""
        self.adjust_given: Callable[[Rows, str, Expr], Expr] = _unchanged
        """Applied to the data of `given`. Load growth sets it before the elements are built."""
        self.givens: list[tuple[Rows, str, Parameter]] = []
        self.base, self.form = grid.base_mva, form_of(grid)
        self.outputs = Outputs(grid)
        self.variables: dict[tuple[str, str], list[tuple[Rows, Variable]]] = {}
        self.powers: list[tuple[Rows, Variable, tuple[str, str]]] = []
        """The variables that are powers, with their limit columns. A blank one can leave an objective unbounded."""
        self.settings: list[tuple[str, str]] = []
        """The keys of the `variables` that are settings of devices."""
        self.ruled: dict[tuple[str, str], Flags] = {}
        """By table and name of a result or setting, the rows in which it follows from a controller's rule."""
        self.stepped: list[SteppedSetting] = []
        """The settings that controllers move in steps. No equation holds them, so whoever solves must fix them."""
        self.gradual: list[GradualSetting] = []
        """The settings that controllers move bit by bit, if others step meanwhile."""
        self.registered_draws: list[tuple[str, Draw]] = []
        """What the devices of `register` take, by bus table. No standard result column has it."""
        self.saturations: list[Saturation] = []
        """PV/PQ rules, of which the problem holds only a relaxation."""
        self.losses: list[Loss] = []
        self.further_costs: list[FurtherCost] = []
        self.reactive_support: list[tuple[Rows, Expr]] = []
        self.connected: list[tuple[Ints, Flows]] = []
        self.circuits: list[tuple[Ints, TwoPorts, Expr | None]] = []
        self.flows: Flows
        self._earlier = earlier or {}
        self._limited: set[Block] = set()
        self.voltages = self.form.voltages(problem, grid)
        self.va = self.voltages.va
        self.no_load_va = self.va.start
        """The angles that the phase shifts alone would give."""
        self.networks = {"bus": Network(self.voltages.vm), "bus_dc": Network(self.voltages.vm_dc)}

    def vm_at(self, nodes: Ints) -> Expr:
        """Return the voltage magnitudes of AC nodes, which are one in the DC OPF."""
        return self.form.magnitudes(self.voltages, nodes)

    def vm_set_points(self) -> Floats:
        """Return the voltage that some element is set to hold at each AC node, and NaN where there is none."""
        if not self.grid.options.regulates_voltages:
            return fixed_values(self.voltages.vm)
        set_points = np.full(self.voltages.vm.size, np.nan)
        for rows, column, nodes in self.networks["bus"].holders:
            set_points[nodes] = rows[column]
        return set_points

    def vm_to_hold(self, nodes: Ints) -> Expr:
        """Return the voltages that a linked point holds. A gen that has left its set point here still seeks it."""
        if not self.grid.options.regulates_voltages:
            return self.vm_at(nodes)
        set_points = self.vm_set_points()[nodes]
        return self.vm_at(nodes) * np.isnan(set_points).astype(float) + np.nan_to_num(set_points)

    def va_at(self, nodes: Ints) -> Expr:
        """Return the voltage angles of AC nodes, in radians."""
        return pick(self.va.expr, nodes)

    def voltage(self, rows: Rows, at: str = "bus") -> Expr:
        """Return the voltage magnitude at the AC or DC bus in column `at`."""
        nodes = self.grid.node(rows, at)
        return self.vm_at(nodes) if _bus_table(rows, at) == "bus" else pick(self.networks["bus_dc"].vm.expr, nodes)

    def angle_degree(self, rows: Rows, at: str = "bus") -> Expr:
        """Return the voltage angle at the bus in column `at`."""
        return times(self.va_at(self.grid.node(rows, at)), 180 / np.pi)

    def zone(self, rows: Rows, at: str = "bus") -> NDArray[Any]:
        """Return the area of the bus in column `at`."""
        return self.grid.tables[_bus_table(rows, at)]["zone"][rows[at]]

    def guess(self, rows: Rows, column: str, default: ArrayLike, unit: Floats | float = 1.0) -> Floats:
        """Return a start: the earlier result in `column` over `unit` where there is one, else `default`."""
        table = self._earlier.get(f"res_{rows.table}")
        if table is None or column not in table:
            return filled(default, len(rows))
        earlier = table[column].reindex(rows.index).to_numpy(dtype=float) / unit
        return np.where(np.isfinite(earlier), earlier, default)

    def start_voltages(self, limits: list[Limit]) -> None:
        """Set the start of all angles and voltage magnitudes. `limits` are the point's own."""
        self.no_load_va = self.form.set_start(self.grid, self.voltages, self.guess, limits)

    def given(self, rows: Rows, name: str, values: Floats) -> Expr:
        """Return data that is likely to differ in the next run, as a parameter."""
        parameter = self.problem.parameter(f"{rows.table}.{name}", values)
        self.givens.append((rows, name, parameter))
        return self.adjust_given(rows, name, parameter.expr)

    def variable(self, rows: Rows, name: str, start: ArrayLike, limited_by: tuple[str, str] | None = None) -> Variable:
        """Add an unbounded variable with an entry for each row.

        For a power, `limited_by` names the columns that bound it from below and from above.
        """
        variable = self.problem.variable(f"{rows.table}.{name}", filled(start, len(rows)))
        if limited_by:
            self.powers.append((rows, variable, limited_by))
        self.variables.setdefault((rows.table, name), []).append((rows, variable))
        return variable

    def setting(self, rows: Rows, name: str, start: Floats, lower: Floats, upper: Floats) -> Variable:
        """Add a device's setting, which a link keeps. Its range holds under soft limits too."""
        variable = self.variable(rows, name, np.clip(start, lower, upper))
        variable.lower[:], variable.upper[:] = lower, upper
        if (rows.table, name) not in self.settings:
            self.settings.append((rows.table, name))
        return variable

    def entries(self, rows: Rows, name: str) -> Iterator[tuple[Variable, Ints, Ints]]:
        """Yield each variable `name` that some of the rows have, its entries, and those rows' places in `rows`.

        Buses have the variables "vm" and "va".
        """
        owned = [
            (each.positions, variable, np.arange(len(each)))
            for each, variable in self.variables.get((rows.table, name), [])
        ]
        if rows.table in self.networks and name in ("vm", "va"):
            variable = self.va if name == "va" else self.networks[rows.table].vm
            owned = [(self.grid.tables[rows.table].positions, variable, self.grid.nodes[rows.table].of_bus)]
        for positions, variable, entries in owned:
            entry_of_row = np.full(len(rows.labels), -1)
            entry_of_row[positions] = entries
            if variable.size and len(places := np.flatnonzero(entry_of_row[rows.positions] >= 0)):
                yield variable, entry_of_row[rows.positions[places]], places

    def draw(
        self, rows: Rows, p: Expr, q: Expr | None, at: str = "bus", in_res_bus: tuple[bool, bool] = (True, True)
    ) -> None:
        """Take power from the bus in column `at`. pandapower leaves some P or Q out of the bus's result."""
        owners = rows["from_bus" if "from_bus" in rows.columns else at]
        balanced = dict(zip(self.form.power_columns, (p, q), strict=False))
        draw = Draw(rows[at], owners, p, balanced.get("q_mvar"), in_res_bus)
        self.networks[_bus_table(rows, at)].draws.append(draw)

    def hold_voltage(self, rows: Rows, column: str, at: str = "bus") -> None:
        """Add v = the set point in `column`, at the bus in column `at`."""
        network = self.networks[_bus_table(rows, at)]
        if len(rows) and network.vm.size:
            network.holders.append((rows, column, self.grid.node(rows, at)))

    def connect(self, branches: Ints, circuit: TwoPorts, extra_flow: Expr | None = None) -> Flows:
        """Join the ends of some branches by `circuit`. The branches that no device connects keep the grid's own."""
        flows = self.flows_through(branches, circuit, extra_flow)
        if switched := self.grid.options.switched:
            flows = switched.flows(self, branches, flows)
        self.connected.append((branches, flows))
        self.circuits.append((branches, circuit, extra_flow))
        return flows

    def flows_through(self, branches: Ints, circuit: TwoPorts, extra_flow: Expr | None = None) -> Flows:
        """Return what `circuit` would carry between the ends of these branches."""
        ends = self.grid.branches.from_node[branches], self.grid.branches.to_node[branches]
        return self.form.flows(self.problem, self.voltages, ends, circuit, extra_flow)

    def sum_by_point(self, values: Expr, points: Ints) -> Expr:
        """Return a sum for each operating point. `points` has the number of each value's point."""
        count = len(self.grid.labels)
        return total(values) if count == 1 else add_up(values, points, count)

    def add_limit(self, limit: Limit, rows: Rows | None = None) -> None:
        """Add a limit. `rows` are its elements, which say at which operating points it holds."""
        if rows is not None and (len(self.grid.labels) > 1 or self.grid.labels[0] is not None):
            limit.points = self.grid.labels[rows.point]
        if len(limit.rows):
            self._limited.add(limit.block)
            self.problem.limits.append(limit)

    def limit_positions(self, limit: Limit) -> Ints:
        """Return the position of each of a limit's elements in this point's table."""
        own = self.grid.tables.locate(limit.table, limit.elements)
        if limit.points is None:
            return own
        as_index = partial(pd.Index, dtype=object, tupleize_cols=False)
        number = as_index(self.grid.labels).get_indexer(as_index(limit.points))
        size = len(self.grid.tables[limit.table]) // len(self.grid.labels)
        return number * size + own

    def remove_limits(self, rows: Rows, column: str) -> list[Limit]:
        """Take the rows' limits in one column out of the problem, and return them."""
        removed, limits = [], self.problem.limits
        for place, limit in enumerate(limits):
            if (limit.table, limit.column) == (rows.table, column) and limit.block in self._limited:
                chosen = np.isin(self.limit_positions(limit), rows.positions)
                removed.append(limit.take(chosen))
                limits[place] = limit.take(~chosen)
        limits[:] = [limit for limit in limits if len(limit.rows)]
        return removed

    def limit(
        self,
        rows: Rows,
        column: str,
        block: Block,
        kind: LimitKind,
        unit: Floats | float = 1.0,
        *,
        at: Ints | None = None,
        bound: Floats | None = None,
        upper: bool | None = None,
        excess_unit: float = 1.0,
        is_set_point: bool = False,
        cause: str = "",
        stop: Floats | None = None,
    ) -> None:
        """Bound the entries `at` of a block by the rows' `column`, divided by `unit`. A blank cell is no limit.

        `stop` is how far a soft limit can give way, in the units of the column. A point that does not keep all its
        limits, such as that after an outage, has none: it follows from another by the power flow.
        """
        bound = rows[column] if bound is None else bound
        given = np.flatnonzero(~np.isnan(bound))
        units = filled(unit, len(rows))[given]
        if upper is None:
            upper = TABLES[rows.table][column].side == "upper"
        if kind == "p" and not cause:
            cause = (
                "too little generation" if upper == (INFEED_SIGNS.get(rows.table, -1) > 0) else "too much generation"
            )
        self.add_limit(
            Limit(
                rows.table,
                column,
                rows.index[given],
                bound[given],
                block,
                given if at is None else at[given],
                bound[given] / units,
                upper,
                lambda values: values * units,
                kind,
                excess_unit,
                is_set_point=is_set_point,
                cause=cause,
                stop=stop[given] / units if stop is not None and self.keeps_limits else None,
            ),
            rows.where(given),
        )

    def limit_range(
        self, rows: Rows, name: str, block: Block, kind: LimitKind, unit: Floats | float = 1.0, **keywords: Any
    ) -> None:
        """Apply the columns `min_<name>` and `max_<name>`."""
        for side in ("min", "max"):
            self.limit(rows, f"{side}_{name}", block, kind, unit, **keywords)

    def limit_active_power(self, rows: Rows, power: Variable) -> None:
        """Apply a unit's `min_p_mw` and `max_p_mw`. Soft limits neither reverse it, nor run it if its range is zero."""
        lowest, highest = rows["min_p_mw"], rows["max_p_mw"]
        floor, ceiling = np.where(lowest >= 0, 0.0, np.nan), np.where(highest <= 0, 0.0, np.nan)
        if rows.table != "storage":
            # What a generator may draw, as for its own needs, is no capacity that a surplus could exceed.
            floor = np.where((lowest < 0) & (highest > 0), lowest, floor)
        for column, stop in (("min_p_mw", floor), ("max_p_mw", ceiling)):
            self.limit(rows, column, power, "p", self.base, stop=None if rows.table == "ext_grid" else stop)

    def limit_magnitude(
        self, rows: Rows, column: str, block: Block, unit: Floats | float, at: Ints, *, squared: bool = False
    ) -> None:
        """Add -limit <= flow <= limit. The block holds the flow, in the units of `column` divided by `unit`.

        If `squared`, it holds (flow / limit)², and `unit` is the limit's own size.
        """
        edge, units = rows[column] / unit, filled(unit, len(rows))
        shared = (rows.table, column, rows.index, rows[column], block, at)
        if squared:
            self.add_limit(Limit(*shared, edge**2, True, lambda x: np.sqrt(np.abs(x)) * units, "flow", 2.0), rows)
        else:
            size = np.maximum(edge, 1e-3)
            for sign in (1, -1):
                self.add_limit(Limit(*shared, sign * edge, sign > 0, lambda x: np.abs(x) * units, "flow", size), rows)


def _unchanged(rows: Rows, name: str, value: Expr) -> Expr:
    return value


def _bus_table(rows: Rows, column: str) -> str:
    return TABLES[rows.table][column].target
