"""MATPOWER's PQ capability curves: two sloping lines that cut corners off a generator's box of limits."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.matpower.case import MatpowerCase

_FAR = 100.0
"""Without a P limit, a curve is drawn this many times as far as its own two points are apart."""


def _points(case: MatpowerCase, rows: np.ndarray) -> tuple[Floats, Floats, Floats]:
    """Return P and the least and the most Q, at the P limits and where the lines meet the Q limits."""
    gen = {name: case.gen[name][rows, None] for name in case.gen.columns}
    span = gen["PC2"] - gen["PC1"]
    low = np.where(np.isinf(gen["PMIN"]), gen["PC1"] - _FAR * np.abs(span), gen["PMIN"])
    high = np.where(np.isinf(gen["PMAX"]), gen["PC2"] + _FAR * np.abs(span), gen["PMAX"])
    with np.errstate(all="ignore"):
        slope = {side: (gen[f"QC2{side}"] - gen[f"QC1{side}"]) / span for side in ("MIN", "MAX")}
        crossings = [gen["PC1"] + (gen[f"Q{side}"] - gen[f"QC1{side}"]) / slope[side] for side in slope]
        p = np.sort(np.fmax(np.fmin(np.hstack([low, *crossings, high]), high), low), axis=1)
        least, most = (gen[f"QC1{side}"] + slope[side] * (p - gen["PC1"]) for side in slope)
    return p, np.maximum(least, gen["QMIN"]), np.minimum(most, gen["QMAX"])


def has_binding_curve(case: MatpowerCase) -> Flags:
    """Tell which rows have a curve that cuts something off their box."""
    gen = case.gen
    given = (gen["PC1"] != 0) | (gen["PC2"] != 0)
    for column in ("QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"):
        gen.refuse(given & ~(np.abs(gen[column]) < 1e30), column, "is no usable number")
    cuts, rows = np.zeros(len(gen), dtype=bool), np.flatnonzero(np.abs(gen["PC2"] - gen["PC1"]) > 1e-30)
    _, least, most = _points(case, rows)
    cuts[rows] = (least.max(axis=1, initial=-np.inf) > gen["QMIN"][rows]) | (
        most.min(axis=1, initial=np.inf) < gen["QMAX"][rows]
    )
    return cuts


def add_capability_curves(net: pp.pandapowerNet, case: MatpowerCase, chosen: Flags) -> None:
    """A curve's id is the `mpc_row` of its gen or sgen."""
    if not len(rows := np.flatnonzero(chosen)):
        return
    p, least, most = _points(case, rows)
    points = {"p_mw": p.ravel(), "q_min_mvar": least.ravel(), "q_max_mvar": most.ravel()}
    table = pd.DataFrame({"id_q_capability_curve": np.repeat(rows + 1, p.shape[1])} | points)
    net["q_capability_curve_table"] = table.drop_duplicates(["id_q_capability_curve", "p_mw"], ignore_index=True)
    for units in (each for each in (net.gen, net.sgen) if len(each)):
        has_curve = units.mpc_row.isin(rows + 1).to_numpy(dtype=bool)
        units["id_q_capability_characteristic"] = units.mpc_row.where(has_curve)
        units["curve_style"] = ["straightLineYValues" if each else None for each in has_curve]
    create_q_capability_characteristics_object(net)
    # Unless the ids count from 0, pandapower adds rows without a curve, which from_excel cannot read.
    objects = net.q_capability_characteristic.dropna(subset="q_max_characteristic")
    net.q_capability_characteristic = objects.assign(id_q_capability_curve=objects.index)
