"""Which copy of Ipopt's shared libraries this process has loaded.

On Linux, CasADi's wheel and the build behind cyipopt give their libraries the same names, and the first one loaded
serves both. cyipopt calls Ipopt's C interface, which every build of a version shares. CasADi's plugin calls the C++
classes, and ends the process on a build of an older version or with another C++ ABI.
"""

import ctypes
import os
import re
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import casadi as ca

LOADING = threading.RLock()
"""Held from the look at what is loaded until the next library is."""

_FOLDER = Path(ca.__file__).parent
_PLUGIN = _FOLDER / "libcasadi_nlpsol_ipopt.so"
_PROBE = """
import ctypes, sys
plugin, *sys.path[:] = sys.argv[1:]
print("started", flush=True)
import cyipopt
print("imported", *cyipopt.IPOPT_VERSION, flush=True)
ctypes.CDLL(plugin)
print("linked")
"""


@dataclass(frozen=True)
class ImportProbe:
    """What came of importing cyipopt in another process."""

    failure: str = ""
    """Why it did not import."""
    spares_casadi: bool = False
    """Whether CasADi's Ipopt could still be used afterwards."""


@cache
def _bundled() -> list[Path]:
    """Return the wheel's Ipopt, MUMPS and METIS. A CasADi from conda has none, and shares cyipopt's."""
    return [path for name in ("ipopt", "coinmumps", "coinmetis") for path in _FOLDER.glob(f"lib{name}.so.?")]


def _handle(library: str | Path) -> int | None:
    """Return the handle of a library if it is loaded already. A bare name gives the first one of that name."""
    if sys.platform == "win32":
        return None
    try:
        return ctypes.CDLL(str(library), os.RTLD_NOLOAD)._handle
    except OSError:
        return None


def loaded_from_casadi() -> list[str]:
    """Return the names that stand for a library of CasADi's wheel."""
    return [path.name for path in _bundled() if _handle(path.name) and _handle(path.name) == _handle(path)]


def loaded_from_elsewhere() -> list[str]:
    """Return the names that CasADi needs, and that another build has taken."""
    return [path.name for path in _bundled() if _handle(path.name) not in (None, _handle(path))]


def plugin_fits(version: tuple[int, ...]) -> bool:
    """Tell whether CasADi's plugin can call the other build that is loaded. `version` counts if it tells none."""
    name = next((name for name in loaded_from_elsewhere() if name.startswith("libipopt")), None)
    if name is None or not _serves_plugin(_version_of(ctypes.CDLL(name)) or version):
        return False
    try:
        ctypes.CDLL(str(_PLUGIN))  # looks up every symbol now; CasADi would miss one in the middle of a call
    except OSError:
        return False
    return True


def _version_of(ipopt: ctypes.CDLL) -> tuple[int, ...]:
    if not hasattr(ipopt, "GetIpoptVersion"):
        return ()
    parts = [ctypes.c_int() for _ in range(3)]
    ipopt.GetIpoptVersion(*map(ctypes.byref, parts))
    return tuple(part.value for part in parts)


def _serves_plugin(version: tuple[int, ...]) -> bool:
    """Ipopt keeps its C++ classes only from one patch release to the later ones."""
    names = (path.name for path in _FOLDER.glob("libipopt.so.*.*.*"))
    built_for = max((tuple(map(int, re.findall(r"\d+", name))) for name in names), default=())
    return version[:2] == built_for[:2] and version >= built_for


def try_cyipopt() -> ImportProbe:
    """Find out what importing cyipopt would do to this process, where a library cannot be unloaded again."""
    if "cyipopt" in sys.modules or not _bundled():
        return ImportProbe(spares_casadi=True)
    return _import_in_child()


@cache
def _import_in_child() -> ImportProbe:
    if find_spec("cyipopt") is None or not sys.executable or getattr(sys, "frozen", False):
        return ImportProbe()
    command = [sys.executable, "-c", _PROBE, str(_PLUGIN), *map(str, sys.path)]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", errors="replace", timeout=60
        )
    except (OSError, subprocess.TimeoutExpired):
        return ImportProbe()
    if imported := re.search(r"^imported ([\d ]+)$", child.stdout, re.M):
        version = tuple(map(int, imported[1].split()))
        return ImportProbe(spares_casadi="linked" in child.stdout.split() and _serves_plugin(version))
    if "started" not in child.stdout.split():
        return ImportProbe()
    return ImportProbe(
        (child.stderr.strip() or f"its import ends the process with code {child.returncode}").splitlines()[-1]
    )
