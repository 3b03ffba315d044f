"""Devices that the OPF controls, made as rows of pandapower's own tables."""

from collections.abc import Mapping
from numbers import Complex, Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.arrays import components
from pp_multiobj.data.frames import flag_column
from pp_multiobj.data.tables import as_numbers
from pp_multiobj.errors import Fault, InvalidNet
from pp_multiobj.grid.columns import STATION_COLUMNS, UNLIMITED

_DC_VOLTAGE_BAND = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
_TYPICAL_LOSSES = (0.001, 0.003, 0.003)
_COPPER_VOLTS_PER_KM = 17.6  # at one ampere per square millimetre


def create_pst(
    net: pandapowerNet,
    from_bus: int,
    to_bus: int,
    sn_mva: float,
    vk_percent: float,
    min_shift_degree: float,
    max_shift_degree: float,
    name: str | None = None,
    in_service: bool = True,
    *,
    tap_step_degree: float = 1.0,
    optimize: bool = True,
    **kwargs: Any,
) -> int:
    """Add a phase shifter, a `trafo` with an ideal tap changer, and return its index.

    A positive shift makes `to_bus` lag, and so lowers the flow towards it. The transformer is lossless and may be
    loaded to 100 %, unless keywords of `pp.create_transformer_from_parameters` say otherwise.

    Args:
        net: The net to add it to.
        from_bus: The bus on its hv side, which has the tap changer.
        to_bus: The bus on its lv side.
        sn_mva: Its rated power, which the OPF keeps as a limit.
        vk_percent: Its short-circuit voltage.
        min_shift_degree: The lowest phase shift.
        max_shift_degree: The highest phase shift.
        name: Its name in `net.trafo`.
        in_service: Whether it is in service.
        tap_step_degree: The phase shift of one tap step.
        optimize: Let the OPF choose the tap position.
        kwargs: Keywords of `pp.create_transformer_from_parameters`, such as `max_loading_percent`.

    Examples:
        >>> net = pn.case9()
        >>> pst = mo.create_pst(net, 3, 6, sn_mva=200, vk_percent=10, min_shift_degree=-10, max_shift_degree=10)
        >>> _ = mo.rundcopp(net, constraints=[mo.InterfaceFlow([("trafo", pst)]) == 40])
        >>> round(float(net.res_trafo.p_hv_mw[pst]))
        40
    """
    arguments = _Arguments(net, "trafo")
    arguments.exist("bus", from_bus=from_bus, to_bus=to_bus)
    arguments.are_positive(sn_mva=sn_mva, vk_percent=vk_percent, tap_step_degree=tap_step_degree)
    arguments.are_a_range(min_shift_degree=min_shift_degree, max_shift_degree=max_shift_degree)
    arguments.raise_faults()
    tap_min, tap_max = min_shift_degree / tap_step_degree, max_shift_degree / tap_step_degree
    defaults = {
        "vn_hv_kv": net.bus.at[from_bus, "vn_kv"],
        "vn_lv_kv": net.bus.at[to_bus, "vn_kv"],
        "vkr_percent": 0.0,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "tap_changer_type": "Ideal",
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_min": tap_min,
        "tap_max": tap_max,
        "tap_pos": float(np.clip(0, tap_min, tap_max)),
        "tap_step_degree": tap_step_degree,
        "max_loading_percent": 100.0,
    }
    index = pp.create_transformer_from_parameters(
        net, from_bus, to_bus, sn_mva, vk_percent=vk_percent, name=name, in_service=in_service, **defaults | kwargs
    )
    return _set_cells(net.trafo, index, optimize=bool(optimize))


def create_line_tcsc(
    net: pandapowerNet,
    line: int,
    min_percent: float,
    max_percent: float,
    name: str | None = None,
    in_service: bool = True,
    *,
    optimize: bool = True,
    **kwargs: Any,
) -> int:
    """Add a series compensator (TCSC) to a line, so that the OPF can change its reactance. Return the line's index.

    Args:
        net: The net that has the line.
        line: The line's index.
        min_percent: The lowest change of the reactance. -20 takes 20 % off the uncompensated reactance.
        max_percent: The highest change of the reactance.
        name: The compensator's name, which goes to the column `tcsc_name`.
        in_service: Whether the compensator is in service. If it is not, the line stays as it is.
        optimize: Let the OPF choose the compensation.
        kwargs: Further cells of the line, by column.

    Examples:
        The line carries most when its reactance is lowest.

        >>> net = pn.case9()
        >>> line = mo.create_line_tcsc(net, 1, min_percent=-40, max_percent=10)
        >>> _ = mo.rundcopp(net, objective=mo.Cost() - mo.InterfaceFlow([("line", line)]))
        >>> round(float(net.res_line.compensation_percent[line]))
        -40
    """
    arguments = _Arguments(net, "line", line)
    arguments.exist("line", line=line)
    arguments.are_a_range(min_percent=min_percent, max_percent=max_percent)
    arguments.require(not _number(min_percent) <= -100, "min_percent", "must be above -100")
    arguments.raise_faults()
    given = net.line.at[line, "compensation_percent"] if "compensation_percent" in net.line else None
    cells = {
        "optimize": bool(optimize and in_service),
        "compensation_percent": 0.0 if pd.isna(given) else given,
        "min_compensation_percent": float(min_percent),
        "max_compensation_percent": float(max_percent),
    }
    return _set_cells(net.line, line, **cells | ({} if name is None else {"tcsc_name": name}) | kwargs)


def create_vsc(
    net: pandapowerNet,
    bus: int,
    bus_dc: int,
    sn_mva: float,
    name: str | None = None,
    in_service: bool = True,
    *,
    optimize: bool = True,
    typical_losses: bool = False,
    transformer_ohm: complex | None = None,
    filter_mvar: float | None = None,
    **kwargs: Any,
) -> int:
    """Add a voltage source converter between an AC bus and a DC bus, and return its index in `net.vsc`.

    By default it has a reactance of 15 % and loses about 0.8 % at full load. In a power flow it exchanges no reactive
    power. It holds the DC voltage there if nothing else in its DC grid does, and otherwise passes no power.

    Args:
        net: The net to add it to.
        bus: Its AC bus.
        bus_dc: Its DC bus.
        sn_mva: Its rated power, which the OPF keeps as a limit.
        name: Its name in `net.vsc`.
        in_service: Whether it is in service.
        optimize: Let the OPF choose its active and reactive power.
        typical_losses: Give it the losses a + b I + c I² of a modular multilevel converter: 0.1 %, 0.3 % and 0.3 %
            of `sn_mva` at rated current, and 0.1 % in the reactor.
        transformer_ohm: The impedance r + jx of a station transformer, at the voltage of `bus`. It is added as an
            `impedance` to a new bus, at which the converter and its filter then stand.
        filter_mvar: The reactive power that a filter feeds in at nominal voltage. It is added as a `shunt`.
        kwargs: Keywords of `pp.create_vsc`, which replace the defaults, and the station's columns, such as
            `loss_b_mw_per_ka`, `max_i_ka` and `max_vm_internal_pu`.

    Examples:
        >>> net = pn.case9()
        >>> bus_dc = pp.create_bus_dc(net, 320.0)
        >>> _ = pp.create_load_dc(net, bus_dc, 30.0)
        >>> vsc = mo.create_vsc(net, 4, bus_dc, sn_mva=50)
        >>> _ = mo.rundcopp(net)
        >>> round(float(net.res_vsc.p_mw[vsc]))
        30
    """
    arguments = _Arguments(net, "vsc")
    arguments.exist("bus", bus=bus)
    arguments.exist("bus_dc", bus_dc=bus_dc)
    arguments.are_positive(sn_mva=sn_mva)
    _check_station(arguments, transformer_ohm=transformer_ohm, filter_mvar=filter_mvar, **kwargs)
    arguments.require(kwargs.get("index") not in net.vsc.index, "index", "is taken")
    arguments.raise_faults()
    bus = _add_transformer_and_filter(net, bus, transformer_ohm, filter_mvar, name, in_service)
    ac_ohm, dc_ohm = net.bus.at[bus, "vn_kv"] ** 2 / sn_mva, net.bus_dc.at[bus_dc, "vn_kv"] ** 2 / sn_mva
    ac_mode = kwargs.get("control_mode_ac", "q_mvar")
    dc_mode = kwargs.get("control_mode_dc", "p_mw" if ac_mode == "slack" or _has_dc_slack(net, bus_dc) else "vm_pu")
    defaults = {
        "r_ohm": 0.005 * ac_ohm,
        "x_ohm": 0.15 * ac_ohm,
        "r_dc_ohm": 0.002 * dc_ohm,
        "pl_dc_mw": 0.001 * sn_mva,
        "control_mode_ac": ac_mode,
        "control_value_ac": 0.0 if ac_mode == "q_mvar" else 1.0,
        "control_mode_dc": dc_mode,
        "control_value_dc": 0.0 if dc_mode == "p_mw" else 1.0,
    }
    station = {column: float(kwargs.pop(column)) for column in STATION_COLUMNS if column in kwargs}
    if typical_losses:
        rated_ka = sn_mva / np.sqrt(3) / net.bus.at[bus, "vn_kv"]
        losses = np.array(_TYPICAL_LOSSES) * sn_mva / rated_ka ** np.arange(3)
        station = dict(zip(STATION_COLUMNS, losses.tolist(), strict=False)) | station
        defaults["r_ohm"] = 0.001 * ac_ohm
    index = pp.create_vsc(net, bus, bus_dc, name=name, in_service=in_service, **defaults | kwargs)
    return _set_cells(net.vsc, index, sn_mva=float(sn_mva), optimize=bool(optimize), **station)


def _check_station(arguments: "_Arguments", transformer_ohm: Any = None, filter_mvar: Any = None, **cells: Any) -> None:
    is_impedance = isinstance(transformer_ohm, Complex) and 0 < abs(complex(transformer_ohm)) < np.inf
    arguments.require(
        transformer_ohm is None or is_impedance, "transformer_ohm", "must be a number such as 0.5 + 40j, and not zero"
    )
    arguments.require(filter_mvar is None or np.isfinite(_number(filter_mvar)), "filter_mvar", "must be a number")
    for column in cells.keys() & STATION_COLUMNS:
        arguments.require(isinstance(cells[column], Real), column, "must be a number")


def _add_transformer_and_filter(
    net: pandapowerNet,
    bus: int,
    transformer_ohm: complex | None,
    filter_mvar: float | None,
    name: str | None,
    in_service: bool,
) -> int:
    """Return the bus at which the converter stands."""
    shared = {"name": name, "in_service": in_service}
    if transformer_ohm is not None:
        vn_kv = net.bus.at[bus, "vn_kv"]
        inner = pp.create_bus(net, vn_kv, name=name, type="n", zone=net.bus.at[bus, "zone"])
        # An impedance's sn_mva is a limit too, unless it is this large.
        z = complex(transformer_ohm) * UNLIMITED / vn_kv**2
        pp.create_impedance(net, bus, inner, z.real, z.imag, UNLIMITED, **shared)
        bus = int(inner)
    if filter_mvar:
        pp.create_shunt(net, bus, -filter_mvar, **shared)
    return bus


def create_hvdc_link(
    net: pandapowerNet,
    from_bus: int,
    to_bus: int,
    sn_mva: float,
    vn_kv: float,
    length_km: float,
    name: str | None = None,
    in_service: bool = True,
    *,
    optimize: bool = True,
    typical_losses: bool = False,
    converter: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> int:
    """Add an HVDC link of two DC buses, a DC line and two converters. Return the line's index in `net.line_dc`.

    The DC buses take their AC bus's zone and stay within 5 % of `vn_kv`. By default the line is a copper cable that
    can carry `sn_mva` at the lowest voltage.

    Args:
        net: The net to add it to.
        from_bus: The AC bus at one end. In a power flow, its converter holds the DC voltage.
        to_bus: The AC bus at the other end.
        sn_mva: The rated power of each converter.
        vn_kv: The rated DC voltage.
        length_km: The length of the DC line.
        name: The name of all its parts.
        in_service: Whether the line and the converters are in service.
        optimize: Let the OPF choose the converters' active and reactive power.
        typical_losses: Give the converters the losses of a modular multilevel converter, as in `create_vsc`.
        converter: Keywords of `create_vsc` for both converters, such as `{"max_i_ka": 1.5, "filter_mvar": 40}`.
            Those that only a station has, such as `loss_a_mw`, may also be passed directly.
        kwargs: Keywords of `pp.create_line_dc_from_parameters`, which replace the cable's defaults.

    Examples:
        The link can carry as much as its converters are rated for.

        >>> net = pn.case9()
        >>> link = mo.create_hvdc_link(net, 3, 6, sn_mva=50, vn_kv=320, length_km=90)
        >>> flow = mo.Custom("flow", lambda s: s.res("line_dc", "p_from_mw", link))
        >>> round(mo.rundcopp(net, objective=mo.Cost() - flow).objective["flow"])
        50
    """
    direct = [
        key for key in kwargs if key in (*STATION_COLUMNS, "transformer_ohm", "filter_mvar") and key != "max_i_ka"
    ]
    station: dict[str, Any] = {
        "typical_losses": typical_losses,
        **{key: kwargs.pop(key) for key in direct},
        **(converter or {}),
    }
    arguments = _Arguments(net, "line_dc", kwargs.get("index"))
    arguments.exist("bus", from_bus=from_bus, to_bus=to_bus)
    arguments.are_positive(sn_mva=sn_mva, vn_kv=vn_kv, length_km=length_km)
    arguments.require(kwargs.get("index") not in net.line_dc.index, "index", "is taken")
    _check_station(arguments, **station)
    arguments.require("index" not in station, "converter", "cannot give two converters one index")
    arguments.raise_faults()
    max_i_ka = sn_mva / (vn_kv * _DC_VOLTAGE_BAND["min_vm_pu"])
    defaults: dict[str, Any] = {
        "r_ohm_per_km": _COPPER_VOLTS_PER_KM / (1000 * max_i_ka),
        "max_i_ka": max_i_ka,
        "max_loading_percent": 100.0,
    }
    shared = {"name": name, "in_service": in_service}
    buses = (from_bus, to_bus)
    ends = [pp.create_bus_dc(net, vn_kv, zone=net.bus.at[bus, "zone"], name=name, **_DC_VOLTAGE_BAND) for bus in buses]
    line = pp.create_line_dc_from_parameters(net, *ends, length_km, **shared | defaults | kwargs)
    for bus, end, mode in zip(buses, ends, ("vm_pu", "p_mw"), strict=True):
        defaults = {"optimize": optimize, "control_mode_dc": mode}
        create_vsc(net, bus, end, sn_mva, name, in_service, **defaults | station)
    return int(line)


def _has_dc_slack(net: pandapowerNet, bus_dc: int) -> bool:
    """Tell whether a converter or a source holds the voltage of the DC grid that the bus is in."""
    lines = net.line_dc.loc[net.line_dc["in_service"].eq(True), ["from_bus_dc", "to_bus_dc"]].to_numpy()
    nodes, buses = pd.factorize(np.append(bus_dc, lines), use_na_sentinel=False)
    dc_grid = components(len(buses), nodes[1::2], nodes[2::2])
    reached = buses[dc_grid == dc_grid[0]]
    holders = (net.vsc[net.vsc["control_mode_dc"] == "vm_pu"], net.source_dc)
    return any((each["bus_dc"].isin(reached) & each["in_service"].eq(True)).any() for each in holders)


def _set_cells(frame: pd.DataFrame, index: Any, **cells: Any) -> int:
    for column, value in cells.items():
        if isinstance(value, bool) and column != "in_service":
            old = as_numbers(frame[column].to_numpy())[0] if column in frame else np.zeros(len(frame))
            frame[column] = flag_column(old == 1)
        elif column not in frame:
            frame[column] = pd.Series(index=frame.index, dtype=object if isinstance(value, str) else float)
        elif isinstance(value, float) and frame[column].dtype.kind in "iu":
            frame[column] = frame[column].astype(float)
        frame.at[index, column] = value
    return int(index)


def _number(value: Any) -> float:
    return float(as_numbers(np.array([value], dtype=object))[0][0]) if not isinstance(value, str) else np.nan


class _Arguments:
    """Checks a call's arguments before anything is added to the net."""

    def __init__(self, net: pandapowerNet, table: str, index: Any = None) -> None:
        self._net, self._table = net, table
        self._index = pp.get_free_id(net[table]) if index is None else index
        self._faults: list[Fault] = []

    def require(self, holds: bool, argument: str, problem: str) -> None:
        if not holds:
            self._faults.append(Fault(self._table, self._index, argument, problem))

    def exist(self, table: str, **indices: Any) -> None:
        for argument, index in indices.items():
            self.require(index in self._net[table].index, argument, f"{index} is not in net.{table}")

    def are_positive(self, **values: float) -> None:
        for argument, value in values.items():
            self.require(0 < _number(value) < np.inf, argument, f"must be a positive number, not {value!r}")

    def are_a_range(self, **ends: float) -> None:
        for argument, value in ends.items():
            self.require(bool(np.isfinite(_number(value))), argument, f"must be a finite number, not {value!r}")
        (lower, low), (upper, high) = ends.items()
        self.require(not _number(low) > _number(high), lower, f"is above {upper}")

    def raise_faults(self) -> None:
        if self._faults:
            raise InvalidNet(self._faults)
