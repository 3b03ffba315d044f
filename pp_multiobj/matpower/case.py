"""A checked case: the matrices that pose the problem, and a record of what is left out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_multiobj.arrays import components
from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.fields import PI_EXTRAS, Field, is_empty, is_from_pandapower, shorten
from pp_multiobj.matpower.matrix import Matrix, as_numbers

PQ_BUS, PV_BUS, REFERENCE_BUS, ISOLATED_BUS = 1, 2, 3, 4

_BUS = ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN")
_GEN = ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN")
_BRANCH = ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS")
_DCLINE = (
    *("F_BUS", "T_BUS", "BR_STATUS", "PF", "PT", "QF", "QT", "VF", "VT"),
    *("PMIN", "PMAX", "QMINF", "QMAXF", "QMINT", "QMAXT", "LOSS0", "LOSS1"),
)
_COST = ("MODEL", "STARTUP", "SHUTDOWN", "NCOST")
_CURVE_AND_RAMPS = ("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX", "RAMP_AGC", "RAMP_10", "RAMP_30")
_UNUSED_COLUMNS = {
    *("VM", "ZONE", "MBASE", "PT", "QF", "QT", "STARTUP", "SHUTDOWN", "grid", "l", "c", "LossCrec"),
    *("Cdc", "area"),
    *("droop", "Pdcset", "Vdcset", "dVdcset", "RATE_B", "RATE_C", "rateB", "rateC", *_CURVE_AND_RAMPS[2:]),
}
_UPPER_LIMITS = {"VMAX", "QMAX", "PMAX", "RATE_A", "ANGMAX", "QMAXF", "QMAXT"}
_UPPER_LIMITS |= {"Vdcmax", "Vmmax", "Imax", "Pacmax", "Qacmax", "rateA", "qmax"}
_UPPER_LIMITS |= {"charge_rating", "discharge_rating", "thermal_rating"}
_LOWER_LIMITS = {"VMIN", "QMIN", "PMIN", "ANGMIN", "QMINF", "QMINT", "Vdcmin", "Vmmin", "Pacmin", "Qacmin", "qmin"}

# Far beyond any grid, and far from overflow when such numbers are multiplied.
_LARGEST_VALUE = 1e30
_LARGEST_LABEL = 2**31 - 1
_KV_IF_UNKNOWN = 1.0


@dataclass
class MatpowerCase:
    """The checked matrices of a case, and what the net leaves out."""

    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    dcline: Matrix
    gencost: Matrix
    dclinecost: Matrix
    pi_extras: dict[str, np.ndarray]
    """Each branch's conductance and asymmetry, by the names in `PI_EXTRAS`."""
    bus_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    """Warnings. The net has the case's optimum in spite of them."""
    unread: dict[str, str] = field(default_factory=dict)
    """The parts that could change the optimum and are not in the net, by their names for `ignore`."""
    emergency_rating: str | None = None
    """The column of the branch matrix that holds after an outage, if the user has asked for one."""

    @cached_property
    def islands(self) -> np.ndarray:
        """The number of each bus's AC island."""
        start, end, in_service = self.ends(self.branch)
        return components(len(self.bus), start[in_service], end[in_service])

    @property
    def bus_index(self) -> np.ndarray:
        """The buses' indices in the net. Some PYPOWER cases count from 0 already."""
        numbers = self.bus["BUS_I"].astype(np.int64)
        return numbers - min(numbers.min(), 1)

    @property
    def bus_kv(self) -> np.ndarray:
        return np.where(self.bus["BASE_KV"] == 0, _KV_IF_UNKNOWN, self.bus["BASE_KV"])

    @property
    def bus_in_service(self) -> np.ndarray:
        return self.bus["BUS_TYPE"] != ISOLATED_BUS

    @property
    def gen_in_service(self) -> np.ndarray:
        return (self.gen["GEN_STATUS"] > 0) & self.bus_in_service[self.bus_rows(self.gen["GEN_BUS"])]

    def bus_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the position in the bus matrix of each bus number, or -1."""
        return pd.Index(self.bus["BUS_I"]).get_indexer(pd.Index(numbers))

    def ends(self, links: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the from and to bus rows of branches or DC lines, and which of them are in service."""
        start, end = self.bus_rows(links["F_BUS"]), self.bus_rows(links["T_BUS"])
        return start, end, (links["BR_STATUS"] > 0) & self.bus_in_service[start] & self.bus_in_service[end]

    def note(self, matrix: Matrix, affected: np.ndarray, remark: str) -> None:
        """Record a warning if the mask `affected` selects any row."""
        if affected.any():
            self.notes.append(f"{matrix.place(np.flatnonzero(affected))}: {remark}")

    def leave_out(self, part: str, matrix: Matrix, affected: np.ndarray, remark: str) -> None:
        """Record a part that the net cannot hold, if the mask `affected` selects any row."""
        if affected.any():
            self.unread[part] = f"{matrix.place(np.flatnonzero(affected))}: {remark}"


def read_case(fields: Mapping[str, Field]) -> MatpowerCase:
    """Check the fields of a case and name its columns."""
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields]:
        raise InvalidNet(f"this is no complete MATPOWER case: it lacks {', '.join(missing)}")

    def optional(name: str) -> Field:
        given = fields.get(name)
        return Field(name, []) if given is None or given.value is None else given

    gen, branch = _gen_and_branch(fields)
    if is_from_pandapower(fields):  # a blank max_loading_percent leaves a blank rating
        branch["RATE_A"][np.isnan(branch["RATE_A"])] = 0
    case = MatpowerCase(
        base_mva=_base_mva(fields["baseMVA"]),
        bus=Matrix(fields["bus"], _BUS),
        gen=gen,
        branch=branch,
        dcline=Matrix(optional("dcline"), _DCLINE),
        gencost=Matrix(optional("gencost"), _COST),
        dclinecost=Matrix(optional("dclinecost"), _COST),
        pi_extras={name: _per_branch(optional(name), branch) for name in PI_EXTRAS},
    )
    for matrix in (case.bus, case.gen, case.branch, case.dcline, case.gencost, case.dclinecost):
        check_numbers(matrix)
    _check_buses(case)
    if "bus_name" in fields and not is_empty(fields["bus_name"].value):
        _name_buses(case, fields["bus_name"])
    return case


def _base_mva(given: Field) -> float:
    values = as_numbers(given)
    if values.size != 1 or not 1 / _LARGEST_VALUE < values.item() < _LARGEST_VALUE:
        raise InvalidNet(f"{given.place}: must be one positive number")
    return values.item()


def _per_branch(given: Field, branch: Matrix) -> np.ndarray:
    values = as_numbers(given).ravel()
    if not values.size:
        return np.zeros(len(branch))
    if len(values) != len(branch) or not (np.abs(values) < _LARGEST_VALUE).all():
        raise InvalidNet(
            f"{given.place}: must be one number for each of the {len(branch)} rows of {branch.field.label}"
        )
    return values


def _gen_and_branch(fields: Mapping[str, Field]) -> tuple[Matrix, Matrix]:
    gen, branch = Matrix(fields["gen"], _GEN), Matrix(fields["branch"], _BRANCH)
    if "version" in fields:
        version = str(fields["version"].value).strip("[]'\". ").removesuffix(".0")
        if version not in ("1", "2"):
            raise InvalidNet(f"{fields['version'].place}: is {shorten(version)}, but only 1 and 2 can be read")
    else:
        version = "1" if gen.width < 21 and branch.width in (11, 15, 17) else "2"
    if version == "1":
        # Version 1 keeps results where version 2 has capability curves and angle limits.
        for matrix in (gen, branch):
            matrix.values = np.pad(matrix.values[:, : len(matrix.columns)], ((0, 0), (0, 2)))
    elif branch.width == len(_BRANCH) + 1:
        raise InvalidNet(f"{branch.field.place}: has the column ANGMIN but not ANGMAX")
    return (
        Matrix(replace(gen.field, value=gen.values), _GEN, _CURVE_AND_RAMPS),
        Matrix(replace(branch.field, value=branch.values), _BRANCH, ("ANGMIN", "ANGMAX")),
    )


def check_numbers(matrix: Matrix) -> None:
    """Refuse NaN and huge numbers, but let a huge limit be an infinite one."""
    for column in matrix.columns:
        if column in _UNUSED_COLUMNS or column.startswith("unused "):
            continue
        values = matrix[column]
        usable = np.abs(values) < _LARGEST_VALUE
        if column in _UPPER_LIMITS:
            usable |= values > 0
        elif column in _LOWER_LIMITS:
            usable |= values < 0
        matrix.refuse(~usable, column, "is no usable number")
        values[np.abs(values) >= _LARGEST_VALUE] *= np.inf


def check_labels(bus: Matrix, number: str, *others: str) -> None:
    for column in (number, *others):
        is_label = (bus[column] % 1 == 0) & (bus[column] >= 0) & (bus[column] <= _LARGEST_LABEL)
        bus.refuse(~is_label, column, f"is no whole number from 0 to {_LARGEST_LABEL}")
    bus.refuse(pd.Index(bus[number]).duplicated(keep=False), number, "is the number of several buses")


def _check_buses(case: MatpowerCase) -> None:
    bus = case.bus
    if not len(bus):
        raise InvalidNet(f"{bus.field.place}: has no rows")
    check_labels(bus, "BUS_I", "BUS_AREA")
    known_type = np.isin(bus["BUS_TYPE"], (PQ_BUS, PV_BUS, REFERENCE_BUS, ISOLATED_BUS))
    bus.refuse(~known_type, "BUS_TYPE", "is no bus type (1 to 4)")
    bus.refuse(case.bus_kv < 1 / _LARGEST_VALUE, "BASE_KV", "is no voltage")
    ends = [(links, column) for links in (case.branch, case.dcline) for column in ("F_BUS", "T_BUS")]
    for matrix, column in [(case.gen, "GEN_BUS"), *ends]:
        matrix.refuse(case.bus_rows(matrix[column]) < 0, column, f"is no bus in {bus.field.label}")


def _name_buses(case: MatpowerCase, given: Field) -> None:
    names = given.value.ravel() if isinstance(given.value, np.ndarray) else given.value
    if isinstance(names, Collection) and not isinstance(names, str) and len(names) == len(case.bus):
        case.bus_names = ["" if is_empty(name) else str(name).strip() for name in names]
    else:
        case.notes.append(f"{given.place} is left out: it is no list of {len(case.bus)} names")
