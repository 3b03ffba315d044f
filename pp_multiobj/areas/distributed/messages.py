"""All that passes between operators and their coordinator: plain numbers and names, a few per tie line.

Each is a named tuple of lists, so `Offer(*json.loads(json.dumps(offer)))` is as good as the original.
"""

from typing import Any, NamedTuple


class Border(NamedTuple):
    """An operator's tie lines, announced once. Every other message lists its numbers in this order."""

    area: Any
    ties: list[Any]
    """Table and index, the same for both neighbours."""
    neighbours: list[Any]
    susceptance: list[float]
    """MW per radian, or per p.u. of DC voltage. Zero for a dcline or converter, whose flow is controlled freely."""


class Signal(NamedTuple):
    """What an operator adds to its objective in one round: the numbers of its two `BorderPenalty` terms.

    The empty signal opens an exchange: the operator aims at no import, with a weight of its own choice.
    """

    import_mw: list[float] | None = None
    price: list[float] | None = None
    weight: list[float] | None = None
    potential_mw: list[float] | None = None
    """Without it the operator keeps its own reference, and Kirchhoff's voltage law is relaxed on the tie lines."""
    potential_price: list[float] | None = None
    potential_weight: list[float] | None = None


class Offer(NamedTuple):
    """An operator's answer to a signal."""

    import_mw: list[float]
    """Measured at the tie line's to end by both neighbours."""
    potential_mw: list[float]
    """The susceptance times the angle, or the DC voltage deviation, in the middle of the tie line."""
    price: list[float]
    """The nodal price at the operator's end of the tie line."""
