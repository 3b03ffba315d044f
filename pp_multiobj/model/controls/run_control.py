"""pandapower's control loop, on the model's own power flows.

All controllers look at one power flow, each makes its move, and so on until none moves. So where those that step end
depends on where all of them start, and on the voltages along the way.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pp_multiobj.arrays import Flags, Floats, Ints
from pp_multiobj.model.controls.gradual import GradualSettings
from pp_multiobj.model.controls.steps import MOST_CONTROL_STEPS, StepPath, SteppingDevices
from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Bounds, Values

Flows: TypeAlias = Callable[[Ints, Floats, Floats | None], tuple[Floats, Floats]]
"""From some runs, their positions and their gradual settings (None: at rest) to the watched voltages, which are NaN
without a power flow, and the gradual settings that follow. Each array has a row per run."""
Solve: TypeAlias = Callable[[Floats, Bounds], Values | None]
"""From positions and the bounds that hold gradual settings (none: at rest) to the blocks' values in a power flow."""

_LONGEST_WAIT = 60
"""After so many passes without a step, gradual settings count as at rest."""
_STILL_PU = 2e-8


class Controllers:
    """The controllers of one point."""

    def __init__(self, point: Point) -> None:
        self.steps, self.gradual = SteppingDevices(point.stepped), GradualSettings(point.gradual)
        self.blocks = [block for each in point.stepped for block in (each.variable, each.watched)]
        self.blocks += [block for each in point.gradual for block in (each.value, each.following, each.at_rest)]

    def run(
        self, positions: Floats, gradual: Floats, flows: Flows, decide: Callable[[Floats, Floats], Floats] | None = None
    ) -> tuple[Floats, Flags]:
        """Run the loop once for each row. Return the last positions, and whether the controllers rest there.

        `decide` takes the place of `SteppingDevices.after_step`.
        """
        decide = decide or self.steps.after_step
        positions, gradual, runs = positions.copy(), gradual.copy(), np.arange(len(positions))
        voltages, (taken, waited) = np.full(positions.shape, np.nan), np.zeros((2, len(runs)), dtype=int)
        is_settled, rests = np.full(len(runs), not self.gradual), np.zeros(len(runs), dtype=bool)
        while len(runs):
            before = np.where(waited[runs, None] > 0, voltages[runs], np.inf)
            for at in (runs[is_settled[runs]], runs[~is_settled[runs]]):
                if len(at):
                    voltages[at], gradual[at] = flows(at, positions[at], None if is_settled[at[0]] else gradual[at])
            own, seen = positions[runs], voltages[runs]
            moved, has_flow = decide(own, seen), ~np.isnan(seen).any(axis=1)
            stays = (moved == own).all(axis=1)
            rests[runs] = stays & is_settled[runs] & has_flow
            positions[runs] = moved
            taken[runs] += ~stays
            waited[runs] = np.where(stays, waited[runs] + 1, 0)
            if self.gradual:
                # The moves shrink from pass to pass. Skip the rest of them if they cannot reach the edge of a band.
                change = np.abs(seen - before)
                reach = np.where(change > _STILL_PU, 2 * self.gradual.damping * change, 0.0)
                is_clear = np.all([decide(own, seen + side) == own for side in (reach, -reach)], axis=(0, 2))
                is_settled[runs] = stays & (is_clear | (waited[runs] > _LONGEST_WAIT))
            runs = runs[has_flow & ~rests[runs] & (taken[runs] <= MOST_CONTROL_STEPS)]
        return positions, rests

    def path(
        self, start: Floats, gradual: Floats, solve: Solve, push: Floats | float = 0.0, *, hunts: bool = True
    ) -> StepPath | None:
        """Return the path of one run, or None if a power flow fails or it has no end.

        The controllers that step see their voltages higher by `push`. Unless it `hunts`, one stops where it would
        turn back.
        """
        path = StepPath([], [], [])

        def flows(_: Ints, positions: Floats, held: Floats | None) -> tuple[Floats, Floats]:
            following = self._extend(path, solve, positions[0], None if held is None else held[0])
            return (np.full(len(start), np.nan), gradual) if following is None else (path.voltages[-1], following)

        def decide(positions: Floats, voltages: Floats) -> Floats:
            moved = self.steps.after_step(positions, voltages + push)
            return moved if hunts else np.where((moved - positions) * (positions - start) < 0, positions, moved)

        return path if self.run(start[None], gradual[None], flows, decide)[1][0] else None

    def replay(self, path: StepPath, gradual: Floats, solve: Solve) -> StepPath | None:
        """Return the same steps with other power flows, whatever the controllers would make of those.

        Beside gradual settings, each step comes when its controller would take one, or else once all is at rest.
        """
        again = StepPath([], [], [])
        if not self.gradual:
            return again if all(self._extend(again, solve, at, None) is not None for at in path.positions) else None
        positions, moves = path.positions[0], path.moves()
        taken, waited, is_settled = np.zeros(len(positions), dtype=int), 0, False
        while (following := self._extend(again, solve, positions, None if is_settled else gradual)) is not None:
            gradual, due = following, moves[taken, np.arange(len(taken))]
            wanted = due * (self.steps.after_step(positions, again.voltages[-1]) != positions)
            move = due if is_settled and not wanted.any() else wanted
            if is_settled and not move.any():
                return again
            positions, taken, waited = positions + move, taken + (move != 0), 0 if move.any() else waited + 1
            is_settled = waited > _LONGEST_WAIT or (
                waited > 1 and np.ptp(again.voltages[-2:], axis=0).max() < _STILL_PU
            )
        return None

    def _extend(self, path: StepPath, solve: Solve, positions: Floats, gradual: Floats | None) -> Floats | None:
        """Add a power flow to a path, and return the gradual settings that follow it."""
        if (values := solve(positions, {} if gradual is None else self.gradual.held_at(gradual))) is None:
            return None
        path.positions.append(positions)
        path.voltages.append(self.steps.voltages(values))
        path.is_settled.append(gradual is None)
        return self.gradual.read(values, "following")

    def untimed(self, path: StepPath, solve: Solve) -> StepPath:
        """Return a path whose room is that for the same steps, however long a device waits for the gradual settings."""
        voltages, moves = np.array(path.voltages), np.diff(path.positions, axis=0)
        first, passes = np.zeros(moves.shape[1], dtype=int), np.arange(len(voltages))[:, None]
        for last in np.flatnonzero(moves.any(axis=1)).tolist():
            # The device steps if its voltage is beyond the edge at any time since its last step, or at rest.
            waits = (moves[last] != 0) & (passes >= first) & (passes <= last)
            at_rest = None if path.is_settled[last] else solve(path.positions[last], {})
            seen = np.vstack(
                [np.where(waits, voltages, np.nan), self.steps.voltages(at_rest) if at_rest else voltages[last]]
            )
            is_raised = moves[last] * self.steps.rule.raising > 0
            furthest = np.where(is_raised, np.nanmin(seen, axis=0), np.nanmax(seen, axis=0))
            voltages[waits] = np.nan
            voltages[last, waits[last]], first[waits[last]] = furthest[waits[last]], last + 1
        return path._replace(voltages=list(voltages))
