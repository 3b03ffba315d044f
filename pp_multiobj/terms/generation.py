"""What the units generate: its emissions, and the renewable power that goes unused."""

import numpy as np

from pp_multiobj.arrays import pick, symbolic, times
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.grid.columns import UNITS
from pp_multiobj.grid.trial_units import live_given
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.model.sizes import scaled
from pp_multiobj.terms.algebra import Formula
from pp_multiobj.terms.common import AreaTerm, chosen_units, in_area, require_area
from pp_multiobj.terms.formulation import Formulation


class Emissions(AreaTerm):
    """The CO₂ emitted in tonnes per hour, which is each unit's `co2_t_per_mwh` times its `p_mw`.

    An ext_grid that takes power earns a credit. Each gen and ext_grid that can move needs a factor, which is 0 for
    a clean one.

    Args:
        area: Count only the units at buses of this `zone`.
        name: Its name in the results.

    Examples:
        Only the ext_grid emits, so a cap of 40 tonnes holds it to 50 MW.

        >>> net = pn.case9()
        >>> net.ext_grid["co2_t_per_mwh"], net.gen["co2_t_per_mwh"] = 0.8, 0.0
        >>> _ = mo.rundcopp(net, constraints=[mo.Emissions() <= 40])
        >>> round(float(net.res_ext_grid.p_mw[0]))
        50
    """

    price_part, stacks = "loss", True

    def formulate(self, model: Formulation) -> Formula:
        point, column = model.point, "co2_t_per_mwh"
        require_area(point, self.area)
        for rows in (chosen_units(point, point.grid.live(table)) for table in ("ext_grid", "gen")):
            can_move = (rows["min_p_mw"] != rows["max_p_mw"]) | is_committable(rows)
            can_move &= in_area(point.zone(rows), self.area)
            problem = "is blank, but Emissions needs the factor of a unit that can move. Write 0 for a clean one"
            rows.refuse(can_move & np.isnan(rows[column]), column, problem)
        point.grid.tables.raise_faults()
        tonnes, largest = symbolic(np.zeros(len(model.labels))), 0.0
        for rows in map(point.grid.live, UNITS):
            if len(rows := rows.where(~np.isnan(rows[column]) & in_area(point.zone(rows), self.area))):
                factors = point.problem.parameter(f"{rows.table}.{column}", rows[column]).expr
                mw = pick(point.outputs.column(rows.table, "p_mw"), rows.positions)
                tonnes, largest = (
                    tonnes + point.sum_by_point(times(mw, factors), rows.point),
                    max(largest, np.abs(rows[column]).max()),
                )
        return Formula(Quantity(tonnes, (largest or 1.0) * point.base))


class Curtailment(AreaTerm):
    """The MW by which controllable sgens stay under their `max_p_mw`.

    Args:
        area: Count only the sgens at buses of this `zone`.
        name: Its name in the results.

    Examples:
        The load is 315 MW and the other units must give 30 MW, so 15 of the wind farm's 300 MW are left over.

        >>> net = pn.case9()
        >>> net.gen["min_p_mw"] = net.ext_grid["min_p_mw"] = 10.0
        >>> _ = pp.create_sgen(net, 8, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=300.0)
        >>> round(mo.rundcopp(net, objective=mo.Curtailment()).objective["curtailment"])
        15
    """

    price_part, stacks = "loss", True

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        require_area(point, self.area)
        rows = live_given(point.grid, "sgen")
        rows = rows.where(rows["controllable"] & in_area(point.zone(rows), self.area))
        rows.refuse(np.isnan(rows["max_p_mw"]), "max_p_mw", "is blank or unlimited, but Curtailment counts from it")
        point.grid.tables.raise_faults()
        if not len(rows):
            point.grid.options.log.warn_of_call(f"{self.name} is zero, as no sgen is controllable")
            return Formula(Quantity(symbolic(np.zeros(len(model.labels))), point.base))
        available = scaled(point, rows, point.problem.parameter("sgen.max_p_mw", rows["max_p_mw"]).expr)
        unused = available - pick(point.outputs.column("sgen", "p_mw"), rows.positions)
        return Formula(Quantity(point.sum_by_point(unused, rows.point), point.base))
