"""`res_price` of a distributed run, in which nobody has the whole grid's Jacobian."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.grid.grid import Grid
from pp_multiobj.results.price_reference import with_reference
from pp_multiobj.results.prices import COLUMNS
from pp_multiobj.study.study import Study


def price_table(study: Study, results: dict[str, Any], price: Floats) -> pd.DataFrame:
    """Split each bus's price into that of the reference and the rest.

    In the DC OPF the rest is congestion. In the AC OPF it cannot be split further, so those columns are blank.
    """
    energy = _slack_prices(study.grid, price)
    parts = dict.fromkeys(COLUMNS, 0 * price) | {"price": price, "energy": energy, "congestion": price - energy}
    table = pd.DataFrame(parts, results["res_bus"].index)
    if study.settings.price_reference != "slack":
        table = with_reference(study.grid, results | {"res_price": table}, study.settings.price_reference)
    return table if study.point.linear else table.assign(loss=np.nan, congestion=np.nan, voltage=np.nan)


def _slack_prices(grid: Grid, prices: Floats) -> Floats:
    """Return, for each bus, the price at its island's slack."""
    nodes = grid.nodes["bus"]
    by_island = np.zeros(nodes.island.max() + 1)
    for rows in nodes.references:
        by_island[nodes.island[grid.node(rows)]] = prices[rows["bus"]]
    return np.append(by_island[nodes.island], np.nan)[nodes.of_bus]
