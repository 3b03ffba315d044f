"""Warnings about nets that can be solved, but perhaps not in the way that their user expects."""

import numpy as np

from pp_multiobj.data.costs import has_cost, orphaned_costs
from pp_multiobj.data.switch_decisions import switchable_rows
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE, UNLIMITED
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import form_of
from pp_multiobj.model.forms.form import BY_FLOW_LIM
from pp_multiobj.study.unread_columns import check_unread_columns

_DEMAND_TABLES = ("load", "motor", "asymmetric_load", "storage", "ward", "xward", "load_dc")
_SUPPLY_TABLES = ("gen", "sgen", "asymmetric_sgen")


def warn_of_inputs(grid: Grid) -> None:
    """Warn of inputs that the OPF may read differently from what their author meant."""
    if is_area_net(grid):
        return
    _warn_of_cut_off_units(grid)
    _warn_of_orphaned_costs(grid)
    _warn_of_ineffective_flow_limit(grid)
    check_unread_columns(grid)
    grid.tables.raise_faults()


def refuse_unbounded_units(grid: Grid) -> None:
    """Raise `InvalidNet` for the units that the OPF could give any power for nothing, as nobody means that."""
    tables = grid.tables
    for rows in () if is_area_net(grid) else map(grid.live, FIXED_UNLESS_CONTROLLABLE):
        if len(rows := rows.where(rows["controllable"] & np.isnan(rows["max_p_mw"]))):
            stated = ("min_p_mw", "max_p_mw", "max_s_mva", "up_eur_per_mw", "down_eur_per_mw")
            is_blank = np.all([tables.is_blank(rows, name) for name in stated], axis=0)
            problem = (
                "is True, but the unit has neither a P limit nor a cost. Set max_p_mw, or set controllable to False "
                "(pandapower's create functions turn its blank cells into True)"
            )
            rows.refuse(is_blank & ~has_cost(tables, rows), "controllable", problem)
    tables.raise_faults()


def is_area_net(grid: Grid) -> bool:
    """Tell whether `split_areas` made this net. The whole net has had its warnings then."""
    return bool(grid.tables["bus"]["border"].any() or grid.tables["bus_dc"]["border"].any())


def _warn_of_cut_off_units(grid: Grid) -> None:
    unless = ", unless switching supplies it" if switchable_rows(grid.tables.net) else ""
    for table in (*_DEMAND_TABLES, *_SUPPLY_TABLES):
        rows = grid.tables.in_service(table)
        cut_off = rows.where(grid.node(rows, "bus_dc" if table == "load_dc" else "bus") < 0)
        grid.options.log.warn(cut_off, f"cut off from every slack, and left out of the OPF{unless}")


def _warn_of_orphaned_costs(grid: Grid) -> None:
    for rows in orphaned_costs(grid.tables):
        grid.options.log.warn(rows, f"its element is not in net.{rows['et'][0]}, so this cost is left out")


def _warn_of_ineffective_flow_limit(grid: Grid) -> None:
    options = grid.options
    if "OPF_FLOW_LIM" not in options.named:
        return
    keyword, asked = f"OPF_FLOW_LIM={options.OPF_FLOW_LIM}", BY_FLOW_LIM[options.OPF_FLOW_LIM]
    if (measure := form_of(grid).measure(asked)) != asked:
        why = f"in the {options.form.upper()} OPF, every rating bounds {measure} power"
        options.log.warn_of_call(f"{keyword} has no effect: {why}")
        return
    lines, trafos, trafo3ws, impedances = map(grid.live, ("line", "trafo", "trafo3w", "impedance"))
    rated = [rows["max_loading_percent"] > 0 for rows in (lines, trafos, trafo3ws)] + [impedances["sn_mva"] < UNLIMITED]
    for column in ("max_s_mva", "max_p_mw") if asked == "active" else ("max_s_mva",):
        rated += [~np.isnan(rows[column]) for rows in (lines, trafos, impedances)]
    if not np.concatenate(rated).any():
        options.log.warn_of_call(f"{keyword} has no effect, as no branch has a rating. Set max_loading_percent")
