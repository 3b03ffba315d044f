"""The search over the regions of `Stepper`s: solve within one, and cross into the next for as long as that pays."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.methods.discrete.choices import Solve, improves
from pp_multiobj.optim.blocks import Bounds, Values
from pp_multiobj.optim.deadline import until_deadline
from pp_multiobj.optim.solution import Solution, Status
from pp_multiobj.optim.stepper import AT_BORDER, Stepper, StepRegion

Regions: TypeAlias = list[tuple[Stepper, StepRegion]]

_MOST_RENEWALS, _MOST_DETOURS, _MOST_CROSSINGS = 20, 4, 40
_FEW = 4
"""Up to so many watched values, regions are tried one at a time, and also those whose border is not reached."""
_ACCURACY = 1e-7
"""How far a watched value may lie beyond its region, whose bounds have a larger margin."""
_PULLS = 1e-6


def bounds_of(regions: Regions) -> Bounds:
    return {block: each for _, region in regions for block, each in region.bounds.items()}


class RegionSearch:
    """A local search. Each solution that it returns is one at which the steppers' rules give its settings."""

    def __init__(self, steppers: list[Stepper], solve: Solve, try_solve: Solve) -> None:
        """`try_solve` gives up sooner, for regions that are likely to have no feasible point."""
        self._steppers, self._solve, self._try_solve = steppers, solve, try_solve

    def known_regions(self, solution: Solution | None) -> Regions:
        """Return the regions of an earlier solution, if it had these steppers but for those generated since."""
        known = dict(solution.regions) if solution else {}
        if self._steppers[0] not in known:
            return []
        values = known[self._steppers[0]].reached
        found = [(each, at) for each in self._steppers if (at := known.get(each) or each.region(values, {}))]
        return found if len(found) == len(self._steppers) else []

    def from_relaxation(self, first: Solution, start: Solution | None) -> Solution:
        """Return the best solution near the optimum with free settings, or near `start`.

        `first` is that optimum, or else the outcome of a solve in the regions of `start`.
        """
        known, relaxed = self.known_regions(start), first
        if self._steppers[0].blocks[0] in first.overrides:
            if known and first.solved and (found := self._settle(known, first)).solved:
                return self._cross(found, None)
            relaxed = self._solve({}, start)
        if relaxed.status is Status.INFEASIBLE or not (relaxed.solved or known):
            return relaxed
        best = self._enter(relaxed) if relaxed.solved else relaxed
        if start and known and not (best.solved and _same_settings(known, list(best.regions))):
            other = self._settle(known, start)
            best = other if improves(other, best if best.solved else None) else best
        return self._cross(best, relaxed if relaxed.solved else None) if best.solved else best

    def connected_to(self, origin: Solution, first: Solution) -> Solution:
        """Return the best solution that can be reached from `origin` without passing an infeasible point."""
        best = self._settle(self.known_regions(origin), first if first.solved else origin)
        while best.solved:
            trials = (self._pass_border(best, way) for way in _all_and_each(self._pressure(best), best))
            if (found := next((each for each in trials if each and improves(each, best)), None)) is None:
                break
            best = found
        return best

    def _pass_border(self, solution: Solution, way: Values) -> Solution | None:
        """Return the optimum beyond some borders, if the limits can hold just beyond them."""
        push = self._beyond(solution, way)
        if not (push and (regions := self._regions(solution, push))):
            return None
        # The built-in solver alone may stall at a corner of a Q(U) curve, which would pass for a broken limit.
        entry = self._solve(_at_entry(regions, push), solution)
        return self._settle(regions, entry) if entry.solved else None

    def _regions(self, solution: Solution, push: Values) -> Regions:
        found, values = [], solution.values
        for each in self._steppers:
            own = {block: push[block] for block in each.blocks if block in push}
            if (region := each.region(values, own)) is None:
                return []
            found.append((each, region))
            values = values | region.reached
        return found

    def _enter(self, relaxed: Solution) -> Solution:
        """Return a solution in the region of `relaxed`, in one that its settings lead to, or in a neighbour."""
        failed = replace(relaxed, status=Status.FAILED, message=Stepper.failure)
        tried: list[Regions] = []
        current = relaxed
        while len(tried) < _MOST_DETOURS and current.solved and (regions := self._regions(current, {})):
            if any(_same_settings(regions, each) for each in tried):
                break
            if (failed := self._settle(regions, current)).solved:
                return failed
            tried.append(regions)
            current = self._solve({block: each for _, at in regions for block, each in at.settings.items()}, current)
        further = self._further_regions(relaxed, tried[0]) if tried else ()
        return next((each for each in self._trials(further, relaxed) if each.solved), failed)

    def _trials(self, candidates: Iterable[Regions], start: Solution) -> Iterator[Solution]:
        """Yield the quick solutions first. A quick solve may stall, so the full one then checks those that failed."""
        doubtful = []
        for regions in candidates:
            if (found := self._settle(regions, start, self._try_solve)).solved:
                yield found
            else:
                doubtful.append(regions)
        for regions in doubtful:
            yield self._settle(regions, start)

    def _further_regions(self, solution: Solution, first: Regions) -> Iterator[Regions]:
        """Yield the regions above and below `first`, in which all watched values are higher or lower, nearest first."""
        last = {1.0: first, -1.0: first}
        for sign in (1.0, -1.0) * _MOST_DETOURS:
            way = {block: np.full(block.size, sign * solution.scale) for _, at in last[sign] for block in at.watched}
            push = self._beyond(replace(solution, regions=last[sign]), way)
            last[sign] = self._regions(solution, push) if push else []
            if last[sign]:
                yield last[sign]

    def _settle(self, regions: Regions, solution: Solution, solve: Solve | None = None) -> Solution:
        """Solve within some regions, until their bounds are exact where that matters.

        `solution` is the start, or the first of these solves. One that has regions is from an earlier search.
        """
        inside = None
        for _ in range(_MOST_RENEWALS):
            if solution.regions or not _was_solved_in(regions, solution):
                solution = (solve or self._solve)(bounds_of(regions), solution)
            if not solution.solved:
                return inside or solution
            renewed = [(each, new) for each, old in regions if (new := each.renew(old, solution.values))]
            if len(renewed) < len(regions):
                break
            if _same_settings(regions, renewed) and all(_is_inside(each) for _, each in renewed):
                found = replace(solution, regions=renewed)
                if not any(_has_moved(old, new, solution) for (_, old), (_, new) in zip(regions, renewed, strict=True)):
                    return found
                inside = found if improves(found, inside) else inside
            regions = renewed
        return inside or replace(solution, status=Status.FAILED, message=Stepper.failure)

    def _cross(self, best: Solution, relaxed: Solution | None) -> Solution:
        with until_deadline():
            for _ in range(_MOST_CROSSINGS):
                if relaxed and not relaxed.objective < best.objective - 1e-6 * best.scale:
                    break
                trials = self._trials(self._neighbours(best), best)
                if (found := next((each for each in trials if improves(each, best)), None)) is None:
                    break
                best = found
        return best

    def _neighbours(self, solution: Solution) -> Iterator[Regions]:
        """Yield the regions beyond all borders that bind, beyond single ones, and those with better settings."""
        pressure = self._pressure(solution)
        ways = _all_and_each(pressure, solution)
        if sum(block.size for block in pressure) <= _FEW:
            pull = {block: each for stepper in self._steppers for block, each in stepper.pull(solution.duals).items()}
            ways += _one_by_one({block: each * (each * pressure[block] <= 0) for block, each in pull.items()}, solution)
        for way in ways:
            if (push := self._beyond(solution, way)) and (regions := self._regions(solution, push)):
                yield regions

    def _pressure(self, solution: Solution) -> Values:
        """Return the multipliers of the watched values that are at a border."""
        found = {}
        for _, region in solution.regions:
            for block in region.watched:
                lower, upper = solution.overrides[block]
                value, dual = solution.values[block], solution.duals[block]
                distance = np.where(dual > 0, upper - value, value - lower)
                found[block] = np.where(distance < np.abs(dual) / solution.scale + AT_BORDER, dual, 0.0)
        return found

    def _beyond(self, solution: Solution, way: Values) -> Values:
        """Return the push that takes the watched values just past their borders, in the direction of `way`."""
        push = {}
        for _, region in solution.regions:
            for block, (down, up) in region.pushes.items():
                push[block] = np.where(way[block] > 0, up, down) * (np.abs(way[block]) > _PULLS * solution.scale)
        return push if any(each.any() for each in push.values()) else {}


def _all_and_each(way: Values, solution: Solution) -> list[Values]:
    singles = _one_by_one(way, solution)
    return [way, *singles] if len(singles) > 1 else singles


def _one_by_one(way: Values, solution: Solution) -> list[Values]:
    """Split a direction into its largest entries. Those that watch the same value stay together."""
    sizes = np.abs(np.concatenate(list(way.values())))
    values = np.concatenate([solution.values[block] for block in way])
    order = np.argsort(-sizes)[: np.count_nonzero(sizes > _PULLS * solution.scale)]
    chosen = list(dict.fromkeys(values[order].tolist()))[:_FEW]
    return [{block: each * (solution.values[block] == value) for block, each in way.items()} for value in chosen]


def _at_entry(regions: Regions, push: Values) -> Bounds:
    """Return the bounds of the strip along which the push has entered the regions."""
    bounds = bounds_of(regions)
    for block, moved in push.items():
        lower, upper = bounds[block]
        bounds[block] = (
            np.where((moved < 0) & np.isfinite(upper), np.maximum(lower, upper - AT_BORDER), lower),
            np.where((moved > 0) & np.isfinite(lower), np.minimum(upper, lower + AT_BORDER), upper),
        )
    return bounds


def _same_settings(first: Regions, second: Regions) -> bool:
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(own, b.settings[block]) for (_, a), (_, b) in pairs for block, own in a.settings.items())


def _was_solved_in(regions: Regions, solution: Solution) -> bool:
    return all(np.array_equal(each, solution.overrides.get(block, ())) for block, each in bounds_of(regions).items())


def _room(region: StepRegion, values: Values) -> Floats:
    return np.hstack([[values[at] - lower, upper - values[at]] for at, (lower, upper) in region.watched.items()])


def _is_inside(region: StepRegion) -> bool:
    return bool((_room(region, region.reached) > -_ACCURACY).all())


def _has_moved(old: StepRegion, new: StepRegion, solution: Solution) -> bool:
    """Tell whether a bound that has held a solution back is further away in the renewed region."""
    binds = (before := _room(old, solution.values)) < AT_BORDER
    return bool((_room(new, new.reached)[binds] - before[binds] > _ACCURACY).any())
