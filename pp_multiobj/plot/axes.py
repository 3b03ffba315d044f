"""The axes and axis labels that all plots share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = {
    "cost": "per h",
    "redispatch": "per h",
    "max_loading": "%",
    "interface_flow": "MW",
    "import": "MW",
    "peak_import": "MW",
    "losses": "MW",
    "generation": "MW",
    "curtailment": "MW",
    "emissions": "t/h",
    "reactive_support": "Mvar",
    "voltage_deviation": "p.u.²",
    "impact_index": "MW²",
    "parallel_flow": "MW",
    "loading_margin": "share of load",
}


def new_axes(ax: "Axes | None", **figure: Any) -> "Axes":
    return new_figure(1, **figure)[1] if ax is None else ax


def new_figure(rows: int, **figure: Any) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(rows, layout="constrained", **figure)


def label(name: str) -> str:
    units = [unit for prefix, unit in _UNITS.items() if name.startswith(prefix) and " " not in name]
    return name.replace("_", " ") + (f" ({units[0]})" if units else "")


def legend_above(ax: "Axes", columns: int = 6) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False, columnspacing=1.0)
