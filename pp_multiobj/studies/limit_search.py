"""What the studies share that push one quantity as far as the grid's limits allow."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import snapshot
from pp_multiobj.data.new_rows import changed_cells
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import Infeasible, true_or_false
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.keywords import read_settings, refuse_switching_keywords
from pp_multiobj.model import read_grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.network.voltage_band import missing_band
from pp_multiobj.multiperiod.controller_profiles import controls_with_data
from pp_multiobj.multiperiod.run import name_links
from pp_multiobj.multiperiod.windows import Periods, refuse_lengths
from pp_multiobj.study.power_flow import power_flow
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.study import Study
from pp_multiobj.terms.algebra import all_terms, as_constraints

T = TypeVar("T")
FEW_STEPS = 24
"""So many steps are simply solved together."""
MOST_BUS_STEPS = 250_000
"""The most steps times buses in one OPF of these searches. In AC, that takes about 8 GB."""
COLLAPSE = "voltage stability"
"""What stops a search in which no limit binds."""
_VOLTAGE_BAND = 0.1
_LEEWAY_PU = 1e-7
"""A bus outside the usual band gets this much room, as the power flow that found its voltage has an error too."""


def search_settings(runner: str, dc: bool, keywords: Mapping[str, Any], **named: Any) -> Settings:
    if "objective" in keywords:
        raise TypeError(f"{runner} has its own objective. Limit other terms with constraints=[...].")
    refuse_switching_keywords(keywords, runner)
    return replace(read_settings(dc, keywords, **named), holds_ratings=True)


def stopping_limit(binding: pd.DataFrame) -> dict[Any, Any]:
    """Name the binding limit whose easing by a given share adds most. The grid's own come first."""
    if not len(binding):
        return {"limit": COLLAPSE}
    tables, columns, bounds, prices = (binding[name].to_numpy() for name in ("table", "limit", "bound", "shadow_price"))
    worth = prices * np.where(tables == "bus", _VOLTAGE_BAND, np.abs(bounds.astype(float)))
    is_control = np.isin(tables, UNITS) | np.isin(columns, ("tap_min", "tap_max", "max_step"))
    return binding.iloc[np.lexsort((-worth, is_control))[0]].rename({"point": "step"}).to_dict()


@dataclass
class Inputs:
    """A private copy of the net, and its time steps if it has profiles."""

    net: pandapowerNet
    periods: Periods | None
    settings: Settings
    assumed_limits: Mapping[str, float] = field(default_factory=dict)
    """The columns of voltage limits that are ours, as the user's net has none, with their usual values."""

    @classmethod
    def read(
        cls,
        runner: str,
        net: pandapowerNet,
        settings: Settings,
        profiles: Any,
        hours: Any,
        cyclic: bool,
        *,
        balanced: bool,
        with_controllers: bool = False,
    ) -> "Inputs":
        """Check the inputs. Without `with_band`, a search might go on until the grid collapses.

        `with_controllers` lets the net's `ConstControl`s stand in for `profiles`.
        """
        options = settings.options(net)
        refuse_open_choices(net, runner, sizes=False)
        if profiles is not None or (with_controllers and controls_with_data(net, options)):
            sides = [side for each in as_constraints(settings.constraints) for side in (each.left, each.right)]
            periods = Periods.read(net, profiles, hours, cyclic, settings, all_terms(sides), sums_steps=False)
            inputs = cls(periods.net, periods, settings)
        else:
            refuse_lengths(hours, cyclic)
            inputs = cls(snapshot(net), None, settings)
        grid = read_grid(inputs.net, options)
        if not true_or_false(balanced, "balanced"):
            inputs._refuse_unbalanced_units(grid.tables, runner)
        inputs._hold_angles(grid.tables)
        if "vm" in form_of(grid).potentials:
            inputs.assumed_limits = missing_band(grid)
        return inputs

    @property
    def steps(self) -> pd.Index:
        return self.periods.timing.profiles.steps if self.periods else pd.RangeIndex(1)

    def links(self) -> list[str]:
        """Name all that makes the answer in one step depend on another step."""
        constraints = as_constraints(self.settings.constraints)
        terms = list(all_terms(side for each in constraints for side in (each.left, each.right)))
        return list(name_links(self.periods, None, constraints, terms, self.settings.couplings)) if self.periods else []

    def refuse_long_horizon(self, why: str, ways_out: str) -> None:
        """Raise a ValueError if one OPF of all steps would be too large. A day's hours are never refused."""
        most = max(MOST_BUS_STEPS // len(self.net.bus), FEW_STEPS)
        if len(self.steps) > most:
            raise ValueError(
                f"{why}, so all {len(self.steps):,} steps would be one OPF. For this net that can have at most "
                f"{most:,}. {ways_out}"
            )

    def pick(self, steps: Ints | None = None) -> "Inputs":
        """Return a copy that can be changed, with all steps, or with some that nothing links."""
        net = snapshot(self.net)
        if not self.periods:
            return replace(self, net=net)
        profiles = self.periods.timing.profiles
        profiles = replace(profiles, cells=dict(profiles.cells)) if steps is None else profiles.pick(steps)
        return replace(self, net=net, periods=Periods(net, replace(self.periods.timing, profiles=profiles)))

    def with_band(self, q_limits: bool = False) -> "Inputs":
        """Limit all voltages to the usual band, widened to the voltage that each bus has at the net's set points."""
        if not self.assumed_limits:
            return self
        blank, inputs = pd.DataFrame({"vm_pu": np.nan}, self.net.bus.index), self.pick()
        flows = (power_flow(net, q_limits) for net in self.nets_by_step())
        present = np.array([each.get("res_bus", blank)["vm_pu"] for each in flows])
        everywhere = np.arange(len(self.net.bus))
        for column, value in self.assumed_limits.items():
            widened = (
                np.fmin(value, present - _LEEWAY_PU) if column == "min_vm_pu" else np.fmax(value, present + _LEEWAY_PU)
            )
            inputs.set_by_step("bus", column, everywhere, widened)
        return inputs

    def with_plain_band(self) -> "Inputs":
        """Limit all voltages to the usual band, which takes no power flow. What keeps it keeps the wider one too."""
        inputs = self.pick()
        for column, value in self.assumed_limits.items():
            inputs.net.bus[column] = value
            if inputs.periods:
                inputs.periods.timing.profiles.cells.pop(("bus", column), None)
        return inputs

    def solve(self, search: Callable[[Study], T]) -> T:
        """Return what `search` finds in the model of these inputs."""
        try:
            return search(self._study(self.settings))
        except Infeasible as error:
            if not self._breaks_only_our_band(error):
                raise
        # No power flow foresaw these voltages, such as those after an outage. They too may stay as bad as they are.
        return search(self._study(replace(self.settings, soft_limits=True)))

    def has_profile(self, table: str, column: str) -> np.ndarray:
        """Tell for each row whether the column has a profile."""
        cells = self.periods.timing.profiles.cells if self.periods else {}
        return np.isin(np.arange(len(self.net[table])), cells.get((table, column), [()])[0])

    def by_step(self, tables: Tables, table: str, column: str) -> Floats:
        """Return a column as an array of steps by rows."""
        first = tables[table][column].astype(float)
        if not self.periods:
            return first[np.newaxis]
        profiles = self.periods.timing.profiles
        values = np.tile(first, (len(profiles), 1))
        if (table, column) in profiles.cells:
            positions, given = profiles.cells[table, column]
            values[:, positions] = given
        return values

    def set_by_step(self, table: str, column: str, positions: np.ndarray, values: Floats) -> None:
        """Give some rows of a column new values, from an array of steps by those rows."""
        frame = self.net[table]
        frame[column] = pd.Series(changed_cells(frame, column, positions, values[0]), frame.index).infer_objects()
        if not self.periods:
            return
        profiles = self.periods.timing.profiles.cells
        old_positions, old_values = profiles.pop((table, column), (positions[:0], values[:, :0]))
        stays, varies = ~np.isin(old_positions, positions), (values != values[0]).any(axis=0)
        if stays.any() or varies.any():
            rows = np.append(old_positions[stays], positions[varies])
            profiles[table, column] = rows, np.hstack([old_values[:, stays], values[:, varies]])

    def _study(self, settings: Settings) -> Study:
        return self.periods.study(settings, {}) if self.periods else Study(self.net, settings, {})

    def _refuse_unbalanced_units(self, tables: Tables, runner: str) -> None:
        problem = (
            f"differs from the other phases, but {runner} has a balanced model, which overstates what the worst phase "
            "can take. Pass balanced=True to spread the power evenly, or check each phase with runpp_3ph"
        )
        for table in ("asymmetric_load", "asymmetric_sgen"):
            runs = self.by_step(tables, table, "in_service") * self.by_step(tables, table, "scaling") != 0
            for column in ("p_{}_mw", "q_{}_mvar"):
                phases = np.array([self.by_step(tables, table, column.format(phase)) for phase in "abc"])
                differs = runs & ~np.isclose(phases, phases[0], rtol=1e-6, atol=1e-12).all(axis=0)
                farthest = np.abs(phases - phases.mean(axis=0)).max(axis=1).argmax(axis=0)
                for number, phase in enumerate("abc"):
                    tables[table].refuse(differs.any(axis=0) & (farthest == number), column.format(phase), problem)
        tables.raise_faults()

    def _hold_angles(self, tables: Tables) -> None:
        """Costs play no part here, so only `fixed_angle=False` lets an ext_grid act as a phase shifter."""
        if len(rows := tables["ext_grid"]) > 1:
            self.net.ext_grid["fixed_angle"] = np.nan_to_num(tables.numbers(rows, "fixed_angle"), nan=1.0)

    def nets_by_step(self) -> Iterator[pandapowerNet]:
        if self.periods:
            profiles = self.periods.timing.profiles
            yield from (profiles.net_at(self.net, number) for number in range(len(profiles)))
        else:
            yield self.net

    def _breaks_only_our_band(self, error: Infeasible) -> bool:
        broken = error.violations
        if broken is None or not self.assumed_limits or self.settings.soft_limits:
            return False
        return bool(((broken["table"] == "bus") & broken["limit"].isin(list(self.assumed_limits))).all())
