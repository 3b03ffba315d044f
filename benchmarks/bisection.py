"""The hosting capacity of a bus as a planner finds it without an OPF: by bisection on pandapower's power flow."""

import pandapower as pp


def keeps_limits(net, **options):
    try:
        pp.runpp(net, numba=False, **options)
    except pp.LoadflowNotConverged:
        return False
    vm = net.res_bus.vm_pu
    overloaded = (
        net[f"res_{table}"].loading_percent > net[table].get("max_loading_percent", 1e9) for table in ("line", "trafo")
    )
    return not (((vm > net.bus.max_vm_pu) | (vm < net.bus.min_vm_pu)).any() or any(each.any() for each in overloaded))


def capacity_by_power_flows(net, bus, q_per_p=0.0, highest=128.0, accuracy=1e-3, sign=1):
    unit, low, high = pp.create_sgen(net, bus, 0.0), 0.0, highest
    while high - low > accuracy:
        middle = (low + high) / 2
        net.sgen.loc[unit, ["p_mw", "q_mvar"]] = sign * middle, q_per_p * middle
        low, high = (middle, high) if keeps_limits(net) else (low, middle)
    net.sgen = net.sgen.drop(unit)
    return low
