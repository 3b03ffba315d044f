"""The built-in primal-dual interior-point method. It knows nothing of grids.

`algorithm` iterates on a `standard_form`, with `barrier`, `direction`, `line_search` and `convergence` for the parts of
an iteration. `kkt` holds the linear system of a step, and `factoriser` its sparse factorisation. With a `team`, several
parties run it together, each on its own part of a problem.
"""
