"""Voltage stability: the loading margin, its critical points, and the studies of a net as it stands."""
