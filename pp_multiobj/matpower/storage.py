"""The storage table of PowerModels."""

from collections.abc import Mapping

import numpy as np
import pandapower as pp

from pp_multiobj.matpower.case import MatpowerCase, check_numbers
from pp_multiobj.matpower.fields import Field
from pp_multiobj.matpower.left_out import find_unread_columns
from pp_multiobj.matpower.matrix import named_matrix, row_numbers

_LOSSES = ("r", "x", "p_loss", "q_loss")
_COLUMNS = (
    {"storage_bus": None, "ps": 0.0, "qs": 0.0}
    | dict.fromkeys(("energy", "energy_rating", "charge_rating", "discharge_rating"))
    | dict.fromkeys(("charge_efficiency", "discharge_efficiency", "thermal_rating", "qmin", "qmax"))
    | dict.fromkeys(_LOSSES, 0.0)
    | {"status": 1.0}
)


def add_storage(net: pp.pandapowerNet, case: MatpowerCase, fields: Mapping[str, Field]) -> None:
    """Both formats count the power that a unit takes from the grid."""
    if not len(storage := named_matrix(fields.get("storage", Field("storage", [])), _COLUMNS)):
        return
    check_numbers(storage)
    find_unread_columns(case, "storage", storage)
    at, capacity = case.bus_rows(storage["storage_bus"]), storage["energy_rating"]
    storage.refuse(at < 0, "storage_bus", f"is no bus in {case.bus.field.label}")
    for column in ("charge_efficiency", "discharge_efficiency"):
        storage.refuse((storage[column] <= 0) | (storage[column] > 1), column, "is no share above 0 and up to 1")
    in_service = (storage["status"] > 0) & case.bus_in_service[at]
    lossy = in_service & np.any([storage[column] != 0 for column in _LOSSES], axis=0)
    case.leave_out(
        "storage.losses", storage, lossy, "the inverter has an impedance or standby losses (r, x, p_loss, q_loss)"
    )
    soc = 100 * np.divide(storage["energy"], capacity, out=np.zeros(len(at)), where=capacity > 1e-30)
    pp.create_storages(
        net,
        case.bus_index[at],
        storage["ps"],
        capacity,
        storage["qs"],
        soc_percent=soc,
        in_service=in_service,
        controllable=True,
    )
    net.storage = net.storage.assign(
        min_p_mw=-storage.limit("discharge_rating"),
        max_p_mw=storage.limit("charge_rating"),
        min_q_mvar=storage.limit("qmin"),
        max_q_mvar=storage.limit("qmax"),
        max_s_mva=np.where(storage["thermal_rating"] > 0, storage.limit("thermal_rating"), np.nan),
        charge_efficiency_percent=100 * storage["charge_efficiency"],
        discharge_efficiency_percent=100 * storage["discharge_efficiency"],
        mpc_row=row_numbers(np.arange(len(at))),
    )
