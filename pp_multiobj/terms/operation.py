"""How well the grid is run: losses, reactive power and voltages."""

from typing import Any

import numpy as np

from pp_multiobj.arrays import pick, stack, symbolic
from pp_multiobj.errors import finite_number
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.common import AreaTerm, in_area, require_ac, require_area, sum_of_absolutes
from pp_multiobj.terms.formulation import Formulation

_TYPICAL_MARGINAL_LOSS = 0.05


class Losses(AreaTerm):
    """The MW that are lost in branches, converters and DC grids. It needs the AC OPF.

    Args:
        area: Count only the losses in this `zone`. An area bears half the losses of its tie lines.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> report = mo.runopp(net, objective=mo.Losses())
        >>> bool(np.isclose(report.objective["losses"], net.res_line.pl_mw.sum()))
        True
    """

    price_part, stacks = "loss", True

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_ac(self, point, "Use runopp, or FlowPenalty(by_resistance=True)")
        require_area(point, self.area)
        lost = symbolic(np.zeros(len(point.grid.labels)))
        for loss in point.losses:
            share = in_area(loss.from_zone, self.area) / 2 + in_area(loss.to_zone, self.area) / 2
            if len(mine := np.flatnonzero(share)):
                lost += point.sum_by_point(pick(loss.p(), mine) * share[mine], loss.points[mine])
        return Formula(Quantity(lost * point.base, _TYPICAL_MARGINAL_LOSS * point.base))


class ReactiveSupport(AreaTerm):
    """The sum of the absolute Mvar of ext_grids, gens, sgens, SVCs, STATCOMs and optimised shunts.

    It needs the AC OPF, and may only be minimised or capped with `<=`.

    Args:
        area: Count only the units and devices at buses of this `zone`.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> report = mo.runopp(net, objective=mo.Cost() + 0.1 * mo.ReactiveSupport())
        >>> mvar = net.res_gen.q_mvar.abs().sum() + net.res_ext_grid.q_mvar.abs().sum()
        >>> bool(np.isclose(report.objective["reactive_support"], mvar))
        True
    """

    price_part, stacks = "voltage", True

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_ac(self, point)
        require_area(point, self.area)
        own = [(rows, q, np.flatnonzero(in_area(point.zone(rows), self.area))) for rows, q in point.reactive_support]
        points = np.concatenate([np.zeros(0, dtype=int), *(rows.point[mine] for rows, _, mine in own)])
        return sum_of_absolutes(model, stack([pick(q, mine) for _, q, mine in own]), point.base, points)


class VoltageDeviation(Term):
    """How far the voltages are from a target: the sum over the AC buses of (vm_pu − target)². It needs the AC OPF.

    Args:
        target: The voltage to aim at, in p.u.
        area: Count only the buses of this `zone`.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> report = mo.runopp(net, objective=mo.Cost() + 1000 * mo.VoltageDeviation(1.02))
        >>> bool(np.isclose(report.objective["voltage_deviation"], ((net.res_bus.vm_pu - 1.02) ** 2).sum()))
        True
    """

    price_part, stacks = "voltage", True

    def __init__(self, target: float = 1.0, area: Any = None, *, name: str | None = None) -> None:
        super().__init__(name, area)
        self.target, self.area = finite_number(target, "target"), area

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_ac(self, point)
        require_area(point, self.area)
        buses = point.grid.live("bus")
        buses = buses.where(in_area(buses["zone"], self.area) & ~buses["border"])
        squares = (point.vm_at(point.grid.nodes["bus"].of_bus[buses.positions]) - self.target) ** 2
        return Formula(Quantity(point.sum_by_point(squares, buses.point), 0.01))
