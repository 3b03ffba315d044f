"""The per-unit base. It is chosen from the fixed injections, as a limit may be a placeholder such as 9999."""

import numpy as np

from pp_multiobj.arrays import Floats
from pp_multiobj.data.tables import Tables

_UNITS = ("gen", "sgen", "load", "storage")
_FIXED_POWERS = {
    "motor": ("pn_mech_mw",),
    "ward": ("ps_mw", "qs_mvar"),
    "xward": ("ps_mw", "qs_mvar"),
    "asymmetric_load": ("p_a_mw", "p_b_mw", "p_c_mw"),
    "asymmetric_sgen": ("p_a_mw", "p_b_mw", "p_c_mw"),
}
_NEGLIGIBLE_MVA = 1e-9


def choose_base_mva(tables: Tables) -> float:
    """Return a power of ten near the larger fixed powers. `net.sn_mva` is not used.

    Where those are missing or tiny, the ranges of the units count too, as far as the branches could carry them.
    """
    fixed, ranges = _upper_quantile(fixed_powers_mva(tables)), _upper_quantile(_ranges_mw(tables))
    carried = 0.1 * short_circuit_mva(tables)
    if fixed:
        return round_base(max(fixed, 1e-3 * min(ranges, carried)))
    return round_base(min(ranges or np.inf, 0.1 * carried or np.inf))


def round_base(mva: float) -> float:
    return float(10 ** np.round(np.log10(mva))) if 0 < mva < np.inf else 1.0


def fixed_powers_mva(tables: Tables) -> Floats:
    """Return each fixed unit's apparent power, and the least |P| that each controllable unit's limits allow."""
    sizes = []
    for table in _UNITS:
        rows = tables.in_service(table)
        given = np.hypot(rows["p_mw"], 0.0 if table == "gen" else rows["q_mvar"]) * np.abs(rows["scaling"])
        forced = np.fmax(np.fmax(rows["min_p_mw"], -rows["max_p_mw"]), 0.0)
        least_size = np.nan_to_num(rows["min_size_factor"], nan=1.0)
        sizes.append(np.where(rows["controllable"], forced, given) * least_size)
    loads = tables.in_service("load_dc")
    sizes.append(np.abs(loads["p_dc_mw"] * loads["scaling"])[~loads["controllable"]])
    for table, columns in _FIXED_POWERS.items():
        if len(rows := tables.in_service(table)):
            sizes.append(np.abs([rows[column] for column in columns]).sum(axis=0))
    return np.concatenate(sizes)


def short_circuit_mva(tables: Tables) -> float:
    """Return U²/|Z| of the median branch. Real flows are a small share of it. Without branches it is zero."""
    lines, trafos, impedances = map(tables.in_service, ("line", "trafo", "impedance"))
    ohm = np.hypot(lines["r_ohm_per_km"], lines["x_ohm_per_km"]) * lines["length_km"] / lines["parallel"]
    sizes = np.concatenate(
        [
            tables["bus"]["vn_kv"][lines["from_bus"]] ** 2 / ohm,
            100 * trafos["sn_mva"] / np.abs(trafos["vk_percent"]),
            impedances["sn_mva"] / np.hypot(impedances["rft_pu"], impedances["xft_pu"]),
        ]
    )
    return float(np.median(sizes)) if len(sizes) else 0.0


def _ranges_mw(tables: Tables) -> Floats:
    units = [rows.where(rows["controllable"]) for rows in map(tables.in_service, (*_UNITS, "load_dc"))]
    return np.concatenate([np.fmax(np.abs(rows["min_p_mw"]), np.abs(rows["max_p_mw"])) for rows in units])


def _upper_quantile(sizes: Floats) -> float:
    sizes = sizes[sizes > _NEGLIGIBLE_MVA]
    return float(np.quantile(sizes, 0.8, method="nearest")) if len(sizes) else 0.0
