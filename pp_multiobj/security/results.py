"""What contingencies add to an OPF's result tables and to its report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.data.ends import RATED
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.prices import PARTS, nodal_prices
from pp_multiobj.results.report import Report
from pp_multiobj.security.emergency import RANGE, Emergency
from pp_multiobj.security.findings import Findings
from pp_multiobj.security.lost_power import lost_power
from pp_multiobj.security.net_after import StatesAfter
from pp_multiobj.security.secured_state import ACCURACY
from pp_multiobj.security.security import Security

_COLUMNS = ["table", "element", "limit", "bound", "value"]


def add_contingencies(
    security: Security,
    solution: Solution,
    results: dict[str, Any],
    report: Report,
    price_weight: float,
    unsolvable: pd.DataFrame | None,
) -> Report:
    """Check every contingency, complete the result tables, and return the completed report.

    `unsolvable` is None unless the limits are soft. It then has the violations after which no power flow exists.

    Raises:
        pandapower.OPFNotConverged: A contingency breaks a limit that the solver was to keep.
    """
    findings, emergency = security.assess(solution), security.intact.emergency
    broken = by_contingency(_violations(security, findings), emergency)
    if unsolvable is None:
        if len(beyond := broken[broken["excess"] > ACCURACY]):
            table, element, limit, *_, label = beyond.drop(columns="excess").iloc[0]
            raise OPFNotConverged(
                f"The solver's answer is not secure: after {label}, {table} {element} breaks {limit}."
            )
        broken = broken.iloc[:0]
    violations = by_contingency(report.violations, emergency)
    parts = [violations, unsolvable, broken.drop(columns="excess")]
    if filled := [each for each in parts if each is not None and len(each)]:
        violations = pd.concat(filled, ignore_index=True)
    binding = _with_values_of(broken, by_contingency(report.binding, emergency))
    _add_prices(security, solution.priced, results, price_weight)
    unenforced = security.assess_unenforced(solution)
    findings.merge(unenforced)
    unheld = by_contingency(_violations(security, unenforced), emergency)
    _add_worst_values(security, findings, results, [violations, unheld])
    return replace(
        report,
        binding=binding,
        violations=violations,
        contingencies=_summary(security, findings, results, binding, [violations, unheld]),
        _net_after=StatesAfter.of(security, solution, findings.moves).net_after,
    )


def by_contingency(limits: pd.DataFrame, emergency: Emergency) -> pd.DataFrame:
    """Give a list of limits the column `contingency`, and after one name the column that holds then."""
    limits = limits.rename(columns={"point": "contingency"})
    if "contingency" not in limits:
        limits["contingency"] = pd.Series([None] * len(limits), index=limits.index, dtype=object)
    after, tables = limits[limits["contingency"].notna()], emergency.grid.tables
    for _, rows in after.groupby(["table", "limit"]):
        table, column = rows["table"].iloc[0], rows["limit"].iloc[0]
        if (table, column) in emergency.sources or column.startswith("change of"):
            positions = tables.locate(table, rows["element"].to_numpy())
            source = emergency.sources.get((table, column))
            limits.loc[rows.index, "limit"] = RANGE if source is None else source[positions]
        if column == "change of compensation":  # which the model has as a share
            limits.loc[rows.index, ["bound", "value"]] *= 100
            limits.loc[rows.index, limits.columns.intersection(["shadow_price"])] /= 100
    return limits


def _with_values_of(broken: pd.DataFrame, binding: pd.DataFrame) -> pd.DataFrame:
    """Give a limit that is broken after a contingency the power flow's value, which the OPF has only roughly."""
    if not len(broken):
        return binding
    cell = ["table", "element", "limit", "contingency"]
    values = dict(zip(broken[cell].itertuples(index=False), broken["value"], strict=True))
    pairs = zip(binding[cell].itertuples(index=False), binding["value"], strict=True)
    return binding.assign(value=np.array([values.get(each, own) for each, own in pairs], dtype=float))


def _violations(security: Security, findings: Findings) -> pd.DataFrame:
    numbers, broken = list(findings.broken), list(findings.broken.values())
    columns = {
        name: np.concatenate([getattr(each, name) for each in broken]) if broken else np.zeros(0)
        for name in (*_COLUMNS, "excess")
    }
    labels = np.array([security.cases[number].label for number in numbers], dtype=object)
    frame = pd.DataFrame(columns | {"point": np.repeat(labels, [len(each.cell) for each in broken])}).infer_objects()
    return frame.sort_values("excess", ascending=False, kind="stable", ignore_index=True)


def _summary(
    security: Security, findings: Findings, results: dict[str, Any], binding: pd.DataFrame, broken: list[pd.DataFrame]
) -> pd.DataFrame:
    cases = security.cases
    labels = pd.Index([each.label for each in cases], dtype=object, name="contingency")
    is_violated = np.any([labels.isin(each["contingency"]) for each in broken], axis=0)
    tests = {
        "skipped": [each.skipped for each in cases],
        "islanding": [bool(each.cut_off) for each in cases],
        "violated": is_violated,
        "binding": labels.isin(binding["contingency"]),
    }
    status = np.select([np.array(each, dtype=bool) for each in tests.values()], list(tests), "secure")
    secured = ~is_violated & ~np.array([each.is_blackout for each in cases], dtype=bool)
    moving = [number for number, moves in findings.moves.items() if moves]
    worst = dict(zip(("max_loading_percent", "min_vm_pu", "max_vm_pu"), findings.worst.T, strict=True))
    corrected = np.isin(np.arange(len(labels)), moving)
    columns = {"status": status.astype(object)} | worst | {"corrected": corrected, "secured": secured}
    return pd.DataFrame(columns | lost_power(security.intact.point.grid, cases, results), index=labels)


def _add_prices(security: Security, solution: Solution, results: dict[str, Any], weight: float) -> None:
    """One more MW is one more in every state. What the intact grid's components leave of its price is security's."""
    for point in (each.state.point for each in security.secured.values() if each.is_in(solution)):
        for table in (table for table in point.networks if f"res_{table}" in results):
            for column, prices in nodal_prices(point, table, solution, np.array([weight])).items():
                results[f"res_{table}"][column] += np.nan_to_num(prices)
    prices = results["res_price"]
    prices["price"] = prices["price"].where(prices["price"].isna(), results["res_bus"]["lam_p"].to_numpy())
    prices["security"] += prices["price"].to_numpy() - prices[list(PARTS)].to_numpy().sum(axis=1)


def _add_worst_values(
    security: Security, findings: Findings, results: dict[str, Any], broken: list[pd.DataFrame]
) -> None:
    """Write the columns of `pandapower.contingency.run_contingency`."""
    causes = [*(each.outages[0] for each in security.cases), (None, -1)]
    tables, indices = (np.array(each, dtype=object) for each in zip(*causes, strict=True))
    overloads = [each[each["limit"].astype(str).str.startswith("max_loading")] for each in broken]
    overloading = {label for each in overloads for label in each["contingency"]}
    culprits = [outage for each in security.cases if each.label in overloading for outage in each.outages]
    first = 0
    for table in (*RATED, "bus"):
        own = slice(first, first := first + len(security.intact.point.grid.tables[table]))
        if (frame := results.get(f"res_{table}")) is not None and len(frame):
            name = "vm_pu" if table == "bus" else "loading_percent"
            columns: dict[str, Any] = {f"max_{name}": findings.highest[own], f"min_{name}": findings.lowest[own]}
            if table != "bus":
                columns["causes_overloading"] = frame.index.isin([index for of, index in culprits if of == table])
                columns |= {"cause_element": tables[findings.cause[own]], "cause_index": indices[findings.cause[own]]}
            results[f"res_{table}"] = frame.assign(**columns).infer_objects()
