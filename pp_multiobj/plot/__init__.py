"""Plots of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from pp_multiobj.plot.convergence import convergence
from pp_multiobj.plot.domain import flow_based_domain
from pp_multiobj.plot.grid_map import price_map
from pp_multiobj.plot.over_time import schedule
from pp_multiobj.plot.results import price_components, voltage_profile
from pp_multiobj.plot.security import contingency_loading, nose_curve
from pp_multiobj.plot.trade_offs import flexibility_area, front, settings_map
from pp_multiobj.plot.voltage_control import voltage_control

__all__ = [
    "contingency_loading",
    "convergence",
    "flexibility_area",
    "flow_based_domain",
    "front",
    "nose_curve",
    "price_components",
    "price_map",
    "schedule",
    "settings_map",
    "voltage_control",
    "voltage_profile",
]
