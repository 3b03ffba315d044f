"""Depth-first branch and bound over the bounds of one program."""

from collections.abc import Callable
from typing import TypeAlias

from pp_multiobj.optim.problem import Bounds
from pp_multiobj.optim.solution import Solution

Solve: TypeAlias = Callable[[Bounds, Solution | None], Solution]
"""Solves with some bounds replaced, starting from a solution."""


def improves(new: Solution, old: Solution | None) -> bool:
    return new.solved and (old is None or new.objective < old.objective - 1e-8 * old.scale)


def branch_and_bound(
    solve: Solve,
    root: Solution,
    split: Callable[[Solution], list[Bounds]],
    best: Solution | None,
    budget: int,
    *,
    first_only: bool = False,
) -> Solution | None:
    """Return the best solution that `split` accepts by returning no children, within `budget` solves."""
    pending = [(root, bounds) for bounds in reversed(split(root))]
    if not pending:
        return root
    while pending and budget > 0 and not (first_only and best):
        parent, bounds = pending.pop()
        if not improves(parent, best):
            continue
        budget -= 1
        child = solve(parent.overrides | bounds, parent)
        if improves(child, best):
            children = split(child)
            pending += [(child, each) for each in reversed(children)]
            best = best if children else child
    return best
