"""What a study is made of, and the protocol by which a feature joins its operating points."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Expr, Ints, stack
from pp_multiobj.data.options import Options
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.grid.grid import Grid
from pp_multiobj.methods.quantity import Quantity
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.report import Report
from pp_multiobj.results.tables import write_results
from pp_multiobj.study.operating_points import OperatingPoint, PointGroup
from pp_multiobj.study.settings import Settings
from pp_multiobj.study.summed_terms import SummedTerms
from pp_multiobj.terms.algebra import Expression, unfolded
from pp_multiobj.terms.formulation import Formulation
from pp_multiobj.terms.priorities import Lexicographic


class Coupling:
    """Joins the operating points of a study, or gives it further ones. Override the methods that you need.

    A study works on a copy of each coupling, so `build` may store what the later methods need.

    Examples:
        This one holds the first gen at one output through all steps.

        >>> class Baseload(mo.Coupling):
        ...     def build(self, model):
        ...         p_mw = model.column("gen", "p_mw")[:: len(model.grid.tables["gen"])]
        ...         model.links.equate("baseload", (p_mw[1:] - p_mw[:-1]) / model.grid.base_mva)
        >>> profiles = {("load", "p_mw"): pd.DataFrame([[90.0, 100.0, 125.0], [70.0, 80.0, 90.0]])}
        >>> schedule = mo.run_multiperiod(pn.case9(), profiles, dc=True, couplings=[Baseload()])
        >>> schedule["res_gen.p_mw"][0].round(3).nunique()
        1
    """

    stacks = True
    """Whether it works on points that are built together. If not, `model.groups` has one point each."""
    orders_points = False
    """Whether it makes the points consecutive steps, whose weights are their hours."""

    def applies_to(self, net: pandapowerNet) -> bool:
        """Tell whether the net has any use for it. If not, a study leaves it out."""
        return True

    def left_out(self, log: WarningLog) -> None:
        """Warn of what the user has asked of it in vain, as it does not apply to the net."""

    def step_links(self, net: pandapowerNet, profiled: Collection[tuple[str, str]]) -> Iterable[str]:
        """Name how it makes one step's answer depend on another's. `profiled` are the columns that have a profile.

        Steps that nothing links are solved apart.
        """
        return ["the keyword couplings"]

    def options(self, options: Options) -> Options:
        """Return the options with which the net is to be read."""
        return options

    def points(self, points: Sequence[OperatingPoint]) -> Sequence[OperatingPoint]:
        """Return the operating points that are to be built, from those of the couplings before."""
        return points

    def rows_with_profile(self, table: str, column: str) -> Ints:
        """Return the positions of the rows whose cell it changes, at these points or at those of another window."""
        return np.zeros(0, dtype=int)

    def build(self, model: "Model") -> None:
        """Add to `model.links`, or to `model.secondary`. `Problem.add_lazy` adds rows only once they are violated."""

    def take_over(
        self, model: "Model", objective: Expression | Lexicographic | None, started: float
    ) -> "Answer | None":
        """Return the answer, if it takes other models than this one to find it. None leaves the solve to the study."""
        return None

    def default_objective(self, ranking: Lexicographic) -> Lexicographic:
        """Return what to minimise in a call that names no objective."""
        return ranking

    def check_objective(self, expressions: Sequence[Expression]) -> None:
        """Raise an error if these levels of an objective, or axes of a front, cannot be what the user means."""

    def states(self) -> Mapping[Hashable, Hashable]:
        """Return the labels that its own states give their limits, each with the label of its operating point."""
        return {}

    def name_limits(self, limits: pd.DataFrame) -> pd.DataFrame:
        """Return a list of limits as the user is to see it."""
        return limits

    def gives_way(self, broken: pd.DataFrame) -> bool:
        """Tell whether it will ask for less when it is built again, after soft limits have failed on these."""
        return False

    def tie_break(self, solution: Solution) -> Quantity | None:
        """Return what to minimise among the answers that are as good as this one."""
        return None

    def report(self, answer: "Answer") -> None:
        """Add to the answer's result tables and to its report."""

    def carry_over(self, answer: "Answer", count: int) -> Self | None:
        """Return the coupling for the next window, which follows the first `count` points. None starts afresh."""
        return None

    def without_past(self) -> Self:
        """Return it for a window that nothing ties to the steps before."""
        return self


C = TypeVar("C", bound=Coupling)


def of_kind(couplings: Sequence[Coupling], kind: type[C]) -> C | None:
    return next((each for each in couplings if isinstance(each, kind)), None)


@dataclass
class Model:
    """Weighted operating points, and all that joins them. A plain OPF has one point, without a label.

    An objective is the weighted sum of its values at the points, and a constraint holds at each of them.
    """

    grid: Grid
    settings: Settings
    solver: Solver
    groups: list[PointGroup]
    given_couplings: Sequence[Coupling]
    links: Problem = field(default_factory=Problem)
    """What joins the points, as firmly as their own limits hold."""
    secondary: Problem = field(default_factory=Problem)
    """Lazy constraints that give way before any limit of the points, such as those after a contingency."""
    totals: Formulation | None = None
    """The terms that have one value for all points, if a coupling offers such."""

    @property
    def couplings(self) -> list[Coupling]:
        """Those of the call, and those that terms have left in `Formulation.shared`."""
        of_terms = [each for group in self.groups for each in group.terms.shared.values()]
        return [*self.given_couplings, *(each for each in of_terms if isinstance(each, Coupling))]

    @property
    def has_time_steps(self) -> bool:
        return any(each.orders_points for each in self.given_couplings)

    @property
    def problem(self) -> Problem:
        """All operating points and their links, without the secondary constraints."""
        first, *others = (group.point.problem for group in self.groups)
        return first.including(*others, self.links) if others or any(vars(self.links).values()) else first

    @cached_property
    def grids(self) -> dict[Hashable, Grid]:
        """The grid at each operating point, by its label."""
        parts = [zip(group.labels, group.point.grid.parts(), strict=True) for group in self.groups]
        return {label: grid for part in parts for label, grid in part}

    def column(self, table: str, name: str) -> Expr:
        """Return a result column at one point after the other, with zeros for the rows that are out of service."""
        return stack([group.point.outputs.column(table, name) for group in self.groups])

    def quantity(self, expression: Expression) -> Quantity:
        """Return the sum over the operating points of weight * expression, to be minimised."""
        return SummedTerms(self.groups).quantity(unfolded(expression), totals=self.totals)

    def name_limits(self, limits: pd.DataFrame) -> pd.DataFrame:
        for coupling in self.couplings:
            limits = coupling.name_limits(limits)
        return limits


@dataclass
class Answer:
    """A checked solution of a model, as the user gets it."""

    model: Model
    solution: Solution
    objective: Expression
    """The one whose multipliers the prices are."""
    results: dict[Hashable, dict[str, Any]]
    """By the label of an operating point, what goes on a net: its result tables and `res_cost`."""
    price_weights: dict[Hashable, float]
    """By that label, what the point's multipliers are divided by."""
    report: Report
    broken: pd.DataFrame
    """The limits that were to hold and do not. Only operators who each see a part of the grid can end beyond any."""

    def write(self, net: pandapowerNet) -> None:
        """Put the results of a study with one operating point on a net. Beyond a limit, they are not converged."""
        options, extra_results = self.model.grid.options, self.model.settings.extra_results
        write_results(net, self.results[None], options, extra_results, converged=self.broken.empty)
