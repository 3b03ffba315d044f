"""Switching: the OPF chooses which switches, lines and transformers are closed."""
