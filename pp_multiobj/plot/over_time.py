"""The plot of a schedule."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_multiobj.plot.axes import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCES = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1}
_MOST_LINES = 6
_MOST_NAMED_UNITS, _INCHES_PER_UNIT = 80, 0.09


def schedule(schedule: Any, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Draw the dispatch by table, the state of charge, the units that run and the nodal prices over time.

    Times keep their zone. Units that are never in service are left out.

    Args:
        schedule: What `run_multiperiod` has returned.
        axes: Two axes to draw on, one more if storage is in service, and one more to show which committable units
            run. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> dispatch, prices = mo.plot.schedule(mo.run_multiperiod(net, profiles, dc=True))
        >>> prices.figure.savefig("schedule.png")
    """
    charge = _in_service(schedule, "storage", "soc_percent").dropna(axis=1, how="all")
    has_storage = bool(len(charge.columns))
    units = schedule.commitment
    if axes is None:
        heights = [2.25] * (2 + has_storage)
        if len(units):
            heights.insert(-1, 0.6 + _INCHES_PER_UNIT * min(len(units), _MOST_NAMED_UNITS))
        axes = new_figure(len(heights), sharex=True, figsize=(8, sum(heights)), height_ratios=heights)[1]
    hours = schedule.hours.to_numpy()
    edges: np.ndarray | pd.Index = np.append(0.0, np.cumsum(hours))
    unit = "hours from the start"
    if isinstance(schedule.steps, pd.DatetimeIndex):
        edges = schedule.steps.append(schedule.steps[-1:] + pd.Timedelta(hours=hours[-1]))
        unit = "" if schedule.steps.tz is None else f"time ({schedule.steps.tz})"
    _draw_dispatch(axes[0], schedule, edges)
    if has_storage:
        few = len(charge.columns) <= _MOST_LINES
        for unit_index, values in charge.items():
            style = {"label": f"storage {unit_index}"} if few else {"color": "C3", "alpha": 0.4, "linewidth": 1}
            axes[1].plot(edges[1:], values, **style)
        axes[1].set(ylabel="state of charge (%)")
    if len(units) and len(axes) > 2 + has_storage:
        _draw_commitment(axes[-2], schedule, edges)
    prices = schedule["res_bus.lam_p"]
    low, middle, high = (
        np.append(each, each.iloc[-1]) for each in (prices.min(axis=1), prices.median(axis=1), prices.max(axis=1))
    )
    axes[-1].fill_between(edges, low, high, step="post", color="C4", alpha=0.3, linewidth=0, label="all buses")
    axes[-1].step(edges, middle, where="post", color="C4", label="median")
    if isinstance(schedule.steps, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        for ax in axes:
            ax.xaxis.set_major_locator(locator := AutoDateLocator(schedule.steps.tz))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, schedule.steps.tz))
    is_money = schedule["res_price.price"].notna().to_numpy().any()
    axes[-1].set(xlabel=unit, ylabel="price (per MWh)" if is_money else "lam_p (objective per MW)")
    axes[-1].ticklabel_format(axis="y", useOffset=False)
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="center left", bbox_to_anchor=(1.0, 0.5), frameon=False)
    return axes


def _in_service(schedule: Any, table: str, column: str) -> pd.DataFrame:
    """Return a result of the units that are in service, and at a supplied bus, in some step."""
    if f"res_{table}.{column}" not in schedule:
        return pd.DataFrame()
    is_supplied = schedule["res_bus.va_degree"].notna()[schedule[f"{table}.bus"].iloc[0]].to_numpy()
    is_live = schedule[f"{table}.in_service"].eq(True).to_numpy() & is_supplied
    return pd.DataFrame(schedule[f"res_{table}.{column}"].loc[:, is_live.any(axis=0)])


def _draw_commitment(ax: "Axes", schedule: Any, edges: Any) -> None:
    """A row for each unit, those that run longest at the top, in the colour of its table while it is on."""
    from matplotlib.colors import ListedColormap

    units = schedule.commitment.sort_values("on_hours", ascending=False, kind="stable")
    names = list(zip(units["table"], units["element"], strict=True))
    states = pd.concat({table: schedule[f"res_{table}.committed"] for table in units["table"].unique()}, axis=1)
    is_on = states[names].to_numpy(dtype=float, na_value=0.0).T == 1
    colours = np.where(is_on, [[list(_SOURCES).index(table)] for table, _ in names], np.nan)
    palette, rows = ListedColormap([f"C{number}" for number in range(len(_SOURCES))]), np.arange(len(names) + 1)
    ax.pcolormesh(edges, rows, colours, cmap=palette, vmin=-0.5, vmax=len(_SOURCES) - 0.5)
    if len(names) <= _MOST_NAMED_UNITS:
        ax.set_yticks(rows[:-1] + 0.5, [f"{table} {element}" for table, element in names], fontsize=6)
        ax.set_yticks(rows, minor=True)
        ax.grid(axis="y", which="minor", color="0.9", linewidth=0.6)
        ax.tick_params(axis="y", which="both", length=0)
    ax.set(ylabel="units that run", ylim=(len(names), 0))


def _draw_dispatch(ax: "Axes", schedule: Any, edges: Any) -> None:
    def summed(powers: pd.DataFrame) -> Any:
        mw = powers.sum(axis=1).to_numpy()
        return np.append(mw, mw[-1])

    above = below = np.zeros(len(edges))
    for number, (table, sign) in enumerate(_SOURCES.items()):
        if not (powers := _in_service(schedule, table, "p_mw")).empty:
            mw, style = sign * summed(powers), {"step": "post", "color": f"C{number}", "linewidth": 0}
            ax.fill_between(edges, above, above := above + mw.clip(0), label=table, **style)
            ax.fill_between(edges, below, below := below + mw.clip(max=0), **style)
    if not (powers := _in_service(schedule, "load", "p_mw")).empty:
        ax.step(edges, summed(powers), where="post", color="k", label="load")
    ax.set(ylabel="infeed (MW)")
