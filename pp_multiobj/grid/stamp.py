"""The stamp that an OPF leaves on a net: checksums of the inputs that it read and of the results that it wrote.

It is one string, so every file format of pandapower keeps it, and no tool mistakes it for a table.
"""

import json
from typing import NamedTuple
from zlib import crc32

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.grid.checksums import Checksums, input_checksums, result_checksums
from pp_multiobj.grid.columns import TABLES

STAMP_KEYS = _SAVED, _HIDDEN = "OPF_checksums", "_OPF_checksums"
_FORMAT = 1
"""To be raised whenever the checksums of an unchanged net come out differently."""


class Stamp(NamedTuple):
    """What a result belongs to, and whether its `lam_p` is money."""

    version: int
    money: bool
    inputs: Checksums
    results: Checksums


def write_stamp(net: pandapowerNet, money: bool, results: Checksums | None = None) -> None:
    secured = "max_vm_pu" in net.res_bus  # the worst value after any contingency
    stamp = Stamp(_version(), bool(money), input_checksums(net, secured), results or result_checksums(net))
    net[_HIDDEN if _HIDDEN in net else _SAVED] = json.dumps(stamp._asdict(), separators=(",", ":"))


def read_stamp(net: pandapowerNet) -> Stamp | None:
    """Return the net's stamp, unless it has none that covers the columns which are read today."""
    try:
        stamp = Stamp(**json.loads(net.get(_SAVED) or net.get(_HIDDEN)))
    except (TypeError, ValueError):
        return None
    return stamp if stamp.version == _version() else None


def hide_stamp(net: pandapowerNet) -> None:
    """Move the stamp to a private key, which pandapower neither compares nor writes to JSON or Excel."""
    if _SAVED in net:
        net[_HIDDEN] = net.pop(_SAVED)


def _version() -> int:
    return crc32(" ".join(map(" ".join, TABLES.values())).encode(), _FORMAT)
