"""The functions that add devices."""

import nets
import numpy as np
import pandapower as pp
import pytest
from checks import assert_inputs_unchanged, input_tables, power_flow
from device_nets import blank, two_paths
from pytest import approx

import pp_multiobj as mo


def test_pst_is_an_ideal_tap_changer():
    net = two_paths()
    plain = nets.trafo(net, 0, 2, vn_lv_kv=110.0, in_service=False)
    index = mo.create_pst(net, 0, 2, 121.0, 10.0, 2.5, 12.25, "north", index=8, max_loading_percent=90.0)
    row = net.trafo.loc[index]
    assert (index, row["name"], row.max_loading_percent) == (8, "north", 90.0)
    assert [row.tap_min, row.tap_pos, row.tap_max] == [2.5, 2.5, 12.25]
    assert net.trafo.optimize.to_dict() == {plain: False, 8: True}
    pp.rundcpp(net)
    # 150 MW split 3 to 1, less what 2.5 degrees drive round the loop of 40 ohms.
    assert net.res_trafo.p_hv_mw[8] == approx(37.5 - np.deg2rad(2.5) * 110**2 / 40)


@pytest.mark.parametrize(("keywords", "most_mw"), [({}, 20.0), ({"max_loading_percent": 150.0}, 30.0)])
def test_pst_keeps_its_rating(keywords, most_mw):
    net = two_paths()
    index = mo.create_pst(net, 0, 2, 20.0, 2.0, -20.0, 20.0, **keywords)
    mo.rundcopp(net)
    assert net.res_trafo.p_hv_mw[index] == approx(most_mw, abs=1e-4)


def test_line_tcsc_marks_only_its_line():
    net = two_paths()
    assert mo.create_line_tcsc(net, 1, -20, 0, name="south") == 1
    assert net.line.optimize.tolist() == [False, True]
    columns = ["min_compensation_percent", "compensation_percent", "max_compensation_percent", "tcsc_name"]
    assert net.line.loc[1, columns].tolist() == [-20, 0, 0, "south"]
    net.line.at[1, "compensation_percent"] = -10.0
    nets.line(net, 0, 2)
    mo.create_line_tcsc(net, 1, -30, 0, in_service=False)
    assert net.line.optimize.tolist() == [False] * 3
    assert (net.line.compensation_percent[1], net.line.in_service[1]) == (-10, True)


def test_only_the_first_converter_of_a_dc_grid_holds_its_voltage():
    net = blank(3)
    for _ in range(4):
        pp.create_bus_dc(net, 200.0)
    for start in range(2):
        pp.create_line_dc_from_parameters(net, start, start + 1, 1.0, 1.0, 1.0)
    indices = [mo.create_vsc(net, bus, bus_dc, 100.0) for bus, bus_dc in ((0, 0), (1, 2), (2, 3))]
    assert indices == [0, 1, 2]
    assert net.vsc.control_mode_dc.tolist() == ["vm_pu", "p_mw", "vm_pu"]
    assert net.vsc.optimize.all()
    mo.create_vsc(net, 1, 1, 100.0, x_ohm=7.0)
    assert net.vsc.x_ohm[3] == 7.0


def test_link_runs_in_a_power_flow_and_loses_what_the_docs_say():
    net = two_paths()
    net.bus["zone"] = ["A", "B", "B"]
    line = mo.create_hvdc_link(net, 0, 1, 100.0, 320.0, 50.0, "link", index=5)
    assert (line, net.bus_dc.zone.tolist(), net.line_dc.name[5]) == (5, ["A", "B"], "link")
    net.vsc.at[1, "control_value_dc"] = 100.0
    result = power_flow(net).res_vsc
    assert (result.p_mw + result.p_dc_mw).tolist() == approx([0.8, 0.8], abs=0.03)


def test_link_out_of_service_carries_nothing():
    net = two_paths()
    mo.create_hvdc_link(net, 0, 1, 100.0, 320.0, 50.0, in_service=False)
    mo.rundcopp(net)
    assert net.res_cost == approx(60 * 20 + 90 * 60)


@pytest.mark.parametrize(
    ("create", "arguments", "named"),
    [
        (mo.create_pst, (0, 9, 100, 10, -5, 5), "to_bus"),
        (mo.create_pst, (0, 2, 100, 10, 5, -5), "min_shift_degree"),
        (mo.create_pst, (0, 2, 0, 10, -5, 5), "sn_mva"),
        (mo.create_pst, (0, 2, 100, 10, -5, np.nan), "max_shift_degree"),
        (mo.create_line_tcsc, (9, -20, 0), "line 9"),
        (mo.create_line_tcsc, (0, -100, 0), "min_percent"),
        (mo.create_line_tcsc, (0, "-20", 0), "min_percent"),
        (mo.create_vsc, (0, 9, 100), "bus_dc"),
        (mo.create_hvdc_link, (0, 9, 100, 320, 10), "to_bus"),
        (mo.create_hvdc_link, (0, 1, 100, 320, -10), "length_km"),
    ],
)
def test_bad_argument_is_named_and_adds_nothing(create, arguments, named):
    net = two_paths()
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet, match=named):
        create(net, *arguments)
    assert_inputs_unchanged(net, before)
