"""Seeded random nets of every element and device.

Left out are only the combinations that docs/replay.md lists as beyond pandapower's power flow.
"""

from collections import defaultdict
from functools import cache

import nets
import numpy as np
import pandapower as pp
import pandas as pd
from checks import light_copy
from random_details import add_details, finish

from pp_multiobj.grid.columns import SWITCH_TARGETS, TABLES

ANGLE = "thyristor_firing_angle_degree"


@cache
def _templates():
    """A blank net, and a row of each table as pandapower makes it: its create calls take longer than an OPF."""
    net = nets.zoo()
    pp.create_buses_dc(net, 2, 150.0)
    pp.create_line_dc_from_parameters(net, 0, 1, 30.0, 0.05, 0.3)
    pp.create_vsc(net, 0, 0, 1.0, 30.0, 0.8)
    pp.create_load_dc(net, 0, 1.0)
    pp.create_source_dc(net, 0)
    pp.create_tcsc(net, 0, 1, 1.0, -5.0, 0.0, 170.0)
    pp.create_svc(net, 0, 400.0, -1000.0, 1.0, 135.0)
    pp.create_ssc(net, 0, 1.0, 40.0)
    pp.create_pwl_cost(net, 0, "load", [[0, 1, 1]])
    blank = pp.create_empty_network(add_stdtypes=False)
    rows = {
        table: {
            name: (net[table][name].iloc[0], dtype) for name, dtype in blank[table].dtypes.items() if name in net[table]
        }
        for table in TABLES
    }
    for table in ("tcsc", "svc"):
        rows[table] |= {"min_angle_degree": (90.0, None), "max_angle_degree": (180.0, None)}
    return blank, rows


class _Draft:
    def __init__(self, seed, linear):
        self.rng, self.linear, self.rows = np.random.default_rng(seed), linear, defaultdict(list)
        self.between, self.shuffled, self.shift = self.rng.uniform, self.chance(0.7), self.one_of(0.0, 150.0)
        self.has_dc = self.chance(0.35)
        self.high = [self.bus(110.0) for _ in range(self.rng.integers(3, 6))]
        self.low, self.held, self.further = [], {}, {}

    def chance(self, share):
        return bool(self.rng.random() < share)

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, share, most=1):
        return range(self.rng.binomial(most, share))

    def add(self, table, off=0.1, **cells):
        """Return the row's position. It is out of service with the probability `off`."""
        self.rows[table].append(({"in_service": not self.chance(off)} if "in_service" in TABLES[table] else {}) | cells)
        return len(self.rows[table]) - 1

    def bus(self, vn_kv, table="bus", off=0.0):
        band = self.one_of(0.05, 0.1, 0.1)
        return self.add(table, off, vn_kv=vn_kv, min_vm_pu=1 - band, max_vm_pu=1 + band)

    def anywhere(self):
        return self.one_of(*self.high, *self.low)

    def pair(self):
        return self.rng.choice(self.high, 2, replace=False).tolist()

    def spur(self, x=10.0):
        """A bus of its own, for what a power flow cannot put beside other units."""
        bus = self.bus(110.0)
        self.line(self.one_of(*self.high), bus, off=0.0, length_km=x / 0.4)
        return bus

    def line(self, start, end, off=0.1, **cells):
        cells = {
            "length_km": self.between(10, 40),
            "r_ohm_per_km": self.between(0.03, 0.15),
            "x_ohm_per_km": 0.4,
            "c_nf_per_km": self.between(0, 12),
            "g_us_per_km": self.one_of(0.0, 0.1),
            "max_i_ka": self.between(0.15, 0.6),
            "parallel": self.one_of(1, 1, 2),
            "df": self.one_of(1.0, 0.9),
        } | cells
        return self.add("line", off, from_bus=start, to_bus=end, **self.ratings(), **cells)

    def ratings(self):
        choices = {"max_s_mva": self.between(15, 70), "max_p_mw": self.between(10, 60), "max_angle_degree": 155.0}
        extra = {name: value for name, value in choices.items() if self.chance(0.15)}
        return extra | {"max_loading_percent": self.one_of(100.0, 80.0, np.nan)}

    def cost(self, table, row, sign=1):
        price = sign * self.between(10, 80)
        if self.chance(0.25):
            points = [[-500.0, 2.0, price], [2.0, 500.0, price + self.between(0, 20)]]
            self.add("pwl_cost", et=table, element=row, power_type="p", points=points)
        else:
            terms = {"cp0_eur": self.one_of(0.0, 7.0), "cp2_eur_per_mw2": self.one_of(0.0, self.between(0, 0.5))}
            self.add("poly_cost", et=table, element=row, cp1_eur_per_mw=price, **terms)

    def voltage(self, bus):
        """rundcpp would report currents and shunt powers at the set point."""
        return self.held.setdefault(bus, 1.0 if self.linear else self.between(1.0, 1.02))

    def net(self):
        blank, templates = _templates()
        net, labels = light_copy(blank), {}
        for table, rows in self.rows.items():
            in_order = table in ("bus", "bus_dc") and not self.shuffled
            labels[table] = np.arange(len(rows)) if in_order else self.rng.permutation(3 * len(rows))[: len(rows)]
        for table, rows in self.rows.items():
            columns = {}
            for name in dict.fromkeys([*templates[table], *(name for row in rows for name in row)]):
                default, dtype = templates[table].get(name, (np.nan, None))
                values = [row.get(name, default) for row in rows]
                if name == "element":
                    values = [labels[SWITCH_TARGETS.get(row["et"], row["et"])][row[name]] for row in rows]
                elif name in TABLES[table] and TABLES[table][name].target:
                    values = labels[TABLES[table][name].target][values]
                plain = isinstance(dtype, np.dtype) and dtype.kind in "fiub" and not name.startswith("tap_")
                columns[name] = np.array(values, dtype=dtype) if plain and not pd.isna(values).any() else values
            net[table] = pd.DataFrame(columns, index=labels[table])
        net.update(self.further)
        return finish(net)


def _taps(draft):
    kind = draft.one_of("Ratio", "Ratio", "Symmetrical", "Ideal")
    return {
        "tap_changer_type": kind,
        "tap_step_percent": np.nan if kind == "Ideal" else 1.25,
        "tap_step_degree": 0.5 if kind == "Ideal" else draft.one_of(0.0, 30.0),
        "tap_pos": float(draft.rng.integers(-2, 3)),
        "optimize": draft.chance(0.5),
    } | {"tap_neutral": 0.0, "tap_min": -4.0, "tap_max": 4.0}


def _network(draft):
    for position, bus in enumerate(draft.high[1:], 1):
        draft.line(draft.one_of(*draft.high[:position]), bus, off=0.0)
    for _ in draft.some(0.5, 3):
        ends = draft.pair()
        compensated = {"optimize": True, "min_compensation_percent": -40.0, "max_compensation_percent": 10.0}
        line = draft.line(*ends, **(compensated if draft.chance(0.3) else {}))
        for _ in draft.some(0.4):
            draft.add("switch", bus=draft.one_of(*ends), element=line, et="l", closed=draft.chance(0.5))
    for _ in draft.some(0.3):
        start, end = draft.pair()
        parts = {"rft_pu": 0.01, "xft_pu": 0.06, "rtf_pu": 0.012, "xtf_pu": draft.one_of(0.06, 0.07)}
        draft.add("impedance", from_bus=start, to_bus=end, sn_mva=60.0, **parts)
    for _ in draft.some(0.3):
        start, end = draft.pair()
        shifter = _taps(draft) | {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 1.0}
        draft.add("trafo", hv_bus=start, lv_bus=end, vn_lv_kv=110.0, shift_degree=0.0, tap_side="hv", **shifter)
    for _ in draft.some(0.5, 2):
        if not draft.low or draft.chance(0.5):
            draft.low.append(draft.bus(20.0, off=0.05))
        ends = {"hv_bus": draft.one_of(*draft.high), "lv_bus": draft.low[-1]}
        cells = _taps(draft) | draft.ratings() | {"tap_side": draft.one_of("hv", "lv"), "shift_degree": draft.shift}
        trafo = draft.add("trafo", **ends, **cells, vn_lv_kv=draft.one_of(20.0, 20.5))
        for _ in draft.some(0.3):
            draft.add("switch", bus=draft.one_of(*ends.values()), element=trafo, et="t", closed=draft.chance(0.6))
    for _ in draft.some(0.0 if draft.linear and draft.has_dc else 0.3):
        draft.low += [draft.bus(20.0, off=0.05), draft.bus(10.0, off=0.05)]
        ends = {"hv_bus": draft.one_of(*draft.high), "mv_bus": draft.low[-2], "lv_bus": draft.low[-1]}
        cells = _taps(draft) | {"tap_side": draft.one_of("hv", "mv", "lv")}
        cells["tap_at_star_point"] = cells["tap_changer_type"] != "Ideal" and draft.chance(0.3)
        shifts = {"shift_mv_degree": draft.shift, "shift_lv_degree": draft.shift}
        trafo = draft.add("trafo3w", **ends, **cells, **shifts, max_loading_percent=100.0)
        for _ in draft.some(0.3):
            draft.add("switch", bus=draft.one_of(*ends.values()), element=trafo, et="t3", closed=draft.chance(0.6))
    for _ in draft.some(0.3, 2):
        bus, coupled = draft.one_of(*draft.high), draft.bus(110.0, off=0.1)
        z_ohm = draft.one_of(0.0, 0.0, 0.5)
        draft.add("switch", bus=bus, element=coupled, et="b", closed=draft.chance(0.8), z_ohm=z_ohm)
        draft.add("load", bus=coupled, p_mw=draft.between(0, 8), q_mvar=1.0)
    for _ in draft.some(0.15):
        dead = draft.bus(110.0, off=1.0)
        draft.line(draft.one_of(*draft.high), dead)
        draft.add("sgen", bus=dead, p_mw=3.0)


def _ranges(draft, lowest, highest, q):
    return {"min_p_mw": lowest, "max_p_mw": highest, "min_q_mvar": -q, "max_q_mvar": q * draft.between(0.5, 1)}


def _units(draft):
    for bus in draft.high[: draft.one_of(1, 1, 1, 2)]:
        cells = _ranges(draft, -100.0, draft.between(30, 200), 120.0) | {"bus": bus, "vm_pu": draft.voltage(bus)}
        if bus == draft.high[0] and draft.chance(0.25):
            draft.cost("gen", draft.add("gen", 0.0, slack=True, p_mw=0.0, controllable=True, **cells))
        else:
            angle = draft.between(-0.5, 0.5)
            draft.cost("ext_grid", draft.add("ext_grid", 0.0, va_degree=angle, controllable=draft.chance(0.5), **cells))
    for table, most, sign in (("gen", 2, 1), ("sgen", 2, 1), ("load", 5, -1), ("storage", 1, -1)):
        for _ in draft.some(0.6, most):
            bus, p_mw = draft.anywhere(), draft.between(1, 14)
            cells = {"bus": bus, "p_mw": p_mw, "scaling": draft.one_of(1.0, 0.8), "controllable": draft.chance(0.5)}
            cells |= _ranges(draft, -5.0 if table == "storage" else 0.0, 2 * p_mw, 30.0 if table == "gen" else 5.0)
            cells |= {"vm_pu": draft.voltage(bus)} if table == "gen" else {"q_mvar": p_mw * draft.between(-0.1, 0.3)}
            if table in ("sgen", "load") and draft.chance(0.2):
                cells["constant_power_factor"] = True
            draft.cost(table, draft.add(table, **cells), sign)
    for _ in draft.some(0.25):
        shares = {"const_z_p_percent": 40.0, "const_i_p_percent": 25.0, "const_i_q_percent": 70.0}
        draft.add("load", bus=draft.spur(), p_mw=9.0, q_mvar=3.0, **shares)
    passive = ["motor", "ward"] + ([] if draft.linear else ["asymmetric_load", "asymmetric_sgen"])
    for table in passive:
        for _ in draft.some(0.25):
            draft.add(table, bus=draft.anywhere())
    for _ in draft.some(0.0 if draft.linear and draft.has_dc else 0.25):
        draft.add("xward", bus=draft.anywhere(), x_ohm=draft.between(12, 60))
    for _ in draft.some(0.25):
        start, end = draft.pair()
        cells = {"vm_from_pu": draft.voltage(start), "vm_to_pu": draft.voltage(end), "max_p_mw": 15.0}
        for side in ("from", "to"):
            cells |= {f"min_q_{side}_mvar": -30.0, f"max_q_{side}_mvar": 30.0}
        draft.cost("dcline", draft.add("dcline", from_bus=start, to_bus=end, p_mw=draft.between(-9, 9), **cells))


def _compensators(draft):
    for _ in draft.some(0.35):
        bus = draft.anywhere()
        cells = {"q_mvar": draft.between(-2, 1), "vn_kv": draft.rows["bus"][bus]["vn_kv"] * 1.02}
        draft.add("shunt", bus=bus, optimize=draft.chance(0.5), **cells)
    for _ in draft.some(0.25):
        cells = {"controllable": draft.chance(0.5), "optimize": draft.chance(0.5)}
        bus = draft.spur() if draft.chance(0.7) else draft.high[-1]
        draft.add("svc", bus=bus, set_vm_pu=draft.held.get(bus, 1.005), **cells)
    for _ in draft.some(0.0 if draft.linear and draft.has_dc else 0.25):
        cells = {"controllable": draft.shuffled or draft.chance(0.5), "optimize": draft.chance(0.5), "sn_mva": 25.0}
        draft.add("ssc", bus=draft.spur(), set_vm_pu=1.005, vm_internal_pu=1.01, **cells)
    for _ in draft.some(0.0 if draft.linear else 0.25):
        cells = {"controllable": draft.chance(0.2), "optimize": draft.chance(0.6), "min_angle_degree": 150.0}
        cells |= {"set_p_to_mw": draft.between(-4, 4)}
        draft.add("tcsc", from_bus=draft.one_of(*draft.high), to_bus=draft.spur(20.0), **cells)


def _dc_grid(draft):
    buses = [draft.bus(150.0, "bus_dc") for _ in range(draft.rng.integers(2, 5))]
    ends = [(draft.one_of(*buses[:position]), bus, 0.0) for position, bus in enumerate(buses[1:], 1)]
    for start, end, off in ends + [(buses[0], buses[-1], 0.3) for _ in draft.some(0.4)]:
        cells = {"length_km": draft.between(20, 80), "max_i_ka": draft.between(0.08, 0.3), "max_loading_percent": 100.0}
        draft.add("line_dc", off, from_bus_dc=start, to_bus_dc=end, **cells)
    sourced = not draft.shuffled and draft.chance(0.4)
    if sourced:
        cells = {"min_p_mw": -30.0, "max_p_mw": 30.0, "controllable": draft.chance(0.5)}
        source = draft.add("source_dc", 0.0, bus_dc=buses[0], vm_pu=1.0, **cells)
        if not draft.linear:  # rundcpp reports no power for it
            draft.cost("source_dc", source)
    for bus_dc in buses[sourced:3]:
        holds, ac_mode = bus_dc == buses[0], draft.one_of("q_mvar", "q_mvar", "vm_pu", "slack")
        if ac_mode == "slack" and not (holds or draft.linear):
            bus, wind = draft.bus(110.0), draft.bus(110.0)
            draft.line(bus, wind, off=0.0)
            draft.add("sgen", bus=wind, p_mw=draft.between(0, 12))
        else:
            ac_mode = ac_mode.replace("slack", "q_mvar")
            bus = draft.spur()
        cells = {"control_mode_ac": ac_mode, "control_value_ac": draft.between(-3, 3) if ac_mode == "q_mvar" else 1.005}
        cells |= {"control_mode_dc": "vm_pu" if holds else "p_mw"}
        cells |= {"control_value_dc": 1.0 if holds else draft.between(-8, 8), "pl_dc_mw": draft.one_of(0.0, 0.04)}
        off = 0.0 if holds or draft.shuffled or ac_mode == "slack" else 0.15
        draft.add("vsc", off, bus=bus, bus_dc=bus_dc, sn_mva=30.0, optimize=draft.chance(0.6), **cells)
    for _ in draft.some(0.5):
        cells = {"p_dc_mw": 3.0, "controllable": draft.chance(0.5), "min_p_mw": 0.0, "max_p_mw": 6.0}
        draft.cost("load_dc", draft.add("load_dc", bus_dc=buses[-1], **cells), -1)


def random_net(seed, linear=False):
    """Return a net of 3 to about 20 buses. A `linear` one holds only what rundcpp can replay."""
    draft = _Draft(seed, linear)
    for part in (_network, _units, _compensators, *([_dc_grid] if draft.has_dc else []), add_details):
        part(draft)
    return draft.net()
