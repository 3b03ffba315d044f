"""The net after a contingency, with the set points and the results of that state."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.capability_curves import FLAG, has_curve, read_curves
from pp_multiobj.data.commitment import COMMITTED, COMMITTED_TABLES, IDLE
from pp_multiobj.data.controllers import acting_rows
from pp_multiobj.data.copies import in_plain_types, snapshot
from pp_multiobj.data.frames import flag_column
from pp_multiobj.data.size_factors import FACTOR
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.extraction import pandapower_tables
from pp_multiobj.results.setpoints import write_setpoints
from pp_multiobj.results.tables import clear_results
from pp_multiobj.security.contingency import Contingency
from pp_multiobj.security.contingency_list import as_outages
from pp_multiobj.security.emergency import Emergency
from pp_multiobj.security.screening import IntactRecipe
from pp_multiobj.security.security import Security
from pp_multiobj.security.state import ContingencyState, Moves

_VOLTAGE_SET_POINTS = {"gen": ["vm_pu"], "ext_grid": ["vm_pu"], "dcline": ["vm_from_pu", "vm_to_pu"]}
_NEED_BOTH_ENDS = ("impedance", "tcsc", "vsc", "line_dc")
"""pandapower's power flow goes wrong if one of these is in service at a bus that is not."""
_DC_TABLES = ("bus_dc", "vsc", "line_dc", "load_dc", "source_dc")
_ON_CURVE_MVAR = 1e-6


@dataclass(frozen=True)
class StatesAfter:
    """What it takes to find any contingency's state again. It holds no model, so it can be pickled."""

    recipe: IntactRecipe
    cases: Sequence[Contingency]
    values: list[Floats]
    moves: dict[int, Moves]

    @classmethod
    def of(cls, security: Security, solution: Solution, moves: dict[int, Moves]) -> "StatesAfter":
        net = snapshot(security.intact.point.grid.tables.net)
        # The others hold a user's functions and data, and would undo the set points.
        net["controller"] = acting_rows(net, security.intact.point.grid.options)
        net.pop("output_writer", None)
        values = [solution.values[each] for each in security.intact.own.variables]
        return cls(IntactRecipe.of(security.intact, net), security.cases, values, moves)

    def _number(self, contingency: Any) -> int:
        """A pair finds a row however many of its circuits fail. If that leaves a choice, it means the most."""
        wanted = contingency if isinstance(contingency, str) else set(as_outages(contingency))
        found = [number for number, case in enumerate(self.cases) if wanted in (case.label, set(case.outages))]
        if not found:
            raise ValueError(
                f"{contingency!r} is not among the contingencies of this run, which report.contingencies lists"
            )
        return max(found, key=lambda number: len(self.cases[number].outages))

    def net_after(self, contingency: Any) -> pandapowerNet:
        number, net = self._number(contingency), copy.deepcopy(in_plain_types(self.recipe.net))
        clear_results(net)
        intact, case = replace(self.recipe, net=snapshot(net)).build(), self.cases[number]
        state, values = ContingencyState(intact, case), dict(zip(intact.own.variables, self.values, strict=True))
        if (rows := state.solve(values, self.moves.get(number)).rows) is None:
            raise LoadflowNotConverged(f"No power flow is found after the outage of {case.label}.")
        solution = state.power_flow.solution(values, rows)
        net.update(pandapower_tables(intact.point, solution, None)[0])
        write_setpoints(net)
        _write_outages(net, intact.emergency.grid, state.point.grid)
        net.update(pandapower_tables(state.point, solution, None)[0], converged=True)
        _round_commitment(net)
        _write_moves(net, state.point.grid, intact.emergency)
        if not state.point.grid.options.linear:
            _allow_q_of_sgens(net, state.point.grid)
        _drop_what_cannot_idle(net, state.point.grid)
        return net


def _write_outages(net: pandapowerNet, before: Grid, after: Grid) -> None:
    """Take out what has failed."""
    for table in TABLES:
        old, new = before.tables[table], after.tables[table]
        for column in new.columns.keys() & ("in_service", "parallel"):
            if len(rows := new.where(new[column] != old[column])):
                net[table].loc[rows.index, column] = pd.Series(rows[column], rows.index).astype(
                    net[table][column].dtype
                )
    for table in (table for table in COMMITTED_TABLES if IDLE in net[table]):
        # No later OPF may start a unit that has failed.
        net[table].loc[~after.tables[table]["in_service"], IDLE] = False
    for table in _NEED_BOTH_ENDS:
        if len(dead := np.setdiff1d(before.live(table).index, after.live(table).index)):
            net[table].loc[dead, "in_service"] = False


def _round_commitment(net: pandapowerNet) -> None:
    for frame in (net[f"res_{table}"] for table in COMMITTED_TABLES):
        if COMMITTED in frame:
            frame[COMMITTED] = flag_column(frame[COMMITTED].to_numpy(dtype=float) > 0.5)


def _drop_what_cannot_idle(net: pandapowerNet, grid: Grid) -> None:
    """Remove the dead rows on which pandapower's power flow would fail."""
    dead = {}
    # rundcpp's matrix is singular with a dead DC bus beside a live one.
    if grid.options.linear and 0 < len(grid.live("bus_dc")) < len(net.bus_dc):
        dead = {table: net[table].index.difference(grid.live(table).index) for table in _DC_TABLES}
    # Of a converter that is out of service, runpp takes the bus for a position, and still reads the mode "slack".
    elif len(net.vsc):
        has_gaps = not np.array_equal(net.bus.index, np.arange(len(net.bus)))
        dead = {"vsc": net.vsc.index[~net.vsc["in_service"] & (has_gaps | net.vsc["control_mode_ac"].eq("slack"))]}
    for table, index in dead.items():
        for name in (table, f"res_{table}") if len(index) else ():
            net[name] = net[name].drop(index)


def _allow_q_of_sgens(net: pandapowerNet, grid: Grid) -> None:
    """Widen the Q limits that an sgen's set point overrides, because `enforce_q_lims` would clip it to them."""
    sgens, q_mvar = grid.live("sgen"), net.sgen["q_mvar"]
    on_curve = sgens.where(has_curve(sgens))
    for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
        if column in net.sgen:
            limits = net.sgen[column].astype(float)
            net.sgen[column] = limits.mask(sign * q_mvar > sign * limits, q_mvar)
        if len(on_curve):
            p, q = net.sgen.loc[on_curve.index, ["p_mw", "q_mvar"]].to_numpy(dtype=float).T
            beyond = sign * q > read_curves(grid.tables, on_curve, sign).at(p) + _ON_CURVE_MVAR
            net.sgen.loc[on_curve.index[beyond], FLAG] = False


def _write_moves(net: pandapowerNet, grid: Grid, emergency: Emergency) -> None:
    """Write the set points of the state. A generator at its Q limit keeps its voltage set point."""
    kept = {(table, name): net[table][name].copy() for table, names in _VOLTAGE_SET_POINTS.items() for name in names}
    write_setpoints(net, grid)
    # The power flow reads the Q limits.
    for table, name in (each for each in emergency.sources if "_q_" in each[1]):
        size = net[f"res_{table}"].get(FACTOR, np.nan)
        kept[table, name] = grid.tables[table][name] * np.nan_to_num(size, nan=1.0)
    if grid.options.linear:
        # A slack gen that had to step back for rundcpp may now be the only one in its island.
        kept["gen", "slack"] = grid.nodes["bus"].is_reference(grid.tables["gen"])
    for (table, column), values in kept.items():
        net[table][column] = values
