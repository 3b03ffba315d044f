"""What each unit costs at the powers in its results."""

from collections.abc import Callable

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.costs import COEFFICIENTS, cost_lines
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import COST_COLUMNS


def running_costs(
    tables: Tables, table: str, result: Callable[[str], Floats], coefficient: Callable[[str], Floats]
) -> Floats:
    """Return the cost per hour of each row of a table while it is on, as an array of steps by rows.

    `result` gives a result column of that table, and `coefficient` a column of `poly_cost`, both as steps by rows.
    """
    polynomial, stepped = tables["poly_cost"], tables["pwl_cost"]
    owners = [
        np.where(each["et"] == table, tables.locate(table, each["element"]), -1) for each in (polynomial, stepped)
    ]
    costs = np.zeros(result(COST_COLUMNS[table][0]).shape)
    for kind, column in zip("pq", COST_COLUMNS[table], strict=True):
        power, own = result(column), np.flatnonzero(owners[0] >= 0)
        units = owners[0][own]
        for degree, name in enumerate(COEFFICIENTS[kind]):
            # A power that the form lacks is blank, and has not even a constant cost.
            known = ~np.isnan(power[:, units])
            costs[:, units] += np.where(known, coefficient(name)[:, own] * power[:, units] ** degree, 0.0)
        own = np.flatnonzero((owners[1] >= 0) & (stepped["power_type"] == kind))
        for unit, (slopes, offsets) in zip(owners[1][own], cost_lines(stepped.where(own)), strict=True):
            costs[:, unit] += np.nan_to_num((power[:, [unit]] * slopes + offsets).max(axis=1))
    return costs
