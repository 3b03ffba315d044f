"""The bus matrix: buses with their fixed loads and shunts."""

import numpy as np
import pandapower as pp

from pp_multiobj.matpower.case import MatpowerCase


def add_buses(net: pp.pandapowerNet, case: MatpowerCase) -> None:
    bus, index, in_service = case.bus, case.bus_index, case.bus_in_service
    pp.create_buses(net, len(bus), case.bus_kv, index=index, name=case.bus_names, in_service=in_service)
    net.bus["zone"] = bus["BUS_AREA"].astype(np.int64).astype(object)
    net.bus["min_vm_pu"] = np.maximum(bus["VMIN"], 0.0)
    net.bus["max_vm_pu"] = bus.limit("VMAX")

    loaded = (bus["PD"] != 0) | (bus["QD"] != 0)
    if loaded.any():
        pp.create_loads(
            net, index[loaded], bus["PD"][loaded], bus["QD"][loaded], in_service=in_service[loaded], controllable=False
        )
    shunted = (bus["GS"] != 0) | (bus["BS"] != 0)
    if shunted.any():
        pp.create_shunts(
            net,
            index[shunted],
            q_mvar=-bus["BS"][shunted],
            p_mw=bus["GS"][shunted],
            vn_kv=case.bus_kv[shunted],
            in_service=in_service[shunted],
        )
