"""The exact sparse Jacobian and Hessian of a program, as NumPy functions."""
