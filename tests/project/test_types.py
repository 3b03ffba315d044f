"""A type checker accepts a user's correct script, and finds each mistake in a wrong one."""

import os
import re
import subprocess
import sys
from typing import get_type_hints

import pytest
from imports import ROOT
from pandapower.pypower.ppoption import ppoption

import pp_multiobj as mo

HEAD = """\
from concurrent.futures import ThreadPoolExecutor
from typing import assert_type
import pandapower.networks as pn
import pandas as pd
import pp_multiobj as mo
net = pn.case9()
terms = [mo.Cost(), mo.Losses()]
profiles = {("load", "p_mw"): pd.DataFrame()}
shared: mo.Keywords = {"soft_limits": True}
"""
CORRECT = """\
assert_type(mo.runopp(net, False, True, init="pf", trafo_model="pi", OPF_FLOW_LIM=1, PDIPM_MAX_IT=50), mo.Report)
assert_type(mo.rundcopp(net, contingencies=[("bus", 3), [("gen", 1), ("line", 4)]], init="flat").cost, float)
mo.runopp(net, objective=mo.Cost() + 2 * mo.Losses(), constraints=[mo.Losses() <= 3], price_reference=4)
mo.runopp(net, contingencies={"line": {"index": [1]}}, executor=ThreadPoolExecutor(), solver="ipopt")
mo.runopp(net, **shared)
assert_type(mo.run_multiperiod(net, profiles, pd.Timedelta("1h"), **shared)["res_bus.lam_p"], pd.DataFrame)
assert_type(mo.run_multiperiod(net, profiles, [1, 0.5], contingencies="n-1", progress=False), mo.Schedule)
assert_type(mo.pareto_front(net, terms, method="weights", **shared).apply(net, 0), mo.Report)
assert_type(mo.hosting_capacity(net, [1], profiles=profiles, cyclic=True, **shared), pd.DataFrame)
assert_type(mo.flexibility_area(net, profiles=profiles, cyclic=True, **shared), mo.FlexibilityArea)
assert_type(mo.map_settings(net, {("trafo", 0): [1, 2]}, **shared), pd.DataFrame)
assert_type(mo.loading_margin(net, limits=["q", "voltage"], outages=[("line", 1)]), float)
assert_type(mo.nose_curve(net, voltage_control="fixed"), pd.DataFrame)
assert_type(mo.offline_limits(net, 0.2, direction={"load": {3: 1.0}}), pd.DataFrame)
assert_type(mo.shift_factors(net, "A", ["B", "C"]), mo.ShiftFactors)
assert_type(mo.run_distributed_opp(net, constraints={"A": [mo.Losses() <= 3]}, soft_limits=True), mo.DistributedReport)
assert_type(mo.run_distributed_dcopp(net, "price_exchange", solver="piqp").converged, bool)
assert_type(mo.run_reactive_dispatch(net, constraints=mo.Losses() <= 3, discrete_taps=True), mo.Report)
assert_type(mo.run_decentralized_opp(net, equivalent={"A": "pv"}, load_profile=[1, 1.1]), mo.DecentralizedReport)
mo.Operator(mo.split_areas(net)["A"], solver="piqp")
"""
MISTAKES = """\
mo.runopp(net, soft_limit=True)
mo.runopp(net, solver="gurobi")
mo.runopp(net, init="dc")
mo.runopp(net, objective="cost")
mo.runopp(net, contingencies="n1")
mo.runopp(net, trafo_model="T")
mo.runopp(net, executor=4)
mo.rundcopp(net, price_reference="loads")
mo.rundcopp(net, OPF_FLOW_LIM=3)
mo.rundcopp(net).costs
mo.run_multiperiod(net, profiles, constraint=[])
mo.run_multiperiod(net, profiles, hours="1h")
cost: float = mo.run_multiperiod(net, profiles)["res_cost"]
mo.pareto_front(net, terms, discrete_taps="yes")
mo.pareto_front(net, terms, method="weighted")
mo.hosting_capacity(net, objective=mo.Cost())
mo.hosting_capacity(net, constraints=[mo.Losses()])
mo.flexibility_area(net, dc=True)
mo.flexibility_area(net, cyclical=True)
mo.map_settings(net, {("trafo", 0): [1, 2]}, solver_options=1e-6)
mo.loading_margin(net, limit=["q"])
mo.nose_curve(net, limits=["current"])
mo.offline_limits(net, voltage_control="held")
mo.shift_factors(net, "A", "B", run_controls=False)
mo.split_areas(net, run_control="no")
mo.run_distributed_opp(net, "admm")
mo.run_distributed_dcopp(net, radial=True)
mo.run_reactive_dispatch(net, discrete_tap=True)
mo.run_decentralized_opp(net, equivalent="ward")
mo.run_decentralized_opp(net, initial="flat")
mo.Operator(net, solvers="piqp")
"""


@pytest.mark.slow
def test_mypy_finds_every_mistake_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    scripts = {"correct.py": CORRECT, "wrong.py": MISTAKES}
    for name, text in scripts.items():
        (tmp_path / name).write_text(HEAD + text, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--config-file", ROOT / "pyproject.toml", "--follow-imports=silent"]
    environment = os.environ | {"MYPYPATH": str(ROOT)}
    ran = subprocess.run([*command, *scripts], cwd=tmp_path, env=environment, capture_output=True, text=True)
    found = {(name, int(line)) for name, line in re.findall(r"^(\S+):(\d+): error", ran.stdout, re.MULTILINE)}
    first = HEAD.count("\n") + 1
    assert found == {("wrong.py", first + each) for each in range(MISTAKES.count("\n"))}, ran.stdout + ran.stderr


@pytest.mark.parametrize("runner", [mo.runopp, mo.rundcopp])
def test_the_runners_name_their_keywords_with_the_types_that_all_studies_have(runner):
    named, shared = get_type_hints(runner), get_type_hints(mo.Keywords)
    (further,) = named.pop("kwargs").__args__
    for name in ("net", "objective", "return"):
        del named[name]
    assert named | get_type_hints(further) == shared


def test_every_option_of_pandapowers_opf_is_a_keyword():
    assert set(ppoption()) <= set(get_type_hints(mo.Keywords))
