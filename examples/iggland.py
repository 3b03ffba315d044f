"""Iggland et al.: three AC areas and a DC grid, run by one operator and by several. Saves iggland.png."""

import matplotlib.pyplot as plt
import pandas as pd

import pp_multiobj as mo

rows, reports, central = [], {}, {}
for case, scheme in (("base", 2), ("base", 3), ("lc1", 2), ("lc1", 3), ("lc2", 2), ("lc2", 3), ("h1", 3)):
    net = mo.networks.iggland_rts96(case, scheme=scheme)
    central[case] = central.get(case) or mo.rundcopp(net).cost
    row = {"case": case, "scheme": scheme, "central": central[case]}
    for method in ("price_exchange", "admm") if case == "h1" else ("price_exchange",):
        reports[case, scheme, method] = report = mo.run_distributed_dcopp(net, method)
        found = {"method": method, "cost": report.cost, "rounds": report.iterations, "pairs": report.pairs}
        rows.append(row | found | {"MW 107-203": net.res_line.p_from_mw[99]})
print(pd.DataFrame(rows).to_string(index=False, float_format="{:.2f}".format))
stated = mo.rundcopp(mo.networks.iggland_rts96(loading="stated")).cost
print(f"\nThese loads are fitted to the printed costs. The base loads that the paper states cost {stated:.2f}.")
print("\nWithout the DC grid, the paper's exchange is cheaper than the optimum, because it overloads:")
print(reports["h1", 3, "price_exchange"].violations.to_string(index=False))

figure, ((costs, borders), (exchange, admm)) = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
history = reports["base", 3, "price_exchange"].history.filter(like="cost_")
history = (history / history.iloc[-1]).rename(columns=lambda column: column.replace("cost_", "area "))
history.plot(ax=costs, ylabel="cost over its final value", title="Fig. 8 (b): the areas' costs in scheme 3")

# In scheme 2, area 1 borders on the other AC areas by lines, and on the DC grid by converters.
net, ties = mo.networks.iggland_rts96(scheme=2), {}
for index, line in net.line.iterrows():
    if (net.bus.zone[line.from_bus] == 1) != (net.bus.zone[line.to_bus] == 1):
        ties[f"mismatch_mw_line_{index}"] = f"line {line['name']}"
for index, vsc in net.vsc[net.vsc.bus.map(net.bus.zone) == 1].iterrows():
    ties[f"mismatch_mw_vsc_{index}"] = f"converter {vsc['name']}"
mismatch = reports["base", 2, "price_exchange"].history[list(ties)].rename(columns=ties).abs()
styles = ["-", "--", ":", "-.", "-", "--"]  # tie lines to one neighbour nearly coincide
mismatch.plot(ax=borders, style=styles, logy=True, ylabel="mismatch (MW)")
borders.set_title("Fig. 9: the tie lines of area 1 in scheme 2")

for ax, method in ((exchange, "price_exchange"), (admm, "admm")):
    reports["h1", 3, method].plot(ax, central_cost=central["h1"])
    ax.set_title(f"congested case h1: {ax.get_title()}")
figure.savefig("iggland.png", dpi=120)
