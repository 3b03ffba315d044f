"""The flow-based domain in the plane of two exchanges."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pp_multiobj.arrays import Floats, Ints
from pp_multiobj.plot.axes import legend_above, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Exchange: TypeAlias = tuple[Hashable, Hashable]
_FAR_MW, _TOLERANCE_MW = 1e7, 1e-6
_LEAST_PTDF, _HAIR_MW = 1e-8, 1e-3
_OPEN = -1
"""In place of a row, for an edge of the frame, which no branch limits."""
_ROOM_FOR_NAMES = 0.55, 0.15
"""On each side, as shares of the domain's width and height."""
_LIFT, _LINE_HEIGHT = 0.08, 0.04
"""As shares of the axes' height."""


def flow_based_domain(table: pd.DataFrame, x: _Exchange, y: _Exchange, ax: "Axes | None" = None) -> "Axes":
    """Draw the secure pairs of two exchanges, and name the branch and the outage that limit each edge.

    The exchanges count from the base case, and all other net positions stay as they are there.

    Args:
        table: What `flow_based` has returned, or some of its rows.
        x: The exporting and the importing area of the exchange on the horizontal axis.
        y: Those of the exchange on the vertical axis.
        ax: The axes to draw on. Default: a new figure.

    Raises:
        ValueError: An area has no PTDF, two areas are not synchronous, or no pair of exchanges is secure.

    Examples:
        >>> net = mo.networks.iggland_rts96(hvdc=False)
        >>> _ = mo.rundcopp(net, contingencies="n-1")
        >>> mo.apply_setpoints(net)
        >>> mo.plot.flow_based_domain(mo.flow_based(net), (1, 2), (1, 3)).figure.savefig("domain.png")
    """
    slopes = np.column_stack([_zone_to_zone(table, each) for each in (x, y)])
    if set(x) == set(y):
        raise ValueError(f"The exchanges {x!r} and {y!r} are between the same areas, and so span no plane")
    corners, rows = _polygon(table, slopes, _FAR_MW)
    if (rows == _OPEN).any():
        corners, rows = _polygon(table, slopes, 2 * _reach(corners, rows))
    ax, ends = new_axes(ax, figsize=(9, 5.5)), np.roll(corners, -1, axis=0)
    ax.fill(*corners.T, color="C0", alpha=0.2, linewidth=0, label="secure exchanges")
    edges = np.stack([corners, ends])[:, rows != _OPEN]
    ax.plot(edges[..., 0], edges[..., 1], color="C0")
    ax.plot(0, 0, "+", color="C3", markersize=11, markeredgewidth=2, label="base case")
    low, high = np.minimum(corners.min(axis=0), 0), np.maximum(corners.max(axis=0), 0)
    room = np.maximum(high - low, 1.0) * _ROOM_FOR_NAMES
    ax.set(xlim=(low[0] - room[0], high[0] + room[0]), ylim=(low[1] - room[1], high[1] + room[1]))
    limiting = rows[rows != _OPEN]
    _name_edges(ax, edges.mean(axis=0), slopes[limiting], [_name(table, row) for row in limiting.tolist()])
    ax.set(xlabel=f"more from {x[0]} to {x[1]} (MW)", ylabel=f"more from {y[0]} to {y[1]} (MW)")
    ax.grid(alpha=0.3)
    legend_above(ax)
    return ax


def _zone_to_zone(table: pd.DataFrame, exchange: _Exchange) -> Floats:
    if not (isinstance(exchange, tuple | list) and len(exchange) == 2 and exchange[0] != exchange[1]):
        raise ValueError(f"An exchange is a pair of an exporting and another, importing area, not {exchange!r}")
    for area in (area for area in exchange if f"ptdf_{area}" not in table):
        known = ", ".join(table.filter(regex="^ptdf_").columns.str.removeprefix("ptdf_"))
        raise ValueError(f"The table has no PTDF for the area {area!r}. It has those of {known}")
    if any(
        len(set(map(str, group)) & set(map(str, exchange))) == 1 for group in table.attrs.get("synchronous_areas", ())
    ):
        raise ValueError(
            f"The areas {exchange[0]!r} and {exchange[1]!r} are in different synchronous islands, so they cannot "
            "exchange more while HVDC stays at its set points"
        )
    return (table[f"ptdf_{exchange[0]}"] - table[f"ptdf_{exchange[1]}"]).to_numpy(dtype=float)


def _polygon(table: pd.DataFrame, slopes: Floats, reach: float) -> tuple[Floats, Ints]:
    """Return the domain's corners within a square, and the row of the edge from each to the next.

    The row that is most violated at a corner cuts the polygon. One that holds at all corners does so for good.
    """
    corners, rows = reach * np.array([[-1.0, -1.0], [1, -1], [1, 1], [-1, 1]]), np.full(4, _OPEN)
    margins = table["margin_mw"].to_numpy(dtype=float)
    # An OPF may leave a branch that these exchanges do not reach a hair beyond its limit.
    left = np.flatnonzero((np.abs(slopes).max(axis=1) > _LEAST_PTDF) | (margins < -_HAIR_MW))
    while True:
        excess = (corners @ slopes[left].T).max(axis=0) - margins[left]
        left, excess = left[excess > _TOLERANCE_MW], excess[excess > _TOLERANCE_MW]
        if not len(left):
            return corners, rows
        # Of equal rows, the first is that of the intact grid.
        row = int(left[np.argmax(excess >= excess.max() - _TOLERANCE_MW)])
        corners, rows = _cut(corners, rows, corners @ slopes[row] - margins[row], row)
        if not len(corners):
            raise ValueError(
                f"No pair of these exchanges is secure: none that the other rows allow relieves {_name(table, row)}. "
                "Start from a secure dispatch, or leave out the rows with a negative margin_mw"
            )


def _cut(corners: Floats, rows: Ints, excess: Floats, row: int) -> tuple[Floats, Ints]:
    """Return the part of a convex polygon that is within a row's limit, given its excess at the corners."""
    is_inside, kept, edges = excess <= _TOLERANCE_MW / 2, [], []
    for here, ahead in enumerate(np.roll(np.arange(len(corners)), -1)):
        if is_inside[here]:
            kept.append(corners[here])
            edges.append(rows[here])
        if is_inside[here] != is_inside[ahead]:
            share = np.clip(excess[here] / (excess[here] - excess[ahead]), 0, 1)
            kept.append(corners[here] + share * (corners[ahead] - corners[here]))
            edges.append(row if is_inside[here] else rows[here])
    points = np.reshape(kept, (-1, 2))
    has_length = np.abs(np.roll(points, -1, axis=0) - points).sum(axis=1) > _TOLERANCE_MW
    has_length[:1] |= not has_length.any()  # the domain may be a single point
    return points[has_length], np.array(edges, dtype=int)[has_length]


def _reach(corners: Floats, rows: Ints) -> float:
    """Return the half width of a square that shows a part of each edge of an open domain."""
    starts, along = corners[rows != _OPEN], (np.roll(corners, -1, axis=0) - corners)[rows != _OPEN]
    share = np.clip(-(starts * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
    return float(np.abs(starts + share[:, None] * along).max(initial=1.0))


def _name(table: pd.DataFrame, position: int) -> str:
    row = table.iloc[position]
    winding = f" {row['side']}" if row["table"] == "trafo3w" else ""
    state = "in the intact grid" if pd.isna(row["contingency"]) else f"without {row['contingency']}"
    return f"{row['table']} {row['element']}{winding} {state}"


def _name_edges(ax: "Axes", middles: Floats, normals: Floats, names: list[str]) -> None:
    """Put the names in a column on each side, so that those of short edges do not overlap."""
    ax.plot(*middles.T, ".", color="0.3", markersize=5)
    outward = normals * np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    heights = np.interp(middles[:, 1], ax.get_ylim(), (0, 1)) + _LIFT * outward[:, 1] / np.hypot(*outward.T)
    for is_right in (False, True):
        own = np.flatnonzero((outward[:, 0] > 0) == is_right)
        own = own[np.argsort(heights[own])]
        below = np.arange(len(own)) * min(_LINE_HEIGHT, 1 / (len(own) + 1))
        apart = np.minimum(np.maximum.accumulate(heights[own] - below), 0.97 - below.max(initial=0.0)) + below
        for edge, height in zip(own.tolist(), apart.tolist(), strict=True):
            ax.annotate(
                names[edge],
                tuple(middles[edge]),
                (0.77 if is_right else 0.23, height),
                textcoords="axes fraction",
                ha="left" if is_right else "right",
                va="center",
                fontsize=8,
                arrowprops={"arrowstyle": "-", "color": "0.5", "linewidth": 0.7, "relpos": (0 if is_right else 1, 0.5)},
            )
