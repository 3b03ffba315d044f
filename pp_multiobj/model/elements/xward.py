"""Extended wards: a ward, and a source that holds its own voltage and gives no active power."""

from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements.fixed_demand import draw_and_report, ward_demand
from pp_multiobj.model.elements.voltage_source import add_source, check_impedance
from pp_multiobj.model.forms import PerForm
from pp_multiobj.model.point import Point


def build_ac(point: Point) -> None:
    """Add a ward and a voltage source E with P = loss and |E| = vm_pu."""
    if len(rows := point.grid.live("xward")):
        p, q = ward_demand(point, rows)
        source = add_source(point, rows)
        point.problem.equate("xward.p", source.p.expr - source.loss)
        point.problem.equate("xward.vm_pu", source.vm_internal, rows["vm_pu"])
        draw_and_report(point, rows, p + source.p.expr, q + source.q.expr)


def build_dc(point: Point) -> None:
    """Add only the ward."""
    if len(rows := point.grid.live("xward")):
        point.outputs.add(rows, va_internal_degree=lambda: point.angle_degree(rows))
        draw_and_report(point, rows, *ward_demand(point, rows))


def check(tables: Tables, options: Options) -> None:
    check_impedance(tables.in_service("xward"))


ELEMENT = Element(PerForm("xward", ac=build_ac, dc=build_dc), check)
