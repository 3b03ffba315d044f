"""What voltage security costs, by the methods of Rosehart, Cañizares and Quintana.

"Multi-objective Optimal Power Flows to Evaluate Voltage Security Costs in Power Networks", 2003.
The paper prints no tables, so its claims stand beside our values; see docs/papers/rosehart.md.
"""

import copy

import matplotlib.pyplot as plt
import pandas as pd

import pp_multiobj as mo

ALL = ["p", "q", "voltage"]
COST = mo.Cost()
POWER_FACTOR = mo.PowerFactorGoal(0.9, over=0.3, under=0.3) / 100  # the paper's deviations are in per unit

# Each method takes the distance λ* - λp and the weight on cost.
# The paper also gives excess margin the weight 0.001, which a Goal on a margin cannot use.
METHODS = {
    "plain OPF": lambda distance, _: {"objective": COST + 0 * distance},
    "maximum distance": lambda distance, _: {"objective": -distance},
    "linear combination": lambda distance, weight: {"objective": weight * COST - (1 - weight) * distance},
    "fixed margin": lambda distance, _: {"constraints": [distance >= 0.1]},
    "goal": lambda distance, weight: {"objective": weight * COST + mo.Goal(distance, 0.1, 0, 1 - weight)},
    "goal, power factor": lambda distance, weight: {
        "objective": weight * COST + mo.Goal(distance, 0.1, 0, 1 - weight) + POWER_FACTOR
    },
}


def solve(base, method, loading=0.9, weight=1e-3, limits=ALL):
    net = copy.deepcopy(base)
    net.load["scaling"] = loading
    distance = loading * mo.LoadingMargin(limits=limits, voltage_control="fixed")
    row = {"method": method, "λp": loading, "ω1": weight}
    try:
        report = mo.runopp(net, **METHODS[method](distance, weight))
    except mo.Infeasible:
        return row
    critical = loading * (1 + report.objective["loading_margin"])
    return row | {"cost": report.cost, "λ*": critical, "vm_pu": net.res_bus.vm_pu[29]}


def in_letters(text):
    """A Windows stream may have no Greek."""
    return text.replace("λp", "lambda_p").replace("λ", "lambda").replace("ω", "omega")


def draw(ax, rows, x, y, title, **keywords):
    for method, part in rows.groupby("method", sort=False):
        number = list(METHODS).index(method)
        ax.plot(part[x], part[y], ("o-", "s-", "^-", "v-", "x--", "+:")[number], label=method, color=f"C{number}")
    ax.set(xlabel=x, ylabel=y, title=title, **keywords)
    if x == "λp":
        ax.set_xticks(rows[x].unique())


def study(name, base, methods, loadings, weights):
    by_load = pd.DataFrame([solve(base, method, loading) for method in methods for loading in loadings])
    by_weight = pd.DataFrame([solve(base, method, weight=each) for method in weights for each in weights[method]])
    known = by_load[by_load.method.isin(list(weights)) & (by_load["λp"] == 0.9)]
    by_weight = pd.concat([by_weight, known]).sort_values("ω1")
    plain = by_load[by_load.method == "plain OPF"].set_index("λp").cost
    for rows in (by_load, by_weight):
        rows["cost of security, $/h"] = rows.cost - rows["λp"].map(plain)
    print(f"\n{name}; NaN is infeasible")
    table = by_load.rename(columns=in_letters).pivot(index="method", columns="lambda_p", values=["cost", "lambda*"])
    print(table.loc[list(methods)].round(4).to_string())
    figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
    figure.suptitle(name)
    draw(axes[0, 0], by_load, "λp", "cost of security, $/h", "Figs. 5, 8, 9, 12", yscale="symlog")
    draw(axes[0, 1], by_load, "λp", "λ*", "Figs. 6, 10, 13")
    draw(axes[1, 0], by_weight, "ω1", "cost", "Fig. 3", xscale="log")
    draw(axes[1, 1], by_weight, "ω1", "λ*", "Fig. 4", xscale="log")
    draw(axes[1, 2], by_weight, "λ*", "cost", "Figs. 7, 11, 14")
    axes[0, 1].legend()
    farthest = by_load[by_load.method == "maximum distance"]
    draw(axes[0, 2], farthest, "λp", "vm_pu", "Fig. 2: bus 30")
    return figure, farthest, by_load, by_weight


def claim(printed, computed):
    print(f"  {in_letters(printed):60}{computed}")


# The taps are controls, as in the paper.
ieee57, loadings = mo.networks.rosehart57(1.0, free_taps=True), [0.7, 0.9, 1.0]
weights = {"linear combination": [1e-5, 1e-4, 1e-2], "goal": [1e-4], "goal, power factor": [1e-4]}
figure, farthest, by_load, by_weight = study("57 buses", ieee57, METHODS, loadings, weights)
figure.savefig("rosehart_57.png")

by_limits = pd.DataFrame(
    {
        label: [solve(ieee57, "maximum distance", loading, limits=limits)["λ*"] for loading in loadings]
        for label, limits in (("no limits", []), ("P and Q limits", ALL[:2]))
    }
    | {"P, Q and voltage limits": farthest["λ*"].to_numpy()},
    index=loadings,
)
ax = by_limits.plot(style=["*-", "D-", "x--"], xlabel="λp", ylabel="λ*", title="Fig. 1")
ax.figure.savefig("rosehart_limits.png")

at, linear = by_load[by_load["λp"] == 0.9].set_index("method"), by_weight[by_weight.method == "linear combination"]
print(f"\n  {'printed claim':60}computed, at lambda_p = 0.9")
claim("limits cut λ*, and the generators' limits dominate", by_limits.loc[0.9].round(6).tolist())
claim("the distance shrinks as λp grows (0.7, 0.9, 1)", (farthest["λ*"] - farthest["λp"]).round(6).tolist())
claim("cost falls as ω1 grows", linear.cost.round(3).tolist())
claim("and so does λ*", linear["λ*"].round(6).tolist())
claim("a fixed margin costs money", at.cost[["plain OPF", "fixed margin"]].round(3).tolist())
claim("the power-factor term adds cost", at.cost[["goal", "goal, power factor"]].round(3).tolist())
claim("and margin (not here)", at["λ*"][["goal", "goal, power factor"]].round(6).tolist())

ieee118 = mo.networks.phulpin118()  # MATPOWER's case118 with free taps; its areas play no part
weights = {"linear combination": [1e-5, 1e-4], "goal, power factor": [1e-4]}
figure, *_ = study("118 buses", ieee118, METHODS, [0.9, 1.1], weights)
figure.savefig("rosehart_118.png")
plt.close("all")
print("\nSaved rosehart_57.png, rosehart_limits.png and rosehart_118.png")
