"""Sizes as a coupling: one factor for all operating points, its place in the objective, and the report."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.size_factors import FACTOR, PRICE, SCALED_LIMITS, SCALED_OVER_TIME, sized_units
from pp_multiobj.sizing.factors import Factors
from pp_multiobj.sizing.investment import Investment
from pp_multiobj.study.coupling import Answer, Coupling, Model
from pp_multiobj.terms.algebra import Expression, all_terms, as_constraints
from pp_multiobj.terms.priorities import Lexicographic


class Sizes(Coupling):
    """Lets the OPF choose the size of each unit that has a `min_size_factor` or a `max_size_factor`."""

    def applies_to(self, net: pandapowerNet) -> bool:
        return bool(sized_units(net))

    def step_links(self, net: pandapowerNet, profiled: Collection[tuple[str, str]]) -> Iterable[str]:
        return [f"the size of {rows.table} {rows.index[0]}" for rows in sized_units(net)]

    def build(self, model: Model) -> None:
        self._constraints = as_constraints(model.settings.constraints)
        self.factors = Factors(model.links, model.grid.tables, [group.point for group in model.groups])
        for group in model.groups:
            group.terms.shared[Factors] = self.factors

    def default_objective(self, ranking: Lexicographic) -> Lexicographic:
        """Add the investment to the costs. A net without costs gets the cheapest sizes, and then its usual optimum."""
        first, *others = ranking.terms
        if not self.factors.variables:
            return ranking
        if any(term.is_money for term in all_terms([first])):
            return Lexicographic(first + Investment(), *others)
        return Lexicographic(Investment(), *ranking.terms)

    def check_objective(self, expressions: Sequence[Expression]) -> None:
        """An objective that leaves out the investment would take any size for nothing. Any weight may be a price."""
        bounded = [side for each in self._constraints for side in (each.left, each.right)]
        if any(isinstance(term, Investment) for term in all_terms([*expressions, *bounded])):
            return
        priced = [rows for each, _ in self.factors.variables.values() if len(rows := each.where(each[PRICE] > 0))]
        if priced and expressions:
            raise ValueError(
                f"The objective leaves out the {PRICE} of {priced[0].table} {priced[0].index[0]}. Add mo.Investment() "
                "to it or to a constraint if sizes are to be paid for, or 0 * mo.Investment() if they are to be free."
            )

    def report(self, answer: Answer) -> None:
        """Give every point the same number, within its range, and show the limits as they are at that size."""
        sizes = {}
        for table, (rows, variable) in self.factors.variables.items():
            chosen = answer.solution.values[variable].clip(variable.lower, variable.upper)
            sizes[table] = pd.Series(chosen, rows.index)
            for results in answer.results.values():
                results[f"res_{table}"][FACTOR] = sizes[table]
        report = answer.report
        binding, violations = (_at_size(each, sizes) for each in (report.binding, report.violations))
        answer.report = replace(report, binding=binding, violations=violations)


def _at_size(limits: pd.DataFrame, sizes: dict[str, pd.Series]) -> pd.DataFrame:
    """The model has moved what a size adds to a limit to the other side."""
    size, columns = np.ones(len(limits)), limits["limit"].str.replace(r"(_nminus1| \(.*\))$", "", regex=True)
    for table, chosen in sizes.items():
        own = ((limits["table"] == table) & columns.isin([*SCALED_LIMITS, *SCALED_OVER_TIME])).to_numpy()
        size[own] = limits["element"][own].map(chosen).fillna(1.0)
    growth = limits["bound"] * (size - 1)
    return limits.assign(bound=limits["bound"] + growth, value=limits["value"] + growth)
