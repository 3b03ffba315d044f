"""Serialising a program for another process, and the cases and solutions that travel between the two."""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from pp_multiobj.optim.problem import Problem
from pp_multiobj.optim.program import Program
from pp_multiobj.optim.solution import Solution


class BlockNumbers:
    """Swaps blocks for their numbers and back, because a block is known by its identity, which no copy has."""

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
        return replace(
            record, **translated | ({"program": program, "regions": []} if isinstance(record, Solution) else {})
        )


def serialise(program: Program) -> bytes:
    """Return a program without the parts that call back into the study. Its limits travel as plain bounds."""
    problem = replace(program.problem, limits=[], reviews=[], lazy=[], generated=[], steppers=[])
    solver = replace(program.solver, cache=None)
    # In one context, expressions keep the nodes that they share, which fast derivatives need.
    with ca.global_pickle_context():
        return pickle.dumps((problem, program.problem.bounds(), program.objective, solver))


def deserialise(serialised: bytes) -> tuple[Program, BlockNumbers]:
    """Return the program with new symbols, and the numbers of its blocks."""
    with ca.global_unpickle_context():
        problem, bounds, objective, solver = pickle.loads(serialised)
    for block, (lower, upper) in bounds.items():
        block.lower, block.upper = lower, upper
    return Program(problem, objective, solver), BlockNumbers(problem)
