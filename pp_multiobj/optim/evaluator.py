"""A CasADi function as a NumPy callable. It keeps its buffers, as a conversion costs more than a small function."""

from functools import cached_property

import casadi as ca
import numpy as np

from pp_multiobj.arrays import Floats, Ints


class Evaluator:
    """Returns the nonzeros of one output. `rows` and `columns` say where they stand."""

    def __init__(self, function: ca.Function, output: int) -> None:
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        """All outputs of the last call."""
        for position, array in enumerate(self._inputs):
            self._buffer.set_arg(position, array.data)
        for position, array in enumerate(self.outputs):
            self._buffer.set_res(position, array.data)
        self._result, self._sparsity = self.outputs[output], function.sparsity_out(output)

    @cached_property
    def rows(self) -> Ints:
        return np.array(self._sparsity.row(), dtype=int)

    @cached_property
    def columns(self) -> Ints:
        return np.array(self._sparsity.get_col(), dtype=int)

    def __call__(self, *arguments: Floats | float) -> Floats:
        for target, argument in zip(self._inputs, arguments, strict=True):
            target[:] = argument
        self._run()
        return self._result.copy()
