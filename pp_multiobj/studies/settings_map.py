"""A parameter sweep: the OPF over a grid of device settings, as in Figs. 6 and 7 of Louie and Strunz."""

import logging
from collections.abc import Iterable, Mapping
from itertools import islice, product
from math import prod
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged, pandapowerNet

from pp_multiobj.counts import MOST_COMBINATIONS
from pp_multiobj.data.copies import snapshot
from pp_multiobj.errors import Infeasible
from pp_multiobj.keywords import AnyExecutor, StudyKeywords, read_settings
from pp_multiobj.optim.deadline import deadline, time_limited, until_deadline
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.progress import progress_bar
from pp_multiobj.run import run
from pp_multiobj.terms.algebra import Expression
from pp_multiobj.terms.priorities import Lexicographic

logger = logging.getLogger(__name__)

# A device is fixed by setting both its limits to the value, so that it enters the terms exactly as when it is free.
_TAP = ("tap_pos", ("tap_min", "tap_max"))
_ANGLE = ("thyristor_firing_angle_degree", ("min_angle_degree", "max_angle_degree"))
_SETTINGS = {
    "trafo": _TAP,
    "trafo3w": _TAP,
    "line": ("compensation_percent", ("min_compensation_percent", "max_compensation_percent")),
    "tcsc": _ANGLE,
    "svc": _ANGLE,
    "shunt": ("step", ()),
}


@time_limited
@interruptible()
def map_settings(
    net: pandapowerNet,
    settings: Mapping[tuple[str, int], Iterable[float]],
    objective: Expression | Lexicographic | None = None,
    dc: bool = False,
    *,
    executor: AnyExecutor | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[StudyKeywords],
) -> pd.DataFrame:
    """Solve the OPF for every combination of some devices' settings. The net is left as it is.

    Args:
        net: The grid, with the devices.
        settings: The values per device, such as `{("trafo", 3): [-10, 0, 10], ("line", 7): [-20, 0]}`: tap
            positions, compensation in percent, firing angles of a tcsc or svc, or a shunt's steps. They may give up to
            100,000 combinations.
        objective: What to minimise at each combination, as for `runopp`.
        dc: Use the DC OPF of `rundcopp`.
        executor: As for `runopp`.
        progress: Show a progress bar once the work has taken two seconds.
        time_limit: The seconds for the whole call. Rows not reached are NaN, and `attrs["stopped_early"]` is True.
        keywords: Those of `runopp`.

    Returns:
        A row per combination, indexed by the settings, and a column per term. Those without a solution are NaN.
        `attrs["failures"]` has a record for each of them: its settings, whether it is `infeasible` or the solver gave
        up, and the `message`.

    Examples:
        No line is congested, so the line's compensation does not change the cost.

        >>> net = pn.case9()
        >>> line = mo.create_line_tcsc(net, 1, min_percent=-40, max_percent=10)
        >>> mo.map_settings(net, {("line", line): [-40, 0]}, dc=True).cost.round().tolist()
        [5216.0, 5216.0]
    """
    if not (isinstance(settings, Mapping) and settings):
        raise ValueError("settings maps each (table, index) to its values, such as {('trafo', 3): [-10, 0, 10]}")
    work, options = snapshot(net), read_settings(dc, keywords, executor=executor, progress=progress)
    rows: list[dict[str, float]] = []
    failures: list[dict[str, Any]] = []
    failure: OPFNotConverged | None = None
    axes = [_axis(net, device, values) for device, values in settings.items()]
    if prod(map(len, axes)) > MOST_COMBINATIONS:
        raise ValueError(f"settings has more than {MOST_COMBINATIONS:,} combinations. Map fewer devices or values.")
    with until_deadline(lambda: any(rows)):
        for values in progress_bar("Settings", "OPF", progress, over=list(product(*axes))):
            for (table, index), value in zip(settings, values, strict=True):
                _hold(work, table, index, value)
            try:
                rows.append(run(work, objective, options).objective)
            except OPFNotConverged as error:
                is_infeasible = isinstance(error, Infeasible)
                if not is_infeasible:
                    logger.warning("The settings %s stay blank. %s", values, error)
                if failure is None or isinstance(failure, Infeasible):  # only if all are is the whole map infeasible
                    failure = error
                named = {str(axis.name): float(value) for axis, value in zip(axes, values, strict=True)}
                failures.append(named | {"infeasible": is_infeasible, "message": str(error)})
                rows.append({})
    if failure and not any(rows):
        raise failure
    combinations = pd.MultiIndex.from_product(axes, names=[axis.name for axis in axes]) if len(axes) > 1 else axes[0]
    mapped = pd.DataFrame(rows + [{}] * (len(combinations) - len(rows)), combinations)
    mapped.attrs["stopped_early"] = deadline().stopped_early
    # Records and no DataFrame, as pandas compares attrs when it joins tables, and writes them to Parquet as JSON.
    mapped.attrs["failures"] = failures
    return mapped


def _axis(net: pandapowerNet, device: tuple[str, int], values: Iterable[float]) -> pd.Index:
    if not (isinstance(device, tuple) and len(device) == 2 and device[0] in _SETTINGS):
        raise ValueError(f"Name each device as (table, index), with a table from {list(_SETTINGS)}: {device!r}")
    table, index = device
    if index not in net[table].index:
        raise ValueError(f"net.{table} has no row {index}")
    listed = list(islice(values, MOST_COMBINATIONS + 1)) if isinstance(values, Iterable) else []
    if not (listed and all(isinstance(value, Real) and np.isfinite(float(value)) for value in listed)):
        raise ValueError(f"The settings of {table} {index} must be a list of numbers, not {values!r}")
    if len(listed) > MOST_COMBINATIONS:
        raise ValueError(f"settings has more than {MOST_COMBINATIONS:,} values for {table} {index}")
    return pd.Index(listed, dtype=float, name=f"{table} {index} {_SETTINGS[table][0]}").unique()


def _hold(net: pandapowerNet, table: str, index: int, value: float) -> None:
    frame, (setting, ends) = net[table], _SETTINGS[table]
    cells = dict.fromkeys(ends, value) | {"optimize": float(bool(ends))}
    for column, cell in (cells if table == "line" else cells | {setting: value}).items():
        frame[column] = np.where(frame.index == index, cell, frame.get(column, np.nan))
