"""Which sgens are power plants, and which stand for wind and sun, whose output the weather decides."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Flags
from pp_multiobj.data.tables import Rows
from pp_multiobj.grid.grid import Grid


def is_power_plant(grid: Grid, sgens: Rows) -> Flags:
    """Tell which sgens are what the converters of MATPOWER cases make of a plant at a PQ bus or beside another."""
    gens = grid.live("gen")
    plant_nodes = np.concatenate([grid.node(gens), grid.node(grid.live("ext_grid"))])
    beside_plant = np.isin(grid.node(sgens), plant_nodes) & (len(gens) > 0)
    case_row = grid.tables.numbers(replace(sgens, positions=sgens.own_positions), "mpc_row")
    return beside_plant | ~np.isnan(case_row)


def is_wind_or_sun(grid: Grid, sgens: Rows) -> Flags:
    """Tell which sgens are no power plants, controllable or not. One that can only draw power is neither."""
    only_draws = sgens["controllable"] & (sgens["max_p_mw"] <= 0) & (sgens["min_p_mw"] < 0)
    return ~is_power_plant(grid, sgens) & ~only_draws
