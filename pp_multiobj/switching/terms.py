"""The terms that depend on the topology alone."""

import numpy as np

from pp_multiobj.arrays import Expr, symbolic
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.results.oversteps import unserved_mw
from pp_multiobj.study.coupling import Model
from pp_multiobj.terms.algebra import Formula, Term
from pp_multiobj.terms.formulation import Formulation

MOVES = "switch moves"
"""The key of `Formulation.shared` that has their number at each operating point."""


class SwitchMoves(Term):
    """How many switches, lines and transformers differ from their state in the net.

    Several steps share one topology, whose moves count in the first.

    Args:
        name: Its name in the results.

    Examples:
        Closing one tie and opening one line saves a fifth of the losses.

        >>> net = pn.case33bw()
        >>> net.line["switchable"] = True
        >>> report = mo.runopp(net, objective=mo.Losses(), constraints=[mo.SwitchMoves() <= 2])
        >>> round(1e3 * report.objective["losses"]), report.switching.action.tolist()
        (153, ['open', 'close'])
    """

    is_rate, stacks = False, True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        if MOVES not in model.shared:
            model.point.grid.options.log.warn_of_call(f"{self.name} is zero, as the OPF may switch nothing")
        return _constant(model.shared.get(MOVES, np.zeros(len(model.labels))))


class UnservedLoad(Term):
    """The MW of load that are cut off from every slack.

    Only if the objective or a constraint has this term may the OPF's switching cut off a bus.

    Args:
        name: Its name in the results.

    Examples:
        A tie takes over all that the faulted line has cut off.

        >>> net = pn.case33bw()
        >>> net.line["switchable"] = True
        >>> net.line.loc[12, ["in_service", "switchable"]] = False
        >>> report = mo.runopp(net, objective=mo.UnservedLoad())
        >>> report.unserved_mw, report.switching.action.tolist()
        (0.0, ['close'])
    """

    stacks = True

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)

    def formulate(self, model: Formulation) -> Formula:
        return _constant(np.array([unserved_mw(each) for each in model.point.grid.parts()]))


def _constant(values: Expr) -> Formula:
    """It has no slope, and so no say in the solver's tolerances."""
    return Formula(Quantity(symbolic(values), scale=0.0, finest=np.inf))


def share_moves(model: Model, moves: Expr) -> None:
    """Tell the terms the number of moves. It counts once, at the first operating point."""
    for group in model.groups:
        counts = np.arange(len(group.labels)) == (0 if group is model.groups[0] else -1)
        group.terms.shared[MOVES] = moves * counts.astype(float)
