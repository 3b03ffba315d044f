"""pandapower's `DERController`: its curves, what it reads from them, and its equations in a model."""
