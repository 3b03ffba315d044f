"""The open points of a real 20 kV grid: first for the least losses, and then to resupply a feeder after a fault."""

import pandapower.networks as pn

import pp_multiobj as mo

net = pn.mv_oberrhein()
net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
given = mo.runopp(net, objective=mo.Losses())

net.switch["optimize"] = True
best = mo.runopp(net, objective=mo.Losses())
before, after = (1e3 * report.objective["losses"] for report in (given, best))
print(f"{len(best.switching)} moves lower the losses from {before:.0f} kW to {after:.0f} kW:")
print(best.switching)

net.line.loc[62, "in_service"] = False  # the first line of a feeder
resupply = mo.runopp(net, objective=mo.UnservedLoad())
print(f"After the fault, {len(resupply.switching)} moves leave {resupply.unserved_mw:.1f} MW unserved:")
print(resupply.switching)
