"""The errors that users catch."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged

_FAULTS_IN_MESSAGE = 50


class Fault(NamedTuple):
    """One bad cell, row or column of a net, as `InvalidNet.faults` lists them.

    Attributes:
        table: The name of the table.
        element: The row's index, or None if the fault is that of a whole column.
        column: The name of the column. It is empty if the fault is that of a whole row.
        problem: What is wrong, in words.

    Examples:
        >>> print(mo.Fault("load", 1, "p_mw", "is blank"))
        load 1, p_mw: is blank
    """

    table: str
    element: Any
    column: str
    problem: str

    def __str__(self) -> str:
        row = "" if self.element is None else f" {self.element}"
        column = f", {self.column}" if self.column else ""
        return f"{self.table}{row}{column}: {self.problem}"


class InvalidNet(ValueError):
    """The net's data is bad or cannot be modelled. It is a `ValueError`.

    Attributes:
        faults: Every fault, with its `table`, `element`, `column` and `problem`. The list is empty if the error
            concerns no particular place in the tables.

    Examples:
        >>> net = pn.case9()
        >>> net.load.loc[1, "p_mw"] = np.nan
        >>> try:
        ...     mo.rundcopp(net)
        ... except mo.InvalidNet as error:
        ...     print(*error.faults[0][:3])
        load 1 p_mw
    """

    def __init__(self, faults: str | Iterable[Fault]) -> None:
        self.faults = [] if isinstance(faults, str) else list(faults)
        lines = [f"  {fault}" for fault in self.faults[:_FAULTS_IN_MESSAGE]]
        if len(self.faults) > len(lines):
            lines.append(f"  and {len(self.faults) - len(lines)} more, all listed in this error's .faults")
        super().__init__(faults if isinstance(faults, str) else "\n".join(["The net cannot be used:", *lines]))


class Unbounded(InvalidNet, OPFNotConverged):
    """The objective can fall without end, because limits are missing.

    It is both an `InvalidNet` and pandapower's `OPFNotConverged`.

    Attributes:
        faults: The missing limits, each with its `table`, `element` and `column`.

    Examples:
        A cheap unit without an upper limit sells to a dear grid that takes any amount.

        >>> net = pp.create_empty_network()
        >>> bus = pp.create_bus(net, 20.0)
        >>> _ = pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", 50.0)
        >>> _ = pp.create_poly_cost(net, pp.create_sgen(net, bus, 0.0, controllable=True), "sgen", 10.0)
        >>> try:
        ...     mo.rundcopp(net)
        ... except mo.Unbounded as error:
        ...     print(sorted((fault.table, fault.column) for fault in error.faults))
        [('ext_grid', 'min_p_mw'), ('sgen', 'max_p_mw')]
    """


class Infeasible(OPFNotConverged):
    """The limits cannot all hold. It is a kind of pandapower's `OPFNotConverged`.

    Attributes:
        violations: The limits that are still broken when the grid comes as close to them as it can, worst first.
        causes: Some of "no power flow", "too little generation", "too much generation", "reactive power",
            "flow limit", "voltage limit", "device range", "stored energy", "ramp limit", "minimum up time",
            "minimum down time", "start-up output" and "constraint".

    Examples:
        The three units may give 300 MW, but the load is 315 MW.

        >>> net = pn.case9()
        >>> net.gen["max_p_mw"] = net.ext_grid["max_p_mw"] = 100.0
        >>> try:
        ...     mo.rundcopp(net)
        ... except mo.Infeasible as error:
        ...     print(error.causes)
        ['too little generation']
    """

    def __init__(self, message: str, violations: pd.DataFrame | None = None, causes: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.violations, self.causes = violations, list(causes)


def finite_number(value: Any, what: str) -> float:
    """Return an argument as a float, or raise an error that calls it `what`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{what} must be finite, not {value!r}")
    return float(value)


def true_or_false(value: Any, what: str) -> bool:
    """Return an argument as a bool. Any text would count as True, even "no"."""
    if not (value is None or isinstance(value, Real | np.bool_)) or (value or 0) not in (0, 1):
        raise TypeError(f"{what} must be True or False, not {value!r}")
    return bool(value)
