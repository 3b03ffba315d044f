"""Serialising a program for another process, and the cases and solutions that travel between the two."""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import casadi as ca

from pp_multiobj.arrays import total
from pp_multiobj.optim.problem import (
    Elementwise,
    Exclusive,
    Gather,
    IntegerEntries,
    OneSided,
    Problem,
    Prohibitive,
    SameSign,
)
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution


class BlockNumbers:
    """Swaps blocks for their numbers and back, because CasADi's symbols cannot travel between processes."""

    def __init__(self, problem: Problem) -> None:
        self.blocks: list[Any] = [*problem.variables, *problem.parameters, *problem.constraints]
        self.other: dict[Any, Any] = dict(enumerate(self.blocks)) | {item: n for n, item in enumerate(self.blocks)}

    def translate(self, record: Any, program: Program | None = None) -> Any:
        """Swap the keys of each mapping in a dataclass. A solution gets `program` as its own, and None stays None."""
        if record is None:
            return None
        mappings = {name: value for name, value in vars(record).items() if isinstance(value, Mapping)}
        translated = {
            name: {self.other[key]: value for key, value in mapping.items() if key in self.other}
            for name, mapping in mappings.items()
        }
        return replace(record, **translated | ({"program": program} if isinstance(record, Solution) else {}))


def serialise(program: Program) -> bytes:
    """Return a program's equations and numbers. Its reviews and lazy constraints are Python, and stay behind."""
    problem, bounds, number = program.problem, program.problem.bounds(), BlockNumbers(program.problem).other
    symbols = [each.expr for each in problem.variables] + [each.expr for each in problem.parameters]
    gathers = program.functions.gathers
    gather_number = {each: n for n, each in enumerate(gathers)}
    elementwise = program.functions.elementwise
    sums = {number[each]: each.summands for each in problem.constraints if each.summands}
    # As outputs of the same function, these stay nodes of the equations, which fast derivatives need.
    outputs = [total(program.objective), *(each.expr for each in problem.constraints)]
    outputs += [each.expr for each in gathers] + [output for each in elementwise for output in each.outputs]
    outputs += [values for parts in sums.values() for values, _ in parts]
    return pickle.dumps(
        {
            "equations": ca.Function("equations", symbols, outputs),
            "variables": [(each.name, each.start, *bounds[each]) for each in problem.variables],
            "parameters": [(each.name, each.value) for each in problem.parameters],
            "constraints": [(each.name, *bounds[each]) for each in problem.constraints],
            "gathers": [(number[each.variable], each.parts) for each in gathers],
            "elementwise": [
                (each.formula, [gather_number[given] for given in each.inputs], each.data, len(each.outputs))
                for each in elementwise
            ],
            "summands": [(block, [rows for _, rows in parts]) for block, parts in sums.items()],
            "steps": [(number[each.variable], each.rows) for each in problem.steps],
            "same_signs": [[number[block] for block in vars(each).values()] for each in problem.same_signs],
            "exclusive": [
                (number[each.first], number[each.second], each.ratio, each.first_on_tie) for each in problem.exclusive
            ],
            "prohibitive": [(number[each.variable], each.rows, each.at_upper) for each in problem.prohibitive],
            "one_sided": [(number[each.block], each.room) for each in problem.one_sided],
            "solver": replace(program.solver, cache=None),
        }
    )


def deserialise(serialised: bytes) -> tuple[Program, BlockNumbers]:
    """Return the program with new symbols, and the numbers of its blocks."""
    parts, problem = pickle.loads(serialised), Problem()
    symbols = [problem.variable(*each).expr for each in parts["variables"]]
    symbols += [problem.parameter(*each).expr for each in parts["parameters"]]
    outputs = iter(parts["equations"].call(symbols, True, False))
    objective = next(outputs)
    for name, lower, upper in parts["constraints"]:
        problem.constrain(name, next(outputs), lower, upper)
    numbers = BlockNumbers(problem)
    blocks = numbers.blocks
    problem.gathers = [Gather(next(outputs), blocks[number], picked) for number, picked in parts["gathers"]]
    problem.elementwise = [
        Elementwise(formula, [problem.gathers[each] for each in inputs], data, list(islice(outputs, count)))
        for formula, inputs, data, count in parts["elementwise"]
    ]
    for number, rows in parts["summands"]:
        blocks[number].summands = [(next(outputs), each) for each in rows]
    problem.steps = [IntegerEntries(blocks[number], rows) for number, rows in parts["steps"]]
    problem.same_signs = [SameSign(*(blocks[number] for number in pair)) for pair in parts["same_signs"]]
    problem.exclusive = [Exclusive(blocks[first], blocks[second], *rest) for first, second, *rest in parts["exclusive"]]
    problem.prohibitive = [Prohibitive(blocks[number], *rest) for number, *rest in parts["prohibitive"]]
    problem.one_sided = [OneSided(blocks[number], room) for number, room in parts["one_sided"]]
    return Program(problem, objective, parts["solver"]), numbers
