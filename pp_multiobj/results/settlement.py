"""Who pays what at the nodal prices (LMPs) of an OPF (Milano et al.)."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import Floats
from pp_multiobj.data.commitment import COMMITTED, START_STOP_COST, tables_with_commitment, with_idle_units
from pp_multiobj.data.copies import in_plain_types
from pp_multiobj.data.tables import Tables, as_numbers
from pp_multiobj.grid.columns import INFEED_SIGNS
from pp_multiobj.results.staleness import require_prices
from pp_multiobj.results.unit_costs import running_costs

_GENERATORS = tuple(table for table, sign in INFEED_SIGNS.items() if sign > 0)
_LOADS = ("load", "motor", "asymmetric_load", "load_dc")
_OTHERS = ("storage", "ward", "xward")


def settlement(net: pandapowerNet) -> pd.DataFrame:
    """Return what each load and unit pays or earns per hour at the nodal prices of the last OPF.

    Args:
        net: A net with the results of an OPF whose objective is money.

    Returns:
        A row per participant, with `table`, `element`, `bus`, `price`, `p_mw` and `payment`. `p_mw` has the sign of its
        own table. A payment is positive for what is consumed, and negative for what is generated. The frame's `attrs`
        hold the operator's `surplus`, which is the sum of all payments, the `total_load_mw`, and the `max_loading_mw`
        at the critical point of a `LoadingMargin`. The last is NaN without that term, or with `extra_results=False`.
        After a unit commitment each row also has its `cost` per hour, which is 0 for a unit that is off, and the
        `start_stop_eur` of that step.

    Raises:
        ValueError: The net has no OPF result, it has changed since, or its prices are not money.

    Examples:
        The loads take 90, 100 and 125 MW at a nodal price of 24.044.

        >>> net = pn.case9()
        >>> _ = mo.rundcopp(net)
        >>> mo.settlement(net).query("table == 'load'").payment.round().tolist()
        [2164.0, 2404.0, 3006.0]
    """
    require_prices(net)
    net, parts = in_plain_types(with_idle_units(net)), []
    for table in (*_GENERATORS, *_LOADS, *_OTHERS):
        if len(net[table]):
            bus, power = ("bus_dc", "p_dc_mw") if table.endswith("_dc") else ("bus", "p_mw")
            price = net[f"res_{bus}"]["lam_p"].reindex(net[table][bus]).to_numpy()
            p_mw = net[f"res_{table}"][power].reindex(net[table].index).to_numpy()
            columns = {"table": table, "element": net[table].index, "bus": net[table][bus].to_numpy(), "price": price}
            payment = price * p_mw * -INFEED_SIGNS[table]
            part = pd.DataFrame(columns | {"p_mw": p_mw, "payment": payment})
            if tables_with_commitment(net):
                part = part.assign(**_costs(net, table))
            parts.append(part[net[table]["in_service"].to_numpy(dtype=bool) & ~np.isnan(payment)])
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {
        "surplus": float(frame["payment"].sum()),
        "total_load_mw": float(frame.loc[frame["table"].isin(_LOADS), "p_mw"].sum()),
        "max_loading_mw": _critical_load_mw(net),
    }
    return frame


def _costs(net: pandapowerNet, table: str) -> dict[str, Floats]:
    tables, results = Tables(net), net[f"res_{table}"].reindex(net[table].index)

    def result(name: str) -> Floats:
        return as_numbers(results[name].to_numpy())[0] if name in results else np.full(len(results), np.nan)

    running = running_costs(
        tables, table, lambda name: result(name)[None], lambda name: tables["poly_cost"][name][None]
    )
    cost = np.where(result(COMMITTED) == 0, 0.0, running[0])
    return {"cost": cost, START_STOP_COST: np.nan_to_num(result(START_STOP_COST))}


def _critical_load_mw(net: pandapowerNet) -> float:
    tables = [net[name] for name in (f"res_{table}_critical" for table in _LOADS) if name in net]
    return float(sum(table.filter(["p_mw", "p_dc_mw"]).sum().sum() for table in tables)) if tables else np.nan
