"""The refusal of stale results. The stamp decides, and the check of a stored answer if there is none."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.results import get_relevant_elements

from pp_multiobj.data.commitment import chosen_commitment
from pp_multiobj.data.switch_decisions import chosen_states
from pp_multiobj.data.tables import require_net
from pp_multiobj.errors import Fault
from pp_multiobj.results.answer_check import faults_of_stored_answer, grid_of_results, unmet_powers
from pp_multiobj.results.controller_stamp import changed_controllers
from pp_multiobj.results.report import Report
from pp_multiobj.results.stamp import Stamp, changes, input_checksums, read_stamp, result_checksum
from pp_multiobj.results.tables import extra_tables, term_values

_CHANGES_NAMED = 4
_LEAST_SHOWN = {"min_vm_pu": 1.0, "max_vm_pu": 1.0, "max_loading_percent": 0.7}
"""The share of a binding limit's value that the result reaches. What a rating bounds depends on OPF_FLOW_LIM."""
_PROFILED = {"load": ("p_mw", "q_mvar", "scaling"), "gen": ("p_mw", "scaling"), "motor": ("pn_mech_mw", "scaling")}


def require_result(net: pandapowerNet, *, with_extra_tables: bool = True) -> None:
    """Raise a ValueError unless the result tables hold an OPF of the net as it is now.

    That may be a later one of pandapower's, if our own tables are gone or the caller does not read them.
    """
    if _ended_beyond_limits(require_net(net)):
        raise ValueError(
            "The net's results break limits, so net.OPF_converged is False. They are the last state of a decentralised "
            "run or a price exchange, whose report.violations lists the limits. To use them all the same, first set "
            "net.OPF_converged = True."
        )
    if not net.get("OPF_converged") or not len(net.res_bus):
        raise ValueError("The net holds no OPF result. Call runopp or rundcopp first; a power flow discards theirs.")
    stamp = read_stamp(net)
    found = list(_unmatched_rows(net))
    if not found and _overwritten(net, stamp):
        # pandapower's DC OPF keeps the columns with our states, although it has solved the net's own topology.
        if (with_extra_tables and extra_tables(net)) or chosen_states(net) or chosen_commitment(net):
            raise ValueError(
                "net.res_bus has changed since the OPF of pp_multiobj, as it does in pp.runopp, pp.rundcopp or a "
                "renumbering of the buses, so the result tables no longer belong together. "
                "Call runopp or rundcopp again."
            )
        stamp = None
    if found := found or (_changed_inputs(net, stamp) if stamp else faults_of_stored_answer(net)):
        other_cause = "" if stamp else ", or that OPF left out an element, as pandapower's does with DC grids"
        raise ValueError(
            f"The net has changed since the OPF, so its results are stale{other_cause}: {describe(found)}. "
            "Call runopp or rundcopp again, or undo the change."
        )


def prices_are_money(net: pandapowerNet) -> bool | None:
    """Tell whether `lam_p` is money. None: nothing on the net says what was minimised."""
    if "res_price" in net:
        return bool(net.res_price["price"].notna().any())
    return stamp.money if (stamp := read_stamp(net)) and not _overwritten(net, stamp) else None


def require_prices(net: pandapowerNet) -> None:
    """Raise a ValueError unless `lam_p` holds the prices of the net as it is now."""
    require_result(net)
    money = prices_are_money(net)
    if money is None:
        raise ValueError(
            "The net holds no OPF result with net.res_price, so its lam_p may not be money. "
            "Call runopp or rundcopp of pp_multiobj, without extra_results=False if the net is to be saved."
        )
    if not money:
        raise ValueError("The prices of this OPF are not money. Give Cost() a positive weight in its objective.")


def require_report(net: pandapowerNet, report: Report) -> None:
    """Raise a ValueError unless the report is that of the OPF whose results the net holds."""
    if not isinstance(report, Report):
        raise TypeError(f"report must be what runopp or rundcopp returned, not {type(report).__name__}")
    if found := list(_other_run(net, report)):
        raise ValueError(
            f"The report is not that of the net's results: {describe(found)}. Pass the report of the net's last OPF."
        )


def describe(found: Sequence[Fault]) -> str:
    more = f"; and {len(found) - _CHANGES_NAMED} more" if len(found) > _CHANGES_NAMED else ""
    return "; ".join(f"net.{fault}" for fault in found[:_CHANGES_NAMED]) + more


def _ended_beyond_limits(net: pandapowerNet) -> bool:
    """Tell whether a run of ours has left its results as not converged, and pandapower has not run since."""
    if net.get("OPF_converged") or net.get("converged") or net.get("_ppc") is not None:
        return False
    return (stamp := read_stamp(net)) is not None and not _overwritten(net, stamp)


def _unmatched_rows(net: pandapowerNet) -> Iterator[Fault]:
    for table in get_relevant_elements("pf"):
        rows = net[table].index if table in net else pd.Index([])
        others = (f"res_{table}_critical", *(["res_price"] if table == "bus" else []))
        for name in (f"res_{table}", *(name for name in others if name in net)):
            results = net[name].index if name in net else rows[:0]
            if rows.equals(results):
                continue
            if len(lacking := rows.difference(results)):
                yield Fault(table, lacking[0], "", f"has no row in net.{name}")
            elif len(left := results.difference(rows)):
                yield Fault(table, left[0], "", f"is gone, but has a row in net.{name}")
            elif not (rows.is_unique and results.is_unique):
                yield Fault(table, None, "index", f"has duplicates, here or in net.{name}")
            else:
                continue
            break


def _changed_inputs(net: pandapowerNet, stamp: Stamp) -> list[Fault]:
    found = list(changes(net, stamp.inputs, input_checksums(net, stamp.secured)))
    # A decentralised run, which leaves no lam_p, ends at its load profile's last factor. A replay scales the net to it.
    scaled = "lam_p" not in net.res_bus and all(each.column in _PROFILED.get(each.table, ()) for each in found)
    if scaled and any(each.table == "load" for each in found) and not unmet_powers(grid_of_results(net)):
        found = []
    return found or list(changed_controllers(net, stamp.controllers))


def _overwritten(net: pandapowerNet, stamp: Stamp | None) -> bool:
    if stamp:
        return abs(result_checksum(net) - stamp.result) > 1e-9 + 1e-12 * len(net.res_bus)
    if "res_price" not in net or "lam_p" not in net.res_bus:
        return False
    price = net.res_price["price"].reindex(net.res_bus.index).to_numpy(dtype=float)
    return bool((np.abs(price - net.res_bus["lam_p"].to_numpy(dtype=float)) > 1e-12 * (1 + np.abs(price))).any())


def _other_run(net: pandapowerNet, report: Report) -> Iterator[Fault]:
    if not np.isclose(cost := net.get("res_cost", report.cost), report.cost, rtol=1e-11, atol=1e-12):
        yield Fault("res_cost", None, "", f"is {cost:.10g}, and the report's cost is {report.cost:.10g}")
    if "res_objective" in net:
        values = term_values(net)
        reported = pd.Series(report.objective, dtype=float)
        same_terms = set(values.index) == set(reported.index)
        if not (same_terms and np.allclose(values[reported.index], reported, 1e-11, 1e-12, equal_nan=True)):
            yield Fault("res_objective", None, "value", "differs from the report's objective")
    # A run on a renumbered net has the same cost and terms, but its limits bind at other rows.
    intact = report.binding[report.binding["contingency"].isna()] if "contingency" in report.binding else report.binding
    for key, rows in intact[intact["limit"].isin(list(_LEAST_SHOWN))].groupby(["table", "limit"]):
        table, limit = map(str, key)
        shown = net[f"res_{table}"].filter([limit.split("_", 1)[1]]).reindex(rows["element"]).to_numpy(dtype=float)
        agrees = (shown >= _LEAST_SHOWN[limit] * rows[["value"]].to_numpy(dtype=float) - 1e-3).all(axis=1)
        if not agrees.all() and report.solver != "price_exchange":  # whose operators agree only so far
            yield Fault(table, rows["element"].to_numpy()[~agrees][0], limit, "binds in the report, and not in the net")
