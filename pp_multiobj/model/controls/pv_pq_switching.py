"""PV/PQ switching: a child point holds its parent's voltages until the sources reach their Q limits."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from pp_multiobj.arrays import Expr, Floats, add_up
from pp_multiobj.data.commitment import is_committable
from pp_multiobj.data.tables import Rows
from pp_multiobj.model import voltage_holders
from pp_multiobj.model.commitment import all_off, is_on
from pp_multiobj.model.controls.reactive_sharing import Regulator, share_reactive_power
from pp_multiobj.model.element import VoltageHolder
from pp_multiobj.model.link import Link
from pp_multiobj.model.network.voltage_band import VOLTAGE_RANGE
from pp_multiobj.optim.blocks import Variable
from pp_multiobj.optim.problem import Saturation

VoltageControl: TypeAlias = Literal["regulated", "fixed", "free"]

_LOWEST_VOLTAGE = 0.1
_DROOP, _PULL_TO_MIDDLE = 0.1, 0.05


class PVPQSwitching:
    """The complementarity of voltage and Q limit, at every bus of an AC child point that has a voltage holder.

    With Q the sum over the bus's holders:

        V = V_parent and Q_min <= Q <= Q_max,  or  V < V_parent and Q = Q_max,  or  V > V_parent and Q = Q_min.

    The problem gets a relaxation of this. `saturation` has the exact rule, for Newton's method and the active set.
    A `Study` does not run the active set for its own points. It refuses an answer that breaks the rule.
    A holder's voltage is free if the link allows its "vm_pu" an infinite change. A unit that is off holds none.

    Args:
        q_limits: Whether the holders have Q limits.
        control: "regulated" is the rule above, "fixed" only its first case, and "free" leaves V to the optimiser.
    """

    def __init__(self, link: Link, q_limits: bool = True, control: VoltageControl = "regulated") -> None:
        self._link, child = link, link.child
        self.holders = [each.where(each.regulates) for each in voltage_holders(link.grid) if np.any(each.regulates)]
        """The elements that regulate a voltage, generators first."""
        self._regulators = [regulator for holder in self.holders for regulator in self._regulators_of(holder)]
        vm, parent_nodes = child.networks["bus"].vm, link.parent_nodes["bus"]
        has_set_point = vm.lower == vm.upper
        gens = link.live("gen")
        has_set_point[link.grid.node(gens.where(is_committable(gens) & ~gens["controllable"]))] = True
        vm.lower[parent_nodes >= 0], vm.upper[parent_nodes >= 0] = _LOWEST_VOLTAGE, VOLTAGE_RANGE[1]
        self.buses = np.concatenate([regulator.buses for regulator in self._regulators])
        """The position of each regulating element's bus."""
        nodes, self._group = np.unique(link.grid.nodes["bus"].of_bus[self.buses], return_inverse=True)
        total, lower, upper = share_reactive_power(child.problem, self._regulators, self._group, q_limits)
        self.nodes, self.total_q, self.q_range = nodes, total, (lower, upper)
        """The regulated nodes, the sum of the holders' reactive power at each, and its limits."""

        # One holder that keeps its set point keeps it for the whole bus.
        moves = np.bincount(self._group, np.concatenate([~each.free for each in self._regulators])) == 0
        moves |= (control == "free") & ~has_set_point[nodes]
        self.free_nodes = nodes[moves]
        """The nodes whose voltage set point is chosen anew."""
        no_range = lower == upper
        total.lower[no_range] = total.upper[no_range] = lower[no_range]
        difference = child.vm_at(nodes) - link.parent.vm_to_hold(parent_nodes[nodes])
        if is_committable(gens).any():
            difference = self._while_running(difference, gens.where(is_committable(gens)))
        self.dv = dv = link.constrain("vm", difference, np.where(moves & ~no_range, np.inf, 0.0))
        dv.lower[no_range], dv.upper[no_range] = -np.inf, np.inf
        switching = np.flatnonzero(~moves & ~no_range & (np.isfinite(lower) | np.isfinite(upper)))
        self.saturation: Saturation | None = None
        if control == "regulated" and len(switching):
            self.saturation = Saturation(total, dv, switching, lower[switching], upper[switching])
            child.saturations.append(self.saturation)
            # An optimiser that wants margin lets a voltage sag only where it must, so this is nearly exact.
            dv.lower[switching] = np.where(np.isfinite(upper[switching]), -np.inf, 0.0)

    def _while_running(self, difference: Expr, gens: Rows) -> Expr:
        """Return V - V_parent where a holder runs. Where all are off, return what keeps `total_q` within its range.

        In between, as in a relaxation, that is a droop around the parent's V and Q.
        """
        link, count = self._link, len(self.nodes)
        groups = np.searchsorted(self.nodes, link.grid.node(gens))
        can_stop = np.bincount(groups, minlength=count) == np.bincount(self._group)
        is_off = all_off(is_on(link.child, gens), groups, count) * can_stop.astype(float)
        change = add_up(link.difference(gens, "q_mvar"), groups, count) / link.child.base
        lower, upper = (np.where(np.isfinite(each), each, 0.0) for each in self.q_range)
        rest = change + _PULL_TO_MIDDLE * (self.total_q.expr - (lower + upper) / 2)
        size = np.bincount(groups, np.fmax(gens["max_p_mw"], np.abs(gens["p_mw"])), count) / link.child.base
        return (1 - is_off) * difference + is_off * rest * (_DROOP / np.where(size > 0, size, 1.0))

    def total_q_at(self, values: Mapping[Variable, Floats]) -> Floats:
        """Return the value of `total_q` that belongs to the values of the holders' own variables."""
        injections = [values[each.variable][each.entries] * each.sign for each in self._regulators]
        return np.bincount(self._group, np.concatenate(injections)).astype(float)

    def _regulators_of(self, holder: VoltageHolder) -> list[Regulator]:
        link, found = self._link, []
        rows = holder.rows.where(link.parent_nodes["bus"][holder.nodes(link.grid)] >= 0)
        if holder.rating:
            link.child.remove_limits(rows, holder.rating)
        for variable, entries, places in link.child.entries(rows, holder.variable):
            chosen = rows.where(places)
            for sign in (1, -1) if holder.rating else ():
                link.child.limit(
                    chosen, holder.rating, variable, "q", sign * link.child.base, at=entries, upper=sign > 0
                )
            free = np.isinf(link.allowed_change(chosen, "vm_pu"))
            found.append(Regulator(variable, entries, holder.sign, chosen[holder.at], free))
        return found
