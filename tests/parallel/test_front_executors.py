"""A front's tasks on an executor: lost ones, late ones, and the program that they carry."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pp_multiobj as mo
from pp_multiobj.optim.derivatives.lifting import Lifting
from pp_multiobj.optim.program import Program
from pp_multiobj.parallel.serialise import deserialise, serialise

TERMS = [mo.Cost(), mo.Losses()]


class Silent(Executor):
    """Never runs a task."""

    def __init__(self):
        self.futures = []

    def submit(self, job):
        self.futures.append(Future())
        return self.futures[-1]


def test_a_task_that_is_lost_is_sent_again(caplog):
    class LosesTheFirst(ThreadPoolExecutor):
        lost = None

        def submit(self, job):
            if self.lost:
                return super().submit(job)
            self.lost = Future()
            self.lost.cancel()
            return self.lost

    with LosesTheFirst(1) as pool:
        table = mo.pareto_front(pn.case9(), TERMS, 9, executor=pool).table
    pd.testing.assert_frame_equal(table, mo.pareto_front(pn.case9(), TERMS, 9).table)
    assert "Task 1 of 2: the task is lost" in caplog.text


def test_the_timeout_ends_the_wait_and_cancels_every_task():
    with pytest.raises(pp.OPFNotConverged, match=r"Task 1 of 2 has not answered within timeout=0\.01"):
        mo.pareto_front(pn.case9(), TERMS, 9, executor=(silent := Silent()), timeout=0.01)
    assert [each.cancelled() for each in silent.futures] == [True, True]


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "long"])
def test_a_timeout_that_is_no_positive_number_is_refused(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout"):
        mo.pareto_front(pn.case9(), TERMS, executor=Silent(), timeout=timeout)


def test_a_serialised_program_has_the_same_derivatives_at_the_same_cost(monkeypatch):
    programs, solve = [], Program.solve
    monkeypatch.setattr(
        Program, "solve", lambda own, *given, **more: programs.append(own) or solve(own, *given, **more)
    )
    mo.runopp(pn.case30())
    here, there = programs[0].evaluators, deserialise(serialise(programs[0]))[0].evaluators
    random, sizes = np.random.default_rng(0), here.functions
    x, p, weights = (1 + 0.1 * random.normal(size=each.numel()) for each in (sizes.x, sizes.p, sizes.g))
    assert_allclose(there.jacobian(x, p), here.jacobian(x, p), atol=1e-9)
    assert_allclose(there.hessian(x, p, 1, weights), here.hessian(x, p, 1, weights), atol=1e-7)
    # Without these, the derivatives would be the same and far slower.
    lifted = [Lifting(each.functions) for each in (here, there)]
    assert len({(each.size, len(each.batches), len(each.direct_rows)) for each in lifted}) == 1
    assert lifted[0].batches
