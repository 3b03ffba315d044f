"""The protocol between a compiled problem and a solver backend. All of it is NumPy.

A backend solves the nonlinear program

    minimise f(x, p)   subject to   g_lower <= g(x, p) <= g_upper,   x_lower <= x <= x_upper

and returns multipliers that fulfil the KKT condition

    grad f + J' g_dual + x_dual = 0,

where J is the Jacobian of g. So a multiplier is positive at an upper bound and negative at a lower one. A variable
whose bounds are equal needs its multiplier too, because prices are made from it.

A backend that takes integers returns the multipliers that hold with those fixed, and the bound that it has proven.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.optim.products import Pattern
from pp_multiobj.optim.solution import Status


class Evaluators(Protocol):
    """The functions of a program and their exact derivatives. Each call returns a new array."""

    @property
    def jacobian_pattern(self) -> Pattern:
        """The positions of the entries that `jacobian` returns."""

    @property
    def hessian_pattern(self) -> Pattern:
        """The positions of the entries that `hessian` returns, all in the upper triangle."""

    def objective(self, x: Floats, p: Floats) -> float:
        """Return f."""

    def constraints(self, x: Floats, p: Floats) -> Floats:
        """Return g."""

    def values(self, x: Floats, p: Floats) -> tuple[float, Floats]:
        """Return f and g, in the time that g takes."""

    def gradient(self, x: Floats, p: Floats) -> Floats:
        """Return the dense gradient of f."""

    def jacobian(self, x: Floats, p: Floats) -> Floats:
        """Return the entries of the Jacobian of g."""

    def hessian(self, x: Floats, p: Floats, f_weight: float, g_weight: Floats) -> Floats:
        """Return the entries of the Hessian of the Lagrangian, f_weight * f + g_weight' g."""


@dataclass
class Numbers:
    """The start, parameter values and bounds of one solve. With multipliers it is a warm start, and else a cold one."""

    x: Floats
    p: Floats
    x_lower: Floats
    x_upper: Floats
    g_lower: Floats
    g_upper: Floats
    x_dual: Floats | None = None
    g_dual: Floats | None = None
    is_guess: bool = field(default=False, kw_only=True)
    """Whether `x` is a guess, such as a flat start, and not an earlier solution."""
    integers: Ints = field(default_factory=lambda: np.zeros(0, dtype=int), kw_only=True)
    """The entries of `x` that must be whole. Only a backend that takes integers is given any."""
    implied_integers: Ints = field(default_factory=lambda: np.zeros(0, dtype=int), kw_only=True)
    """Further entries that it may keep whole."""
    states: Ints = field(default_factory=lambda: np.zeros((2, 0), dtype=int), kw_only=True)
    """Where `g` is linear: entries of `x` that may be eliminated, above the rows of `g` that they follow from."""

    @property
    def bounds_cross(self) -> bool:
        return bool((self.x_lower > self.x_upper).any() or (self.g_lower > self.g_upper).any())


@dataclass(frozen=True)
class Matrices:
    """Minimise offset + slope' x + x' hessian x / 2 with bounds on x and on rows @ x, and some entries whole."""

    offset: float
    slope: Floats
    hessian: sp.csc_matrix
    rows: sp.csc_matrix
    x_lower: Floats
    x_upper: Floats
    row_lower: Floats
    row_upper: Floats
    integers: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))

    def objective(self, x: Floats) -> float:
        return float(self.offset + self.slope @ x + x @ (self.hessian @ x) / 2)


class Distance(Enum):
    """How far the caller expects the optimum to be from the start. If it is farther, a backend should stop early."""

    UNKNOWN = auto()
    CLOSE = auto()
    """The start is the optimum for slightly different parameters."""
    VERY_CLOSE = auto()
    """The start is nearly the optimum, as one that is extrapolated along a path."""


class Effort(Enum):
    """Which attempt at a problem this is. Each follows a failure of the one before."""

    FAST = auto()
    CAREFUL = auto()
    """Use every numerical safeguard, and more iterations."""
    LAST_RESORT = auto()
    """Be careful, and also change the strategy."""


@dataclass(frozen=True)
class Hints:
    """What the caller knows or wants, in no solver's terms. Each backend translates them into its own options."""

    distance: Distance = Distance.UNKNOWN
    effort: Effort = Effort.FAST
    brief: bool = False
    """Give up early, because the caller has other formulations to try."""
    has_other_form: bool = False
    """Whether the caller can pose a linear or quadratic problem in another way, which beats a slower backend."""
    on_trial: bool = field(default=False, kw_only=True)
    """A failure costs the caller little, so give up on a slow start, and ask no other backend to confirm it."""
    precise: bool = False
    """Meet the optimality conditions to about 1e-9."""
    tolerance: float | None = None
    """The largest violation of a constraint, if not the backend's default."""
    verbose: bool = False
    """Show the solver's log."""
    doubtful: bool = False
    """Another solver has stalled far from feasible, so the problem may well be infeasible."""
    whole: bool = field(default=False, kw_only=True)
    """Keep the problem's `IntegerEntries` whole, in place of solving its relaxation. See `Program.takes_integers`."""
    gap: float = field(default=0.0, kw_only=True)
    """The share of the objective by which an answer with integers may lie above the proven bound."""
    most_nodes: int | None = field(default=None, kw_only=True)
    """The nodes of branch and bound after which the best answer so far stands."""


@dataclass
class SolverResult:
    """How one solve ended, and its last point with the multipliers."""

    status: Status
    message: str
    iterations: int
    x: Floats
    x_dual: Floats
    g_dual: Floats
    bound: float = field(default=np.nan, kw_only=True)
    """With integers: a value of f that no answer is below. A limit may have ended the search far from it."""

    @property
    def solved(self) -> bool:
        return self.status is Status.SOLVED


class Backend(Protocol):
    """A solver. It is made from the `Evaluators` of one program, and may keep what it has analysed between solves."""

    def solve(self, numbers: Numbers, hints: Hints, options: Mapping[str, Any]) -> SolverResult:
        """Solve once. `options` are the user's `solver_options`, which override the hints.

        A failure is a status. Only an option that the solver rejects raises an error, a `ValueError`.
        """
