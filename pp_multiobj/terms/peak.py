"""The two halves of a demand charge: the power that is drawn from outside, and a term's highest value."""

from collections.abc import Iterable

import numpy as np

from pp_multiobj.arrays import pick, symbolic
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.terms.algebra import Expression, Formula, Term, all_terms, as_objective, price_part_of
from pp_multiobj.terms.common import chosen_units
from pp_multiobj.terms.formulation import Formulation


class Peak(Term):
    """A term's highest value in any step of `run_multiperiod`. It is not multiplied by the hours.

    Its weight is therefore a price for the whole schedule. In rolling windows, the peak so far carries over. In a
    single OPF it is the term itself.

    Args:
        term: A term, or a weighted sum of terms.
        name: Its name in the results. Default: "peak_" and the term's name.

    Examples:
        A charge of 5 per MW of the highest import lowers that from 87 to 71 MW.

        >>> net = pn.case9()
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> schedule = mo.run_multiperiod(net, profiles, dc=True, objective=mo.Cost() + 5 * mo.Peak(mo.Import()))
        >>> round(schedule.objective["peak_import"])
        71
    """

    stacks = True
    adds_up = False
    worst = "highest"
    is_peak = True

    def __init__(self, term: Expression, *, name: str | None = None) -> None:
        self.term = as_objective(term)
        if any(each.spans_steps or each.is_peak for each in all_terms([self.term])):
            raise TypeError(f"Peak needs a term with a value in each step, but {self.term!r} has one for all steps")
        super().__init__(name or f"peak_{self.term!r}")
        self.price_part = price_part_of(self.term)

    def formulate(self, model: Formulation) -> Formula:
        """Return the value in each step. The steps' coupling takes the highest, as of every term with a `worst`."""
        return Formula(model.quantity(self.term, "down"), "down", "it is the highest of several values")


class Import(Term):
    """The MW that the ext_grids feed in together. It is negative while the grid exports.

    Args:
        ext_grid: The index of the ext_grid that counts, or several. Default: all.
        name: Its name in the results.

    Examples:
        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net, constraints=[mo.Import() <= 50])
        >>> round(float(net.res_ext_grid.p_mw[0]))
        50
    """

    price_part, stacks = "loss", True

    def __init__(self, ext_grid: int | Iterable[int] | None = None, *, name: str | None = None) -> None:
        self.ext_grids: list[int] | None = None
        if ext_grid is not None:
            indices = np.array(list(ext_grid) if isinstance(ext_grid, Iterable) else [ext_grid])
            if indices.dtype.kind not in "iu" or indices.ndim != 1:
                raise TypeError(f"Import takes an index of net.ext_grid, or a list of them, not {ext_grid!r}")
            self.ext_grids = np.unique(indices).tolist()
        super().__init__(name, "_".join(map(str, self.ext_grids)) if self.ext_grids else None)

    def formulate(self, model: Formulation) -> Formula:
        point = model.point
        rows = chosen_units(point, point.grid.live("ext_grid"))
        if self.ext_grids:
            indices = np.array(self.ext_grids)
            if len(missing := indices[point.grid.tables.locate("ext_grid", indices) < 0]):
                problem = f"is named in {self.name}, but is not in the net"
                raise InvalidNet([Fault("ext_grid", each, "index", problem) for each in missing.tolist()])
            rows = rows.where(np.isin(rows.index, indices))
        if not len(rows):
            if not point.grid.tables["bus"]["border"].any():  # another area may have it
                point.grid.options.log.warn_of_call(f"{self.name} is zero, as it counts no ext_grid that is in service")
            return Formula(Quantity(symbolic(np.zeros(len(model.labels))), point.base))
        p_mw = pick(point.outputs.column("ext_grid", "p_mw"), rows.positions)
        return Formula(Quantity(point.sum_by_point(p_mw, rows.point), point.base))
