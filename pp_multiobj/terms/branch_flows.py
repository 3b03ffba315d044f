"""Terms on the flows of branches: the highest loading, and the power across an interface."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pp_multiobj.arrays import Expr, Floats, Ints, pick, symbolic
from pp_multiobj.data.ends import ENDS, RATED, SIDES
from pp_multiobj.data.tables import Rows
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.network.terminals import Terminals, rated_mva
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import AreaTerm, in_area, require_area
from pp_multiobj.terms.formulation import Formulation

_FIRST_END = dict.fromkeys(("line", "impedance", "tcsc", "dcline", "line_dc"), "p_from_mw") | dict.fromkeys(
    ("trafo", "trafo3w"), "p_hv_mw"
)


class MaxLoading(AreaTerm):
    """The highest `loading_percent` of any line, transformer or DC line. Over several steps, it is their highest.

    Args:
        area: Count only the branches with an end at a bus of this `zone`.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net, constraints=[mo.MaxLoading() <= 50])
        >>> round(float(net.res_line.loading_percent.max()))
        50
    """

    stacks = True
    adds_up = False
    worst = "highest"

    def formulate(self, model: Formulation) -> Formula:
        """With a variable t for the highest loading, add -t <= loading <= t, or loading² / t <= t, which is convex."""
        point, problem, count = model.point, model.problem, len(model.labels)
        require_area(point, self.area)
        ends = list(self._loadings(point))
        if not ends:
            raise ValueError(f"{self.name} needs a line or transformer that is in service and has a rating")
        highest = problem.variable("highest loading", np.ones(count), 1e-6).expr
        for values, points, is_squared in ends:
            ceiling = pick(highest, points)
            for row in [values / ceiling] if is_squared else [values, -values]:
                problem.constrain("loading", row - ceiling, upper=0.0)

        def exact(solution: Solution) -> Floats:
            most = np.zeros(count)
            for (_, points, is_squared), found in zip(
                ends, solution.evaluate(*(each[0] for each in ends)), strict=True
            ):
                np.maximum.at(most, points, np.abs(found) ** (0.5 if is_squared else 1.0))
            return 100 * most

        return Formula(Quantity(100 * highest, 100.0, exact), "down", "it is the highest of several values")

    def _loadings(self, point: Point) -> Iterator[tuple[Expr, Ints, bool]]:
        """Yield shares of the rating, the operating point of each, and whether they are squared."""
        terminals = Terminals(point)
        for rows in (self._inside(point, table) for table in RATED):
            by_current = rows.table == "line" or point.grid.options.trafo_loading == "current"
            for side in SIDES[rows.table] if len(rows) else ():
                at = terminals.of(rows, side)
                rating = rated_mva(rows, side, terminals.kv[at], by_current) / point.base
                if (rated := (at >= 0) & (rating > 0)).any():
                    at, rating = at[rated], rating[rated]
                    if point.form.measure("current" if by_current else "apparent") == "active":
                        yield pick(terminals.p(), at) / rating, rows.point[rated], False
                    else:
                        yield terminals.squared(at, by_current) / rating**2, rows.point[rated], True
        rows = self._inside(point, "line_dc")
        rating = rows["max_i_ka"] * rows["df"] * rows["parallel"]
        if len(rows := rows.where(rating > 0)):
            yield (
                pick(point.outputs.column("line_dc", "i_from_ka"), rows.positions) / rating[rating > 0],
                rows.point,
                False,
            )

    def _inside(self, point: Point, table: str) -> Rows:
        rows = point.grid.live(table)
        return rows.where(np.any([in_area(point.zone(rows, at), self.area) for at in ENDS[table]], axis=0))


class InterfaceFlow(Term):
    """The total active power through some branches, in MW.

    Each flow counts where it enters the branch's from or hv end. A branch that is out of service adds nothing.

    Args:
        branches: Pairs of a table and an index, such as `("line", 3)`. A third entry of -1 turns a branch round.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net, constraints=[mo.InterfaceFlow([("line", 1), ("line", 8, -1)]) <= 60])
        >>> round(float(net.res_line.p_from_mw[1] - net.res_line.p_from_mw[8]))
        60
    """

    stacks = True

    def __init__(self, branches: Iterable[tuple[Any, ...]], *, name: str | None = None) -> None:
        super().__init__(name)
        self.branches: list[tuple[Any, ...]] = []
        for each in branches:
            if not isinstance(each, tuple | list) or len(each) < 2 or tuple(each[2:]) not in ((), (1,), (-1,)):
                raise TypeError(
                    f"InterfaceFlow takes a list such as [('line', 3), ('trafo', 0, -1)], and {each!r} is no entry"
                )
            if each[0] not in _FIRST_END:
                raise ValueError(
                    f"InterfaceFlow takes branches of the tables {', '.join(_FIRST_END)}, not of {each[0]!r}"
                )
            self.branches.append((*each, 1)[:3])
        if not self.branches or len({each[:2] for each in self.branches}) < len(self.branches):
            raise ValueError("InterfaceFlow needs at least one branch, and each branch only once")

    def formulate(self, model: Formulation) -> Formula:
        point, tables, count = model.point, model.point.grid.tables, len(model.labels)
        flow = symbolic(np.zeros(count))
        for table in dict.fromkeys(each[0] for each in self.branches):
            index, sign = map(np.array, zip(*(each[1:] for each in self.branches if each[0] == table), strict=True))
            if (missing := (positions := tables.locate(table, index)) < 0).any():
                problem = f"is named in {self.name}, but is not in the net"
                raise InvalidNet([Fault(table, each, "index", problem) for each in index[missing].tolist()])
            numbers = np.repeat(np.arange(count), len(index))
            at = numbers * (len(tables[table]) // count) + np.tile(positions, count)
            flow += point.sum_by_point(
                pick(point.outputs.column(table, _FIRST_END[table]), at) * np.tile(sign, count).astype(float), numbers
            )
        return Formula(Quantity(flow, point.base))
