"""The start of a point's voltages."""

from pp_multiobj.model.point import Point
from pp_multiobj.optim.blocks import Limit


def set_start_voltages(point: Point, limits: list[Limit]) -> None:
    """Set the start of all angles and voltage magnitudes. `limits` are the point's own."""
    point.no_load_va = point.form.set_start(point.grid, point.voltages, point.guess, limits)
