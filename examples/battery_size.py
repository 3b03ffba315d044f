"""Where on CIGRE's medium-voltage feeder does a battery pay, and how large should it be?

A solar park at the far end would be curtailed at noon. There are three candidates, each in multiples of 1 MW and 3 MWh.
"""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_multiobj as mo

net = pn.create_cigre_network_mv()
net.load["scaling"] = 0.4
net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
pp.create_poly_cost(net, 0, "ext_grid", 80.0)

park = pp.create_sgen(net, 11, 0.0, controllable=True, min_q_mvar=0.0, max_q_mvar=0.0)
for bus in (1, 10, 14):
    battery = pp.create_storage(net, bus, 0.0, 3.0, sn_mva=1.0, controllable=True, min_p_mw=-1.0, max_p_mw=1.0)
    net.storage.loc[battery, ["charge_efficiency_percent", "discharge_efficiency_percent"]] = 95.0
net.storage[["max_size_factor", "size_eur_per_hour"]] = 10.0, 9.0

sun = np.sin(np.pi * (np.arange(0, 24, 2) - 6) / 12).clip(0)
schedule = mo.run_multiperiod(net, {("sgen", "p_mw"): pd.DataFrame({park: 8 * sun})}, hours=2, cyclic=True)

print(pd.Series(schedule["res_storage.size_factor"].iloc[0].to_numpy(), net.storage.bus, name="MW").round(2))
print(f"per day: {schedule.cost:.0f} EUR for energy, {schedule.objective['investment']:.0f} EUR for the batteries")
