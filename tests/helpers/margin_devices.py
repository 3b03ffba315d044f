"""Functions that each add one kind of device to the ring of the margin tests."""

import nets
import pandapower as pp
from device_nets import built_once
from margin_checks import ring

import pp_multiobj as mo

LIMITS = ["q", "voltage"]
TAPS = {"tap_changer_type": "Ratio", "tap_neutral": 0, "tap_pos": 0, "tap_min": -15, "tap_max": 15, "optimize": True}


def bus(net, vn_kv=110.0):
    return pp.create_bus(net, vn_kv, min_vm_pu=0.9, max_vm_pu=1.1)


def tap(net):
    town = bus(net, 20.0)
    net.bus.loc[town, ["min_vm_pu", "max_vm_pu"]] = 0.97, 1.02
    pp.create_load(net, town, 15.0, 6.0)
    return "trafo", nets.trafo(net, 3, town, tap_side="hv", tap_step_percent=1.5, **TAPS)


def tap3w(net):
    town, works = bus(net, 20.0), bus(net, 10.0)
    net.bus.loc[town, ["min_vm_pu", "max_vm_pu"]] = 0.97, 1.02
    pp.create_loads(net, [town, works], [10.0, 5.0], [4.0, 2.0])
    return "trafo3w", nets.trafo3w(net, 3, town, works, tap_side="hv", tap_step_percent=1.5, **TAPS)


def pst(net):
    net.line.loc[1, "from_bus"] = shifted = bus(net)
    net.line["max_p_mw"] = [None, 30.0, None, None, None, None]
    return "trafo", mo.create_pst(net, 0, shifted, 200.0, 8.0, -15.0, 15.0)


def shunt(net):
    return "shunt", pp.create_shunt(net, 4, -10.0, max_step=8, optimize=True)


def line_tcsc(net):
    return "line", mo.create_line_tcsc(net, 2, -70.0, 20.0)


def tcsc(net, **columns):
    net.line.loc[2, "from_bus"] = series = bus(net)
    columns = {"controllable": False, "optimize": True, "min_angle_degree": 145.0} | columns
    return "tcsc", pp.create_tcsc(net, 1, series, 2.0, -10.0, -40.0, 170.0, **columns)


def svc(net, **columns):
    return "svc", pp.create_svc(net, 4, 50.0, -150.0, 1.0, 150.0, **{"optimize": True} | columns)


def ssc(net, **columns):
    return "ssc", pp.create_ssc(net, 4, 1.0, 30.0, **{"optimize": True} | columns)


def dcline(net):
    index = nets.dcline(net, 0, 4, 10.0, 8.0, 0.1, q=5.0, max_p_mw=80.0)
    net.dcline.loc[index, ["min_q_from_mvar", "max_q_from_mvar"]] = 0.0
    return "dcline", index


def link(net):
    mo.create_hvdc_link(net, 0, 4, 60.0, 200.0, 50.0)
    return "vsc", 1


def dc_grid(net):
    link(net)
    far = pp.create_bus_dc(net, 200.0)
    pp.create_line_dc_from_parameters(net, 1, far, 20.0, 0.05, 1.0)
    pp.create_load_dc(net, far, 5.0)
    return "vsc", 1


def regulating_link(net):
    link(net)
    net.vsc.loc[1, "sn_mva"] = 200.0
    net.vsc.loc[1, ["control_mode_ac", "control_value_ac"]] = "vm_pu", 1.0


def held_link(net):
    link(net)
    net.vsc["optimize"] = False
    net.vsc.loc[1, "control_value_dc"] = 20.0


def storage(net):
    return "storage", nets.unit(net, "storage", 4, 5.0, price=-30.0, c2=1.0, min_p_mw=-30.0, max_e_mwh=50.0)


def passive(net):
    pp.create_xward(net, 4, 4.0, 1.0, 2.0, 0.5, 5.0, 120.0, 1.01)
    pp.create_ward(net, 3, 2.0, 1.0, 1.0, 0.5)
    pp.create_motor(net, 3, 3.0, 0.85)
    pp.create_sgen(net, 4, 5.0, 1.0)
    pp.create_storage(net, 3, 2.0, 10.0)


def zip_load(net):
    net.load.loc[1, ["const_z_p_percent", "const_i_q_percent"]] = 40.0, 60.0


def bids(net):
    nets.unit(net, "load", 4, 10.0, price=-40.0, q=3.0)
    nets.unit(net, "load", 3, 10.0, price=-40.0, q=9.0, p_mw=4.0, q_mvar=1.0)
    net.load["constant_power_factor"] = net.load.index == 4
    nets.unit(net, "sgen", 3, 10.0, price=5.0, q=3.0, mpc_row=1)  # a power plant, which follows the load


def zip_bid(net):
    spur = bus(net)
    nets.line(net, 3, spur)
    nets.unit(net, "load", spur, 10.0, price=-40.0, q=3.0, const_z_p_percent=50.0, const_i_q_percent=50.0)


def two_gens(net):
    nets.unit(net, "gen", 2, 10.0, price=10.0, q=5.0)
    nets.unit(net, "gen", 1, 10.0, q=5.0, p_mw=8.0, vm_pu=1.04, controllable=False)
    net.gen.loc[0, "vm_pu"] = 1.04


def regulating_ssc(net):
    ssc(net, optimize=False)


def fixed_ssc(net):
    ssc(net, optimize=False, controllable=False)


MOVABLE = [tap, tap3w, pst, shunt, line_tcsc, tcsc, svc, ssc, dcline, link, dc_grid, storage]
OTHERS = [regulating_link, held_link, passive, zip_load, bids, zip_bid, two_gens]
OTHERS += [regulating_ssc, fixed_ssc]


@built_once
def solved(add, discrete_taps=False):
    net = ring()
    device = add(net)
    mo.runopp(net, objective=mo.Cost() - 20 * mo.LoadingMargin(limits=LIMITS), discrete_taps=discrete_taps)
    return net, device
