"""The place whose price counts as the energy component of all others."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.grid.grid import Grid
from pp_multiobj.results.balance import cells
from pp_multiobj.results.prices import PARTS


def check_price_reference(grid: Grid, reference: Any) -> None:
    if isinstance(reference, str) and reference in ("slack", "load"):
        return
    if isinstance(reference, bool) or not isinstance(reference, int | np.integer):
        raise ValueError(f"price_reference must be 'slack', 'load' or the index of a bus, not {reference!r}")
    position = grid.tables.locate("bus", np.array([reference]))[0]
    if position < 0 or grid.nodes["bus"].of_bus[position] < 0:
        raise ValueError(f"price_reference names bus {reference}, which is not in the net or is not supplied")


def with_reference(grid: Grid, results: dict[str, Any], reference: str | int) -> pd.DataFrame:
    """Return `res_price` with each component's value at the reference moved into `energy`. No price changes.

    An island without load, or without the named bus, keeps its slack as the reference.
    """
    table, nodes = results["res_price"].copy(), grid.nodes["bus"]
    weights, island = _weights(grid, results, reference), nodes.island[nodes.of_bus]
    weights = np.where(nodes.of_bus >= 0, weights, 0.0)
    total = np.bincount(island, weights)[island]
    shares = np.divide(weights, total, out=np.zeros(len(weights)), where=total > 0)
    for part in PARTS[1:]:
        mean = np.bincount(island, shares * np.nan_to_num(table[part].to_numpy()))[island]
        table[part] -= mean
        table["energy"] += mean
    return table


def _weights(grid: Grid, results: dict[str, Any], reference: str | int) -> Floats:
    buses, loads = grid.tables["bus"], grid.live("load")
    if reference != "load":
        return (buses.index == reference).astype(float)
    return np.bincount(loads["bus"], cells(results, loads, "p_mw").clip(0), len(buses)).astype(float)
