"""What does it cost to connect a 5 MW solar park by curtailment, by Q(U), or with a battery? Needs simbench."""

import copy

import pandapower as pp
import simbench
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve

import pp_multiobj as mo

net = simbench.get_simbench_net("1-MV-rural--0-sw")
net.ext_grid["vm_pu"], net.sgen["controllable"] = 1.01, False
pp.create_poly_cost(net, 0, "ext_grid", 80.0)  # what a MWh is worth
day = slice(96 * 206, 96 * 207, 4)  # the hours of 25 July
profiles = {key: year.iloc[day] for key, year in simbench.get_absolute_values(net, True).items()}
sun = 5 * net.profiles["renewables"].PV3.iloc[day] / net.profiles["renewables"].PV3.max()
ideal = mo.run_multiperiod(net, profiles, hours=1).cost - 80 * sun.sum()  # if all of the park's energy were sold

no_q = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
park = pp.create_sgen(net, 68, 0.0, sn_mva=5.5, min_p_mw=0.0, **no_q)
profiles["sgen", "max_p_mw"] = sun.to_frame(park)
q_of_u, battery = copy.deepcopy(net), copy.deepcopy(net)
DERController(q_of_u, park, q_model=QModelQVCurve(QVCurve([0.93, 0.97, 1.03, 1.07], [0.33, 0.0, 0.0, -0.33])))
pp.create_storage(battery, 68, 0.0, max_e_mwh=4.0, min_p_mw=-1.0, max_p_mw=1.0, **no_q)
battery.storage[["charge_efficiency_percent", "discharge_efficiency_percent"]] = 95.0
battery.storage[["max_size_factor", "size_eur_per_hour"]] = 10.0, 9.0

days = {}
for name, option in {"curtailment": net, "Q(U)": q_of_u, "battery": battery}.items():
    days[name] = schedule = mo.run_multiperiod(option, profiles, hours=1, cyclic=True)
    curtailed = (sun - schedule["res_sgen.p_mw"][park]).sum()
    cost = schedule.cost + schedule.objective.get("investment", 0.0) - ideal
    print(f"{name:12} {curtailed:4.1f} of {sun.sum():.1f} MWh curtailed, {cost:4.0f} EUR for this day, with losses")
print(f"The best battery has {schedule['res_storage.size_factor'].iat[0, 0]:.2f} MW for four hours.")
