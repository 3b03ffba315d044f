"""No order of loading CasADi's Ipopt and cyipopt's ends the process. Each order needs a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import casadi
import pytest
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.slow
needs_cyipopt = pytest.mark.skipif(
    not (find_spec("cyipopt") or os.environ.get("PP_MULTIOBJ_REQUIRE_CYIPOPT")), reason="cyipopt is not installed"
)
# A step is a value of `solver`, the same in a worker process, or the user's own use of either library.
SCRIPT = """
import json, multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor

def solve(solver):
    import nets
    import pp_multiobj as mo
    try:
        report = mo.runopp(nets.feeder(), solver=solver, solver_options={"max_iter": 99})  # selects Ipopt
    except ImportError as error:
        return str(error), None
    return report.solver, report.cost

if __name__ == "__main__":
    answers = []
    for step in sys.argv[1:]:
        if step == "import":
            import cyipopt
        elif step.startswith("load:"):
            import ctypes
            ctypes.CDLL(step.removeprefix("load:"))
        elif step == "nlpsol":
            import casadi as ca
            x = ca.SX.sym("x")
            assert abs(float(ca.nlpsol("own", "ipopt", {"x": x, "f": (x - 3) ** 2})()["x"]) - 3) < 1e-6
        elif step.startswith("worker:"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                answers.append(pool.submit(solve, step.removeprefix("worker:")).result())
        else:
            answers.append(solve(step))
    sys.stderr.write("\\n" + json.dumps(answers))
"""


def run(steps, folder):
    """Return each solve's route or error, and the log. The feeder's 5 MW cost 50 each."""
    script = folder / "script.py"
    script.write_text(SCRIPT, encoding="utf-8")
    paths = [
        str(Path(__file__).parents[1] / "helpers"),
        str(Path(mo.__file__).parents[1]),
        os.environ.get("PYTHONPATH", ""),
    ]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "PYTHONUTF8": "1"}
    child = subprocess.run(
        [sys.executable, script, *steps.split()], env=environment, capture_output=True, encoding="utf-8"
    )
    assert child.returncode == 0, child.stderr
    log, _, last = child.stderr.rpartition("\n")
    answers = json.loads(last)
    assert all(cost is None or cost == approx(250) for _, cost in answers)
    return [route for route, _ in answers], log


@needs_cyipopt
@pytest.mark.parametrize(
    "steps",
    [
        "auto nlpsol ipopt cyipopt auto",
        "import auto ipopt cyipopt worker:ipopt",
        "nlpsol import cyipopt auto ipopt",
        "cyipopt ipopt auto cyipopt",
        "ipopt cyipopt nlpsol auto",
    ],
)
def test_every_order_of_the_two_libraries_gives_the_answer(steps, tmp_path):
    routes, _ = run(steps, tmp_path)
    solves = [step for step in steps.split() if step not in ("import", "nlpsol")]
    assert len(routes) == len(solves)
    assert set(routes) <= {"ipopt", "cyipopt"}
    if steps.startswith(("ipopt", "cyipopt")):
        assert routes[0] == solves[0]
    if steps.startswith("auto"):
        assert routes[0] == "ipopt"


def test_a_cyipopt_that_fails_to_load_is_reported_with_the_cause_only_when_asked_for(tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise ValueError('numpy.dtype size changed')", encoding="utf-8")
    (default, asked, again), log = run("auto cyipopt auto", tmp_path)
    assert default == again == "ipopt"
    assert "ValueError: numpy.dtype size changed" in asked
    assert "cyipopt" not in log


def test_casadi_is_never_run_on_an_ipopt_that_a_third_package_has_loaded(tmp_path):
    bundled = Path(casadi.__file__).with_name("libipopt.so.3")
    if not bundled.exists():
        pytest.skip("only CasADi's wheel for Linux shares the name of its Ipopt")
    (tmp_path / "cyipopt.py").write_text("raise ImportError", encoding="utf-8")
    for library in bundled.parent.glob("lib*.so*"):
        (tmp_path / library.name).symlink_to(library)
    (other := tmp_path / bundled.name).unlink()
    shutil.copy(bundled, other)
    (default,), _ = run(f"load:{other} auto", tmp_path)
    assert "loaded another Ipopt" in default
