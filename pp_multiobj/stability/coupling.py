"""The loading margin as a coupling: its critical points are states of their own, with results and a share in prices."""

import numpy as np
import pandas as pd

from pp_multiobj.data.frames import column_of
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.prices import per_bus, weight_on_money
from pp_multiobj.stability.bid_prices import bid_price_table
from pp_multiobj.stability.case import MarginCase
from pp_multiobj.study.coupling import Answer, Coupling
from pp_multiobj.terms.formulation import Formulation


class Margins(Coupling):
    """The critical points of one operating point. The terms build them, as they join only the solves that use them."""

    def __init__(self, terms: Formulation) -> None:
        self._terms = terms
        self.cases: dict[str, list[MarginCase]] = {}
        """By the name of their term."""

    @classmethod
    def of(cls, terms: Formulation) -> "Margins":
        return terms.shared.setdefault(cls, cls(terms))

    def report(self, answer: Answer) -> None:
        (label,), priced = self._terms.labels, answer.solution.priced
        results, weight = answer.results[label], answer.price_weights[label]
        criticals = [case.critical for cases in self.cases.values() for case in cases]
        is_money, prices = weight_on_money(answer.objective) is not None, results["res_price"]
        for critical in criticals if is_money else ():
            if (block := critical.point.networks["bus"].p_balance) in priced.duals:
                growth = 1 + priced.values[critical.growth.variable] * critical.growth.direction_by_node()
                prices["margin_price"] += per_bus(critical.point, growth * priced.duals[block]) / weight
        results |= self._tables(answer.solution)
        nodal = column_of(prices, "price") if is_money else None
        results["res_bid_price"] = bid_price_table(self._terms, criticals, priced, answer.objective, nodal, weight)

    def _tables(self, solution: Solution) -> dict[str, pd.DataFrame]:
        """Return the margin of every case, and the limits and the state at which the worst of them ends."""
        found = [(name, case, case.margin(solution)) for name, cases in self.cases.items() for case in cases]
        rows = [(name, *(case.outage or (None, np.nan)), margin.value, margin.ending) for name, case, margin in found]
        _, case, worst = min(found, key=lambda each: each[2].value)
        tables = {
            "res_margin": pd.DataFrame(rows, columns=["term", "outage_table", "outage_element", "margin", "ending"]),
            "res_margin_limits": case.ending_limits(worst),
        }
        for table, columns in case.point.outputs.evaluate(worst.state).items() if worst.state else ():
            tables[f"res_{table}_critical"] = pd.DataFrame(columns, index=case.point.grid.tables[table].labels)
        return tables
