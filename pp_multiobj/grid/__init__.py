"""pandapower's conversion of a net, its topology, and the stacking of several operating points."""
