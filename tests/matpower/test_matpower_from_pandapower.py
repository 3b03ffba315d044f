"""Cases that pandapower's `to_mpc` wrote, against the power flow of the net that they came from."""

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.converter.matpower.to_mpc import to_mpc
from pandapower.converter.pypower.to_ppc import to_ppc
from pytest import approx

import pp_multiobj as mo


def lossy_and_asymmetric():
    net = pp.create_empty_network(sn_mva=10.0)
    pp.create_buses(net, 7, [110.0, 110.0, 110.0, 20.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0, 1.02)
    nets.line(net, 0, 2, in_service=False)
    pp.create_line_from_parameters(net, 0, 1, 30.0, 0.1, 0.4, 9.0, 0.6, g_us_per_km=0.8)
    ends = {"gf_pu": 0.002, "bf_pu": 0.01, "gt_pu": 0.004, "bt_pu": -0.02}
    pp.create_impedance(net, 1, 2, 0.01, 0.05, 100.0, rtf_pu=0.02, xtf_pu=0.07, **ends)
    for bus in range(3, 7):
        pp.create_transformer(net, 2, bus, "25 MVA 110/20 kV", tap_pos=bus - 4)
        pp.create_load(net, bus, 2.0 * bus, 1.0)
    net.trafo["leakage_reactance_ratio_hv"] = [0.5, 0.8, 0.5, 0.3]
    net.trafo["i0_percent"] = [0.3, 0.3, 0.0, 0.3]
    net.trafo["shift_degree"] = [150.0, 150.0, 150.0, 0.0]
    return net


def assert_same_flow(net, read):
    for each in (net, read):
        pp.runpp(each, numba=False)
    assert read.res_ext_grid.to_numpy() == approx(net.res_ext_grid.to_numpy(), abs=1e-5)
    assert read.res_bus.vm_pu.min() == approx(net.res_bus.vm_pu.min(), abs=1e-7)


@pytest.mark.parametrize("through", ["file", "dict", "ppc"])
def test_iron_losses_and_asymmetry_are_read(through, tmp_path):
    net, path = lossy_and_asymmetric(), tmp_path / "case.mat"
    sources = {"file": path, "dict": to_mpc(net, str(path), init="flat"), "ppc": to_ppc(net, init="flat")}
    read = mo.from_mpc(sources[through])
    assert_same_flow(net, read)
    assert read.res_bus.va_degree[:7].tolist() == approx(net.res_bus.va_degree.tolist(), abs=1e-5)
    assert read.trafo.set_index("mpc_row").pfe_kw[[2, 4]].tolist() == approx([14, 14])


@pytest.mark.slow
@pytest.mark.parametrize("make", [pn.create_cigre_network_hv, pn.create_cigre_network_mv, pn.mv_oberrhein, pn.case118])
def test_pandapowers_own_nets_keep_their_power_flow(make):
    net = make()
    assert_same_flow(net, mo.from_mpc(to_mpc(net, init="flat", mode="pf")))


def test_what_only_pandapower_can_read_is_refused():
    net = lossy_and_asymmetric()
    net.load["const_z_p_percent"] = 50.0
    pp.create_svc(net, 3, 20.0, -50.0, 1.0, 140.0)
    with pytest.raises(mo.InvalidNet, match=r"svc holds devices .* voltage-dependent loads.*\['bus.15', 'svc'\]"):
        mo.from_mpc(to_mpc(net, init="flat", voltage_depend_loads=True))


@pytest.mark.parametrize("values", [[0.1], np.full(6, np.nan)])
def test_each_branch_needs_one_conductance(values):
    case = to_ppc(lossy_and_asymmetric(), init="flat") | {"branch_g": values}
    with pytest.raises(mo.InvalidNet, match="branch_g: must be one number for each of the 6 rows"):
        mo.from_mpc(case)
