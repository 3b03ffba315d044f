"""What this package takes for granted about pandapower and the solvers. Multipliers are in test_solvers.py."""

import ast
import inspect
import re
from importlib.util import find_spec
from pathlib import Path

import casadi as ca
import nets
import numpy as np
import piqp
import pytest

import pp_multiobj as mo
from pp_multiobj.grid import conversion
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.optim.backends import ipopt

ROUTES = ["ipopt", *(["cyipopt"] if find_spec("cyipopt") else [])]
PRIVATE_FUNCTIONS = {
    "_add_pf_options": "net tolerance_mva trafo_loading numba ac algorithm max_iteration kwargs",
    "_add_ppc_options": (
        "net calculate_voltage_angles trafo_model check_connectivity mode switch_rx_ratio enforce_p_lims"
        " enforce_q_lims recycle delta voltage_depend_loads trafo3w_losses init_vm_pu init_va_degree "
        "p_lim_default q_lim_default neglect_open_switch_branches consider_line_temperature "
        "distributed_slack tdpf tdpf_update_r_theta tdpf_delay_s"
    ),
    "_calc_trafo3w_parameter": "net ppc",
    "_calc_trafo_parameter": "net ppc sequence",
    "_pd2ppc": "net sequence kwargs",
    "_get_branch_flows": "ppc",
    "_get_impedance_results": "net ppc i_ft suffix",
    "_get_line_results": "net ppc i_ft suffix",
    "_get_switch_results": "net ppc i_ft suffix",
    "_get_trafo3w_results": "net ppc s_ft i_ft suffix",
    "_get_trafo_results": "net ppc s_ft i_ft suffix",
}


def test_pandapowers_private_functions_are_called_from_one_file_and_have_not_changed():
    imported = set()
    for path in Path(mo.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pandapower"):
                imported |= {(path.name, each.name) for each in node.names if each.name.startswith("_")}
    assert imported == {("conversion.py", name) for name in PRIVATE_FUNCTIONS}
    for name, expected in PRIVATE_FUNCTIONS.items():
        found = " ".join(inspect.signature(getattr(conversion, name)).parameters)
        assert found == expected, f"pandapower has changed {name}: read it again, and mend grid/conversion.py"


def test_pandapower_has_no_element_that_the_model_would_ignore():
    known = {*TABLES, "vsc_stacked", "vsc_bipolar", "controller"}
    tables = {name for name, table in nets.empty(1).items() if "in_service" in getattr(table, "columns", ())}
    assert {name for name in tables - known if not name.startswith(("_", "res_"))} == set()


def test_ipopts_return_codes_are_those_of_its_header():
    headers = list(Path(ca.__file__).parent.glob("include/**/IpReturnCodes_inc.h"))
    if not headers:
        pytest.skip("this CasADi has no headers")
    header = headers[0].read_text(encoding="utf-8")
    declared = {(int(code), name) for name, code in re.findall(r"(\w+)\s*=\s*(-?\d+)", header)}
    assert {(code, name) for code, (name, _) in ipopt.RETURN_CODES.items()} <= declared


def test_piqps_status_codes():
    names = {"SOLVED", "MAX_ITER_REACHED", "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE", "NUMERICS", "UNSOLVED"}
    assert {name.removeprefix("PIQP_") for name in piqp.Status.__members__} == names | {"INVALID_SETTINGS"}


@pytest.mark.parametrize(("run", "solver"), [(mo.rundcopp, "piqp"), *((mo.runopp, route) for route in ROUTES)])
def test_a_falling_objective_is_no_proof_of_a_feasible_net(run, solver):
    """Neither PIQP's "dual infeasible" nor Ipopt's "diverging iterates" says that the limits can hold."""
    net = nets.feeder(max_p_mw=4.0)
    nets.unit(net, "sgen", 0, np.nan, price=10.0)
    with pytest.raises(mo.Infeasible, match="line 0: max_p_mw"):
        run(net, solver=solver)
    with pytest.raises(mo.Unbounded, match="sgen 0, max_p_mw"):
        run(net, solver=solver, soft_limits=True)
