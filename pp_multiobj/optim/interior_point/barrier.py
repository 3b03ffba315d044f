"""The choice of the barrier parameter mu."""

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.interior_point.convergence import Errors, Rules
from pp_multiobj.optim.interior_point.direction import NewtonSystem


class Barrier:
    """Chooses mu for one iteration after another, down to `least`."""

    def __init__(self, rules: Rules, least: float) -> None:
        self._rules, self._least, self.mu = rules, least, np.inf

    def update(self, newton: NewtonSystem, errors: Errors, fall: float) -> Floats | float:
        """Set `mu`, and return the target for d * z. `fall` is the last step's fall of f, per bound."""
        if not self._rules.predicts:
            self.mu = max(self._monotone(errors), self._least)
            return self.mu
        left, second_order = newton.predict()
        feasible = errors.primal <= self._rules.feasibility
        # A barrier that runs ahead of the other errors pins the iterate to bounds that it has yet to leave.
        # They never raise it, though: a step to k times the gap overshoots the middle of a flat optimum k-fold.
        last = errors.gap if np.isinf(self.mu) else self.mu
        in_step = 0.0 if feasible else min(last, errors.primal / 10, errors.dual / 1000)
        # Where the problem is not convex, the gap understates how much f has still to fall.
        to_come = min(fall, 3 * errors.gap) if newton.shift else 0.0
        self.mu = max(min(max(left**3, 0.01), 1.0) * errors.gap, in_step, to_come, self._least)
        return self.mu - second_order

    def _monotone(self, errors: Errors) -> float:
        """Fiacco and McCormick's rule: lower mu only once its barrier problem is roughly solved."""
        mu = errors.gap / 10 if np.isinf(self.mu) else self.mu
        return min(0.2 * mu, mu**1.5) if max(errors[:3]) <= 10 * mu else mu
