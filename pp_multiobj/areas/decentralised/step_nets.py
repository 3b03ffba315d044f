"""The net of each step of decentralised voltage control, from the `profiles` of `run_multiperiod`."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.areas.controllers import refuse_beyond_an_area
from pp_multiobj.areas.partition import Partition
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.errors import InvalidNet
from pp_multiobj.grid.columns import OVER_TIME
from pp_multiobj.grid.grid import Grid
from pp_multiobj.grid.slack_angles import held_ext_grids
from pp_multiobj.model import read_grid
from pp_multiobj.model.elements.units import UNIT_TABLES
from pp_multiobj.multiperiod.profiles import read_profiles, warn_of_idle_profiles
from pp_multiobj.terms.border import refuse_fused_ties

_SCHEDULED = {(table, name) for table in (*UNIT_TABLES, "load_dc") for name in ("p_mw", "p_dc_mw", "scaling")}
_P_LIMITS = {(table, name) for table in UNIT_TABLES for name in ("min_p_mw", "max_p_mw")}


class StepNets:
    """The nets of the steps from 1 on, checked before the first is run. The user's net is only read.

    Raises:
        InvalidNet: A profile is bad, or the net of some step cannot be used.
    """

    def __init__(self, net: pandapowerNet, given: Any, options: Options) -> None:
        if isinstance(given, Mapping) and not given:
            raise ValueError('profiles is empty. Pass None, or a dict such as {("load", "p_mw"): frame}.')
        self._net, self._profiles = net, read_profiles(net, given, 1.0, options)
        self._warn_of_idle(_check(net, options).tables, options)
        self._differs = self._find_changes()
        for number in np.flatnonzero(self._differs).tolist():
            with self.naming(number):
                _check(self._profiles.net_at(net, number), options)

    def __len__(self) -> int:
        return len(self._profiles)

    def changed(self, number: int) -> pandapowerNet | None:
        """Return the net for this row of the profiles, or None if it is that of the step before."""
        return self._profiles.net_at(self._net, number) if self._differs[number] else None

    @contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """Add to a net's faults which row of the profiles has led to them."""
        try:
            yield
        except InvalidNet as error:
            label: Hashable = self._profiles.steps[number]
            where = f"at step {label} of the profiles"
            faults = [each._replace(problem=f"{each.problem} ({where})") for each in error.faults]
            raise InvalidNet(faults or f"{error} ({where})") from None

    def _find_changes(self) -> np.ndarray:
        differs = np.zeros(len(self), dtype=bool)
        for (table, name), (positions, values) in self._profiles.cells.items():
            own = as_numbers(self._net[table].reindex(columns=[name])[name].to_numpy())[0][positions]
            differs |= (values != np.vstack([own, values[:-1]])).any(axis=1)
        return differs

    def _warn_of_idle(self, tables: Tables, options: Options) -> None:
        """Unlike an OPF, the loop reads the P of a controllable unit, and not its P limits."""
        warn_of_idle_profiles(self._profiles, tables, options.log, _SCHEDULED | _P_LIMITS)
        for (table, name), (positions, _) in self._profiles.cells.items():
            rows = tables[table].where(positions)
            if (table, name) in _P_LIMITS:
                options.log.warn(
                    rows, f"the profile of {name} limits nothing, as active power is held. Give it as p_mw"
                )
            elif name in OVER_TIME.get(table, ()):
                options.log.warn(rows, f"the profile of {name} has no effect, as only run_multiperiod reads it")


def refuse_fixed_angles(grid: Grid) -> None:
    problem = "no operator can hold an angle against another; set it to False, or use run_reactive_dispatch"
    held_ext_grids(grid).refuse(True, "fixed_angle", problem)
    grid.tables.raise_faults()


def _check(net: pandapowerNet, options: Options) -> Grid:
    grid, partition = read_grid(net, options), Partition(net)
    refuse_beyond_an_area(net, options)
    refuse_fused_ties(grid.tables, partition.ties)
    partition.refuse_unowned_trafo3ws(grid)
    refuse_fixed_angles(grid)
    return grid
