"""Which units of an area take a shift of its generation, and in what shares."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid
from pp_multiobj.terms.common import in_area


class ShiftKeys(NamedTuple):
    """The shifting units of one table, and the share of the area's shift that each takes."""

    rows: Rows
    shares: Floats


def shift_keys(grid: Grid, area: Any) -> list[ShiftKeys]:
    """Return the live units that shift in a `zone`, at one operating point. The shares are positive, and add up to 1.

    The first of these that the area has decides:

    1. gens and sgens with a `shift_key`, in proportion to it;
    2. gens that generate, in proportion to `p_mw` times `scaling`;
    3. ext_grids and slack gens, in equal shares.

    Raises:
        ValueError: No bus has this zone, or none of its units can shift.
    """
    zones = grid.tables["bus"]["zone"]
    inside = in_area(zones, area)
    if area is None or not inside.any():
        known = ", ".join(map(repr, pd.Series(zones, dtype=object).dropna().unique())) or "none"
        raise ValueError(f"No bus has the zone {area!r}. The areas are the values of net.bus.zone: {known}")
    gens, sgens, ext_grids = (rows.where(inside[rows["bus"]]) for rows in map(grid.live, ("gen", "sgen", "ext_grid")))
    given = [(rows, rows["shift_key"]) for rows in (gens, sgens)]
    if not all(np.isnan(keys).all() for _, keys in given):
        if found := _shares(given):
            return found
        raise ValueError(f"Every shift_key in area {area!r} is 0, so no unit can take its shift")
    by_output = [(gens, gens["p_mw"] * gens["scaling"])]
    slacks = [(ext_grids, np.ones(len(ext_grids))), (gens, gens["slack"].astype(float))]
    if found := _shares(by_output) or _shares(slacks):
        return found
    raise ValueError(
        f"Area {area!r} has no gen that generates and no slack, so no unit can take its shift. Give some of its gens "
        "or sgens a shift_key."
    )


def _shares(keys: list[tuple[Rows, Floats]]) -> list[ShiftKeys]:
    positive = [(rows.where(each > 0), each[each > 0]) for rows, each in keys if (each > 0).any()]
    total = sum(each.sum() for _, each in positive)
    return [ShiftKeys(rows, each / total) for rows, each in positive]
