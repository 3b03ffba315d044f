"""The power flow of many radial topologies at once, for nets of lines without charging that have bus 0 as slack."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import null_space


def every_tree(net):
    """Return a row of the lines' states for each spanning tree."""
    lines, incidence = np.arange(len(net.line)), np.zeros((len(net.bus), len(net.line)))
    incidence[net.line.from_bus, lines], incidence[net.line.to_bus, lines] = 1, -1
    loops = null_space(incidence)
    opened = np.array(list(combinations(lines.tolist(), loops.shape[1])))
    opened = opened[np.abs(np.linalg.det(loops[opened])) > 1e-9]
    return (opened[:, :, None] != lines).all(axis=1)


def every_state(net):
    """Return a row for each combination of the switchable lines' states."""
    free = np.flatnonzero(net.line.switchable)
    closed = np.tile(net.line.in_service.to_numpy(), (2 ** len(free), 1))
    closed[:, free] = np.arange(len(closed))[:, None] >> np.arange(len(free)) & 1
    return closed


def swept(net, closed):
    """Return the figures of each row of `closed` that is radial and keeps the limits."""
    ends, count, each = net.line[["from_bus", "to_bus"]].to_numpy(int), len(net.bus), np.arange(len(closed))
    is_live, steps, padded = np.zeros((len(closed), count + 1), dtype=bool), [], np.r_[ends, [[count, count]]]
    is_live[:, 0] = True
    for _ in range(count - 1):  # each step supplies one more bus, or else a dummy
        reaches = closed & (is_live[:, ends[:, 0]] != is_live[:, ends[:, 1]])
        line = np.where(reaches.any(axis=1), reaches.argmax(axis=1), len(ends))
        side = is_live[each, padded[line, 0]].astype(int)
        steps.append((line, padded[line, 1 - side] * len(each) + each, padded[line, side] * len(each) + each))
        is_live[each, padded[line, side]] = True
    is_live[:, -1] = False
    is_radial = (closed & is_live[:, ends[:, 0]]).sum(axis=1) == is_live.sum(axis=1) - 1

    kv, draw = net.bus.vn_kv[0], np.zeros(count + 1, dtype=complex)
    for rows, sign in ((net.load, 1), (net.sgen, -1)):
        np.add.at(draw, rows.bus.to_numpy(int), sign * (rows.p_mw + 1j * rows.q_mvar).to_numpy(complex))
    z = np.append((net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km) * net.line.length_km / kv**2, 0)
    most = np.append(net.line.max_i_ka * net.line.max_loading_percent / 100 * 3**0.5 * kv, np.inf)
    power = (draw * is_live).T.ravel()
    voltage = np.ones(len(power), dtype=complex)
    for _ in range(8):
        current, before = (power / voltage).conj(), voltage.copy()
        for _, parent, child in reversed(steps):
            current[parent] += current[child]
        for line, parent, child in steps:
            voltage[child] = voltage[parent] - z[line] * current[child]
    has_converged = np.abs(voltage - before).reshape(count + 1, -1).max(axis=0) < 1e-5
    vm = np.abs(voltage).reshape(count + 1, -1).T[:, :-1]
    in_band = (vm >= net.bus.min_vm_pu.to_numpy()) & (vm <= net.bus.max_vm_pu.to_numpy()) | ~is_live[:, :-1]
    is_rated = np.all([np.abs(current[child]) <= most[line] for line, _, child in steps], axis=0)
    figures = {
        "losses": sum(z[line].real * np.abs(current[child]) ** 2 for line, _, child in steps),
        "unserved": (~is_live[:, net.load.bus] @ net.load.p_mw.to_numpy()).round(9),
        "moves": (closed != net.line.in_service.to_numpy()).sum(axis=1),
        "deviation": ((vm - 1) ** 2).sum(axis=1),
    }
    return pd.DataFrame(figures)[is_radial & has_converged & in_band.all(axis=1) & is_rated]
