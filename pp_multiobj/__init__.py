"""Optimal power flow with several objectives for pandapower."""

from pp_multiobj import networks, plot
from pp_multiobj.areas.decentralised import (
    DecentralizedReport,
    Equivalent,
    Failure,
    run_decentralized_opp,
    run_reactive_dispatch,
)
from pp_multiobj.areas.distributed import (
    Coordinator,
    DistributedReport,
    InteriorPointCoordinator,
    InteriorPointOperator,
    Operator,
    run_distributed_dcopp,
    run_distributed_opp,
    split_areas,
    split_contingencies,
)
from pp_multiobj.commitment.term import StartStopCost
from pp_multiobj.create import create_hvdc_link, create_line_tcsc, create_pst, create_vsc
from pp_multiobj.errors import Fault, Infeasible, InvalidNet, Unbounded
from pp_multiobj.keywords import Keywords
from pp_multiobj.matpower import from_mpc
from pp_multiobj.model.network.shift_factors import ShiftFactors
from pp_multiobj.multiperiod.run import run_multiperiod
from pp_multiobj.multiperiod.schedule import Schedule
from pp_multiobj.multiperiod.terms import TapMoves, Total
from pp_multiobj.reserves.term import Reserve
from pp_multiobj.results.report import Report
from pp_multiobj.results.setpoints import apply_setpoints
from pp_multiobj.results.settlement import settlement
from pp_multiobj.results.tables import drop_extra_results
from pp_multiobj.run import rundcopp, runopp
from pp_multiobj.sizing.investment import Investment
from pp_multiobj.stability.margin import loading_margin, nose_curve
from pp_multiobj.stability.offline_limits import offline_limits
from pp_multiobj.stability.term import LoadingMargin
from pp_multiobj.studies.flexibility import FlexibilityArea, flexibility_area
from pp_multiobj.studies.front import Front, pareto_front
from pp_multiobj.studies.hosting import hosting_capacity
from pp_multiobj.studies.neighbours import shift_factors
from pp_multiobj.studies.settings_map import map_settings
from pp_multiobj.studies.transfer.capacity import transfer_capacity
from pp_multiobj.studies.transfer.flow_based import flow_based
from pp_multiobj.studies.transfer.result import TransferCapacity
from pp_multiobj.study.coupling import Coupling
from pp_multiobj.switching.terms import SwitchMoves, UnservedLoad
from pp_multiobj.terms.algebra import Term
from pp_multiobj.terms.border import BorderPenalty
from pp_multiobj.terms.branch_flows import InterfaceFlow, MaxLoading
from pp_multiobj.terms.cost import Cost, Generation
from pp_multiobj.terms.custom import Custom
from pp_multiobj.terms.flow_penalty import FlowPenalty
from pp_multiobj.terms.generation import Curtailment, Emissions
from pp_multiobj.terms.goal import Goal, PowerFactorGoal
from pp_multiobj.terms.impact import ImpactIndex, ParallelFlow
from pp_multiobj.terms.operation import Losses, ReactiveSupport, VoltageDeviation
from pp_multiobj.terms.peak import Import, Peak
from pp_multiobj.terms.priorities import Lexicographic
from pp_multiobj.terms.redispatch import Redispatch

__version__ = "0.3.0"

__all__ = [
    "BorderPenalty",
    "Coordinator",
    "Cost",
    "Coupling",
    "Curtailment",
    "Custom",
    "DecentralizedReport",
    "DistributedReport",
    "Emissions",
    "Equivalent",
    "Failure",
    "Fault",
    "FlexibilityArea",
    "FlowPenalty",
    "Front",
    "Generation",
    "Goal",
    "ImpactIndex",
    "Import",
    "Infeasible",
    "InterfaceFlow",
    "InteriorPointCoordinator",
    "InteriorPointOperator",
    "InvalidNet",
    "Investment",
    "Keywords",
    "Lexicographic",
    "LoadingMargin",
    "Losses",
    "MaxLoading",
    "Operator",
    "ParallelFlow",
    "Peak",
    "PowerFactorGoal",
    "ReactiveSupport",
    "Redispatch",
    "Report",
    "Reserve",
    "Schedule",
    "ShiftFactors",
    "StartStopCost",
    "SwitchMoves",
    "TapMoves",
    "Term",
    "Total",
    "TransferCapacity",
    "Unbounded",
    "UnservedLoad",
    "VoltageDeviation",
    "apply_setpoints",
    "create_hvdc_link",
    "create_line_tcsc",
    "create_pst",
    "create_vsc",
    "drop_extra_results",
    "flexibility_area",
    "flow_based",
    "from_mpc",
    "hosting_capacity",
    "loading_margin",
    "map_settings",
    "networks",
    "nose_curve",
    "offline_limits",
    "pareto_front",
    "plot",
    "run_decentralized_opp",
    "run_distributed_dcopp",
    "run_distributed_opp",
    "run_multiperiod",
    "run_reactive_dispatch",
    "rundcopp",
    "runopp",
    "settlement",
    "shift_factors",
    "split_areas",
    "split_contingencies",
    "transfer_capacity",
]
