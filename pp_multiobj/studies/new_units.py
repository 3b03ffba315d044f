"""What the new units of a hosting capacity do with their size."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.multiperiod.time_steps import without_repeated_hour

Kind: TypeAlias = Literal["generation", "load"]


def infeed_sign(kind: Any) -> float:
    if not isinstance(kind, str) or kind not in get_args(Kind):
        raise ValueError(f'kind must be "generation" or "load", not {kind!r}')
    return 1.0 if kind == "generation" else -1.0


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
