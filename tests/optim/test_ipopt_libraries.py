"""No order of loading CasADi's Ipopt and cyipopt's ends the process. Each order needs a process of its own."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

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


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ValueError('numpy.dtype size changed')", "ValueError: numpy.dtype size changed"),
        pytest.param(
            "import os; os._exit(3)",
            "ends the process with code 3",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="only on Linux is the import tried elsewhere"),
        ),
    ],
    ids=["raises", "ends the process"],
)
def test_a_cyipopt_that_fails_to_load_is_reported_with_the_cause(source, cause, tmp_path):
    (tmp_path / "cyipopt.py").write_text(source, encoding="utf-8")
    (default, asked, again), log = run("auto cyipopt auto", tmp_path)
    assert default == again == "ipopt"
    assert "installed but fails to load" in asked
    assert cause in asked
    assert log.count(cause) == 1
