"""Which plants of the New England system run on a windy day, with a reserve and a carbon budget, in DC and in AC.

The case has no data for that, so fuels, costs and wind are made up.
"""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_multiobj as mo

net = pn.case39()
coal, size = net.gen.index < 5, net.gen.max_p_mw
net.gen = net.gen.assign(committable=True, min_p_mw=0.4 * size, max_reserve_mw=0.3 * size)
net.gen[["min_up_hours", "initial_on_hours", "co2_t_per_mwh"]] = np.where(coal[:, None], [8, 24, 0.95], [2, -24, 0.4])
net.gen["start_eur"] = np.where(coal, 60, 15) * size
net.ext_grid["co2_t_per_mwh"] = 0.0
net.poly_cost = net.poly_cost.iloc[:0]
pp.create_poly_cost(net, 0, "ext_grid", 10.0)
pp.create_poly_costs(net, net.gen.index, "gen", np.where(coal, 30, 50) + net.gen.index, cp0_eur=4 * size)
pp.create_sgen(net, 15, 0.0, name="wind", controllable=True, min_p_mw=0.0, min_q_mvar=0.0, max_q_mvar=0.0)

steps = pd.date_range("2030-03-05", periods=6, freq="4h")
demand = pd.Series([0.58, 0.48, 0.58, 0.78, 0.88, 0.78], steps)
wind = pd.Series([1300.0, 1100.0, 550.0, 100.0, 300.0, 850.0], steps)
profiles = {
    ("load", "scaling"): pd.DataFrame(dict.fromkeys(net.load.index, demand)),
    ("sgen", "p_mw"): wind.to_frame(0),
}
constraints = {"reserve": mo.Reserve() >= 250 + 0.2 * wind, "carbon": mo.Total(mo.Emissions()) <= 50_000}

in_dc = mo.run_multiperiod(net, profiles, dc=True, constraints=constraints)
in_ac = mo.run_multiperiod(net, profiles, constraints=constraints, gap=0.005)
for form, schedule in (("DC", in_dc), ("AC", in_ac)):
    print(f"{form}: {schedule.cost:,.0f} for {schedule.objective['total_emissions']:,.0f} t")
    print(schedule["res_gen.committed"].astype(int), end="\n\n")
print(in_ac.shortfall.round())
