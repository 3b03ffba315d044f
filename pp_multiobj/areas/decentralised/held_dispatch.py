"""The active powers of units and DC links, fixed as in the net's own power flow."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.columns import GENERATORS
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.elements.units import UNIT_TABLES
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds, Parameter, Variable
from pp_multiobj.stability.load_growth import GROWING_LOADS

_POWERS = ("p", "q", "p_mw", "q_mvar")
_GROWING_DATA = {f"{table}.{name}" for table in (*GROWING_LOADS, "gen") for name in _POWERS}


class LoadScaling:
    """The bounds and parameter values of one problem that are proportional to the load."""

    def __init__(self, load: Parameter, fixed: list[Variable], data: list[Parameter]) -> None:
        self.load = load
        self._bounds = {each: (each.lower, each.upper) for each in fixed}
        self._values = {each: each.value for each in (*data, load)}

    def bounds(self, load: float) -> Bounds:
        return {each: (lower * load, upper * load) for each, (lower, upper) in self._bounds.items()}

    def values(self, load: float) -> dict[Parameter, Floats]:
        return {each: value * load for each, value in self._values.items()}


class HeldDispatch:
    """The MW of every unit and DC link except the `balancing` ones. `metered` reads a column of the power flow."""

    def __init__(
        self, grid: Grid, balancing: dict[str, np.ndarray], slacks: pd.Index, metered: Callable[[Rows, str], Floats]
    ) -> None:
        live = map(grid.live, UNIT_TABLES)
        units = [rows.where(~np.isin(rows.index, balancing.get(rows.table, []))) for rows in live]
        links, loads, converters = map(grid.live, ("dcline", "load_dc", "vsc"))
        references = grid.nodes["bus"].is_reference(converters) | grid.nodes["bus_dc"].is_reference(converters)
        converters = converters.where(converters["optimize"] & ~references)
        by_voltage, converted = converters["control_mode_dc"] != "p_mw", np.nan_to_num(converters["control_value_dc"])
        converted[by_voltage] = metered(converters.where(by_voltage), "p_dc_mw")
        self._powers = [(rows, "p_mw", metered(rows, "p_mw")) for rows in units]
        self._powers += [(links, "sent", np.abs(links["p_mw"])), (loads, "p_dc", loads["p_dc_mw"] * loads["scaling"])]
        self._powers += [(converters, "p_dc", converted)] if len(converters) else []
        # Where several elements hold the voltages of one DC grid, these decide its flows, so they stay too.
        holders = dc_voltage_holders(grid)
        islands = [grid.nodes["bus_dc"].island[grid.node(rows, "bus_dc")] for rows in holders]
        shared = (np.bincount(np.concatenate(islands))[islands[1]] > 1) & holders[1]["controllable"]
        self._voltages = [("gen", "bus", slacks), ("source_dc", "bus_dc", holders[1].index[shared])]

    def hold(self, point: Point) -> LoadScaling:
        """Fix P = scheduled P in the whole grid or in an area, without P limits. Fix the slacks' voltages too."""
        problem, growing = point.problem, []
        for scheduled, name, mw in self._powers:
            for rows, variable in point.variables.get((scheduled.table, name), []):
                values = pd.Series(mw, scheduled.index).reindex(rows.index).to_numpy() / point.base
                known = ~np.isnan(values)
                variable.lower[known] = variable.upper[known] = variable.start[known] = values[known]
                problem.limits = [limit for limit in problem.limits if limit.block is not variable]
                growing += [variable] if rows.table in (*GROWING_LOADS, *GENERATORS) else []
        for table, at, labels in self._voltages:
            rows = point.grid.live(table)
            _fix_voltages(point, rows.where(np.isin(rows.index, labels)), at)
        data = [each for each in problem.parameters if each.name in _GROWING_DATA]
        return LoadScaling(problem.parameter("load", 1.0), growing, data)


def _fix_voltages(point: Point, rows: Rows, at: str) -> None:
    vm, nodes = point.networks[at].vm, point.grid.node(rows, at)
    vm.lower[nodes] = vm.upper[nodes] = vm.start[nodes] = rows["vm_pu"]
    point.problem.keep_limits(lambda limit: ~np.isin(limit.rows, nodes) | (limit.block is not vm))


def dc_voltage_holders(grid: Grid) -> tuple[Rows, Rows]:
    """Return the converters and the sources that hold a DC bus's voltage, and so pass whatever power that takes."""
    rows = grid.live("vsc")
    by_mode = ~rows["optimize"] & (rows["control_mode_dc"] == "vm_pu") & (rows["control_mode_ac"] != "slack")
    return rows.where(by_mode | grid.nodes["bus_dc"].is_reference(rows)), grid.live("source_dc")
