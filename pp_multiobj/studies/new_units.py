"""The new units of a hosting capacity: sgens or loads whose size the OPF chooses."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from pandapower.control.controller.DERController import DERController, QModel

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.data.controllers import active_controllers, with_rules
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.grid.trial_units import add_trial_units
from pp_multiobj.multiperiod.time_steps import without_repeated_hour
from pp_multiobj.optim.blocks import Bounds, Variable
from pp_multiobj.sizing.coupling import Sizes
from pp_multiobj.studies.limit_search import Inputs
from pp_multiobj.study.coupling import of_kind
from pp_multiobj.study.study import Study

Kind: TypeAlias = Literal["generation", "load"]
Row: TypeAlias = dict[str, Any]
"""One bus's row of the result."""
NOT_REACHED: Row = {"limit": "time_limit"}
ENDLESS_MW = 1e5
"""A capacity that reaches a ceiling of at least this is reported as infinite."""


@dataclass(frozen=True)
class NewUnits:
    """One unit at each bus, which has `unit_mw` at a size factor of 1."""

    table: str
    buses: pd.Index
    shares: Floats
    """By step and bus, its power as a share of its size."""
    min_cos_phi: float
    q_model: QModel | None
    unit_mw: float

    @property
    def tangent(self) -> float:
        """The greatest |Q| / P that the OPF may choose."""
        return 0.0 if self.q_model else float(np.tan(np.arccos(self.min_cos_phi)))

    def pick(self, steps: Ints) -> "NewUnits":
        return replace(self, shares=self.shares[steps])

    def added_to(self, given: Inputs, q_per_p: float | None = None) -> Inputs:
        """Return a copy of the inputs with these units. `q_per_p` fixes a Q that the OPF would choose."""
        inputs, p_mw = given.pick(), self.shares * self.unit_mw
        cells: dict[str, float] = {"sn_mva": self.unit_mw / self.min_cos_phi} if self.q_model else {}
        columns = {"p_mw": p_mw} | ({"q_mvar": p_mw * q_per_p} if q_per_p else {})
        if q_per_p is None and self.tangent:
            cells = {"controllable": True, "min_cos_phi": self.min_cos_phi}
            columns = {"min_p_mw": p_mw, "max_p_mw": p_mw}
        index = add_trial_units(inputs.net, self.table, self.buses, **cells)
        for column, values in columns.items():
            inputs.set_by_step(self.table, column, inputs.net[self.table].index.get_indexer(index), values)
        if self.q_model:
            self._add_controller(inputs, index)
        return inputs

    def _add_controller(self, inputs: Inputs, index: pd.Index) -> None:
        """It acts together with the net's own, and also if those are left out."""
        net = inputs.net
        net["controller"] = with_rules(active_controllers(net, inputs.settings.options(net))).copy()
        inputs.settings = replace(inputs.settings, run_control=True)
        level = next(iter(net["controller"]["level"]), 0)
        DERController(net, index.tolist(), self.table, q_model=self.q_model, level=level)

    def sizes_in(self, study: Study) -> "TrialSizes":
        """Return their sizes in the present model, whose range is from now on a matter of bounds alone."""
        sizes, count = of_kind(study.model.couplings, Sizes), len(self.buses)
        assert sizes is not None
        rows, variable = sizes.factors.variables[self.table]
        study.model.links.keep_limits(
            lambda limit: ~(np.isin(limit.elements, rows.index[-count:]) & (limit.block is variable))
        )
        return TrialSizes(variable, np.arange(variable.size - count, variable.size))


class TrialSizes(NamedTuple):
    """The size factors of one table, of which the new units have the last."""

    variable: Variable
    entries: Ints

    def bounds(self, lower: Floats, upper: Floats) -> Bounds:
        every = self.variable.lower.copy(), self.variable.upper.copy()
        every[0][self.entries], every[1][self.entries] = lower, upper
        return {self.variable: every}


def table_of(kind: Any) -> str:
    if not isinstance(kind, str) or kind not in get_args(Kind):
        raise ValueError(f'kind must be "generation" or "load", not {kind!r}')
    return "sgen" if kind == "generation" else "load"


def steps_of(shape: Any) -> dict[tuple[str, str], pd.DataFrame] | None:
    """Return profiles that have the shape's steps, and no values."""
    if shape is None:
        return None
    return {("sgen", "p_mw"): pd.DataFrame(index=_as_frame(shape).index)}


def read_shape(shape: Any, steps: pd.Index, buses: pd.Index) -> Floats:
    """Return each new unit's share of its size, as an array of steps by buses."""
    frame = _as_frame(shape)
    if not isinstance(shape, pd.Series | pd.DataFrame):
        if len(frame) != len(steps):
            raise ValueError(f"shape has {len(frame)} values, but there are {len(steps)} steps")
        frame = frame.set_axis(steps)
    if not frame.index.is_unique:
        frame = frame.set_axis(without_repeated_hour(frame.index))
    if len(twice := frame.index[frame.index.duplicated()]):
        raise ValueError(f"shape has the step {twice[0]} twice")
    if len(missing := steps[~steps.isin(frame.index)]):
        raise ValueError(f"shape lacks the step {missing[0]}, which the profiles have")
    if isinstance(shape, pd.DataFrame):
        if len(missing := buses[~buses.isin(frame.columns)]):
            raise ValueError(f"shape has no column for bus {missing[0]}. Pass a Series to give all buses one shape")
        frame = frame[buses]
    raw = frame.reindex(steps).to_numpy()
    values = as_numbers(raw.ravel())[0].reshape(raw.shape)
    if len(bad := steps[np.flatnonzero(~np.isfinite(values).all(axis=1))]):
        raise ValueError(f"shape is blank, or no finite number, at step {bad[0]}")
    return np.broadcast_to(values, (len(steps), len(buses)))


def _as_frame(shape: Any) -> pd.DataFrame:
    if not isinstance(shape, pd.DataFrame) and np.ndim(shape) != 1:
        raise ValueError("shape must have a number for each step, or be a DataFrame of steps by buses")
    return pd.DataFrame(shape)
