"""Outages in a DC OPF whose equations are linear, where each limit after one is a row and needs no state."""
