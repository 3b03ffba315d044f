"""Three operators control the voltages of the IEEE 118-bus system, and exchange nothing (Phulpin et al., 2009)."""

import numpy as np
import pandas as pd

import pp_multiobj as mo


def objective(area):
    return 0.97 * mo.Losses(area) + 0.03 * mo.ReactiveSupport(area)


def save(report, name, title):
    ax = report.plot()
    ax.set_title(title)
    ax.figure.savefig(f"phulpin_{name}.png")


net = mo.networks.phulpin118(areas=3)
for equivalent, steps in (("pq", 100), ("nps", 15)):
    report = mo.run_decentralized_opp(net, objective, equivalent, memory=0.75, initial="medium", iterations=steps)
    print(f"\n{equivalent.upper()} equivalents\n{report}")
    save(report, equivalent, f"{equivalent.upper()} equivalents, from medium voltages")

hours = np.arange(1, 25)
day = 1 - 0.08 * np.sin(2 * np.pi * hours / 24)
print("\nSection V: with a changing load, the reactive support is this much above that of central control")
by_memory = {}
for memory in (0.1, 0.75):
    report = mo.run_decentralized_opp(net, mo.ReactiveSupport, memory=memory, initial="medium", load_profile=day)
    by_memory[f"memory {memory}"] = 100 * report.history.so.loc[1:]
    print(f"  memory {memory}: {report.history.so.loc[1:].mean():.2%} on average")
ax = pd.DataFrame(by_memory).plot(xlabel="hour", ylabel="suboptimality, %", title="Fig. 8: reactive support over a day")
ax.figure.savefig("phulpin_day.png")

# From step 4 on, the loads of area 2 draw 5 % more. The tie line 30-38 is out of service at steps 9 to 14.
steps = pd.RangeIndex(1, 21)
loads = net.load.index[net.load.bus.map(net.bus.zone) == 2]
tie = net.line.index[(net.line.from_bus == 29) & (net.line.to_bus == 37)][0]
profiles = {
    ("load", "scaling"): pd.DataFrame({load: np.where(steps < 4, 1.0, 1.05) for load in loads}, steps),
    ("line", "in_service"): pd.DataFrame({tie: (steps < 9) | (steps > 14)}, steps),
}
report = mo.run_decentralized_opp(net, objective, memory=0.5, initial="central", profiles=profiles)
print(f"A load step and an outage cost at most {report.history.so.loc[4:].max():.2%} more than with central control")
save(report, "outage", "More load from step 4, a tie line out at steps 9 to 14")
