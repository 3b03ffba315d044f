"""Sizes that the OPF chooses: one for all operating points, and what it costs."""
