"""What a profile means for a cell that the OPF may choose: a unit's active power, or a branch's state."""

from dataclasses import replace

import numpy as np

from pp_multiobj.arrays import Flags, Floats
from pp_multiobj.data.switch_decisions import DECISIONS, switchable_rows
from pp_multiobj.data.tables import Tables
from pp_multiobj.grid.columns import FIXED_UNLESS_CONTROLLABLE
from pp_multiobj.multiperiod.profiles import Key, Profiles

_POWERS, _LIMITS = ("p_mw", "p_dc_mw", "scaling"), ("min_p_mw", "max_p_mw")
_IN_GRAPH = ("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "ext_grid", "gen")
_TOPOLOGY = (
    *((table, "in_service") for table in _IN_GRAPH),
    ("switch", "closed"),
    ("switch", "z_ohm"),
    ("gen", "slack"),
)


def with_available_power(profiles: Profiles, tables: Tables) -> Profiles:
    """Cap the P limits of each controllable sgen at its `p_mw` times `scaling`, if one of those has a profile."""

    def read(name: str) -> Floats:
        return profiles.column(tables, "sgen", name)

    follows = _has_profile(profiles, tables, "sgen", _POWERS)
    if not follows.any() or not (capped := follows & (read("controllable") == 1)).any():
        return profiles
    available, cells = np.where(capped, read("p_mw") * read("scaling"), np.inf), dict(profiles.cells)
    for name in _LIMITS:
        # The net's own cells keep a blank apart from a limit of 1e9.
        limits = profiles.filled_in(tables.numbers(tables["sgen"], name), ("sgen", name))
        lowered = (limits > available) | (capped & np.isnan(limits) & (name == "max_p_mw"))
        if len(positions := np.flatnonzero(lowered.any(axis=0) | _has_profile(profiles, tables, "sgen", (name,)))):
            cells["sgen", name] = positions, np.where(lowered, available, limits)[:, positions]
    return replace(profiles, cells=cells)


def refuse_unread_powers(profiles: Profiles, tables: Tables, also_read: set[Key]) -> None:
    """Record a fault for each unit whose only profile of active power is one that the OPF would not read."""
    for table in ("gen", *FIXED_UNLESS_CONTROLLABLE):
        rows = tables[table]
        if not len(rows) or (table, "controllable") in profiles.cells:
            continue
        is_used = rows["in_service"] | _has_profile(profiles, tables, table, ("in_service",))
        has_power, has_limit = (_has_profile(profiles, tables, table, names) for names in (_POWERS, _LIMITS))
        if table in ("gen", "load", "load_dc"):
            is_free = is_used & rows["controllable"] & ~has_limit
            for name in (name for name in _POWERS if (table, name) not in also_read):
                problem = (
                    "has a profile, but the OPF chooses this unit's power. Set controllable to False to follow the "
                    "profile. To let the OPF choose, give it as max_p_mw or leave it out"
                )
                rows.refuse(is_free & _has_profile(profiles, tables, table, (name,)), name, problem)
        if table != "gen":
            is_fixed = is_used & ~rows["controllable"] & ~has_power
            for name in _LIMITS:
                problem = "has a profile, but the unit is fixed. Set controllable to True, or give the profile as p_mw"
                rows.refuse(is_fixed & _has_profile(profiles, tables, table, (name,)), name, problem)


def refuse_changing_topology(profiles: Profiles, tables: Tables) -> None:
    """Record a fault for each profile that is at odds with one chosen topology for all steps."""
    for table, (flag, _) in DECISIONS.items():
        problem = "has a profile, but the OPF chooses one topology for all steps. Set the flag in the net"
        tables[table].refuse(_has_profile(profiles, tables, table, (flag,)), flag, problem)
    flagged = switchable_rows(tables.net)
    for rows in flagged:
        flag, state = DECISIONS[rows.table]
        problem = f"has a profile, but the OPF chooses this state. Set {flag} to False, or leave the profile out"
        own = tables[rows.table].where(rows.positions)
        own.refuse(_has_profile(profiles, tables, own.table, (state,))[own.positions], state, problem)
    # What is radial and what is supplied would differ between the steps, and the search knows one graph.
    problem = (
        "has a profile, but switching chooses one topology for all steps. "
        "Solve the steps before and after each change in calls of their own"
    )
    for table, name in _TOPOLOGY if flagged else ():
        is_in_graph = tables[table]["slack"] | (name == "slack") if table == "gen" else True
        tables[table].refuse(_has_profile(profiles, tables, table, (name,)) & is_in_graph, name, problem)


def _has_profile(profiles: Profiles, tables: Tables, table: str, names: tuple[str, ...]) -> Flags:
    found = np.zeros(len(tables[table]), dtype=bool)
    for key in {(table, name) for name in names} & profiles.cells.keys():
        found[profiles.cells[key][0]] = True
    return found
