"""Iggland et al.: three AC areas and a DC grid, run by one operator and by several. Saves iggland.png.

The price exchange runs on the base case. For all of Table VI, call `python examples/iggland.py --all`.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import pp_multiobj as mo

SETTINGS = {"paper": {"damping": 0.1, "penalty": 1.0}, "default": {}}
TABLE_6 = {
    "base": {1: 133734.58, 2: 133734.58, 3: 133734.58},
    "lc1": {1: 133197.02, 2: 133200.54, 3: 133200.54},
    "lc2": {1: 120880.04, 2: 121219.85, 3: 121762.39},
}


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.2f}'.format)}")


def price_exchange(net, settings, printed):
    """Return the report and its row. From the round `near` on, the cost is within 0.1 % and the mismatch 1 MW."""
    report = mo.run_distributed_dcopp(net, "price_exchange", **SETTINGS[settings])
    history = report.history
    far = ((history.cost / report.cost - 1).abs() > 1e-3) | (history.mismatch_mw > 1)
    counts = {"rounds": report.iterations, "near": far.to_numpy().nonzero()[0].max() + 2, "pairs": report.pairs}
    return report, {"settings": settings, "printed": printed, "computed": report.cost} | counts


net = mo.networks.iggland_rts96(hvdc=False)
without_dc = [price_exchange(net, settings, 133734.43)[1] for settings in SETTINGS]
show(f"Table IV: no DC grid. The central cost is {mo.rundcopp(net).cost:.2f}, and printed 133734.55", without_dc)

rows, central = [], {}
for case, printed in TABLE_6.items():
    net = mo.networks.iggland_rts96(case)
    central[case] = mo.rundcopp(net).cost
    row = {"case": case, "printed": printed[1], "no penalty": central[case]}
    for weight in (1e-4, 1e-3, 1e-2):  # the paper gives none
        penalised = mo.rundcopp(net, objective=mo.Cost() + mo.FlowPenalty(ac=weight, dc=weight))
        row[f"weight {weight}"] = penalised.cost
    rows.append(row)
show("Table VI, scheme 1: the cost of generation under the flow penalty of equation (10)", rows)

rows, reports = [], {}
for case in TABLE_6 if "--all" in sys.argv else ["base"]:
    for scheme in (2, 3):
        net = mo.networks.iggland_rts96(case, scheme=scheme)
        for settings in SETTINGS:
            reports[case, scheme, settings], row = price_exchange(net, settings, TABLE_6[case][scheme])
            rows.append({"case": case, "scheme": scheme} | row)
show("Table VI, schemes 2 and 3: the price exchange", rows)

net = mo.networks.iggland_rts96("h1")
central["h1"] = mo.rundcopp(net).cost
congested = {method: mo.run_distributed_dcopp(net, method) for method in ("price_exchange", "admm")}
rows = [{"method": method, "cost": each.cost, "rounds": each.iterations} for method, each in congested.items()]
show(f"Our congested case h1, at the default settings. The central cost is {central['h1']:.2f}", rows)

stated = mo.rundcopp(mo.networks.iggland_rts96(loading="stated")).cost
print(f"\nThese loads are fitted to the printed costs. The base loads that the paper states cost {stated:.2f}.")
print("\nWithout the DC grid, the paper's exchange is cheaper than the optimum, because it overloads:")
print(congested["price_exchange"].violations.to_string(index=False))

figure, ((costs, borders), (exchange, admm)) = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
history = reports["base", 3, "paper"].history.filter(like="cost_")
history = (history / history.iloc[-1]).rename(columns=lambda column: column.replace("cost_", "area "))
history.plot(ax=costs, ylabel="cost over its final value", title="Fig. 8 (b): the areas' costs in scheme 3")

# In scheme 2, area 1 borders on the other AC areas by lines, and on the DC grid by converters.
net, ties = mo.networks.iggland_rts96(scheme=2), {}
for index, line in net.line.iterrows():
    if (net.bus.zone[line.from_bus] == 1) != (net.bus.zone[line.to_bus] == 1):
        ties[f"mismatch_mw_line_{index}"] = f"line {line['name']}"
for index, vsc in net.vsc[net.vsc.bus.map(net.bus.zone) == 1].iterrows():
    ties[f"mismatch_mw_vsc_{index}"] = f"converter {vsc['name']}"
mismatch = reports["base", 2, "paper"].history[list(ties)].rename(columns=ties).abs()
styles = ["-", "--", ":", "-.", "-", "--"]  # tie lines to one neighbour nearly coincide
mismatch.plot(ax=borders, style=styles, logy=True, ylabel="mismatch (MW)")
borders.set_title("Fig. 9: the tie lines of area 1 in scheme 2")

for ax, method in ((exchange, "price_exchange"), (admm, "admm")):
    congested[method].plot(ax, central_cost=central["h1"])
    ax.set_title(f"congested case h1: {ax.get_title()}")
figure.savefig("iggland.png", dpi=120)
