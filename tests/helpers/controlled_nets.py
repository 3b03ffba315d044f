"""Nets with voltage controllers, and what pandapower's control loop makes of them."""

import copy

import nets
import numpy as np
import pandapower as pp
from pandapower import control

from pp_multiobj.model.controls.rule import Rule, attribute

TAPS = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5, "tap_pos": 0}
TAPS |= {"tap_changer_type": "Ratio", "max_loading_percent": 100.0}


def substation(load_mw=8.0, trafos=1, lines=1, **taps):
    """ext_grid - bus 0 - line - bus 1 - transformers - bus 2 with the load - lines - bus 3."""
    net = nets.empty(4, band=(0.8, 1.2))
    net.bus["vn_kv"] = [110.0, 110.0, 20.0, 20.0]
    nets.grid(net, 0)
    nets.line(net, 0, 1, r=3.0, x=10.0)
    for _ in range(trafos):
        nets.trafo(net, 1, 2, **TAPS | taps)
    for _ in range(lines):
        nets.line(net, 2, 3, r=3.0, x=3.5)
    pp.create_load(net, 2, load_mw, load_mw / 2)
    return net


def _discrete(net, **more):
    for index in net.trafo.index:
        control.DiscreteTapControl(net, index, 0.99, 1.025, **more)
    return net


def _continuous(net, vm_set_pu=1.01, **more):
    for index in net.trafo.index:
        control.ContinuousTapControl(net, index, vm_set_pu, tol=1e-8, **more)
    return net


def _together(make, **more):
    def build(load_mw):
        net = substation(load_mw, trafos=2)
        net.trafo["tap_step_percent"], net.trafo["tap_min"] = [1.5, 1.0], [-2, -4]
        make(net, [0, 1], **more)
        return net

    return build


def _three_windings(make, side, **more):
    def build(load_mw):
        net = substation(load_mw / 2, trafos=0)
        tertiary = pp.create_bus(net, 10.0)
        nets.trafo3w(net, 1, 2, tertiary, **TAPS | {"tap_side": "mv" if side == "mv" else "hv"})
        pp.create_load(net, tertiary, load_mw / 4, load_mw / 8)
        make(net, 0, side=side, element="trafo3w", **more)
        return net

    return build


def _shunt(load_mw, **more):
    net = substation(load_mw)
    pp.create_shunt(net, 2, -1.5, step=2, max_step=6)
    control.DiscreteShuntController(net, 0, 0.99, tol=0.012, **more)
    return net


def _cascade(load_mw):
    """The lower tap steps while the upper one is still on its way, and so passes its first step in the band."""
    net = substation(load_mw, tap_pos=3)
    nets.trafo(net, 3, low := pp.create_bus(net, 10.0), 10.0, 20.0, 10.0, **TAPS)
    pp.create_load(net, low, 1.0, 0.3)
    return _discrete(net)


def _from_high_side(net):
    """The voltage at the far side of a weak line hardly follows the tap, which so runs to an end."""
    control.DiscreteTapControl(net, 0, 0.99, 1.025, side="hv")
    return net


def _from_step(net):
    control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.01)
    return net


def _on_standby(net):
    nets.trafo(net, 1, 2, **TAPS)
    pp.create_switch(net, 2, 0, "t", closed=False)
    return net


CASES = {
    "discrete": lambda load_mw: _discrete(substation(load_mw)),
    "from above": lambda load_mw: _discrete(substation(load_mw, tap_pos=-4)),
    "tap at lv": lambda load_mw: _discrete(substation(load_mw, tap_side="lv")),
    "negative step": lambda load_mw: _discrete(substation(load_mw, tap_step_percent=-1.5)),
    "no effect": lambda load_mw: _discrete(substation(load_mw, tap_changer_type=None)),
    "parallel": lambda load_mw: _discrete(substation(2 * load_mw, trafos=2)),
    "cascade": _cascade,
    "watches hv": lambda load_mw: _from_high_side(substation(load_mw)),
    "from_tap_step_percent": lambda load_mw: _from_step(substation(load_mw)),
    "one for two": _together(control.DiscreteTapControl.from_tap_step_percent, vm_set_pu=1.01),
    "trafo3w": _three_windings(control.DiscreteTapControl, "mv", vm_lower_pu=1.0, vm_upper_pu=1.03),
    "continuous": lambda load_mw: _continuous(substation(load_mw)),
    "continuous without ends": lambda load_mw: _continuous(substation(load_mw), check_tap_bounds=False),
    "continuous at lv": lambda load_mw: _continuous(substation(load_mw, tap_side="lv"), 0.95),
    "continuous on standby": lambda load_mw: _on_standby(_continuous(substation(load_mw))),
    "continuous, no effect": lambda load_mw: _continuous(substation(load_mw, tap_changer_type=None)),
    "continuous for two": _together(control.ContinuousTapControl, vm_set_pu=1.01, tol=1e-8),
    "continuous trafo3w": _three_windings(control.ContinuousTapControl, "lv", vm_set_pu=1.02, tol=1e-8),
    "shunt": _shunt,
    "remote shunt": lambda load_mw: _shunt(load_mw, bus_index=3, increment=2, reset_at_init=True),
}
SETTINGS = (("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"))


def controlled_flow(net):
    """Return a copy of the net after pandapower's power flow with its controllers."""
    net = copy.deepcopy(net)
    pp.runpp(net, run_control=True, numba=False, max_iter=100)
    return net


def assert_agrees(result, flow):
    """Compare the results of an OPF with a net on which the control loop has run."""
    np.testing.assert_allclose(result.res_bus.vm_pu, flow.res_bus.vm_pu, atol=1e-5)
    for table, column in SETTINGS:
        is_set = any(getattr(each, "element", "shunt") == table for each in flow.controller.object)
        if is_set and len(live := flow[table].index[flow[table].in_service]):
            np.testing.assert_allclose(result[f"res_{table}"][column][live], flow[table][column][live], atol=1e-3)


def with_infeed(net, bus, p_mw):
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, p_mw)
    return controlled_flow(net)


def keeps_limits(flow):
    vm, bus = flow.res_bus.vm_pu, flow.bus
    overloaded = any((flow[f"res_{table}"].loading_percent > 100).any() for table in ("line", "trafo"))
    return not (overloaded or (vm > bus.max_vm_pu).any() or (vm < bus.min_vm_pu).any())


class DroopRule(Rule):
    """The rule of a user's controller that sets a shunt's step to its gain times the voltage below `vm_pu`."""

    settings = ("step",)

    def __init__(self, vm_pu):
        self.vm_pu = vm_pu

    def devices(self, controller):
        return "shunt", controller.shunt

    def build(self, point, rows, controllers):
        step = point.outputs.column("shunt", "step")[rows.positions.tolist()]
        point.problem.equate("droop", step - (self.vm_pu - point.voltage(rows)) * attribute(controllers, "gain"))
