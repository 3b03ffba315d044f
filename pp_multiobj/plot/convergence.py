"""The convergence plot of a distributed OPF."""

from typing import TYPE_CHECKING, Protocol

import pandas as pd

from pp_multiobj.plot.axes import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DistributedRun(Protocol):
    """What the plot reads of a `DistributedReport`."""

    @property
    def solver(self) -> str: ...

    @property
    def history(self) -> pd.DataFrame: ...


def convergence(report: DistributedRun, ax: "Axes | None" = None, central_cost: float | None = None) -> "Axes":
    """Draw how the operators of a distributed OPF come to agree: their mismatch, change and cost gap in each round.

    Args:
        report: What `run_distributed_dcopp` or `run_distributed_opp` has returned.
        ax: The axes to draw on. Default: a new figure.
        central_cost: The cost from which the gap is measured. Default: that of the last round.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> ax = mo.plot.convergence(mo.run_distributed_dcopp(net), central_cost=mo.rundcopp(net).cost)
        >>> ax.figure.savefig("convergence.png")
    """
    ax, history = new_axes(ax), report.history
    reference = history["cost"].iloc[-1] if central_cost is None else central_cost
    gap = (history["cost"] - reference).abs() / (abs(reference) or 1.0) * 100
    curves = {
        "border mismatch (MW)": history["mismatch_mw"],
        "change of border values (MW)": history["change_mw"],
        f"gap to the {'last' if central_cost is None else 'central'} cost (%)": gap,
    }
    for name, values in curves.items():
        ax.plot(history.index, values.where(values > 0), label=name)
    ax.set(xlabel="round", yscale="log", title=report.solver.replace("_", " ").replace("admm", "ADMM"))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
