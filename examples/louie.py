"""The study of Louie and Strunz: clear the market first, then minimise the impact on the neighbour.

"Hierarchical Multiobjective Optimization for Independent System Operators (ISOs) in Electricity Markets", 2006.
The paper leaves three reactances open, so its indices and flows cannot be matched; see docs/papers/louie.md.
"""

import copy

import matplotlib.pyplot as plt

import pp_multiobj as mo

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

least = mo.rundcopp(net, objective=parallel).objective["parallel_flow"]
show("Parallel flow only (Table II)", ("parallel flow, MW", 81.91, least))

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
