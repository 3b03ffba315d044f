"""A net's tables as clean arrays: their checks, their defaults, and the options that say how to read them."""
