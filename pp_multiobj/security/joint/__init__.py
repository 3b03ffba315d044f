"""Contingencies in a grid of which each operator has a part. The parts meet at terminals, which are shared nodes.

`outages` gives each area its part of every outage, `state` its part of the state after one, `flow` finds the power
flows from border quantities, and `security` lets the violated states enter the joint OPF.
"""
