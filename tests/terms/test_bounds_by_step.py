"""The bound of a constraint as a Series by step."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_multiobj as mo

pytestmark = pytest.mark.slow
CAPS = [20.0, np.nan, 60.0, 40.0]
CAPPED = [20, 100, 60, 40]
TIMES = pd.date_range("2026-03-02", periods=4, freq="h")
INDEXES = {
    "numbers": pd.Index([3, 5, 7, 9]),
    "words": pd.Index(list("abcd")),
    "times": TIMES,
    "zoned": TIMES.tz_localize("Europe/Berlin"),
    "periods": TIMES.to_period(),
    "spans": TIMES - TIMES[0],
    "intervals": pd.interval_range(TIMES[0], periods=4, freq="h"),
    "text": TIMES.strftime("%d.%m.%Y %H:%M"),
    "dates": pd.Index(pd.date_range("2026-03-02", periods=4).date),
    "clock": pd.Index(TIMES.time),
    "pairs": pd.MultiIndex.from_arrays([TIMES.date, TIMES.time]),
    "repeated hour": pd.Index([f"25.10.2026 0{hour}:00" for hour in (1, 2, 2, 3)]),
}


def feeder():
    """The ext_grid is cheaper than the gen, and would serve all 100 MW."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 1.0, 0.0, 10.0, max_loading_percent=100.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10.0)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=200.0, controllable=True), "gen", 30.0)
    pp.create_load(net, 1, 100.0)
    return net


def flat(steps):
    return {("load", "p_mw"): pd.DataFrame({0: 100.0}, steps)}


def imports(constraints, steps=range(4), net=None, **keywords):
    schedule = mo.run_multiperiod(net or feeder(), flat(steps), dc=True, constraints=constraints, **keywords)
    return pytest.approx(schedule["res_ext_grid.p_mw"][0].tolist(), abs=1e-4)


@pytest.mark.parametrize("steps", INDEXES.values(), ids=INDEXES)
@pytest.mark.parametrize("keywords", [{}, {"couplings": [mo.Coupling()], "window": 3, "overlap": 1}])
def test_every_kind_of_index(steps, keywords):
    assert imports(mo.Import() <= pd.Series(CAPS, steps), steps, **keywords) == CAPPED


def test_every_way_to_compare():
    caps, term = pd.Series(CAPS), mo.Import()
    for constraint in (caps >= term, term == caps, caps == term, -term >= -caps, 2 * term + 5 <= 2 * caps + 5):
        assert imports(constraint) == CAPPED
    for same in (caps[::-1], caps.to_frame(), caps.astype("Float64"), caps.reindex(range(9))):
        assert imports(term <= same) == CAPPED
    assert imports(term.between(0, caps)) == CAPPED
    assert imports(term.between(caps - 5, caps)) == CAPPED
    assert imports(term.between(caps, 90), objective=term) == [20, -100, 60, 40]
    assert imports(term.between(caps, 90)) == [90] * 4
    assert imports(term <= caps * np.nan) == [100] * 4


def test_a_custom_column():
    assert imports(mo.Custom("flow", lambda s: s.res("line", "p_from_mw")) <= pd.Series(CAPS)) == CAPPED


def test_each_step_has_its_bound_and_its_price():
    schedule = mo.run_multiperiod(feeder(), flat(range(4)), 0.5, True, constraints=mo.Import() <= pd.Series(CAPS))
    rows = schedule.binding.query("table == 'constraint'").sort_values("step")
    assert rows[["step", "bound", "shadow_price"]].to_numpy(float) == pytest.approx(
        np.array([[0, 20, 20], [2, 60, 20], [3, 40, 20]])
    )


def test_bad_bounds_are_named():
    caps, term = pd.Series(CAPS), mo.Import()
    for steps in (range(5), TIMES):
        with pytest.raises(ValueError, match="has no value for step"):
            imports(term <= caps, steps)
    with pytest.raises(ValueError, match="has no value for step 0"):
        imports(term <= caps.set_axis(TIMES))
    with pytest.raises(ValueError, match="lower bound is above the upper one at step 2"):
        imports(term.between(caps, 50))
    for bad, words in ((caps.fillna(np.inf), "step 1"), (pd.Series(["x"]), "step 0"), (caps[[0, 0]], "0 twice")):
        with pytest.raises(ValueError, match=words):
            term.between(0, bad)
    for bad in (CAPS, np.array(CAPS), pd.DataFrame({"a": caps, "b": caps})):
        with pytest.raises(TypeError, match="is a Series with the index of the profiles"):
            imports(bad >= term)
    with pytest.raises(TypeError, match="one whole side"):
        imports(term - caps <= 0)


def test_it_needs_steps():
    caps, term = pd.Series(CAPS), mo.Import()
    with pytest.raises(TypeError, match="needs profiles"):
        mo.rundcopp(feeder(), constraints=[term <= caps])
    for constraint in (mo.Total(term) <= caps, mo.Peak(term) <= caps, mo.Peak(term).between(caps, 90)):
        with pytest.raises(TypeError, match="take one number"):
            imports(constraint)


def test_it_travels_to_workers():
    caps = pd.Series(np.arange(10.0, 20.0))
    with ThreadPoolExecutor(1) as pool:
        assert imports(pickle.loads(pickle.dumps(mo.Import() <= caps)), caps.index, executor=pool) == caps.tolist()


def test_on_a_front():
    constraint = mo.Import() <= pd.Series(CAPS)
    front = mo.pareto_front(
        feeder(), [mo.Cost(), mo.Import()], 2, dc=True, profiles=flat(range(4)), constraints=constraint
    )
    assert front.table["import"].max() == pytest.approx(sum(CAPPED), abs=1e-2)


@pytest.mark.parametrize("count", [4, 200])
def test_in_a_hosting_capacity(count):
    net, least = feeder(), pd.Series(-50.0, range(count))
    net.gen["in_service"], least[count - 2] = False, -20.0
    found = mo.hosting_capacity(net, [1], dc=True, profiles=flat(least.index), constraints=mo.Import() >= least)
    assert found.p_mw.item() == pytest.approx(120, abs=1e-2)


def test_with_the_terms_of_switching():
    net = pn.case33bw()
    net.line.loc[[12, 33], "switchable"] = True
    profiles = {("load", "scaling"): pd.DataFrame({0: [1.0, 1.0]})}
    objective = mo.Cost() + 1e-3 * mo.UnservedLoad()

    def unserved(constraint):
        schedule = mo.run_multiperiod(net, profiles, dc=True, objective=objective, constraints=constraint)
        return schedule["res_objective.value"]["unserved_load"].tolist()

    behind = net.load.p_mw[net.load.bus.between(13, 17)].sum()
    assert unserved(mo.UnservedLoad() <= pd.Series([1.0, 1.0])) == pytest.approx([behind] * 2)
    assert unserved(mo.UnservedLoad() <= pd.Series([1.0, 0.1])) == [0, 0]
    objective = 1e3 * mo.UnservedLoad() + mo.Cost()
    assert unserved(mo.UnservedLoad().between(pd.Series([0.0, 0.1]), 1)) == pytest.approx([behind] * 2)
