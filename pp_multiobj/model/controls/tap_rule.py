"""What pandapower's two tap controllers have in common."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.controls.rule import Rule


class TapRule(Rule):
    """The rule of a `TrafoController`, which watches the voltage at one side of each of its transformers."""

    settings = ("tap_pos",)
    voltages: tuple[str, ...]
    """The controller's attributes that say which voltage it wants."""

    def devices(self, controller: Any) -> tuple[str, ArrayLike]:
        return controller.element, controller.element_index

    def objection(self, controller: Any, rows: Rows) -> str:
        if f"{controller.side}_bus" not in rows.columns:
            return f"a {rows.table} has no side {controller.side!r}"
        for name in self.voltages:
            if np.isnan(np.array(getattr(controller, name), dtype=float)).any():
                return f"its {name} is blank"
        lacking = {name: np.isnan(rows[name]) for name in ("tap_min", "tap_max", "tap_neutral")}
        lacking["tap_side"] = ~np.isin(rows["tap_side"], ("hv", "lv", "mv" if rows.table == "trafo3w" else "lv"))
        lacking["tap_step_percent"] = ~(np.abs(rows["tap_step_percent"]) > 0) & ~rows["tap_dependency_table"]
        for name, is_bad in lacking.items():
            if is_bad.any():
                return f"{rows.table} {rows.index[is_bad][0]} has no {name}"
        return ""


def of_each_trafo(rows: Rows, controllers: NDArray[Any], name: str) -> Floats:
    """Return a number that each row's controller has, once or for each of its transformers."""
    found = np.zeros(len(rows))
    for at, (each, index) in enumerate(zip(controllers, rows.index, strict=True)):
        own = np.atleast_1d(each.element_index)
        found[at] = np.broadcast_to(getattr(each, name), len(own))[own == index][0]
    return found


def watched_buses(rows: Rows, controllers: NDArray[Any]) -> Ints:
    sides = np.array([each.side for each in controllers])
    return np.select([sides == side for side in np.unique(sides)], [rows[f"{side}_bus"] for side in np.unique(sides)])


def raising_step(rows: Rows, controllers: NDArray[Any]) -> Floats:
    """Return the step, +1 or -1, by which each controller means to raise its voltage."""
    reversals = (
        rows["tap_side"] == "hv",
        np.array([each.side == "hv" for each in controllers]),
        rows["tap_step_percent"] < 0,
        np.cos(np.deg2rad(rows["tap_step_degree"])) < 0,
    )
    return (-1.0) ** np.sum(reversals, axis=0)


def is_idle(grid: Grid, buses: Ints, controllers: NDArray[Any]) -> Flags:
    """Tell which controllers watch a dead bus, or only buses with an ext_grid. One for a neighbouring area is none."""
    ext_grids = grid.live("ext_grid")
    in_net = replace(ext_grids, positions=ext_grids.own_positions)
    at_ext_grid = np.isin(buses, ext_grids["bus"][grid.tables.numbers(in_net, "stands_for_neighbour") != 1])
    owner = np.unique(list(map(id, controllers)), return_inverse=True)[1]
    return (np.bincount(owner, ~at_ext_grid)[owner] == 0) | (grid.nodes["bus"].of_bus[buses] < 0)
