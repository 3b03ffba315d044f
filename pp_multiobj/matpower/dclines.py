"""The dcline matrix.

MATPOWER has one loss formula on the signed flow at the from end. pandapower's dcline has a direction, the
sign of `p_mw`, and counts its range and losses on the power that is sent in that direction.
"""

import numpy as np
import pandapower as pp

from pp_multiobj.matpower.case import MatpowerCase
from pp_multiobj.matpower.generators import CreatedElements
from pp_multiobj.matpower.matrix import NO_LIMIT, row_numbers

# Carries the direction of a lossy line that sends nothing.
_TRACE_MW = 1e-9


def add_dclines(net: pp.pandapowerNet, case: MatpowerCase, set_points: np.ndarray) -> CreatedElements:
    dcline = case.dcline
    start, end, in_service = case.ends(dcline)
    dcline.refuse(dcline["LOSS1"] >= 1, "LOSS1", "would lose all the power; it is a fraction, not a percentage")
    dcline.refuse(dcline["PMIN"] > dcline["PMAX"], "PMIN", "is above PMAX")
    backward, flow, lowest, highest = _direction_and_range(case, in_service)

    loss_mw, efficiency = dcline["LOSS0"], 1 - dcline["LOSS1"]

    def sent(from_end_mw: np.ndarray) -> np.ndarray:
        return np.where(backward, loss_mw - efficiency * from_end_mw, from_end_mw)

    sent_mw = np.where(backward | (loss_mw != 0), np.maximum(sent(flow), _TRACE_MW), flow)
    p_mw = np.where(backward, -sent_mw, sent_mw)
    min_p_mw = np.maximum(sent(np.where(backward, highest, lowest)), -NO_LIMIT)
    max_p_mw = sent(np.where(backward, lowest, highest))
    for row in range(len(dcline)):
        pp.create_dcline(
            net,
            case.bus_index[start[row]],
            case.bus_index[end[row]],
            p_mw=p_mw[row],
            loss_percent=100 * (1 - 1 / efficiency[row] if backward[row] else dcline["LOSS1"][row]),
            loss_mw=loss_mw[row] / efficiency[row] if backward[row] else loss_mw[row],
            vm_from_pu=set_points[start[row]],
            vm_to_pu=set_points[end[row]],
            in_service=in_service[row],
        )
    if len(dcline):
        net.dcline["min_p_mw"] = min_p_mw
        net.dcline["max_p_mw"] = np.minimum(max_p_mw, NO_LIMIT)
        net.dcline["min_q_from_mvar"] = dcline.limit("QMINF")
        net.dcline["max_q_from_mvar"] = dcline.limit("QMAXF")
        net.dcline["min_q_to_mvar"] = dcline.limit("QMINT")
        net.dcline["max_q_to_mvar"] = dcline.limit("QMAXT")
        net.dcline["mpc_row"] = row_numbers(np.arange(len(dcline)))
    return CreatedElements(np.full(len(dcline), "dcline", dtype=object), np.arange(len(dcline)))


def _direction_and_range(
    case: MatpowerCase, in_service: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return which lines run backward, then their flow and its range at the from end."""
    dcline = case.dcline
    flow, lowest, highest = dcline["PF"], dcline["PMIN"], dcline["PMAX"]
    is_lossy = (dcline["LOSS0"] != 0) | (dcline["LOSS1"] != 0)
    is_two_way = (lowest < 0) & (highest > 0)
    backward = np.where(is_lossy & ~is_two_way, lowest < 0, flow < 0)
    opposes_range = is_lossy & np.where(backward, flow > 0, flow < 0)
    case.leave_out(
        "dcline.reverse",
        dcline,
        in_service & is_lossy & is_two_way,
        "PMIN to PMAX spans both directions, but a dcline with losses runs only in that of PF",
    )
    case.note(dcline, in_service & opposes_range, "PF runs against the range PMIN to PMAX and is set to 0")
    return (
        backward,
        np.where(opposes_range, 0.0, flow),
        np.where(is_lossy & ~backward, np.maximum(lowest, 0), lowest),
        np.where(is_lossy & backward, np.minimum(highest, 0), highest),
    )
