"""A price and a penalty on an area's imports (Iggland et al.)."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
import pandas as pd

from pp_multiobj.arrays import Expr, Floats, add_up, pick, stack, total
from pp_multiobj.data.ends import ENDS
from pp_multiobj.data.tables import Tables
from pp_multiobj.errors import finite_number
from pp_multiobj.grid.tie_lines import find_ties
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Parameter
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import in_area, require_area
from pp_multiobj.terms.formulation import Formulation

Tie: TypeAlias = tuple[Any, ...]
"""Table and index, such as ("line", 3). For a three-winding transformer, also the winding: ("trafo3w", 0, "lv")."""
PerTie: TypeAlias = float | Mapping[Tie, float]


class BorderParameters(NamedTuple):
    """The numbers of a formulated `BorderPenalty`, which may change between solves, and what they apply to."""

    target: Parameter
    price: Parameter
    weight: Parameter
    metered: Expr


class BorderPenalty(Term):
    """A price on an area's import, and a penalty for missing a scheduled import.

    Its value is price × import + weight × (import − target_mw)², with the import in MW.

    Args:
        area: The importing area, a value of `bus.zone`.
        target_mw: The scheduled import. It is one number for the total over all tie lines, or a dict (or Series) such
            as `{("line", 3): 50.0}`, which sums the formula over the tie lines that it names.
        price: The price of each imported MW. If `target_mw` is a dict, this may be one too.
        weight: The weight on the squared deviation from the target. If `target_mw` is a dict, this may be one too.
        meter: "own" measures each tie line at the area's end. "to" measures it at its to (lv, DC) end, so that two
            neighbours see the same power and the tie line's owner bears its losses.
        name: Its name in the results.

    Examples:
        Area A has 215 MW of load. If it imports 100 MW, its own unit gives the rest.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> _ = mo.rundcopp(net, objective=mo.Cost() + mo.BorderPenalty("A", target_mw=100, weight=100))
        >>> round(float(net.res_ext_grid.p_mw[0]))
        115
    """

    def __init__(
        self,
        area: Any,
        target_mw: PerTie,
        price: PerTie = 0.0,
        weight: PerTie = 1.0,
        *,
        meter: Literal["own", "to"] = "own",
        name: str | None = None,
    ) -> None:
        super().__init__(name, area)
        if area is None:
            raise ValueError("A BorderPenalty needs an area, which is a value of net.bus.zone")
        if meter not in ("own", "to"):
            raise ValueError(f"meter must be 'own' or 'to', not {meter!r}")
        self.area, self.meter = area, meter
        self.ties = list(dict(target_mw.items())) if isinstance(target_mw, Mapping | pd.Series) else None
        if self.ties == []:
            raise ValueError("target_mw names no tie")
        self.target_mw, self.price = self._numbers(target_mw, "target_mw"), self._numbers(price, "price")
        self.weight = self._numbers(weight, "weight")
        if (self.weight < 0).any():
            raise ValueError("The weight of a BorderPenalty must not be negative")

    def _numbers(self, given: PerTie, what: str) -> Floats:
        if not isinstance(given, Mapping | pd.Series):
            return np.full(len(self.ties or [None]), finite_number(given, what))
        if self.ties is None or set(given.keys()) != set(self.ties):
            raise ValueError(f"{what} is given per tie, so target_mw must be given for the same ties")
        return np.array([finite_number(given[tie], f"{what} of {tie}") for tie in self.ties])

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_area(point, self.area)
        metered = self.metered(point, self._chosen(ties_of(point, self.area)))
        metered = total(metered) if self.ties is None else metered
        numbers = {"target": self.target_mw, "price": self.price, "weight": self.weight}
        target, price, weight = (model.problem.parameter(f"{self.name}.{key}", each) for key, each in numbers.items())
        model.shared[BorderParameters, self.name] = BorderParameters(target, price, weight, metered)
        model.details[self.name] = lambda solution: {"import_mw": float(solution.evaluate(metered)[0].sum())}
        value = ca.dot(price.expr, metered) + ca.dot(weight.expr, (metered - target.expr) ** 2)
        # At the optimum the penalty's slope is that of the terms beside it, so a stiff one must not set the scale.
        scale = np.abs(self.price).max() + min(self.weight.max() * point.base, np.sqrt(self.weight.max()))
        return Formula(Quantity(value, float(scale) * point.base or 1.0))

    def _chosen(self, ties: pd.DataFrame) -> pd.DataFrame:
        known = {name: position for position, name in enumerate(tie_names(ties))}
        if not known:
            raise ValueError(f"The area {self.area!r} has no tie in service")
        if unknown := [tie for tie in self.ties or () if tie not in known]:
            raise ValueError(f"{unknown[0]!r} is no tie of area {self.area!r}. Its ties are {list(known)}.")
        return ties if self.ties is None else ties.iloc[[known[tie] for tie in self.ties]]

    def metered(self, point: Point, ties: pd.DataFrame) -> Expr:
        """Return the MW that the area imports over each tie line."""
        owns = in_area(ties["owner"].to_numpy(), self.area)
        at_from = owns & (self.meter == "own") & (ties["table"] != "trafo3w").to_numpy()
        ends = np.where(at_from, ties["table"].map(lambda table: ENDS[table][0]), ties["to_column"])
        return drawn_mw(point, ties, ends) * np.where(owns & ~at_from, 1.0, -1.0)


def ties_of(point: Point, area: Any) -> pd.DataFrame:
    """Return the area's tie lines that are in service and supplied."""
    ties = find_ties(point.grid.tables)
    ties = ties[in_area(ties["from_area"].to_numpy(), area) | in_area(ties["to_area"].to_numpy(), area)]
    live = np.zeros(len(ties), dtype=bool)
    for table in ties["table"].unique():
        chosen = (ties["table"] == table).to_numpy()
        live[chosen] = ties["element"][chosen].isin(point.grid.live(table).index)
    refuse_fused_ties(point.grid.tables, ties)
    return ties[live].reset_index(drop=True)


def refuse_fused_ties(tables: Tables, ties: pd.DataFrame) -> None:
    """A closed switch without impedance makes one node of its buses, so nothing meters what crosses it."""
    switches = tables["switch"]
    fused = switches.where(switches.labels.isin(ties["element"][ties["table"] == "switch"]) & (switches["z_ohm"] <= 0))
    fused.refuse(True, "z_ohm", "is zero on a closed switch between two areas; set it, or give both buses one zone")
    tables.raise_faults()


def tie_names(ties: pd.DataFrame) -> list[Tie]:
    rows = zip(ties["table"], ties["element"].tolist(), ties["to_column"], strict=True)
    return [(table, index, end[:2]) if table == "trafo3w" else (table, index) for table, index, end in rows]


def drawn_mw(point: Point, ties: pd.DataFrame, ends: Any) -> Expr:
    """Return the power that enters each tie at the bus in its column of `ends`."""
    columns = {"bus_dc": "p_dc_mw", "element": "p_to_mw"}
    positions, values = [], []
    for key, rows in pd.DataFrame({"table": ties["table"].to_numpy(), "end": ends}).groupby(["table", "end"]):
        table, end = map(str, key)
        column = columns.get(end, f"p_{end.split('_')[0]}_mw")
        column = {"vsc": "p_mw", "switch": "p_from_mw"}[table] if end == "bus" else column
        elements = point.grid.tables.locate(table, ties["element"].to_numpy()[rows.index])
        positions.append(rows.index.to_numpy())
        values.append(pick(point.outputs.column(table, column), elements))
    return add_up(stack(values), np.concatenate(positions), len(ties))
