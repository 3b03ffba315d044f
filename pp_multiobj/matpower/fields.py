"""The fields of a case, as every reader returns them: a value with its name and its place in the file."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

DC_TABLES = (("busdc", "dcbus"), ("convdc", "dcconv"), ("branchdc", "dcbranch"))
# What pandapower's to_mpc adds to the branch model. The asymmetric parts are the to end's less the from end's.
PI_EXTRAS = ("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")
# The matrices and numbers that make up the problem.
MODELLED = (
    "baseMVA",
    "bus",
    "gen",
    "branch",
    "gencost",
    "dcline",
    "dclinecost",
    "storage",
    "dcpol",
    *PI_EXTRAS,
    *(name for names in DC_TABLES for name in names),
)


@dataclass(frozen=True)
class Field:
    """One field of a case. Only text files have lines."""

    label: str
    value: Any
    line: int | None = None
    row_lines: Sequence[int] = ()
    column_names: Sequence[str] = ()
    """From a `%column_names%` comment above it."""

    @property
    def place(self) -> str:
        return self.label if self.line is None else f"{self.label} (line {self.line})"


def is_from_pandapower(fields: Mapping[str, Field]) -> bool:
    """Only `to_mpc` and `to_ppc` write this field."""
    return "internal" in fields


def is_empty(value: object) -> bool:
    if hasattr(value, "shape"):
        return 0 in value.shape
    return value is None or (isinstance(value, Sized) and len(value) == 0)


def shorten(text: str, length: int = 60) -> str:
    """Quote a piece of the input on one line of a message."""
    words = " ".join(text[: 4 * length].split())
    return repr(words if len(words) <= length else words[:length] + "...")
