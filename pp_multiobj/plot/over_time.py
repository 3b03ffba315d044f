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


def schedule(schedule: Any, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Draw the dispatch by table, the state of charge and the nodal prices over time.

    Args:
        schedule: What `run_multiperiod` has returned.
        axes: Three axes to draw on, or two if the net has no storage. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> dispatch, prices = mo.plot.schedule(mo.run_multiperiod(net, profiles, dc=True))
        >>> prices.figure.savefig("schedule.png")
    """
    has_storage = "res_storage.soc_percent" in schedule and schedule["res_storage.soc_percent"].notna().to_numpy().any()
    if axes is None:
        axes = new_figure(2 + has_storage, sharex=True, figsize=(8, 4.5 + 2 * has_storage))[1]
    hours = schedule.hours.to_numpy()
    edges: np.ndarray | pd.Index = np.append(0.0, np.cumsum(hours))
    unit = "hours from the start"
    if isinstance(schedule.steps, pd.DatetimeIndex):
        edges, unit = schedule.steps.append(schedule.steps[-1:] + pd.Timedelta(hours=hours[-1])), ""
    _draw_dispatch(axes[0], schedule, edges)
    if has_storage:
        charge = schedule["res_storage.soc_percent"].dropna(axis=1, how="all")
        few = len(charge.columns) <= _MOST_LINES
        for unit_index, values in charge.items():
            style = {"label": f"storage {unit_index}"} if few else {"color": "C3", "alpha": 0.4, "linewidth": 1}
            axes[1].plot(edges[1:], values, **style)
        axes[1].set(ylabel="state of charge (%)")
    prices = schedule["res_bus.lam_p"]
    low, middle, high = (
        np.append(each, each.iloc[-1]) for each in (prices.min(axis=1), prices.median(axis=1), prices.max(axis=1))
    )
    axes[-1].fill_between(edges, low, high, step="post", color="C4", alpha=0.3, linewidth=0, label="all buses")
    axes[-1].step(edges, middle, where="post", color="C4", label="median")
    if isinstance(schedule["res_bus.lam_p"].index, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(axes[-1].xaxis.get_major_locator()))
    is_money = schedule["res_price.price"].notna().to_numpy().any()
    axes[-1].set(xlabel=unit, ylabel="price (per MWh)" if is_money else "lam_p (objective per MW)")
    axes[-1].ticklabel_format(axis="y", useOffset=False)
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="center left", bbox_to_anchor=(1.0, 0.5), frameon=False)
    return axes


def _draw_dispatch(ax: "Axes", schedule: Any, edges: Any) -> None:
    def summed(table: str) -> Any:
        mw = schedule[f"res_{table}.p_mw"].sum(axis=1).to_numpy()
        return np.append(mw, mw[-1])

    above = below = np.zeros(len(edges))
    for number, (table, sign) in enumerate(_SOURCES.items()):
        if f"res_{table}.p_mw" in schedule:
            mw, style = sign * summed(table), {"step": "post", "color": f"C{number}", "linewidth": 0}
            ax.fill_between(edges, above, above := above + mw.clip(0), label=table, **style)
            ax.fill_between(edges, below, below := below + mw.clip(max=0), **style)
    if "res_load.p_mw" in schedule:
        ax.step(edges, summed("load"), where="post", color="k", label="load")
    ax.set(ylabel="infeed (MW)")
