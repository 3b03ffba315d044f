"""A power flow that is made of a link, to try links and outages without an OPF around them."""

from dataclasses import replace

from pp_multiobj.model import build_point, couple_elements
from pp_multiobj.model.controls.pv_pq_switching import PVPQSwitching
from pp_multiobj.model.link import Link
from pp_multiobj.model.power_flow import PowerFlow
from pp_multiobj.optim.problem import Problem


def power_flow_at(parent, grid):
    """Return what runpp or rundcpp solves for `grid` at the parent's set points.

    As there, the slacks take any active and reactive power.
    """
    gens = grid.tables["gen"]
    balances = gens["controllable"] | grid.nodes["bus"].is_reference(gens)
    grid = replace(grid, tables=grid.tables.changed({("gen", "controllable"): balances}))
    child = build_point(Problem(), grid, keeps_limits=False)
    for slacks in (grid.tables["ext_grid"], gens.where(gens["slack"])):
        for column in ("min_q_mvar", "max_q_mvar"):
            child.remove_limits(slacks, column)
    couple_elements(link := Link(child, parent))
    return PowerFlow(link, PVPQSwitching(link) if child.voltages.vm.size else None)
