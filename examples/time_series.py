"""A day on case9 with pandapower's run_timeseries: the cost and the range of prices in each hour."""

import numpy as np
import pandapower.networks as pn
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_multiobj as mo

net, hours = pn.case9(), range(0, 24, 3)
shape = 1 - 0.3 * np.cos(2 * np.pi * np.array(hours) / 24)
profiles = pd.DataFrame(np.outer(shape, net.load.p_mw), index=hours)
ConstControl(net, "load", "p_mw", net.load.index, profile_name=net.load.index, data_source=DFData(profiles))

writer = OutputWriter(net, log_variables=[("res_bus", "lam_p")])
writer.log_variable("res_objective", "value", index=[0, 1])
run_timeseries(net, hours, run=mo.runopp, objective=mo.Cost() + 10 * mo.Losses(), verbose=False)

prices = writer.output["res_bus.lam_p"]
terms = writer.output["res_objective.value"].rename(columns=net.res_objective.term)
table = terms.assign(lowest_price=prices.min(axis=1), highest_price=prices.max(axis=1))
print(table.rename_axis("hour").round(2))
