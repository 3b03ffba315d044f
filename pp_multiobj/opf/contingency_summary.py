"""What a report's summary says of its contingencies."""

import pandas as pd


def summary_lines(contingencies: pd.DataFrame) -> list[str]:
    if not len(contingencies):
        return []
    counts = contingencies["status"].value_counts()
    return ["contingencies: " + ", ".join(f"{count} {status}" for status, count in counts.items())]
