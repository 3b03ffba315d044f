"""The study of Louie and Strunz: clear the market first, then minimise the impact on the neighbour.

"Hierarchical Multiobjective Optimization for Independent System Operators (ISOs) in Electricity Markets", 2006.
The paper leaves three reactances open, so its indices and flows cannot be matched; see docs/papers/louie.md.
"""

import copy

import matplotlib.pyplot as plt
import pandas as pd

import pp_multiobj as mo

# MW from the first bus to the second: at the least parallel flow, the least index, and with weight 10 on line 22-24.
TABLE_2 = {
    "6-10": (27.44, 30.80, 34.19),
    "9-10": (-36.78, -44.92, -43.38),
    "10-20": (0.00, -1.89, -0.56),
    "10-17": (-2.64, -6.98, -3.96),
    "23-24": (-4.18, -1.43, -3.04),
    "28-27": (10.87, 6.68, 7.71),
    "10-21": (-4.04, -3.17, -2.82),
    "10-22": (-2.65, -2.08, -1.85),
    "21-22": (-4.04, -3.17, -2.81),
    "22-24": (-0.14, -1.03, -0.04),
    "24-25": (-4.32, -2.46, -3.07),
    "25-26": (0.00, 0.00, 0.00),
    "25-27": (-4.32, -2.46, -3.07),
    "27-29": (4.70, 3.03, 3.33),
    "27-30": (1.85, 1.19, 1.31),
    "29-22": (6.55, 4.22, 4.63),
    "29-30": (-1.85, -1.19, -1.31),
}
RUNS = "least parallel flow", "least index", "weight 10 on 22-24"

net = mo.networks.louie30()
tcsc = net.line.index[net.line.name == "6-10"].item()
cost, index, parallel = mo.Cost(), mo.ImpactIndex("A", "B"), mo.ParallelFlow("A", "B")


def show(title, *rows):
    print(f"\n{title:44}{'printed':>10}{'computed':>11}")
    for label, printed, computed in rows:
        print(f"  {label:42}{printed:10.2f}{computed:11.2f}")


def outcome(*printed, net=net):
    """Cost, index and settings. The paper's phase shift has the opposite sign."""
    labels = "cost, $/h", "impact index, MW²", "phase shift, degrees", "compensation, %"
    settings = -net.res_trafo.shift_degree.item(), net.res_line.compensation_percent[tcsc]
    return zip(
        labels,
        printed,
        (net.res_cost, net.res_objective.set_index("term").value["impact_index"], *settings),
        strict=True,
    )


def dispatch(*printed):
    return zip(net.gen.name + ", MW", printed, net.res_gen.p_mw.abs(), strict=True)


def flows_in_b(net):
    return net.res_line.p_from_mw.set_axis(net.line.name)[list(TABLE_2)]


mo.rundcopp(net, objective=mo.Lexicographic(cost, index))
show("Cost, then impact (Table III)", *outcome(19110, 307.3, -20, -20), *dispatch(227.58, 218.66, 173.36, 110.40))
hierarchy = net.res_objective.set_index("term").value[["cost", "impact_index"]]
held = copy.deepcopy(net)
held.trafo[["tap_min", "tap_max"]] = net.res_trafo.tap_pos.item()
held.line.loc[tcsc, ["min_compensation_percent", "max_compensation_percent"]] = net.res_line.compensation_percent[tcsc]

# The market alone leaves the devices free, so they are held where the authors' solver stopped.
market = mo.map_settings(net, {("trafo", 0): [15.4], ("line", tcsc): [-15.8]}, cost + 0 * index, dc=True).iloc[0]
show("Market only (Table III)", ("cost, $/h", 19110, market.cost), ("impact index, MW²", 357.4, market.impact_index))

mo.rundcopp(net, objective=index)
show("Impact only (Table III)", *outcome(29052, 118.7, -20, -20), *dispatch(500, 90.72, 139.28, 0))

# The second level picks, among the dispatches of least parallel flow, the one that is kindest to that measure.
weighted = copy.deepcopy(net)
weighted.line.loc[weighted.line.name == "22-24", "impact_weight"] = 10.0
studies = (net, mo.Lexicographic(parallel, index)), (net, index + 0 * parallel), (weighted, index + 0 * parallel)
totals = (81.91, 228.14, 34.46), (92.70, 118.74, 24.01), (92.84, 105.02, 24.25)
columns, measures = {}, {}
for run, (grid, objective), printed in zip(RUNS, studies, totals, strict=True):
    values = mo.rundcopp(grid, objective=objective).objective
    columns[run] = flows = flows_in_b(grid)
    measures[run] = values["parallel_flow"], values["impact_index"], flows.iloc[6:].abs().sum()
    labels = "parallel flow, MW", "impact index, MW²", "flow inside B, MW"
    show(f"{run.capitalize()} (Table II)", *zip(labels, printed, measures[run], strict=True))
both = {"printed": pd.DataFrame(TABLE_2, RUNS).T, "computed": pd.DataFrame(columns)}
print(f"\nThe flows of Table II, MW\n{(pd.concat(both, axis=1).round(2) + 0).to_string()}")

mo.runopp(net, objective=mo.Lexicographic(cost, index, rel_tol=0.03))
show("AC, cost within 3 % (Table IV)", *outcome(20546, 299.2, -18.7, -20))
budget = net.res_cost

# The devices keep the settings of the DC OPF, and the generators may spend the same budget.
mo.runopp(held, objective=index, constraints=[cost <= budget])
show("AC at the DC OPF's settings (Table IV)", *outcome(20547, 311.2, -20, -20, net=held))

front = mo.pareto_front(net, [cost, index], points=30, method="weights", dc=True, progress=False)
ends = front.table.iloc[[0, -1]].to_numpy().ravel()
labels = "cost at the cheap end", "index there", "cost at the low-impact end", "index there"
show(f"Front of {len(front)} points (Fig. 8)", *zip(labels, (19110, 357.4, 29052, 118.7), ends, strict=True))
ax = front.plot()
ax.plot(*hierarchy, "^", color="C2", markersize=10, label="cost, then impact")
ax.legend()
ax.figure.savefig("louie_front.png")

# Fig. 7 covers the settings at which the cost is least.
grid = {("trafo", 0): range(-10, 21, 5), ("line", tcsc): [-20, -10, 0]}
plateau = grid | {("trafo", 0): [14, 16, 18, 20]}
costs, indices = (mo.map_settings(net, each, cost + 0 * index, dc=True, progress=False) for each in (grid, plateau))
shift, percent = indices.impact_index.idxmin()
show("Best settings on the plateau (Figs. 6, 7)", ("phase shift", -20, -shift), ("compensation", -20, percent))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mo.plot.settings_map(costs, "cost", left).set_title("Least cost (Fig. 6)")
mo.plot.settings_map(indices, "impact_index", right).set_title("Index at the least cost (Fig. 7)")
for ax in (left, right):
    ax.set(xlabel="phase shift, degrees (pandapower's sign)", ylabel="compensation, %")
figure.savefig("louie_maps.png")
plt.close("all")
print("\nSaved louie_front.png and louie_maps.png")
