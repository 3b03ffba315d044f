"""The plot of decentralised voltage control."""

from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from pp_multiobj.plot.axes import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_SCALE_PU = 1e-3


class DecentralisedRun(Protocol):
    """What the plot reads of the report of `run_decentralized_opp`."""

    @property
    def status(self) -> str: ...

    @property
    def history(self) -> pd.DataFrame: ...

    @property
    def failure(self) -> Any: ...


def voltage_control(report: DecentralisedRun, ax: "Axes | None" = None) -> "Axes":
    """Draw the course of decentralised voltage control against the central optimum.

    Each step shows the sum of the areas' objectives in the real grid, and the voltage violation on a second scale.

    Args:
        report: What `run_decentralized_opp` has returned.
        ax: The axes to draw on. Default: a new figure.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> report = mo.run_decentralized_opp(net, iterations=3)
        >>> mo.plot.voltage_control(report).figure.savefig("voltage_control.png")
    """
    history, ax = report.history, new_axes(ax)
    lines = ax.plot(history.index, history["cost"], color="C0", label="decentralised")
    lines += ax.plot(history.index, history["central_cost"], color="black", linestyle="--", label="central optimum")
    if report.failure:
        lines.append(ax.axvline(report.failure.step, color="grey", linestyle="-.", label="failure"))
    right = ax.twinx()
    lines += right.plot(history.index, history["cv"], color="C3", linestyle=":", label="voltage violation")
    # The solver's tolerance must not fill the picture.
    top = max([_SMALLEST_SCALE_PU, *history["cv"]])
    right.set(ylabel="voltage violation (p.u.)", ylim=(-0.02 * top, 1.05 * top))
    ax.set(xlabel="step", ylabel="sum of the areas' objectives", title=report.status)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    right.legend(handles=lines, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=4, fontsize="small")
    return ax
