"""Squared flows, the DC OPF's stand-in for losses (Iggland et al.)."""

import numpy as np

from pp_multiobj.arrays import Expr, Floats, pick, stack
from pp_multiobj.errors import finite_number
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.elements.dc_grid import resistance
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import sum_of_absolutes
from pp_multiobj.terms.formulation import Formulation


class FlowPenalty(Term):
    """A weighted sum of the branches' squared flows in MW. In the DC OPF it can stand in for the losses.

    Args:
        ac: The weight on the squared flow at the from end of each AC branch.
        dc: The weight on the squared flow at the from end of each `line_dc`.
        by_resistance: Weigh each square by its branch's r / U², which makes the sum an estimate of the MW lost.
        converter: A price on every MW that passes a converter, in either direction.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> report = mo.rundcopp(net, objective=mo.Cost() + mo.FlowPenalty(ac=0.01))
        >>> bool(np.isclose(report.objective["flow_penalty"], 0.01 * (net.res_line.p_from_mw**2).sum()))
        True
    """

    stacks = True

    def __init__(
        self,
        ac: float = 1.0,
        dc: float = 1.0,
        *,
        by_resistance: bool = False,
        converter: float = 0.0,
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        self.ac, self.dc = finite_number(ac, "ac"), finite_number(dc, "dc")
        self.converter, self.by_resistance = finite_number(converter, "converter"), by_resistance
        if min(self.ac, self.dc, self.converter) < 0:
            raise ValueError("The weights of a FlowPenalty must not be negative")

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        flows, weights = self._weighted_flows(point)
        starts = point.grid.tables["bus"].where(point.grid.branches.from_bus)
        points = np.concatenate([starts.point, point.grid.live("line_dc").point])
        used = np.flatnonzero(weights)
        squares = point.sum_by_point(pick(flows, used) ** 2 * weights[used], points[used])
        scale = float(weights[used].mean()) if len(used) else 0.0
        converters = point.grid.live("vsc")
        converters = converters.where(~point.grid.tables["bus"]["border"][converters["bus"]])
        if not (self.converter and len(converters)):
            return Formula(Quantity(squares, scale or 1.0))
        passed_mw = pick(point.outputs.column("vsc", "p_mw"), converters.positions)
        passed = sum_of_absolutes(model, passed_mw / point.base, self.converter * point.base, converters.point).quantity

        def exact(solution: Solution) -> Floats:
            return solution.evaluate(squares)[0] + passed.values(solution)

        quantity = Quantity(squares + passed.expr, scale + passed.scale, exact)
        return Formula(quantity, "down", "its price on converters takes absolute values")

    def _weighted_flows(self, point: Point) -> tuple[Expr, Floats]:
        """Return per-unit flows, and the weights of their squares."""
        branches, lines = point.grid.branches, point.grid.live("line_dc")
        dc_flows = pick(point.outputs.column("line_dc", "p_from_mw"), lines.positions) / point.base
        weights = np.repeat([self.ac, self.dc], [len(branches), len(lines)])
        # In one area's net, a tie that starts at a border bus is the neighbour's, who counts it.
        ac_border, dc_border = (point.grid.tables[table]["border"] for table in ("bus", "bus_dc"))
        weights = weights * ~np.concatenate([ac_border[branches.from_bus], dc_border[lines["from_bus_dc"]]])
        if self.by_resistance:
            # Star equivalents can have a negative resistance, which would reward flow.
            factors = np.concatenate([branches.impedance.real.clip(0), resistance(point, lines)]) * point.base
            return stack([point.flows.p_from, dc_flows]), weights * factors
        return stack([point.flows.p_from, dc_flows]), weights * point.base**2
