"""The fields and columns of a case that the net has no place for."""

from collections.abc import Mapping

import numpy as np

from pp_multiobj.matpower.case import MatpowerCase
from pp_multiobj.matpower.fields import MODELLED, Field, is_empty, is_from_pandapower
from pp_multiobj.matpower.matrix import Matrix

_LABELS_AND_RESULTS = {
    *("version", "name", "source_type", "source_version", "description", "areas"),
    *("bus_name", "gen_name", "branch_name", "gentype", "genfuel"),
    *("success", "et", "iterations", "order", "f", "x", "mu", "om", "raw", "cost", "internal", "obj"),
    *("var", "lin", "nle", "nli", "qdc", "nlc"),
}
# PowerModels attaches these to its elements, and its OPF reads only one of their columns.
_ANNOTATIONS = ("bus_data", "gen_data", "branch_data", "load_data", "shunt_data")
_CURRENT_LIMIT = "c_rating_a"
_CONTENTS = {
    **dict.fromkeys(("bus3p", "gen3p", "load3p", "line3p", "xfmr3p", "shunt3p", "buslink"), "a three-phase grid"),
    **dict.fromkeys(("bus_dc", "branch_dc", "vsc", "source_dc"), "a DC grid in pandapower's inner format"),
    **dict.fromkeys(("tcsc", "svc", "ssc"), "devices in pandapower's inner format"),
    **dict.fromkeys(("A", "l", "u", "user_constraints"), "user constraints"),
    **dict.fromkeys(("N", "Cw", "H", "fparm"), "user costs"),
    **dict.fromkeys(("z0", "zl", "zu"), "user variables"),
    "switch": "switches",
    "reserves": "reserves",
    "if": "interface limits",
    "softlims": "soft limits",
    "userfcn": "callbacks",
    "branch_data": "current limits",
    "time_elapsed": "the length of a step, which run_multiperiod takes as hours",
}
# Up to these widths a solved case has results. pandapower's to_mpc adds a gen's slack weight and branch_x_asym.
_WIDTHS = {"bus": 17, "gen": 26, "branch": 22, "dcline": 23}
_VOLTAGE_DEPENDENCE = [13, 14, 16, 17]
"""Where to_mpc keeps that of the loads, in a bus matrix of 18 columns."""


def find_unread(case: MatpowerCase, fields: Mapping[str, Field]) -> None:
    """Record the fields that are not read, and the columns beyond MATPOWER's own."""
    for name, given in fields.items():
        if name in MODELLED or name in _LABELS_AND_RESULTS or is_empty(given.value):
            continue
        if name in _ANNOTATIONS and _CURRENT_LIMIT not in given.column_names:
            case.notes.append(f"{given.place} is left out, as PowerModels' OPF does not use it either")
        else:
            case.unread[name] = f"{given.place} holds {_CONTENTS.get(name, 'unknown data')}"
    for name, width in _WIDTHS.items():
        matrix: Matrix = getattr(case, name)
        _find_filled(case, name, matrix, list(range(width, matrix.values.shape[1])))
    if is_from_pandapower(fields) and case.bus.width == _VOLTAGE_DEPENDENCE[-1] + 1:
        _find_filled(case, "bus", case.bus, _VOLTAGE_DEPENDENCE, "voltage-dependent loads")


def find_unread_columns(case: MatpowerCase, name: str, matrix: Matrix) -> None:
    """Record the columns of a table from `named_matrix` whose meaning is not known."""
    unknown = [place for place, column in enumerate(matrix.columns) if column.startswith("unused ")]
    _find_filled(case, name, matrix, [*unknown, *range(len(matrix.columns), matrix.values.shape[1])])


def _find_filled(case: MatpowerCase, name: str, matrix: Matrix, places: list[int], holds: str = "unknown data") -> None:
    for place in places:
        column = matrix.columns[place].removeprefix("unused ") if place < len(matrix.columns) else place + 1
        filled = np.nan_to_num(matrix.values[:, place]) != 0
        case.leave_out(f"{name}.{column}", matrix, filled, f"column {column} holds {holds}")
