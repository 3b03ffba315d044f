"""The market of Milano, Cañizares and Invernizzi, which weighs welfare against the loading margin.

"Multi-objective Optimization for Pricing System Security in Electricity Markets", 2003.
docs/papers/milano.md says why some values differ from the printed ones.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pp_multiobj as mo

NAMES = [f"{kind} {number}" for kind in ("GENCO", "ESCO") for number in (1, 2, 3)]
LIMITS = ["q", "voltage", "flow"]
PARTS = ["bid", "bid_limit", "reactive", "critical_p", "critical_q"]
FIXED_MW = np.array([90, 140, 60, 90, 100, 90])
TABLE_1 = {
    "V, p.u.": [1.100, 1.100, 1.084, 1.028, 1.013, 1.023],
    "price, $/MWh": [9.70, 8.80, 8.28, 11.64, 10.83, 9.13],
    "bid, MW": [14.4, 2.4, 20.0, 15.6, 0.0, 20.0],
    "pays, $/h": [-1013, -1253, -663, 1229, 1083, 1005],
}
TABLE_2 = {
    "V, p.u.": [1.100, 1.100, 1.100, 1.021, 1.013, 1.039],
    "price, $/MWh": [8.94, 8.91, 9.07, 9.49, 9.57, 9.35],
    "bid, MW": [0.0, 25.0, 20.0, 25.0, 10.0, 8.0],
    "pays, $/h": [-805, -1470, -726, 1091, 1053, 916],
}


def clear(net, weight, limits=LIMITS):
    """Problem (2). The paper's welfare is in per unit of 100 MVA."""
    margin = mo.LoadingMargin(min=0.1, max=0.8, limits=limits, voltage_control="free")
    mo.runopp(net, objective=(1 - weight) / 100 * mo.Cost() - weight * margin)
    return mo.settlement(net)


def compare(label, printed, computed):
    print(f"  {label:58} printed {printed:6.1f}, computed {computed:7.2f}")


def show(title, net, printed, load, losses, surplus):
    paid = mo.settlement(net)
    computed = net.res_bus.vm_pu, paid.price, paid.p_mw - FIXED_MW, paid.payment
    columns = {}
    for (name, values), ours in zip(printed.items(), computed, strict=True):
        columns |= {(name, "printed"): values, (name, "computed"): ours.to_numpy()}
    print(f"\n{title}\n{(pd.DataFrame(columns, index=NAMES).round(3) + 0).to_string()}")
    compare("total load, MW", load, paid.attrs["total_load_mw"])
    compare("losses, MW", losses, net.res_line.pl_mw.sum())
    compare("operator's surplus, $/h", surplus, paid.attrs["surplus"])


def along_bids(net, gens, loads):
    """The direction in which every participant grows in proportion to the given MW."""
    return {"gen": gens / net.gen.p_mw, "load": loads / net.load.p_mw}


standard = mo.networks.milano6()
mo.runopp(standard)
show("Table I: the market with line limits from an off-line study", standard, TABLE_1, 315.6, 11.2, 388)

net = mo.networks.milano6(mw_limits=False)
paid = clear(net, 0.001)
show("Table II: the market with a loading margin", net, TABLE_2, 323, 12.0, 59)
compare("maximum loading, MW", 539, paid.attrs["max_loading_mw"])
compare("maximum loading without current limits, MW", 539, clear(net, 0.001, LIMITS[:2]).attrs["max_loading_mw"])

for weight in (0.001, 0.7):
    clear(net, weight)
    parts = net.res_bid_price[["price", *PARTS]].set_axis(NAMES).round(3) + 0
    print(f"\nEquation (9) at the weight {weight}: the parts of each price, in $/MWh\n{parts.to_string()}")

print("\nOff-line: the maximum loading of Table I's solution, in MW. The paper does not say which limits hold.")
mo.apply_setpoints(standard)
standard.line["max_p_mw"] = np.nan
bids = [standard[table].p_mw - standard[table].min_p_mw for table in ("gen", "load")]
load = standard.load.p_mw.sum()
for limits in (LIMITS[:1], LIMITS[:2], LIMITS):
    compare(f"all load grows, limits {limits}", 520, load * (1 + mo.loading_margin(standard, limits=limits)))
    margin = mo.loading_margin(standard, limits=limits, direction=along_bids(standard, *bids))
    compare(f"the accepted bids grow, limits {limits}", 520, load + margin * bids[1].sum())

print("\nOff-line: line limits in MW, as 90 % of the flows at the largest loading along the bids")
base = mo.networks.milano6(mw_limits=False)
direction = along_bids(base, *(base[table].max_p_mw - base[table].min_p_mw for table in ("gen", "load")))
found = mo.offline_limits(base, 0.1, direction=direction).loc["line"]
limits = {"printed": mo.networks.milano6().line.max_p_mw, "computed": 0.9 * found.critical_p_mw}
print(pd.DataFrame(limits | {"offline_limits keeps": found.max_p_mw}).set_axis(base.line.name).round(1).T.to_string())


def sweep(net, title, file):
    rows = {}
    for weight in (0.001, 0.2, 0.4, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.87, 0.9):
        paid = clear(net, weight)
        margin = net.res_objective.set_index("term").value["loading_margin"]
        rows[weight] = [paid.attrs["total_load_mw"], margin, *(paid.p_mw - FIXED_MW), *paid.price]
        if margin > 0.8 - 1e-6:
            break  # a larger weight buys no more
    table = pd.DataFrame(rows).T.round(5).rename_axis("weight on security ω")
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    panels = {"total load (MW)": [0], "loading margin λ": [1], "bid (MW)": range(2, 8), "price ($/MWh)": range(8, 14)}
    for ax, (label, columns) in zip(axes[:, :2].flat, panels.items(), strict=True):
        part = table[list(columns)]
        part.set_axis(NAMES[: len(columns)], axis=1).plot(ax=ax, ylabel=label, marker=".", legend=False)
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    axes[0, 2].plot(table[7], table[13], ".-")
    axes[0, 2].set_visible(net.load.controllable.any())
    axes[0, 2].set(xlabel="bid of ESCO 3 (MW)", ylabel="price at bus 6 ($/MWh)")
    parts = net.res_bid_price[PARTS[1:]].set_axis(NAMES[: len(net.res_bid_price)])
    parts.plot.bar(ax=axes[1, 2], stacked=True, rot=30, ylabel=f"price less bid at ω = {weight} ($/MWh)")
    axes[1, 2].legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(title)
    figure.savefig(file)
    print(f"\n{title}: the loading margin rises from {table[1].iloc[0]:.4f} to {table[1].iloc[-1]:.4f}. Saved {file}")


sweep(net, "Elastic demand (Figs. 2 to 4)", "milano_elastic.png")
net.load["scaling"] = 1 + np.array(TABLE_2["bid, MW"][3:]) / net.load.p_mw
net.load["controllable"] = False
net.poly_cost = net.poly_cost[net.poly_cost.et == "gen"]
sweep(net, "Inelastic demand (Figs. 5 and 6)", "milano_inelastic.png")
plt.close("all")
