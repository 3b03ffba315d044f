"""Buses and branches: the network equations, their limits and the presolve."""
