"""The energy in storage units over some steps, and the data that it follows from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Expr, Flags, Floats, Ints
from pp_multiobj.data.defaults import efficiency_share
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import UNLIMITED
from pp_multiobj.multiperiod.profiles import Profiles
from pp_multiobj.security.emergency import RANGE

RESERVE_ENDS = ("lowest", "highest")
"""The variables that a point may have for the least and the most P that a unit's energy could keep up."""
_ROUNDING = 1e-4
_SIMBENCH_EFFICIENCY, _SIMBENCH_DAILY_LOSS = "efficiency_percent", "self-discharge_percent_per_day"


class Drawable(NamedTuple):
    """The energy that some units could give up in a step, each in its own, with the data of that step."""

    mwh: Expr
    """What it retains from before and gains by inflow, less what has to stay in it."""
    is_known: Flags
    can_lack: Flags
    """Whether `mwh` can be negative."""
    hours: Floats
    lowest: Floats
    charging: Floats
    discharging: Floats


@dataclass(frozen=True)
class StorageData:
    """Arrays of steps by rows of `net.storage`. With P positive while it charges, the energy after a step is

    E = retained E_before + hours (charging max(P, 0) - max(-P, 0) / discharging + inflow - spill).
    """

    hours: Floats
    lowest: Floats
    highest: Floats
    charging: Floats
    discharging: Floats
    retained: Floats
    inflow: Floats

    @classmethod
    def of(cls, tables: Tables, profiles: Profiles) -> "StorageData":
        def read(name: str) -> Floats:
            return profiles.column(tables, "storage", name)

        def read_or(name: str, otherwise: Floats | float) -> Floats:
            is_blank = np.isnan(profiles.filled_in(tables.numbers(tables["storage"], name), ("storage", name)))
            return np.where(is_blank, otherwise, read(name))

        round_trip, daily_loss = _losses_of_simbench(tables, profiles)
        charging, discharging = (
            efficiency_share(read_or(f"{way}_efficiency_percent", np.nan), round_trip)
            for way in ("charge", "discharge")
        )
        hourly_loss = read_or("self_discharge_percent_per_hour", 100 * (1 - (1 - daily_loss) ** (1 / 24)))
        hours = profiles.hours[:, None]
        retained = (1 - hourly_loss.clip(max=100) / 100) ** hours
        # A vehicle may be out of service just because it is on the road.
        exists = tables["storage"]["in_service"].copy()
        if ("storage", "in_service") in profiles.cells:
            exists[profiles.cells["storage", "in_service"][0]] = True
        inflow = read("inflow_mw") * exists
        return cls(hours, read("min_e_mwh"), read("max_e_mwh"), charging, discharging, retained, inflow)

    def at_size(self, factors: Floats) -> "StorageData":
        """Return the data of the units at these size factors."""
        return replace(self, lowest=self.lowest * factors, highest=self.highest * factors, inflow=self.inflow * factors)

    def drawable(self, steps: Ints, positions: Ints, left: Expr, factors: Expr) -> Drawable:
        """`left` has the MWh that the units retain from before their steps, and `factors` their sizes."""
        hours, at = self.hours[steps, 0], (steps, positions)
        needed = self.lowest[at] - self.inflow[at] * hours
        own = hours, self.lowest[at], self.charging[at], self.discharging[at]
        return Drawable(left - factors * needed, np.ones(len(steps), dtype=bool), needed > 0, *own)

    def gain(self, p_mw: Floats) -> Floats:
        """Return the MWh that these powers and the whole inflow add in each step."""
        return self.hours * (np.where(p_mw > 0, p_mw * self.charging, p_mw / self.discharging) + self.inflow)

    def spill(self, start: Floats, p_mw: Floats, ceiling: Floats | float = np.nan) -> Floats:
        """Return the MW of inflow that do not fit under `highest` and `ceiling`. They are spilt as late as possible."""
        most = self.hours * self.inflow.clip(0)
        spilt = np.zeros_like(most)
        if not most.any():
            return spilt
        gain, top = self.gain(p_mw), np.fmin(self.highest, ceiling)
        # What a unit takes from the grid cannot be spilt, so the steps before have to leave room for it.
        for step in range(len(top) - 1, 0, -1):
            top[step - 1] = np.fmin(top[step - 1], (top[step] - gain[step] + most[step]) / self.retained[step])
        energy = start
        for step, retained in enumerate(self.retained):
            energy = retained * energy + gain[step]
            spilt[step] = np.clip(energy - top[step], 0.0, most[step])
            energy = energy - spilt[step]
        return spilt / self.hours

    def energy(self, start: Floats, p_mw: Floats, spill_mw: Floats) -> Floats:
        """Return the MWh at the end of each step."""
        energy = self.gain(p_mw) - self.hours * spill_mw
        for step, retained in enumerate(self.retained):
            energy[step] += retained * (energy[step - 1] if step else start)
        return energy

    def is_beyond(self, energy: Floats) -> Flags:
        """Tell which energies lie outside their range by more than rounding."""
        excess = np.abs(energy - np.clip(energy, self.lowest, self.highest))
        return excess > _ROUNDING * np.fmin(self.highest, 1.0 + np.abs(energy).max(axis=0))

    def needed(self, final: Floats, most_mw: Floats) -> Floats:
        """Return the least MWh at the end of each step from which charging can keep `lowest`, and reach `final`."""
        needed, gain = self.lowest.copy(), self.gain(most_mw)
        needed[-1] = np.fmax(needed[-1], final)
        for step in range(len(needed) - 1, 0, -1):
            needed[step - 1] = np.fmax(needed[step - 1], (needed[step] - gain[step]) / self.retained[step])
        return needed


def drawable_in_an_hour(tables: Tables, positions: Ints) -> Drawable:
    """A single step counts as an hour. The energy is known where `soc_percent` and `max_e_mwh` are given."""
    data = StorageData.of(tables, Profiles(pd.RangeIndex(1), np.ones(1), {}))
    left = (tables.numbers(tables["storage"], "soc_percent") / 100 * data.highest[0] * data.retained[0])[positions]
    found = data.drawable(0 * positions, positions, np.nan_to_num(left), np.ones(len(positions)))
    # A single OPF does not make a unit charge.
    return found._replace(mwh=np.maximum(found.mwh, 0), is_known=np.isfinite(left), can_lack=np.zeros(len(left), bool))


def _losses_of_simbench(tables: Tables, profiles: Profiles) -> tuple[Floats, Floats]:
    """Return a unit's efficiency for a round trip, and the share that it loses in a day."""
    efficiency = profiles.column(tables, "storage", _SIMBENCH_EFFICIENCY)
    daily_loss = profiles.column(tables, "storage", _SIMBENCH_DAILY_LOSS)
    rows = tables["storage"]
    rows.refuse(rows["in_service"] & (efficiency > 100).any(axis=0), _SIMBENCH_EFFICIENCY, "is above 100")
    rows.refuse(rows["in_service"] & (daily_loss >= 100).any(axis=0), _SIMBENCH_DAILY_LOSS, "must be below 100")
    return efficiency, np.where(daily_loss < 100, daily_loss / 100, 0.0)


def scheduled_units(tables: Tables, profiles: Profiles) -> Flags:
    """Tell which storage units the OPF dispatches in some step."""
    in_service, controllable = (profiles.column(tables, "storage", name) for name in ("in_service", "controllable"))
    return np.asarray((in_service * controllable).any(axis=0))


def units_that_step_in(tables: Tables, profiles: Profiles, start: Floats) -> Flags:
    """Tell which fixed units have a corrective range. Their energy is followed too, so it has to be known."""
    rows = tables["storage"]
    ranges = profiles.filled_in(tables.numbers(rows, RANGE), ("storage", RANGE))
    steps_in = ((ranges > 0) * profiles.column(tables, "storage", "in_service")).any(axis=0)
    steps_in &= ~scheduled_units(tables, profiles)
    problem = "and max_e_mwh must give the energy at the start, which corrective action draws on"
    rows.refuse(steps_in & np.isnan(start), "soc_percent", problem)
    tables.raise_faults()
    return steps_in


def highest_power(tables: Tables, profiles: Profiles) -> Floats:
    """Return the most that each unit can take in each step. For a fixed unit, that is its given power."""

    def read(name: str) -> Floats:
        return profiles.column(tables, "storage", name)

    limit = np.fmin(np.fmin(read("max_p_mw"), read("max_s_mva")), UNLIMITED)
    has_bus = tables["bus"]["in_service"][tables["storage"]["bus"]] | (("bus", "in_service") in profiles.cells)
    return np.where(read("controllable"), limit, read("p_mw") * read("scaling")) * read("in_service") * has_bus


def refuse_overrun_storage(tables: Tables, profiles: Profiles, start: Floats) -> None:
    """Raise `InvalidNet` for each fixed unit whose given powers need more energy, or more room, than it has."""
    is_followed = ~scheduled_units(tables, profiles) & ~np.isnan(start)
    if not is_followed.any():
        return
    data, p_mw = StorageData.of(tables, profiles), highest_power(tables, profiles)
    energy = data.energy(start, p_mw, data.spill(start, p_mw))
    is_beyond = data.is_beyond(energy)
    runs_empty = ((p_mw < 0) | (data.inflow < 0)) & (energy < data.lowest)
    runs_over = (p_mw > 0) & (energy > data.highest)
    overruns = is_followed & is_beyond & (runs_empty | runs_over)
    for unit in np.flatnonzero(overruns.any(axis=0)):
        step = int(overruns[:, unit].argmax())
        cause = "its given powers and inflow_mw" if data.inflow[:, unit].any() else "its given powers"
        problem = (
            f"from this charge, {cause} {'empty' if runs_empty[step, unit] else 'overfill'} it at step "
            f"{profiles.steps[step]}. Set controllable to True to let the OPF keep its range, or blank soc_percent "
            "to take the powers as they are"
        )
        tables["storage"].where(np.array([unit])).refuse(True, "soc_percent", problem)
    tables.raise_faults()


def first_and_final_energy(tables: Tables, profiles: Profiles, cyclic: bool) -> tuple[Floats, Floats]:
    """Check the storage data. Return each unit's MWh at the start, and the least at the end, or NaN if `cyclic`.

    Raises:
        InvalidNet: A unit that the OPF dispatches lacks data, or has data that contradict each other.
    """
    rows, used, data = tables["storage"], scheduled_units(tables, profiles), StorageData.of(tables, profiles)
    first, final = (
        profiles.take(0, 1).column(tables, "storage", name)[0] for name in ("soc_percent", "min_final_soc_percent")
    )
    # SimBench writes 0 for every unit, whatever its own profile has stored by the first step.
    is_placeholder = ~used & (first == 0) & ~tables.is_blank(rows, _SIMBENCH_DAILY_LOSS)
    start = np.where(is_placeholder, np.nan, first / 100 * data.highest[0])
    checks = [
        ("max_e_mwh", np.isnan(data.highest).any(axis=0), "is blank, but the OPF schedules this unit"),
        ("min_e_mwh", (data.lowest > data.highest).any(axis=0), "is above max_e_mwh"),
        ("charge_efficiency_percent", (data.charging > 1).any(axis=0), "is above 100"),
        ("discharge_efficiency_percent", (data.discharging > 1).any(axis=0), "is above 100"),
        ("self_discharge_percent_per_hour", (data.retained == 0).any(axis=0), "must be below 100"),
        ("min_final_soc_percent", final > 100, "is above 100"),
        ("soc_percent", np.isnan(first) & (not cyclic), "is blank; give the charge at the start, or pass cyclic=True"),
        ("soc_percent", ((first < 0) | (first > 100)) & (not cyclic), "must be between 0 and 100"),
    ]
    for column, bad, problem in checks:
        rows.refuse(used & bad, column, problem)
    tables.raise_faults()
    least = np.where(
        np.isnan(final), np.nan if cyclic else np.fmin(start, data.highest[-1]), final / 100 * data.highest[-1]
    )
    return np.where(used & cyclic, np.nan, start), np.where(used, least, np.nan)
