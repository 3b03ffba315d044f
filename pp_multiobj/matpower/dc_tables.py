"""The checked tables of a case's DC grids, under either of their sets of names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.case import MatpowerCase, check_labels, check_numbers
from pp_multiobj.matpower.fields import DC_TABLES, Field
from pp_multiobj.matpower.left_out import find_unread_columns
from pp_multiobj.matpower.matrix import Matrix, as_numbers, named_matrix

# In the order that they have where no comment names them. None marks a column that a file must have.
_BUS = {"busdc_i": None, "grid": 1.0, "Pdc": 0.0, "Vdc": 1.0, "basekVdc": None, "Vdcmax": None, "Vdcmin": None}
_BRANCH = (
    dict.fromkeys(("fbusdc", "tbusdc", "r"))
    | dict.fromkeys(("l", "c", "rateA", "rateB", "rateC"), 0.0)
    | {"status": 1.0}
)
_CONVERTER = (
    {
        "busdc_i": None,
        "busac_i": None,
        "type_dc": 1.0,
        "type_ac": 1.0,
        "P_g": 0.0,
        "Q_g": 0.0,
        "islcc": 0.0,
        "Vtar": 1.0,
    }
    | {"rtf": None, "xtf": None, "transformer": 1.0, "tm": 1.0, "bf": None, "filter": 1.0, "rc": None, "xc": None}
    | {"reactor": 1.0, "basekVac": None, "Vmmax": None, "Vmmin": None, "Imax": None, "status": 1.0}
    | {"LossA": None, "LossB": None, "LossCrec": 0.0, "LossCinv": None}
    | dict.fromkeys(("droop", "Pdcset", "Vdcset", "dVdcset"), 0.0)
    | {"Pacmax": np.inf, "Pacmin": -np.inf, "Qacmax": np.inf, "Qacmin": -np.inf}
)


class DcTables(NamedTuple):
    """DC buses, converters and DC lines. All are empty in a case without a DC grid."""

    bus: Matrix
    converter: Matrix
    branch: Matrix
    poles: float

    @property
    def bus_index(self) -> np.ndarray:
        numbers = self.bus["busdc_i"].astype(np.int64)
        return numbers - numbers.min(initial=1)

    def bus_rows(self, numbers: np.ndarray) -> np.ndarray:
        return pd.Index(self.bus["busdc_i"]).get_indexer(pd.Index(numbers))


def read_dc_tables(fields: Mapping[str, Field], case: MatpowerCase) -> DcTables:
    matrices = []
    for names, columns, optional in zip(DC_TABLES, (_BUS, _CONVERTER, _BRANCH), (("Cdc", "area"), (), ()), strict=True):
        name, *others = [name for name in names if name in fields] or names[:1]
        if others:
            raise InvalidNet(f"{fields[name].place} and {fields[others[0]].place} are two names for one table")
        matrix = named_matrix(fields.get(name, Field(name, [])), columns, optional)
        check_numbers(matrix)
        find_unread_columns(case, name, matrix)
        matrices.append(matrix)
    poles = as_numbers(fields["dcpol"]) if "dcpol" in fields else np.array(2.0)
    if poles.size != 1 or poles.item() not in (1, 2):
        raise InvalidNet(f"{fields['dcpol'].place}: must be 1 or 2")
    bus, converter, branch = matrices
    tables = DcTables(bus, converter, branch, poles.item())
    check_labels(bus, "busdc_i")
    for matrix, column in ((bus, "basekVdc"), (converter, "basekVac")):
        matrix.refuse(matrix[column] < 1e-30, column, "is no voltage")
    for matrix, column in ((converter, "busdc_i"), (branch, "fbusdc"), (branch, "tbusdc")):
        matrix.refuse(tables.bus_rows(matrix[column]) < 0, column, f"is no bus in {bus.field.label}")
    converter.refuse(case.bus_rows(converter["busac_i"]) < 0, "busac_i", f"is no bus in {case.bus.field.label}")
    is_lcc = (converter["islcc"] != 0) & (converter["status"] > 0)
    converter.refuse(is_lcc, "islcc", "marks a line-commutated converter (LCC), which cannot be modelled")
    return tables
