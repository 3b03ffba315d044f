"""The choice between the two routes to Ipopt: CasADi's, unless cyipopt is asked for or CasADi's would end the process.

On Linux, every build of Ipopt has the same library name, and the first one loaded serves both routes. cyipopt calls
the C interface, which all builds share. CasADi calls the C++ classes, and on another build it may end the process.
"""

import ctypes
import logging
import os
import sys
from functools import cache
from pathlib import Path

import casadi as ca

from pp_multiobj.optim.backends import cyipopt_ipopt

logger = logging.getLogger(__name__)

_BUNDLED = Path(ca.__file__).with_name("libipopt.so.3")
"""A CasADi from conda has none, and shares cyipopt's."""


def choose(asked: str) -> str:
    """Return "cyipopt" or "ipopt" for a `solver` argument."""
    first, bundled = _handle(_BUNDLED.name), _handle(str(_BUNDLED))
    if asked == "cyipopt":
        if first is not None and first == bundled:
            _warn_once(
                "solver='cyipopt' runs CasADi's build of Ipopt, which this process loaded first. "
                "For your own build, import cyipopt at the top of the script."
            )
        return "cyipopt"
    if first in (None, bundled):
        return "ipopt"
    try:
        cyipopt_ipopt.require()
    except ImportError as error:
        raise ImportError(
            "This process has loaded another Ipopt than CasADi's, which only cyipopt can call safely. "
            f"Start Python again, and solve before you import what loads it. {error}"
        ) from error
    if asked == "ipopt":
        _warn_once("solver='ipopt' runs through cyipopt, as this process has loaded another Ipopt than CasADi's")
    return "cyipopt"


def _handle(library: str) -> int | None:
    """Return the handle of a library if it is loaded already. A bare name gives the first one of that name."""
    if sys.platform != "linux" or not _BUNDLED.exists():
        return None
    try:
        return ctypes.CDLL(library, os.RTLD_NOLOAD)._handle
    except OSError:
        return None


@cache
def _warn_once(message: str) -> None:
    logger.warning(message)
