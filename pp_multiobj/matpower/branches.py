"""The branch matrix: each row becomes the pandapower element that has exactly its admittances."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_multiobj.matpower.case import MatpowerCase
from pp_multiobj.matpower.matrix import NO_LIMIT, Matrix, row_numbers

# An impedance's sn_mva is always a current limit, which the OPF drops from this size on.
UNLIMITED_MVA = 1e8
_FULL_TURN_DEGREE = 360.0
_TAP_STEP_PERCENT = 1.0
_SMALLEST_PER_UNIT = 1e-30
_ROUNDING_NOISE = 1e-9


def add_branches(net: pp.pandapowerNet, case: MatpowerCase) -> None:
    branches = _read_branches(case)
    shifts = branches["shift"] != 0
    is_symmetric = (branches.z_asym == 0) & (branches.y_asym == 0)
    is_uniform = is_symmetric & (branches.from_kv == branches.to_kv) & (branches.ratio == 1) & ~shifts
    # A trafo's magnetising branch cannot be capacitive.
    magnetising = _t_equivalent(branches)[1]
    is_inductive = magnetising.imag <= _ROUNDING_NOISE * np.abs(magnetising)
    fits_trafo = is_symmetric & ((branches.y == 0) | (is_inductive & (branches.z != 0)))
    is_line = is_uniform & ~(branches.has_tap & fits_trafo)
    is_trafo = ~is_line & fits_trafo
    is_impedance = ~is_line & ~is_trafo

    shifters, compensators, shifted = _split_off_shift(net, branches[is_impedance & shifts])
    _add_lines(net, branches[is_line])
    _add_trafos(net, _joined(branches[is_trafo], shifters))
    _add_impedances(net, _joined(branches[is_impedance & ~shifts], shifted, compensators))
    # pandapower's contingency analysis needs the column. A value in it would limit the current too.
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = np.nan


def _read_branches(case: MatpowerCase) -> pd.DataFrame:
    branch, extras = case.branch, case.pi_extras
    start, end, in_service = case.ends(branch)
    z = branch["BR_R"] + 1j * branch["BR_X"]
    ratio = np.where(branch["TAP"] == 0, 1.0, branch["TAP"])
    rating = branch["RATE_A"]
    branch.refuse(~np.isin(branch["BR_STATUS"], (0, 1)), "BR_STATUS", "is neither 0 nor 1")
    branch.refuse(in_service & (abs(z) < _SMALLEST_PER_UNIT), "BR_X", "leaves the branch without any impedance")
    branch.refuse(ratio < _SMALLEST_PER_UNIT, "TAP", "is no turns ratio")
    branch.refuse((rating != 0) & (rating < _SMALLEST_PER_UNIT), "RATE_A", "is no rating")

    # A single zero is a limit like any other; only a pair of zeros means none.
    min_angle, max_angle = branch["ANGMIN"], branch["ANGMAX"]
    limits_angle = (min_angle != 0) | (max_angle != 0)
    emergency = {"emergency": emergency_rating(branch, case.emergency_rating)} if case.emergency_rating else {}
    return pd.DataFrame(
        emergency
        | {
            "row": np.arange(len(branch)),
            "from_bus": case.bus_index[start],
            "to_bus": case.bus_index[end],
            "from_kv": case.bus_kv[start],
            "to_kv": case.bus_kv[end],
            "in_service": in_service,
            "z": z,
            "y": extras["branch_g"] + 1j * branch["BR_B"],
            "z_asym": extras["branch_r_asym"] + 1j * extras["branch_x_asym"],
            "y_asym": extras["branch_g_asym"] + 1j * extras["branch_b_asym"],
            "has_tap": branch["TAP"] != 0,
            "ratio": ratio,
            "shift": branch["SHIFT"],
            "rating": np.where((rating > 0) & (rating < UNLIMITED_MVA), rating, np.nan),
            "min_angle": np.where(limits_angle & (min_angle > -_FULL_TURN_DEGREE), min_angle, np.nan),
            "max_angle": np.where(limits_angle & (max_angle < _FULL_TURN_DEGREE), max_angle, np.nan),
        }
    )


def emergency_rating(branch: Matrix, column: str) -> np.ndarray:
    """Many cases leave this column zero. It is then blank, so that the normal rating holds."""
    return np.where(branch[column] > 0, np.minimum(branch[column], NO_LIMIT), np.nan)


def _joined(*parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def _t_equivalent(branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the leakage impedance and magnetising admittance that pandapower's T model turns into the file's pi."""
    z, y = branches.z.to_numpy(), branches.y.to_numpy()
    factor = 1 + z * y / 4
    return z / np.where(factor == 0, 1, factor), y * factor


def _split_off_shift(net: pp.pandapowerNet, branches: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Split branches with a shift and charging or asymmetry, which no single element holds, into three in series.

    A trafo and an impedance that cancels its leakage make an ideal phase shifter. The rest of the branch
    follows it and so sees the same power, and the same angle less the shift, as the whole.
    """
    inner = _add_helper_buses(net, branches, "inside")
    outer = _add_helper_buses(net, branches, "behind")
    leakage = 1j * np.where(branches.z == 0, 1.0, np.abs(branches.z.to_numpy()))
    bare = branches.assign(row=-1, to_kv=branches.from_kv, y=0j, z_asym=0j, y_asym=0j, ratio=1.0)
    bare = bare.assign(rating=np.nan, min_angle=np.nan, max_angle=np.nan)
    shifters = bare.assign(to_bus=inner, z=leakage)
    compensators = bare.assign(from_bus=inner, to_bus=outer, z=-leakage, shift=0.0)
    rest = branches.assign(
        from_bus=outer,
        shift=0.0,
        min_angle=branches.min_angle - branches["shift"],
        max_angle=branches.max_angle - branches["shift"],
    )
    return shifters, compensators, rest


def _add_helper_buses(net: pp.pandapowerNet, branches: pd.DataFrame, where: str) -> np.ndarray:
    if branches.empty:
        return np.empty(0, dtype=np.int64)
    index = pp.create_buses(
        net,
        len(branches),
        branches.from_kv.to_numpy(),
        name=[f"{where} the phase shifter of branch {row + 1}" for row in branches.row],
        type="n",
        in_service=net.bus.in_service.loc[branches.from_bus].to_numpy(),
    )
    net.bus.loc[index, "zone"] = net.bus.zone.loc[branches.from_bus].to_numpy()
    net.bus.loc[index, ["min_vm_pu", "max_vm_pu"]] = np.nan
    return index


def _add_lines(net: pp.pandapowerNet, lines: pd.DataFrame) -> None:
    if lines.empty:
        return
    base_ohm = lines.from_kv.to_numpy() ** 2 / net.sn_mva
    z_ohm = lines.z.to_numpy() * base_ohm
    y_siemens = lines.y.to_numpy() / base_ohm
    pp.create_lines_from_parameters(
        net,
        lines.from_bus.to_numpy(),
        lines.to_bus.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=z_ohm.real,
        x_ohm_per_km=z_ohm.imag,
        c_nf_per_km=y_siemens.imag / (2 * np.pi * net.f_hz) * 1e9,
        g_us_per_km=y_siemens.real * 1e6,
        max_i_ka=(lines.rating / lines.from_kv / np.sqrt(3)).to_numpy(),
        in_service=lines.in_service.to_numpy(),
    )
    _add_limits(net.line, lines)


def _add_trafos(net: pp.pandapowerNet, trafos: pd.DataFrame) -> None:
    if trafos.empty:
        return
    steps_up = (trafos.from_kv < trafos.to_kv).to_numpy()
    sn_mva = trafos.rating.fillna(net.sn_mva).to_numpy()
    leakage, magnetising = _t_equivalent(trafos)
    leakage_percent = 100 * leakage * sn_mva / net.sn_mva
    magnetising_mva = magnetising * net.sn_mva
    pp.create_transformers_from_parameters(
        net,
        hv_buses=np.where(steps_up, trafos.to_bus, trafos.from_bus),
        lv_buses=np.where(steps_up, trafos.from_bus, trafos.to_bus),
        sn_mva=sn_mva,
        vn_hv_kv=np.where(steps_up, trafos.to_kv, trafos.from_kv),
        vn_lv_kv=np.where(steps_up, trafos.from_kv, trafos.to_kv),
        vkr_percent=leakage_percent.real,
        # pandapower gives the reactance the sign of vk_percent.
        vk_percent=np.where(leakage.imag < 0, -1, 1) * np.abs(leakage_percent),
        pfe_kw=1e3 * magnetising_mva.real,
        i0_percent=100 * np.abs(magnetising_mva) / sn_mva,
        shift_degree=np.where(steps_up, 0 - trafos["shift"], trafos["shift"]),
        tap_changer_type="Ratio",
        tap_side=np.where(steps_up, "lv", "hv").tolist(),
        tap_neutral=0,
        tap_step_percent=_TAP_STEP_PERCENT,
        in_service=trafos.in_service.to_numpy(),
    )
    net.trafo["tap_pos"] = (100 * trafos.ratio.to_numpy() - 100) / _TAP_STEP_PERCENT
    _add_limits(
        net.trafo,
        trafos.assign(
            min_angle=np.where(steps_up, -trafos.max_angle, trafos.min_angle),
            max_angle=np.where(steps_up, -trafos.min_angle, trafos.max_angle),
        ),
    )


def _add_impedances(net: pp.pandapowerNet, branches: pd.DataFrame) -> None:
    """Add the pi equivalent of branches with a real ratio."""
    if branches.empty:
        return
    ratio = branches.ratio.to_numpy()
    # One row for each end.
    z = np.array([branches.z, branches.z + branches.z_asym])
    y = np.array([branches.y, branches.y + branches.y_asym])
    series = np.divide(1, z, out=np.zeros_like(z), where=np.abs(z) >= _SMALLEST_PER_UNIT)
    end_admittance = series + y / 2
    rebase = UNLIMITED_MVA / net.sn_mva
    from_shunt = (end_admittance[0] / ratio**2 - series[0] / ratio) / rebase
    to_shunt = (end_admittance[1] - series[1] / ratio) / rebase
    forward, backward = z * ratio * rebase
    pp.create_impedances(
        net,
        branches.from_bus.to_numpy(),
        branches.to_bus.to_numpy(),
        rft_pu=forward.real,
        xft_pu=forward.imag,
        rtf_pu=backward.real,
        xtf_pu=backward.imag,
        gf_pu=from_shunt.real,
        bf_pu=from_shunt.imag,
        gt_pu=to_shunt.real,
        bt_pu=to_shunt.imag,
        sn_mva=UNLIMITED_MVA,
        in_service=branches.in_service.to_numpy(),
    )
    _add_limits(net.impedance, branches)


def _add_limits(table: pd.DataFrame, branches: pd.DataFrame) -> None:
    table["max_s_mva"] = branches.rating.fillna(NO_LIMIT).to_numpy()
    if "emergency" in branches:
        table["max_s_mva_nminus1"] = branches.emergency.where(branches.row >= 0).to_numpy()
    table["min_angle_degree"] = branches.min_angle.to_numpy()
    table["max_angle_degree"] = branches.max_angle.to_numpy()
    table["mpc_row"] = row_numbers(branches.row.to_numpy())
