"""One run of HiGHS on matrices, which stops for Ctrl-C and at the call's deadline."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pp_multiobj.arrays import Floats
from pp_multiobj.optim.backends.protocol import Matrices
from pp_multiobj.optim.deadline import seconds_left
from pp_multiobj.optim.solution import Status

_Code = highspy.HighsModelStatus
_STATUS = {_Code.kOptimal: Status.SOLVED, _Code.kInfeasible: Status.INFEASIBLE, _Code.kUnbounded: Status.UNBOUNDED}
_POLL_SECONDS = 0.1


class BoundedRows(NamedTuple):
    """Some rows of a linear problem."""

    rows: sp.csr_matrix
    lower: Floats
    upper: Floats


class HighsRun(NamedTuple):
    """How a run ended. With integers, it counts as solved once it has any whole answer, and has no multipliers."""

    status: Status
    message: str
    iterations: int
    x: Floats
    x_dual: Floats
    row_dual: Floats
    bound: float
    nodes: int
    is_finished: bool
    """False if a limit has stopped it."""


def configured(options: Mapping[str, Any]) -> highspy.Highs:
    """Return a silent HiGHS with these options."""
    highs = highspy.Highs()
    for name, value in ({"output_flag": False} | dict(options)).items():
        is_plain = isinstance(value, bool | int | float | str)
        if not is_plain or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS rejects the solver_options: {name}={value!r}")
    return highs


def run_highs(
    given: Matrices,
    options: Mapping[str, Any],
    start: Floats | None = None,
    further_rows: Callable[[Floats], list[BoundedRows]] = lambda x: [],
) -> HighsRun:
    """Solve. `start` has the values of the first integers, to which HiGHS finds the rest.

    While an optimum has `further_rows`, they are appended, and the simplex method goes on from its basis.
    """
    highs = configured({**options, "time_limit": min(seconds_left(), float(options.get("time_limit", np.inf)))})
    zeros = np.zeros_like(given.slope), np.zeros_like(given.slope), np.zeros_like(given.row_lower)
    if _pass_model(highs, given) == highspy.HighsStatus.kError:
        return HighsRun(Status.FAILED, "HiGHS rejects the problem's numbers", 0, *zeros, -np.inf, 0, False)
    if start is not None:
        highs.setSolution(len(start), given.integers[: len(start)].astype(np.int32), start)
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        _run_in(pool, highs)
        while highs.getModelStatus() == _Code.kOptimal:
            if not (new := further_rows(np.array(highs.getSolution().col_value))):
                break
            for rows, lower, upper in new:
                highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
            _run_in(pool, highs)
    code, info, found = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    status, bound = _STATUS.get(code, Status.FAILED), np.nan
    if len(given.integers):
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else -np.inf
        if status is Status.FAILED and info.primal_solution_status == highspy.kSolutionStatusFeasible:
            status = Status.SOLVED
    x = np.array(found.col_value) if found.value_valid else zeros[0]
    x_dual = -np.array(found.col_dual) if found.dual_valid else zeros[1]
    row_dual = -np.array(found.row_dual) if found.dual_valid else np.zeros(highs.getNumRow())
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count
    iterations, nodes = sum(max(each, 0) for each in counts), max(info.mip_node_count, 0)
    message = highs.modelStatusToString(code)
    return HighsRun(status, message, iterations, x, x_dual, row_dual, bound, nodes, code in _STATUS)


def _pass_model(highs: highspy.Highs, given: Matrices) -> highspy.HighsStatus:
    rows, hessian = given.rows, sp.tril(given.hessian, format="csc")
    integrality = np.zeros(len(given.slope), dtype=np.int32)
    integrality[given.integers] = 1
    return highs.passModel(
        *(len(given.slope), len(given.row_lower), rows.nnz, hessian.nnz),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.HessianFormat.kTriangular), int(highspy.ObjSense.kMinimize)),
        *(given.offset, given.slope, given.x_lower, given.x_upper, given.row_lower, given.row_upper),
        *(rows.indptr, rows.indices, rows.data, hessian.indptr, hessian.indices, hessian.data, integrality),
    )


def _run_in(pool: ThreadPoolExecutor, highs: highspy.Highs) -> None:
    """Only a thread that waits can take a Ctrl-C. A new one also shares no pool with the user's own runs of HiGHS."""
    try:
        running = pool.submit(highs.run)
        while not wait([running], _POLL_SECONDS).done:
            pass
    except BaseException:
        highs.cancelSolve()
        raise
    running.result()
