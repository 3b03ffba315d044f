"""The stamp that an OPF leaves on a net: checksums of the inputs that it read and of the results that it wrote.

It is one string, so every file format of pandapower keeps it, and no tool mistakes it for a table.
"""

import json
from typing import NamedTuple
from zlib import crc32

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.errors import Fault
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.results.checksums import Checksums, changes, checksums_like, input_checksums, result_checksums

STAMP_KEYS = _SAVED, _HIDDEN = "OPF_checksums", "_OPF_checksums"
"""To be renamed if ever the checksum of an unchanged column comes out differently."""


class Stamp(NamedTuple):
    """What a result belongs to, and whether its `lam_p` is money."""

    version: int
    """Stands for the set of columns that the OPF read when the stamp was made."""
    money: bool
    inputs: Checksums
    results: Checksums


def write_stamp(net: pandapowerNet, money: bool, results: Checksums | None = None) -> None:
    secured = "max_vm_pu" in net.res_bus  # the worst value after any contingency
    stamp = Stamp(_version(), bool(money), input_checksums(net, secured), results or result_checksums(net))
    net[_HIDDEN if _HIDDEN in net else _SAVED] = json.dumps(stamp._asdict(), separators=(",", ":"))


def read_stamp(net: pandapowerNet) -> Stamp | None:
    try:
        return Stamp(**json.loads(net.get(_SAVED) or net.get(_HIDDEN)))
    except (TypeError, ValueError):
        return None


def changed_inputs(net: pandapowerNet, stamp: Stamp) -> list[Fault]:
    """Return where the net differs from the one that the stamp was made for."""
    now = checksums_like(net, stamp.inputs)
    if stamp.version != _version():
        # A column without a checksum need not have been blank: that release may not have read it.
        for table in now.keys() & stamp.inputs:
            now[table] = {column: sums for column, sums in now[table].items() if column in stamp.inputs[table]}
    return list(changes(net, stamp.inputs, now))


def hide_stamp(net: pandapowerNet) -> None:
    """Move the stamp to a private key, which pandapower neither compares nor writes to JSON or Excel."""
    if _SAVED in net:
        net[_HIDDEN] = net.pop(_SAVED)


def _version() -> int:
    return crc32(" ".join(map(" ".join, TABLES.values())).encode())
