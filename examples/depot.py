"""A depot charges twenty electric buses overnight. A demand charge spreads that beyond the cheapest hours."""

import numpy as np
import pandapower as pp
import pandas as pd

import pp_multiobj as mo

net = pp.create_empty_network()
mains, yard = pp.create_bus(net, 20.0), pp.create_bus(net, 0.4)
pp.create_poly_cost(net, pp.create_ext_grid(net, mains), "ext_grid", cp1_eur_per_mw=100.0)
pp.create_transformer(net, mains, yard, "0.63 MVA 20/0.4 kV", parallel=2, max_loading_percent=100.0)
pp.create_load(net, yard, p_mw=0.05, name="workshop")
charger = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.15, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
for _ in range(20):
    pp.create_storage(net, yard, p_mw=0.0, max_e_mwh=0.35, min_e_mwh=0.05, charge_efficiency_percent=95.0, **charger)

steps = pd.date_range("2026-03-02", periods=24, freq="h", tz="Europe/Berlin")
is_away = pd.DataFrame(dict.fromkeys(net.storage.index, (steps.hour >= 6) & (steps.hour < 20)), steps)
profiles = {
    ("storage", "inflow_mw"): -0.018 * is_away,
    ("storage", "max_p_mw"): 0.15 * ~is_away,
    ("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: 100 - 40 * np.cos(2 * np.pi * (steps.hour - 2) / 24)}, steps),
}

demand_charge = 120_000 / 365  # per MW and day
energy_only = mo.run_multiperiod(net, profiles, cyclic=True)
with_charge = mo.run_multiperiod(net, profiles, cyclic=True, objective=mo.Cost() + demand_charge * mo.Peak(mo.Import()))
for name, schedule in {"cheapest hours": energy_only, "with the demand charge": with_charge}.items():
    peak_mw = schedule["res_ext_grid.p_mw"][0].max()
    print(f"{name}: a peak of {peak_mw:.2f} MW, and {schedule.cost + demand_charge * peak_mw:.0f} EUR a day")
with_charge.plot()[0].figure.savefig("depot.png", dpi=100)
