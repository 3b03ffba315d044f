"""A program in terms of z: its variables, its gathers, and the outputs of its elementwise formulas.

Automatic differentiation by x takes about one sweep of the whole graph per neighbour of the best-connected variable.
By z it takes few, and most terms of the constraints are plain entries of z, which need none.
"""

from collections import defaultdict
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats, Ints, stack
from pp_multiobj.optim.blocks import Elementwise
from pp_multiobj.optim.functions import Functions
from pp_multiobj.optim.products import Pattern, join
from pp_multiobj.optim.tape import Formula, Tape, hessian, jacobian


@dataclass
class Batch:
    """All items that share a formula. Each array has a column per item."""

    formula: Formula
    expanded: Formula
    data: Floats
    inputs: Ints
    """Their places in z."""
    used: tuple[int, ...]
    """The numbers of the outputs that the program uses."""
    outputs: Ints
    """The places of those in z."""

    def tape(self, second: bool) -> Tape:
        """Return the operations that give the first or the second derivatives of the used outputs."""
        shape = len(self.inputs), len(self.data), self.used
        return hessian(self.expanded, *shape) if second else jacobian(self.formula, *shape)


class Lifting:
    """The objective f(z), and the constraints as sums of terms t(z)."""

    def __init__(self, functions: Functions) -> None:
        self.size = 0
        self._places: dict[int, Ints] = {}
        """Those of a symbol in z, by its hash."""
        self._functions = functions
        gathers = [each for each in functions.gathers if each.expr.numel() > 1 and not each.expr.is_symbolic()]
        self._nodes = [each.expr for each in gathers] + [u for each in functions.elementwise for u in each.outputs]
        self._symbols = {hash(node): ca.MX.sym("z", node.numel()) for node in self._nodes}
        groups, rows, terms = self._terms()
        self.f, *terms = self._lifted([functions.f, *terms])
        self.linear, self.signs = self._add_variables_and_gathers()
        """The constant entries of dz/dx."""
        self.batches = self._add_outputs({hash(each) for each in ca.symvar(stack([self.f, *terms]))})

        places = [self._places.get(hash(term)) for term in terms]
        self.direct_rows = join([at for at, place in zip(rows, places, strict=True) if place is not None])
        self.direct_places = join([place for place in places if place is not None])
        """With `direct_rows`, the terms that are entries of z."""
        others = sorted((k for k, place in enumerate(places) if place is None), key=groups.__getitem__)
        self.rows = join([rows[k] for k in others])
        self.terms = [stack([terms[k] for k in others if groups[k] == each]) for each in sorted(set(groups))]
        """The other terms, group by group. `rows` has their constraints."""
        symbols = [each for each in ca.symvar(stack([self.f, *self.terms])) if hash(each) in self._places]
        self.z = stack(symbols)
        self.places = join([self._places[hash(each)] for each in symbols])
        """Those of `z`, the part of z on which the objective and the other terms depend."""

    def function(self, name: str, more: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
        """Return a function of x, p and `more`, from expressions in z."""
        outputs = ca.substitute(outputs, list(self._symbols.values()), self._nodes) if self._nodes else outputs
        return ca.Function(name, [self._functions.x, self._functions.p, *more], outputs)

    def _terms(self) -> tuple[list[int], list[Ints], list[ca.MX]]:
        """Return the group, the rows and the expression of each vector of terms."""
        groups, rows, terms, first = [], [], [], 0
        for number, blocks in enumerate(self._functions.groups):
            for block in blocks:
                for term, at in block.summands or [(block.expr, np.arange(block.size))]:
                    if len(at):
                        groups.append(number)
                        rows.append(first + at)
                        terms.append(term)
                first += block.size
        return groups, rows, terms

    def _lifted(self, exprs: list[ca.MX]) -> list[ca.MX]:
        return ca.graph_substitute(exprs, self._nodes, list(self._symbols.values())) if self._nodes else exprs

    def _add(self, symbol: ca.MX | None, size: int) -> Ints:
        places = np.arange(self.size, self.size + size)
        self.size += size
        if symbol is not None:
            self._places[hash(symbol)] = places
        return places

    def _add_variables_and_gathers(self) -> tuple[Pattern, Floats]:
        of_variable = {each: self._add(each.expr, each.size) for each in self._functions.variables}
        count = self.size
        rows, columns, signs = [np.arange(count)], [np.arange(count)], [np.ones(count)]
        self._of_gather = {}
        for each in self._functions.gathers:
            places = self._of_gather[each] = self._add(self._symbols.get(hash(each.expr)), each.expr.numel())
            for sign, positions in each.parts:
                rows.append(places)
                columns.append(of_variable[each.variable][positions])
                signs.append(np.full(len(places), sign))
        return Pattern(join(rows), join(columns), (self.size, count)), np.concatenate(signs)

    def _add_outputs(self, in_use: set[int]) -> list[Batch]:
        alike: dict[tuple[Formula, Formula, tuple[int, ...]], list[Elementwise]] = defaultdict(list)
        for each in self._functions.elementwise:
            if used := tuple(k for k, u in enumerate(each.outputs) if hash(self._symbols[hash(u)]) in in_use):
                alike[each.formula, each.expanded, used].append(each)

        def output(u: ca.MX) -> Ints:
            return self._add(self._symbols[hash(u)], u.numel())

        return [
            Batch(
                formula,
                expanded,
                np.hstack([each.data for each in members]),
                np.hstack([[self._of_gather[gather] for gather in each.inputs] for each in members]),
                used,
                np.array([join([output(each.outputs[k]) for each in members]) for k in used]),
            )
            for (formula, expanded, used), members in alike.items()
        ]
