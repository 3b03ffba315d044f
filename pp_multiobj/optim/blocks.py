"""The named vectors that a problem consists of, and the limits that users set on them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import casadi as ca
from numpy.typing import NDArray

from pp_multiobj.arrays import Flags, Floats, Ints, filled
from pp_multiobj.optim.tape import Formula

LimitKind: TypeAlias = Literal["p", "q", "voltage", "flow", "setting", "constraint", "balance"]


@dataclass(eq=False)
class Block:
    """A vector of expressions with hard bounds: lower <= expr <= upper. The bounds that a user sets are `Limit`s."""

    name: str
    expr: ca.MX
    lower: Floats
    upper: Floats
    stands_for: "Block | None" = field(default=None, kw_only=True)
    """In a problem with soft limits: the original block, whose limits these rows enforce with a slack."""
    summands: list[tuple[ca.MX, Ints]] | None = field(default=None, kw_only=True)
    """If its rows are sums: the vectors of values that they add up, each with the rows of its values."""

    @property
    def size(self) -> int:
        return len(self.lower)


@dataclass(eq=False)
class Variable(Block):
    """A vector of decision variables, with the values that a cold solve starts from."""

    start: Floats


@dataclass(eq=False)
class Parameter:
    """Numbers that may change between solves of one compiled problem."""

    name: str
    expr: ca.MX
    value: Floats


@dataclass(eq=False)
class Gather:
    """An expression that picks entries of a variable, or differences of them: each part is a sign and positions."""

    expr: ca.MX
    variable: Variable
    parts: list[tuple[float, Ints]]


@dataclass(eq=False)
class Elementwise:
    """A nonlinear formula, applied to many items at once: outputs = formula(*inputs, *data)."""

    formula: Formula
    expanded: Formula
    """The form of it that second derivatives are taken from."""
    inputs: list[Gather]
    data: Floats
    """Plain numbers, with a column per item."""
    outputs: list[ca.MX]


Bounds: TypeAlias = dict[Block, tuple[Floats, Floats]]
Values: TypeAlias = dict[Block, Floats]


@dataclass(eq=False)
class Limit:
    """One column of a user's table, as an upper or a lower bound on some rows of a block."""

    table: str
    column: str
    elements: NDArray[Any]
    bound: Floats
    """As the user wrote it."""
    block: Block
    rows: Ints
    edge: Floats
    """The same bound in the block's units."""
    upper: bool
    measure: Callable[[Floats], Floats]
    """From the block's units to the user's."""
    kind: LimitKind
    excess_unit: Floats | float = 1.0
    """The excess, in the block's units, that counts as a violation of size one."""
    place: str = ""
    """Where it holds, if not at the current operating point."""
    points: NDArray[Any] | None = None
    """The label of each row's operating point, in a problem that has several."""
    is_set_point: bool = False
    """Whether it is one half of an equation, whose other half is a limit at the same value."""
    cause: str = ""
    """What it says of a problem if this limit cannot hold, where its kind does not tell."""
    is_rate: bool = True
    """Whether its shadow price is per hour of its operating point. That of a limit between points is not."""
    stop: Floats | None = None
    """The physical end of each row's range, in the block's units, which a soft limit does not pass. NaN is none."""
    is_firm: bool = False
    """Whether its `stop` holds even if no power flow exists within the stops."""

    def cells(self) -> list[tuple[Any, ...]]:
        """Return for each row what the user sees as one limit: a cell of a table, at one operating point."""
        points = [None] * len(self.rows) if self.points is None else self.points
        return [(self.table, self.column, self.place, *each) for each in zip(self.elements, points, strict=True)]

    def take(self, chosen: Flags) -> "Limit":
        """Return the limit on some of its rows."""
        if chosen.all():
            return self

        def measure(values: Floats) -> Floats:
            everything = self.edge.copy()
            everything[chosen] = values
            return self.measure(everything)[chosen]

        columns = {name: getattr(self, name)[chosen] for name in ("elements", "bound", "rows", "edge")}
        columns["points"] = None if self.points is None else self.points[chosen]
        columns["stop"] = None if self.stop is None else self.stop[chosen]
        return replace(self, **columns, measure=measure, excess_unit=filled(self.excess_unit, len(chosen))[chosen])
