"""What a report's summary says of its contingencies."""

import pandas as pd

from pp_multiobj.grid.grid import name_some

_MOST_NAMED = 5


def summary_lines(contingencies: pd.DataFrame) -> list[str]:
    """Count the contingencies by status, and say which lose power and which are not secured.

    The table of a schedule has a row for each step and contingency.
    """
    if not len(contingencies):
        return []
    counts = contingencies["status"].value_counts()
    lines = ["contingencies: " + ", ".join(f"{count} {status}" for status, count in counts.items())]
    islanding = contingencies[contingencies["status"] == "islanding"]
    if len(islanding):
        load, generation = islanding["lost_load_mw"].max(), islanding["lost_generation_mw"].max()
        lines.append(
            f"not secured against islanding, which cuts off up to {load:.4g} MW of load "
            f"and {generation:.4g} MW of generation: {_names(islanding)}"
        )
    if len(broken := contingencies[~contingencies["secured"]]):
        lines.append(f"not secured, as limits are broken or no power flow exists: {_names(broken)}")
    return lines


def _names(rows: pd.DataFrame) -> str:
    return name_some(rows.index.get_level_values("contingency").unique().to_numpy(), _MOST_NAMED)
