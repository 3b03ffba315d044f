"""How much new generation fits into a 20 kV grid, with its taps held and with their controllers?"""

import pandapower.networks as pn
import pandas as pd
from pandapower.control import DiscreteTapControl

import pp_multiobj as mo

net = pn.mv_oberrhein("generation")
net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
for trafo in net.trafo.index:
    DiscreteTapControl(net, trafo, vm_lower_pu=1.01, vm_upper_pu=1.03)

sites = [56, 100, 239]
held = mo.hosting_capacity(net, sites, run_control=False)
controlled = mo.hosting_capacity(net, sites)
print(pd.concat({"taps held": held[["p_mw", "limit"]], "controlled": controlled[["p_mw", "limit"]]}, axis=1))

mo.runopp(net)
print(pd.DataFrame({"from": net.trafo.tap_pos, "to": net.res_trafo.tap_pos}))
