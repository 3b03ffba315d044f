"""Why an OPF has no answer, in the user's tables and units."""

from typing import Any

import numpy as np
import pandas as pd

from pp_multiobj.errors import Fault, Infeasible, Unbounded
from pp_multiobj.model.forms.form import Form
from pp_multiobj.model.point import Point
from pp_multiobj.optim.solution import Solution

_NAMED = 8
_UNITS = {"p_mw": "MW", "q_mvar": "Mvar"}
_HEADLINES = {
    "no power flow": "No power flow exists, even without any limits: the grid cannot carry this load.",
    "too little generation": "There is too little generation: {amount:.6g} MW are missing within the grid's limits.",
    "too much generation": "Too much generation must run: {amount:.6g} MW are left over within the grid's limits.",
    "reactive power": "The reactive power limits cannot all hold.",
    "flow limit": "The flow limits cannot all hold.",
    "voltage limit": "The voltage limits cannot all hold.",
    "device range": "A device cannot hold its set point within its range.",
    "stored energy": "A storage unit cannot keep the limits on its energy.",
    "ramp limit": "The ramp limits cannot all hold.",
    "minimum up time": "The minimum up times cannot all hold.",
    "minimum down time": "The minimum down times cannot all hold.",
    "start-up output": "The limits on the power after a start and before a stop cannot all hold.",
    "constraint": "Your own constraints cannot be met.",
}
_OF_STORAGE = {
    "too little generation": "Storage would have to feed in {amount:.6g} MW more than it can.",
    "too much generation": "Storage would have to take {amount:.6g} MW more than it can.",
}
"""Its own inflow can ask that of it, as a vehicle's trips do, in a grid that lacks nothing."""
_AFTER_OUTAGE = {
    "no power flow": "After an outage no power flow exists, at any set points that the intact grid's limits allow.",
    "too little generation": "After an outage, a unit would have to give more than it can.",
    "too much generation": "After an outage, a unit would have to give less than it can.",
}
_TOO_SOON = {"minimum up time": "off", "minimum down time": "on"}
_LOCAL = (
    "This verdict is local, as any about an AC problem: the solver found no feasible point, which is no proof that "
    "there is none."
)
_FAR = 1e5
"""Per-unit power that no bounded problem reaches."""


def explain(violations: pd.DataFrame, form: Form, soft_limits: bool = True) -> Infeasible:
    """Return the error for the limits that a least violation breaks, which come worst first and with their causes.

    It advises `soft_limits` only if the caller takes that keyword.
    """
    causes = violations["cause"]
    amounts = (violations["value"] - violations["bound"]).abs()
    found = [cause for cause in _HEADLINES if (causes == cause).any()]
    after_outage = "contingency" in violations and violations["contingency"].notna().all()
    only_storage = (violations["table"][causes.isin(_OF_STORAGE)] == "storage").all()
    headlines = _HEADLINES | (_OF_STORAGE if only_storage else {}) | (_AFTER_OUTAGE if after_outage else {})
    lines = [" ".join(headlines[cause].format(amount=amounts[causes == cause].sum()) for cause in found)]
    lone_constraint = (causes == "constraint").sum() == 1
    lines += [f"  {_place(row)}{_describe(row, lone_constraint)}" for row in violations.head(_NAMED).itertuples()]
    if len(violations) > _NAMED:
        lines.append(f"  and {len(violations) - _NAMED} smaller ones, all listed in this error's .violations")
    helps = soft_limits and (after_outage or "no power flow" not in found)
    advice = ["soft_limits=True answers with this least violation."] if helps else []
    closing = " ".join(advice if form.linear else [_LOCAL, *advice])
    return Infeasible("\n".join([*lines, closing]).rstrip(), violations.drop(columns="cause"), found)


def _place(row: Any) -> str:
    point, contingency = getattr(row, "point", None), getattr(row, "contingency", None)
    step = "" if pd.isna(point) is True else f"at step {point}, "
    return step + (f"after the outage of {contingency}, " if contingency else "")


def _describe(row: Any, lone_constraint: bool) -> str:
    if row.cause == "constraint" and not lone_constraint:
        return f"constraint {row.element}, {row.limit}: the value is {row.value:.6g}, in a compromise with the others"
    if row.cause == "constraint":
        best = "largest" if row.value < row.bound else "least"
        return f"constraint {row.element}, {row.limit}: the {best} value within reach is {row.value:.6g}"
    if row.cause == "no power flow":
        unit, fate = _UNITS.get(row.limit, row.limit), "reach it" if row.value > 0 else "leave it"
        return f"{row.table} {row.element}: {abs(row.value):.6g} {unit} cannot {fate}"
    if state := _TOO_SOON.get(row.cause):
        return f"{row.table} {row.element}: {row.limit} is {row.bound:.6g}, but it has to be {state} sooner"
    excess = f"{abs(row.value - row.bound):.4g} {'over' if row.value > row.bound else 'under'}"
    return f"{row.table} {row.element}: {row.limit} is {row.bound:.6g}, but the value is {row.value:.6g} ({excess})"


def find_unbounded(points: list[Point], failed: Solution) -> Unbounded | None:
    """Solve again with very large bounds in place of the missing ones, and name the units that reach them."""
    program = failed.program
    if program is None:
        return None
    own = program.problem.bounds()
    powers = [each for point in points for each in point.powers if np.isinf(own[each[1]]).any()]
    box = {variable: (own[variable][0].clip(-_FAR), own[variable][1].clip(max=_FAR)) for _, variable, _ in powers}
    if not box:
        return None
    boxed = program.solve(failed.scale, bounds=dict(box.items()), values=failed.parameters, persist=False)
    faults = []
    for rows, variable, columns in powers if boxed.solved else ():
        for column, sign, bound in zip(columns, (-1, 1), own[variable], strict=True):
            runs_off = np.isinf(bound) & (sign * boxed.values[variable] > 0.3 * _FAR)
            problem = "is blank, so the objective has no lower bound"
            faults += [Fault(rows.table, index, column, problem) for index in rows.index[runs_off]]
    return Unbounded(dict.fromkeys(faults)) if faults else None
