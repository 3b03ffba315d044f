"""The model of a grid at an operating point, for the AC and the DC OPF, built from one file per kind of element."""

from dataclasses import replace
from typing import Any

from pandapower.auxiliary import pandapowerNet
from pandapower.control import ContinuousTapControl, DERController, DiscreteShuntController, DiscreteTapControl

from pp_multiobj.data.checks import check_net
from pp_multiobj.data.controllers import RULES
from pp_multiobj.data.defaults import fill_defaults
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import Tables, read_tables
from pp_multiobj.grid.columns import TABLES, Column
from pp_multiobj.grid.conversion import ConversionCache
from pp_multiobj.grid.grid import Grid, make_grid
from pp_multiobj.grid.slack_angles import with_default_angles
from pp_multiobj.model import commitment, sizes
from pp_multiobj.model.controls import rule
from pp_multiobj.model.controls.continuous_tap import ContinuousTapRule
from pp_multiobj.model.controls.discrete_shunt import DiscreteShuntRule
from pp_multiobj.model.controls.discrete_tap import DiscreteTapRule
from pp_multiobj.model.controls.inverter.rule import InverterRule
from pp_multiobj.model.controls.rule import Rule
from pp_multiobj.model.element import Element, VoltageHolder
from pp_multiobj.model.elements import (
    dc_grid,
    dcline,
    fixed_demand,
    groups,
    line_tcsc,
    shunt,
    ssc,
    svc,
    taps,
    tcsc,
    units,
    vsc,
    xward,
)
from pp_multiobj.model.elements.series_reactance import INJECTION
from pp_multiobj.model.link import Link
from pp_multiobj.model.network import branches, buses
from pp_multiobj.model.point import Point
from pp_multiobj.optim.problem import Problem

# Branches come after the devices in them, and buses after everything that draws power.
_FILES = (
    sizes,
    commitment,
    units,
    fixed_demand,
    shunt,
    xward,
    dcline,
    svc,
    ssc,
    vsc,
    dc_grid,
    taps,
    groups,
    line_tcsc,
    tcsc,
    rule,
    branches,
    buses,
)
_BUILT_IN = [file.ELEMENT for file in _FILES]
ELEMENTS = list(_BUILT_IN)
_BUILT_IN_RULES: dict[type, Rule] = {
    ContinuousTapControl: ContinuousTapRule(),
    DiscreteTapControl: DiscreteTapRule(),
    DiscreteShuntController: DiscreteShuntRule(),
    DERController: InverterRule(),
}
RULES.update(_BUILT_IN_RULES)


def register(element: Element) -> None:
    """Make a kind of element, and its columns, part of every model that this process builds from now on."""
    if element in ELEMENTS:
        raise ValueError("This element is registered already")
    for table, columns in element.columns.items():
        if table not in TABLES:
            raise ValueError(f"An element's columns belong to pandapower's tables, and {table!r} is none of them")
        if taken := sorted(columns.keys() & TABLES[table].keys()):
            raise ValueError(f"The column {taken[0]!r} of net.{table} has a meaning already")
    for table, columns in element.columns.items():
        # A new dict, as tables of one kind share theirs.
        TABLES[table] = {name: _completed(name, column) for name, column in columns.items()} | TABLES[table]
    ELEMENTS.insert(ELEMENTS.index(rule.ELEMENT), element)


def _completed(name: str, column: Column) -> Column:
    """Fill in the side and the kind of a user's limit column from its name."""
    side = column.side or ("upper" if "max" in name else "lower" if "min" in name else "")
    bounds = column.bounds or ("" if column.kind != "limit" else "q" if name.endswith("_mvar") else "flow")
    return replace(column, side=side, bounds=bounds)


def unregister(element: Element) -> None:
    """Undo `register`."""
    ELEMENTS.remove(element)
    for table, columns in element.columns.items():
        TABLES[table] = {name: column for name, column in TABLES[table].items() if name not in columns}


def register_rule(controller_class: type, its_rule: Rule) -> None:
    """Let the controllers of a class act in every model that this process builds from now on."""
    if not (isinstance(controller_class, type) and isinstance(its_rule, Rule)):
        raise TypeError("register_rule takes a class of controllers, and an instance of a Rule")
    if controller_class in RULES:
        raise ValueError(f"{controller_class.__name__} has a rule already")
    RULES[controller_class] = its_rule


def unregister_rule(controller_class: type) -> None:
    """Undo `register_rule`."""
    del RULES[controller_class]


def has_registered_elements() -> bool:
    """Tell whether this process has elements or rules that a worker lacks."""
    return ELEMENTS != _BUILT_IN or RULES != _BUILT_IN_RULES


def read_grid(
    net: pandapowerNet, options: Options, cache: ConversionCache | None = None, base_mva: float | None = None
) -> Grid:
    """Check and convert a net, which stays as it is."""
    tables = check_tables(read_tables(net), options)
    return with_default_angles(make_grid(tables, options, base_mva, cache))


def check_tables(tables: Tables, options: Options) -> Tables:
    """Return the tables, or raise `InvalidNet` for all cells that the model cannot use."""
    check_net(tables, options)
    fill_defaults(tables, options)
    for element in ELEMENTS:
        if element.check:
            element.check(tables, options)
    tables.raise_faults()
    return tables


def voltage_holders(grid: Grid) -> list[VoltageHolder]:
    """Return all elements that can hold the voltage of an AC bus, generators first."""
    declared = [each for element in ELEMENTS if element.voltage_holders for each in element.voltage_holders(grid)]
    return [holder for holder in declared if len(holder.rows)]


def build_point(
    problem: Problem, grid: Grid, earlier: dict[str, Any] | None = None, *, keeps_limits: bool = True
) -> Point:
    """Add an operating point to `problem`, starting from the result tables in `earlier` if there are any."""
    point = Point(problem, grid, earlier, keeps_limits=keeps_limits)
    build_elements(point)
    return point


def build_elements(point: Point) -> None:
    """Add every element's variables, equations, limits and results to an empty point."""
    first_limit = len(point.problem.limits)
    for element in ELEMENTS:
        known = {table: len(network.draws) for table, network in point.networks.items()}
        element.build(point)
        for table, count in known.items() if element not in _BUILT_IN else ():
            point.registered_draws += [(table, draw) for draw in point.networks[table].draws[count:]]
    point.grid.tables.raise_faults()
    point.start_voltages(point.problem.limits[first_limit:])


def couple_elements(link: Link) -> None:
    """Keep every control of the link's child at that of its parent, as far as the link's rules say."""
    if any(name == INJECTION for _, name in link.parent.variables):
        raise ValueError("Variable reactances can only be kept in a grid with the option shared_settings")
    link.keep_settings()
    for element in ELEMENTS:
        if element.couple:
            element.couple(link)
