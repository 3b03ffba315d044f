"""The problem of a net, for tests below the runners."""

from pp_multiobj.data.options import Options
from pp_multiobj.model import build_point, read_grid
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.terms.formulation import Formulation


def formulate(net, objective, constraints=()):
    """Return the problem and the objective's quantity."""
    terms = Formulation(build_point(Problem(), read_grid(net, Options())), Solver())
    terms.constrain(constraints)
    quantity = terms.quantity(objective)
    return terms.whole_problem(), quantity
