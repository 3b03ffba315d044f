"""An optimisation problem as named blocks of variables, parameters and constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pp_multiobj.arrays import Expr, Flags, Floats, Ints, add_up, dense, filled, pick, stack
from pp_multiobj.optim.blocks import Block, Bounds, Elementwise, Gather, Limit, Parameter, Values, Variable
from pp_multiobj.optim.choice import Choice, Heuristic, IntegerEntries, OnOff
from pp_multiobj.optim.products import join
from pp_multiobj.optim.stepper import Stepper
from pp_multiobj.optim.tape import Formula, record


@dataclass(eq=False)
class Prohibitive:
    """Entries of a variable that cost far more than any other as soon as they leave their lower or upper bound."""

    variable: Variable
    rows: Ints
    at_upper: bool
    penalty: float = 0.0
    """A price that every objective gets for them, as a multiple of its steepest slope. Otherwise it has its own."""


@dataclass(eq=False)
class OneSided:
    """Equations whose left side the objective mostly presses down, so that a solver may first let it rise by `room`."""

    block: Block
    variable: Variable
    """The one with which the left side rises."""
    room: Floats
    explicit: Block | None = None
    """The same equations solved for their variable, if that suits Newton's method better. It is in no problem."""


@dataclass(eq=False)
class Saturation:
    """The complementarity of a set point and a range, as of a generator's voltage and its Q limits.

    dv = 0 while lower < q < upper;  dv <= 0 at q = upper;  dv >= 0 at q = lower
    """

    q: Variable
    dv: Block
    rows: Ints
    lower: Floats
    upper: Floats


@dataclass(eq=False)
class State:
    """A variable whose entry i follows from equation i of a block, as a node's angle does from its balance of P.

    The search for `OnOff` choices eliminates it. One that `is_held` keeps its last value there instead.
    """

    variable: Variable
    equations: Block
    is_held: bool = False


@dataclass(eq=False)
class Held:
    """An `OnOff` choice that has been made, and its numbers."""

    choice: OnOff
    numbers: Floats


@dataclass
class Revision:
    """The verdict of a review: bounds to solve again with, and values to start from. No bounds mean no change."""

    bounds: Bounds = field(default_factory=dict)
    start: dict[Block, Floats] = field(default_factory=dict)
    confirmed: bool = True
    """Whether the solution is valid as it is, and could only be improved."""


@dataclass(eq=False)
class LazyConstraints:
    """Constraints that enter a problem only once a solution violates them. See `Problem.add_lazy`."""

    name: str
    review: Callable[[Any], "Problem | bool | None"]
    owner: "Problem"
    """The problem that keeps what is generated. Its copies catch up with `Problem.with_generated`."""
    max_rounds: int
    still_broken: Sequence[tuple[str, Any, str]] = ()
    """For the log: the table, element and column of limits that a review has found broken, but had added earlier."""

    def generate(self, solution: Any) -> bool:
        """Review a solution, keep what it violates, and tell whether there was any."""
        added = self.review(solution)
        if not isinstance(added, Problem):
            return bool(added)
        if is_violated := any(vars(added).values()):
            self.keep(added)
        return is_violated

    def keep(self, added: "Problem") -> None:
        """Make some constraints part of all later solves."""
        # A problem with soft limits may have dropped a block that a new limit bounds.
        bounded = [limit.block for limit in added.limits if not isinstance(limit.block, Variable)]
        added.absorb(Problem(constraints=bounded))
        self.owner.absorb(added, Problem(generated=[added]))


@dataclass(eq=False)
class Problem:
    """The blocks of an optimisation problem, without an objective. Several problems may share blocks."""

    variables: list[Variable] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    constraints: list[Block] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    prohibitive: list[Prohibitive] = field(default_factory=list)
    one_sided: list[OneSided] = field(default_factory=list)
    preferences: list[Variable] = field(default_factory=list)
    """Variables to keep small among equally good answers. Every objective gets their sum, with a very slight weight."""
    gathers: list[Gather] = field(default_factory=list)
    """The gathers in the expressions. Listing them makes the derivatives faster, and changes no value."""
    elementwise: list[Elementwise] = field(default_factory=list)
    """The same holds for these."""
    reviews: list[Callable[[Any], Revision]] = field(default_factory=list)
    """For rules that the constraints only approximate, such as PV/PQ switching. Each checks a `Solution`."""
    lazy: list[LazyConstraints] = field(default_factory=list)
    generated: list["Problem"] = field(default_factory=list)
    """What lazy constraints have added, as far as it is part of this problem."""
    steppers: list[Stepper] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    implied_integers: list[Variable] = field(default_factory=list)
    """Variables that can be whole at no cost once the choices are made. A MILP is quicker for knowing that."""
    held: list[Held] = field(default_factory=list)

    def variable(self, name: str, start: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Variable:
        """Add one variable per entry of `start`."""
        values = np.array(start, dtype=float, ndmin=1)
        size = len(values)
        self.variables.append(Variable(name, ca.MX.sym(name, size), filled(lower, size), filled(upper, size), values))
        return self.variables[-1]

    def parameter(self, name: str, value: ArrayLike) -> Parameter:
        """Add one parameter per entry of `value`."""
        values = np.array(value, dtype=float, ndmin=1)
        self.parameters.append(Parameter(name, ca.MX.sym(name, len(values)), values))
        return self.parameters[-1]

    def constrain(self, name: str, expr: Expr, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Block:
        """Add the constraints lower <= expr <= upper. A block without bounds can still be given limits."""
        expr = dense(expr)
        size = expr.numel()
        self.constraints.append(Block(name, expr, filled(lower, size), filled(upper, size)))
        return self.constraints[-1]

    def equate(self, name: str, expr: Expr, value: ArrayLike = 0.0) -> Block:
        """Add the equations expr = value."""
        return self.constrain(name, expr, value, value)

    def constrain_sums(self, name: str, summands: Sequence[tuple[Expr, Ints]], size: int) -> Block:
        """Add a block without bounds, whose row i is the sum of all values[k] with rows[k] = i, in all `summands`."""
        parts = [(dense(values), rows) for values, rows in summands]
        block = self.constrain(name, add_up(stack([each for each, _ in parts]), join([at for _, at in parts]), size))
        block.summands = parts
        return block

    def gather(self, variable: Variable, positions: Ints, minus: Ints | None = None) -> Gather:
        """Return variable[positions], or variable[positions] - variable[minus]."""
        expr, parts = pick(variable.expr, positions), [(1.0, positions)]
        if minus is not None:
            expr, parts = ca.MX.binary(ca.OP_SUB, expr, pick(variable.expr, minus)), [*parts, (-1.0, minus)]
        self.gathers.append(Gather(expr, variable, parts))
        return self.gathers[-1]

    def apply(
        self, formula: Formula, inputs: list[Gather], data: Sequence[Expr], expanded: Formula | None = None
    ) -> list[ca.MX]:
        """Return formula(*inputs, *data), for a nonlinear formula whose entry i depends only on the entries i of those.

        If the data are plain numbers, it is differentiated for one entry only, which is far faster. It must then be a
        function of a module, and use no more than arithmetic, roots, powers, exp, log, sin and cos.

        `expanded` is the same function, in a form whose second derivatives take fewer operations. Only they use it.
        """
        exprs = [each.expr for each in inputs]
        if exprs[0].numel() < 2 or not all(isinstance(each, np.ndarray) for each in data):
            return list(formula(*exprs, *data))
        numbers = np.array(data, dtype=float)
        outputs = record(formula, len(inputs), len(data)).expressions(exprs, numbers)
        self.elementwise.append(Elementwise(formula, expanded or formula, inputs, numbers, outputs))
        return outputs

    def require_steps(self, variable: Variable, mask: Flags) -> None:
        """Require the entries in `mask` to be integers."""
        if mask.any():
            self.choices.append(IntegerEntries(variable, np.flatnonzero(mask)))

    def add_lazy(self, name: str, review: Callable[[Any], "Problem | bool | None"], max_rounds: int = 50) -> None:
        """Add constraints that are built only where a solution violates them, by constraint generation.

        `review` takes a `Solution`. It returns the variables, constraints and limits that are needed to cut it off,
        or None if it is valid. They stay for all later solves. It must not return a limit twice, although a soft one
        may stay violated. It returns True if it has only changed the bounds of blocks that it gave earlier.

        The objective must be bounded without them. `name` is a plural, such as "ramp limits".
        """
        self.lazy.append(LazyConstraints(name, review, self, max_rounds))

    def missing(self) -> list["Problem"]:
        """Return what the lazy constraints have generated since this problem was copied."""
        known = set(self.generated)
        return [added for each in self.lazy for added in each.owner.generated if added not in known]

    def with_generated(self) -> "Problem":
        """Return a copy with all that the lazy constraints have generated so far."""
        whole = self.copy()
        whole.absorb_generated()
        return whole

    def absorb_generated(self) -> None:
        """Add all that is `missing`, which may have lazy constraints of its own."""
        while missing := self.missing():
            self.absorb(*missing, Problem(generated=missing))

    def with_explicit_equations(self) -> "Problem":
        """Return a copy in which the `OneSided` equations have their explicit form."""
        forms = {each.block: each.explicit for each in self.one_sided if each.explicit}
        return replace(self.copy(), constraints=[forms.get(each, each) for each in self.constraints], one_sided=[])

    def keep_limits(self, kept: Callable[[Limit], Flags]) -> None:
        """Keep only the rows of each limit that `kept` picks."""
        self.limits = [limit for each in self.limits if len((limit := each.take(kept(each))).rows)]

    def drop_steps(self, variable: Variable, entries: Ints) -> None:
        """Let these entries take any value, and not only whole steps."""
        kept = []
        for choice in self.choices:
            if not (isinstance(choice, IntegerEntries) and choice.variable is variable):
                kept.append(choice)
            elif len(rows := np.setdiff1d(choice.rows, entries)):
                kept.append(replace(choice, rows=rows))
        self.choices = kept

    def choices_for(self, *heuristics: Heuristic) -> list[Choice]:
        """Return the choices for which one of these heuristics is named."""
        return [each for each in self.choices if each.heuristic in heuristics]

    @property
    def commits(self) -> bool:
        """Whether it has `OnOff` choices."""
        return any(isinstance(each, OnOff) for each in self.choices)

    def commitment(self, values: Values) -> Floats:
        """Return the nearest whole numbers of its `OnOff` choices."""
        return np.concatenate([np.zeros(0), *(each.numbers for each in self.holding(values).held)])

    def holding(self, values: Values) -> "Problem":
        """Return a copy in which the `OnOff` choices are fixed as these values have them."""
        held = [Held(each, each.position(values).round() + 0.0) for each in self.choices if isinstance(each, OnOff)]
        others = [each for each in self.choices if not isinstance(each, OnOff)]
        return replace(self.copy(), choices=others, held=[*self.held, *held])

    def copy(self) -> "Problem":
        """Return a problem with the same blocks, to which more can be added."""
        return Problem(*(list(getattr(self, each.name)) for each in fields(self)))

    def absorb(self, *others: "Problem") -> None:
        """Add the blocks of other problems, each once."""
        for each in fields(self):
            joined = [item for problem in (self, *others) for item in getattr(problem, each.name)]
            setattr(self, each.name, list(dict.fromkeys(joined)))

    def including(self, *others: "Problem") -> "Problem":
        """Return a copy with the blocks of other problems."""
        joined = self.copy()
        joined.absorb(*others)
        return joined

    def bounds(self) -> Bounds:
        """Return every block's bounds, narrowed by its limits. Those whose block the presolve dropped are skipped."""
        bounds: Bounds = {
            block: (block.lower.copy(), block.upper.copy()) for block in (*self.variables, *self.constraints)
        }
        for limit in self.limits:
            narrow = np.minimum if limit.upper else np.maximum
            if limit.block in bounds:
                narrow.at(bounds[limit.block][limit.upper], limit.rows, limit.edge)
        for each in self.held:
            each.choice.narrow(bounds, each.numbers, each.numbers)
        return bounds
