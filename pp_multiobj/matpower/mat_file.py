"""The fields of a binary `.mat` case file (MATLAB's -v6 and -v7)."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.fields import Field

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_ADVICE = "save the case again with save -v7"

# The format's codes: of data elements, of the classes of arrays, and a flag.
_ARRAY, _COMPRESSED = 14, 15
_NUMBERS_AND_TEXT = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _CLASS_INSTANCE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800


def read_mat_file(data: bytes, max_bytes: int) -> dict[str, Field]:
    """Return the fields of the file's case struct, or else its loose variables."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or b"HDF5" in data[:_HEADER_BYTES]:
        raise InvalidNet(f"MAT-files of version 7.3 (HDF5) cannot be read; {_ADVICE}")
    try:
        _check_file(data, max_bytes)
        loaded = loadmat(io.BytesIO(data))
    except InvalidNet:
        raise
    except Exception as error:  # loadmat has no error class of its own for a damaged file
        raise InvalidNet(f"this is no readable MAT-file ({error}); {_ADVICE}") from error

    # loadmat adds entries of its own, and calls an instance of a class "None".
    variables = {name: value for name, value in loaded.items() if not name.startswith("__") and name != "None"}
    cases = [name for name, value in variables.items() if value.size == 1 and "bus" in (value.dtype.names or ())]
    if not cases:
        return {name: Field(name, _plain(value)) for name, value in variables.items()}
    if len(cases) > 1 and "mpc" not in cases:
        raise InvalidNet(f"the file holds several cases ({', '.join(cases)}) and none is named mpc")
    case = "mpc" if "mpc" in cases else cases[0]
    record = variables[case].flat[0]
    return {name: Field(f"{case}.{name}", _plain(record[name])) for name in record.dtype.names}


def _plain(value: Any) -> Any:
    """Return text as strings, and a cell array as a list."""
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.kind == "U":
        return value.item() if value.size == 1 else value.tolist()
    return [_plain(each) for each in value.ravel(order="F")] if value.dtype == object else value


def _check_file(data: bytes, max_bytes: int) -> None:
    """loadmat unpacks without a limit and trusts the codes: one damaged byte in 70 would end the process."""
    order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise ValueError("it lacks the header that MATLAB 5 and later write")
    room = max_bytes
    for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(content, room + 1)
            room -= len(unpacked)
            if room < 0:
                raise InvalidNet(f"the file unpacks to more than {max_bytes} bytes; raise max_bytes to read it")
            [(kind, content)] = _elements(memoryview(unpacked), order)
        _check_array(content, order)


def _check_array(array: memoryview, order: str) -> None:
    (_, flags), (_, dimensions), _name, *parts = _elements(array, order)
    (bits,) = struct.unpack_from(f"{order}I", flags)
    array_class = bits & 0xFF
    is_nested = array_class in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _CLASS_INSTANCE)
    if not is_nested and len(parts) != (3 if array_class == _SPARSE else 1) + bool(bits & _COMPLEX):
        raise ValueError("an array lacks its numbers")
    if array_class != _CLASS_INSTANCE:  # which has no dimensions
        shape = np.frombuffer(dimensions, f"{order}u4")
        if len(shape) < 2 or (array_class != _SPARSE and shape.prod(dtype=float) > len(array)):
            raise ValueError("an array has impossible dimensions")
    for kind, content in parts:
        if kind not in _NUMBERS_AND_TEXT and not (is_nested and kind == _ARRAY):
            raise ValueError(f"type code {kind} in place of numbers")
        if kind == _ARRAY and len(content):
            _check_array(content, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the bytes of each data element."""
    while len(data):
        if len(data) < 8:
            raise ValueError("it is cut short")
        kind, size = struct.unpack_from(f"{order}II", data)
        start = 8
        if kind > 0xFFFF:  # up to four bytes share the tag with their type and size
            size, kind = divmod(kind, 0x10000)
            start = 4
        end = start + size
        if end > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start:end]
        data = data[end if kind == _COMPRESSED else end + -end % 8 :]
