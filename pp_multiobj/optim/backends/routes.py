"""The choice between the two routes to Ipopt: the one that was asked for, unless it would end the process."""

import logging
from functools import cache

import casadi as ca

from pp_multiobj.optim.backends import cyipopt_ipopt, shared_libraries

logger = logging.getLogger(__name__)


def choose(asked: str) -> str:
    """Return "cyipopt" or "ipopt" for a `solver` argument, with that route's libraries loaded."""
    if asked == "cyipopt" and _may_take_cyipopt():
        return "cyipopt"
    if asked not in ("cyipopt", "ipopt") and _prefers_cyipopt():
        return "cyipopt"
    if _load_casadis_plugin():
        return "ipopt"
    taken = " and ".join(shared_libraries.loaded_from_elsewhere())
    if cyipopt_ipopt.load() is None:
        raise ImportError(
            f"Ipopt cannot run: this process has loaded another {taken}, which CasADi cannot call, and "
            f"{cyipopt_ipopt.why_unavailable()}. Start Python again, and solve before you import what loads it."
        )
    if asked == "ipopt":
        _warn_once(f"solver='ipopt' runs through cyipopt: CasADi cannot call the {taken} that this process has loaded")
    return "cyipopt"


def _prefers_cyipopt() -> bool:
    """Unasked, cyipopt is imported only if the user's own calls of CasADi's Ipopt will still work."""
    probe = shared_libraries.try_cyipopt()
    if (probe.spares_casadi or probe.failure) and cyipopt_ipopt.load() is None and cyipopt_ipopt.is_broken():
        _warn_once(f"{cyipopt_ipopt.why_unavailable()}. CasADi's Ipopt is used instead.")
    return probe.spares_casadi and cyipopt_ipopt.is_recent()


def _may_take_cyipopt() -> bool:
    """Built for 3.13, cyipopt would get CasADi's library by its name, and misread the booleans of 3.14."""
    cyipopt_ipopt.require()
    version = cyipopt_ipopt.version()
    if version < (3, 13) or not _casadis_library_came_first():
        return True
    _warn_once(
        "solver='cyipopt' runs CasADi's build of Ipopt, which this process loaded first. "
        "For your own build, import cyipopt at the top of the script."
    )
    return version >= (3, 14)


@cache
def _casadis_library_came_first() -> bool:
    return any(name.startswith("libipopt") for name in shared_libraries.loaded_from_casadi())


@cache
def _load_casadis_plugin() -> bool:
    """Load the plugin if that is safe. The answer holds for good, because no library is ever unloaded."""
    with shared_libraries.LOADING:
        if shared_libraries.loaded_from_elsewhere() and not (
            shared_libraries.plugin_fits(cyipopt_ipopt.version()) and cyipopt_ipopt.may_have_mumps()
        ):
            return False
        ca.has_nlpsol("ipopt")  # loads it
        return True


@cache
def _warn_once(message: str) -> None:
    logger.warning(message)
