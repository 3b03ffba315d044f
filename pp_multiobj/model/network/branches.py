"""AC branches: their flows, and their results. Built after the devices that sit in branches."""

from collections.abc import Callable
from functools import partial, reduce

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick, stack
from pp_multiobj.data.ends import SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.model.element import Element
from pp_multiobj.model.forms.form import Flows
from pp_multiobj.model.network.branch_limits import limit_branches
from pp_multiobj.model.network.terminals import Terminals, rated_mva
from pp_multiobj.model.point import Loss, Point


def build(point: Point) -> None:
    """Add the flows of the branches that no device has connected, and the limits and results of all."""
    branches = point.grid.branches
    plain = np.ones(len(branches), dtype=bool)
    for claimed, _ in point.connected:
        plain[claimed] = False
    point.connect(np.flatnonzero(plain), branches.circuit.take(np.flatnonzero(plain)))
    point.flows = flows = _in_branch_order(point)
    from_bus, to_bus = (point.grid.tables["bus"].where(ends) for ends in (branches.from_bus, branches.to_bus))
    point.losses.append(Loss(from_bus["zone"], to_bus["zone"], lambda: flows.p_from + flows.p_to, from_bus.point))
    terminals = Terminals(point)
    limit_branches(point, terminals)
    for table in SIDES:
        if len(rows := point.grid.live(table)):
            _add_outputs(point, terminals, rows)


def _in_branch_order(point: Point) -> Flows:
    """Join the flows that were connected in groups into vectors over all branches."""
    if len(point.connected) == 1:
        return point.connected[0][1]
    order = np.argsort(np.concatenate([branches for branches, _ in point.connected]))
    first = point.connected[0][1]
    names = [name for name in ("p_from", "p_to", "q_from", "q_to") if getattr(first, name) is not None]
    return Flows(*(pick(stack([getattr(flows, name) for _, flows in point.connected]), order) for name in names))


def _add_outputs(point: Point, terminals: Terminals, rows: Rows) -> None:
    sides, base = SIDES[rows.table], point.base

    def at(side: str, values: Callable[[], Expr], unit: Floats | float) -> Expr:
        """A dead winding of a live three-winding transformer carries nothing."""
        ends = terminals.of(rows, side)
        return pick(values(), ends.clip(0)) * np.where(ends >= 0, unit, 0.0)

    def current_ka(side: str) -> Expr:
        return at(side, terminals.current, base / np.sqrt(3) / terminals.kv[terminals.of(rows, side)])

    def loading_percent(side: str) -> Expr:
        by_current = rows.table == "line" or point.grid.options.trafo_loading == "current"
        with np.errstate(divide="ignore"):
            unit = 100 * base / rated_mva(rows, side, terminals.kv[terminals.of(rows, side)], by_current)
        return at(side, terminals.current if by_current else terminals.apparent, unit)

    columns: dict[str, Callable[[], Expr]] = {
        "pl_mw": lambda: sum(at(side, terminals.p, base) for side in sides),
        "ql_mvar": lambda: sum(at(side, terminals.q, base) for side in sides),
        "i_ka": lambda: reduce(ca.fmax, map(current_ka, sides)),
        "loading_percent": lambda: reduce(ca.fmax, map(loading_percent, sides)),
    }
    for side in sides:
        columns[f"p_{side}_mw"] = partial(at, side, terminals.p, base)
        columns[f"q_{side}_mvar"] = partial(at, side, terminals.q, base)
        columns[f"i_{side}_ka"] = partial(current_ka, side)
        columns[f"vm_{side}_pu"] = partial(at, side, terminals.vm, 1.0)
        columns[f"va_{side}_degree"] = partial(at, side, terminals.va, 180 / np.pi)
    if rows.table == "switch":
        del columns["loading_percent"]
    known = point.outputs.standard_columns(rows.table)
    point.outputs.add(rows, **{name: column for name, column in columns.items() if name in known})


ELEMENT = Element(build)
