"""Voltage control by operators who exchange nothing, and its central benchmark (Phulpin et al., 2009)."""

from pp_multiobj.areas.decentralised.dispatch import run_reactive_dispatch
from pp_multiobj.areas.decentralised.equivalents import BorderVariables, Equivalent, Measurement
from pp_multiobj.areas.decentralised.loop import run_decentralized_opp
from pp_multiobj.areas.decentralised.report import DecentralizedReport, Failure

__all__ = [
    "BorderVariables",
    "DecentralizedReport",
    "Equivalent",
    "Failure",
    "Measurement",
    "run_decentralized_opp",
    "run_reactive_dispatch",
]
