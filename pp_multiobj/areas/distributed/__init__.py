"""The distributed OPF: operators reach the joint optimum without sharing their grids."""

from pp_multiobj.areas.distributed.coordinator import Coordinator
from pp_multiobj.areas.distributed.exact.coordinator import InteriorPointCoordinator
from pp_multiobj.areas.distributed.exact.operator import InteriorPointOperator
from pp_multiobj.areas.distributed.messages import Border, Offer, Signal
from pp_multiobj.areas.distributed.operator import Operator
from pp_multiobj.areas.distributed.report import DistributedReport
from pp_multiobj.areas.distributed.run import run_distributed_dcopp, run_distributed_opp
from pp_multiobj.areas.distributed.split import split_areas, split_contingencies

__all__ = [
    "Border",
    "Coordinator",
    "DistributedReport",
    "InteriorPointCoordinator",
    "InteriorPointOperator",
    "Offer",
    "Operator",
    "Signal",
    "run_distributed_dcopp",
    "run_distributed_opp",
    "split_areas",
    "split_contingencies",
]
