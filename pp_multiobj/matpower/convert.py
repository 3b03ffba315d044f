"""From a file or a dict to a net."""

import copy
import functools
import math
import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandapower as pp

from pp_multiobj.data.frames import flag_column
from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.branches import add_branches
from pp_multiobj.matpower.buses import add_buses
from pp_multiobj.matpower.case import MatpowerCase, read_case
from pp_multiobj.matpower.costs import add_costs
from pp_multiobj.matpower.dc_grids import add_dc_grids
from pp_multiobj.matpower.dc_tables import read_dc_tables
from pp_multiobj.matpower.dclines import add_dclines
from pp_multiobj.matpower.fields import Field
from pp_multiobj.matpower.generators import add_generators, voltage_set_points
from pp_multiobj.matpower.left_out import find_unread
from pp_multiobj.matpower.m_file import read_m_file
from pp_multiobj.matpower.mat_file import read_mat_file
from pp_multiobj.matpower.storage import add_storage

_CHUNK_BYTES = 2**20


def from_mpc(
    source: str | os.PathLike[str] | Mapping[str, Any],
    f_hz: float = 50,
    *,
    ignore: Collection[str] = (),
    max_bytes: int = 100_000_000,
    emergency_rating: str | None = None,
    ramp_rates: bool = False,
) -> pp.pandapowerNet:
    """Read a MATPOWER case as a plain pandapower net that poses the same problem.

    Nothing in a file is executed, though plain arithmetic is evaluated. Bus indices are the case's bus numbers minus
    1, and the column `mpc_row` gives the row (from 1) of the matrix that an element came from.

    Args:
        source: The path of a `.m` or `.mat` file, or a PYPOWER dict.
        f_hz: The net's frequency. It only scales the lines' capacitance, not the results.
        ignore: Fields to leave out, such as `["reserves", "dcline"]`, and other parts by the name that an error gives.
        max_bytes: The size of the largest file that is read. A `.mat` file must also be within it when unpacked.
        emergency_rating: "RATE_B" or "RATE_C", the column that limits a branch after an outage. Default: `RATE_A`.
        ramp_rates: Whether the generators' ramp rates become `max_ramp_mw_per_hour`.

    Raises:
        InvalidNet: The case is damaged, is set by code, or has a part outside `ignore` that could change its
            optimum and that the net cannot hold.

    Warns:
        UserWarning: Where the net departs from the numbers in the file, and keeps the optimum all the same.

    Examples:
        One generator serves 50 MW at a price of 20.

        >>> from pathlib import Path
        >>> _ = Path("two_buses.m").write_text('''
        ... mpc.version = '2';
        ... mpc.baseMVA = 100;
        ... mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 110 1 1.1 0.9];
        ... mpc.gen = [1 0 0 50 -50 1 100 1 100 0];
        ... mpc.branch = [1 2 0.01 0.1 0 100 0 0 0 0 1 -360 360];
        ... mpc.gencost = [2 0 0 2 20 0];
        ... ''')
        >>> round(mo.rundcopp(mo.from_mpc("two_buses.m")).cost)
        1000
    """
    if not 0 < f_hz < math.inf:
        raise ValueError(f"f_hz must be a positive number, not {f_hz!r}")
    if emergency_rating not in (None, "RATE_B", "RATE_C"):
        raise ValueError(f"emergency_rating must be 'RATE_B', 'RATE_C' or None, not {emergency_rating!r}")
    ignore = {ignore} if isinstance(ignore, str) else set(ignore)
    if not isinstance(source, Mapping | str | os.PathLike):
        raise TypeError(f"source must be a path or a PYPOWER dict, not {type(source).__name__}")
    origin = "" if isinstance(source, Mapping) else f"{Path(source).name}: "
    try:
        if isinstance(source, Mapping):
            given = source["mpc"] if isinstance(source.get("mpc"), Mapping) else source  # as to_mpc returns it
            name, fields = "", {key: Field(str(key), value) for key, value in given.items()}
        else:
            name, fields = Path(source).stem, _read_file(Path(source), ignore, int(max_bytes))
        fields = {key: field for key, field in fields.items() if key not in ignore}
        case = replace(read_case(fields), emergency_rating=emergency_rating)
        find_unread(case, fields)
        net = _build_net(case, name, f_hz, ramp_rates)
        add_storage(net, case, fields)
        add_dc_grids(net, case, read_dc_tables(fields, case))
        _refuse_unread(case, ignore)
    except InvalidNet as error:
        raise InvalidNet(f"{origin}{error}") from error.__cause__
    _make_portable(net)
    for note in case.notes:
        warnings.warn(f"{origin}{note}", UserWarning, stacklevel=2)
    return net


def _refuse_unread(case: MatpowerCase, ignore: Collection[str]) -> None:
    if parts := [part for part in case.unread if part not in ignore]:
        found = "; ".join(case.unread[part] for part in parts)
        raise InvalidNet(
            f"{found}. The net has no place for that, so its optimum could differ from the case's. "
            f"Pass ignore={sorted({*ignore, *parts}, key=str)} to read the rest"
        )


def _make_portable(net: pp.pandapowerNet) -> None:
    """Mend what pandapower's create functions leave behind, and its own SQLite reader and `merge_nets` fail on."""
    net.bus["geo"] = None
    for units in (net.load, net.storage):
        if "controllable" in units:
            units["controllable"] = flag_column(units["controllable"])


def _read_file(path: Path, ignore: Collection[str], max_bytes: int) -> dict[str, Field]:
    data = _read_bytes(path, max_bytes)
    if path.suffix.lower() == ".mat" or data.startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")):
        return read_mat_file(data, max_bytes)
    return read_m_file(data, ignore)


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    data = bytearray()
    with path.open("rb") as file:
        # A pipe has no size to ask for, so what is read counts as well.
        size = os.fstat(file.fileno()).st_size
        while max(size, len(data)) <= max_bytes:
            if not (chunk := file.read(_CHUNK_BYTES)):
                return bytes(data)
            data += chunk
    raise InvalidNet(f"the file is larger than {max_bytes} bytes; raise max_bytes to read it")


@functools.cache
def _empty_net() -> pp.pandapowerNet:
    """Creating this takes longer than converting a small case, and copying it does not."""
    return pp.create_empty_network()


def _build_net(case: MatpowerCase, name: str, f_hz: float, ramp_rates: bool) -> pp.pandapowerNet:
    net = copy.deepcopy(_empty_net())
    net.update(name=name, f_hz=f_hz, sn_mva=case.base_mva)
    set_points = voltage_set_points(case)
    add_buses(net, case)
    add_branches(net, case)
    generators = add_generators(net, case, set_points, ramp_rates)
    dclines = add_dclines(net, case, set_points)
    add_costs(net, case, generators, dclines)
    return net
