"""The arguments of `run_decentralized_opp`, checked before anything is built."""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.areas.decentralised.central import INITIAL_STATES
from pp_multiobj.arrays import Floats
from pp_multiobj.counts import MOST_ROUNDS, require_count
from pp_multiobj.errors import finite_number
from pp_multiobj.terms.algebra import Constraint

_USUAL_STEPS = 100


def read_loads(iterations: int | None, profile: Any, steps_of_profiles: int | None = None) -> Floats:
    """Return the factor on the load at each step from 1 on."""
    if iterations is not None:
        require_count(iterations, "iterations", 0, MOST_ROUNDS)
    if steps_of_profiles is not None:
        if iterations is not None and iterations > steps_of_profiles:
            raise ValueError(f"profiles has {steps_of_profiles} steps, too few for {iterations} iterations")
        return np.ones(steps_of_profiles)[:iterations]
    if profile is None:
        return np.ones(_USUAL_STEPS if iterations is None else iterations)
    if isinstance(profile, Iterator):  # it may be endless
        profile = list(islice(profile, MOST_ROUNDS + 1 if iterations is None else max(iterations, 1)))
    if isinstance(profile, Sized) and len(profile) > MOST_ROUNDS:
        raise ValueError(f"load_profile has more than {MOST_ROUNDS:,} factors. An endless one needs iterations.")
    loads = _factors(profile)
    if iterations is not None and iterations > len(loads):
        raise ValueError(f"load_profile has {len(loads)} factors, too few for {iterations} iterations")
    return loads[:iterations]


def _factors(profile: Any) -> Floats:
    rule = "load_profile must be a sequence of positive factors, one per step"
    cells = np.asarray(profile, dtype=object)
    cells = cells[:, 0] if cells.shape[1:] == (1,) else cells
    if cells.ndim != 1 or not len(cells):
        found = f"has the shape {cells.shape}" if cells.ndim else f"is a {type(profile).__name__}"
        raise ValueError(f"{rule}, but {found}")
    loads = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(dtype=float)
    if len(bad := np.flatnonzero(~(np.isfinite(loads) & (loads > 0)))):
        raise ValueError(f"{rule}, but that of step {bad[0] + 1} is {cells[bad[0]]!r}")
    return loads


def check_arguments(objective: Any, memory: float, initial: Any, tolerance: float, keywords: Mapping[str, Any]) -> None:
    """Raise a `TypeError` or `ValueError` that names the first bad argument."""
    if not callable(objective):
        raise TypeError("objective must be a function from an area to its term, such as lambda area: Losses(area)")
    if not 0 <= finite_number(memory, "memory") <= 1:
        raise ValueError(f"memory must lie between 0 and 1, not {memory}")
    if initial is not None and not (isinstance(initial, str) and initial in INITIAL_STATES):
        raise ValueError(f"initial must be None or one of {', '.join(map(repr, INITIAL_STATES))}, not {initial!r}")
    if finite_number(tolerance, "tolerance") <= 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}")
    for name in ("constraints", "soft_limits"):
        if isinstance(keywords.get(name), Constraint) or keywords.get(name):
            raise TypeError(f"{name} has no meaning here: each operator keeps the limits of its own area")
