"""An operator's net holds its own area and the ties, and nothing else."""

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from area_nets import ring
from checks import assert_inputs_unchanged, input_tables

import pp_multiobj as mo
from pp_multiobj.areas.partition import Partition


def test_the_areas_share_out_every_row_once():
    net = mo.networks.iggland_rts96()
    before, parts = input_tables(net), mo.split_areas(net)
    assert_inputs_unchanged(net, before)
    assert list(parts) == [1, 2, 3]
    for table in ("load", "gen", "sgen", "trafo", "vsc", "poly_cost"):
        pd.testing.assert_frame_equal(pd.concat(part[table] for part in parts.values()).sort_index(), net[table])
    for area, part in parts.items():
        assert list(part.bus.index[~part.bus.border]) == list(net.bus.index[net.bus.index // 100 == area])
    assert [part.bus.border.sum() for part in parts.values()] == [4, 4, 2]
    assert [part.bus_dc.border.sum() for part in parts.values()] == [5, 8, 5]


def test_editing_an_area_changes_no_other():
    first, second = mo.split_areas(ring()).values()
    pp.create_shunt(first, 0, 1.0, remark="mine")
    first.ward["remark"] = "mine"
    first.std_types["line"].clear()
    for other in (second, mo.split_areas(ring())["A"]):
        assert other.shunt.empty and "remark" not in {*other.shunt, *other.ward} and other.std_types["line"]


def test_nothing_of_a_neighbour_leaks():
    net = mo.networks.iggland_rts96()
    plain = pp.to_json(mo.split_areas(net)[1])
    theirs = net.bus.index > 200
    net.bus.loc[theirs, ["name", "geo", "max_vm_pu"]] = "secret", '{"coordinates": [1, 2], "type": "Point"}', 1.07
    net.load.loc[net.load.bus > 200, "p_mw"] *= 0.9
    net.poly_cost.loc[33:, "cp1_eur_per_mw"] += 1.0
    net.line.loc[(net.line.from_bus > 200) & (net.line.to_bus > 200), "x_ohm_per_km"] *= 2
    net.line.loc[99, "to_bus"] = 204
    pp.create_group(net, ["bus"], [[201, 202]], name="secret")
    pp.control.ConstControl(net, "load", "p_mw", [20])
    pp.create_std_type(net, net.std_types["line"]["NAYY 4x50 SE"], "secret")
    mo.rundcopp(net)
    assert pp.to_json(mo.split_areas(net)[1]) == plain


def test_a_device_on_a_tie_and_its_cost_stay_with_the_owner():
    net = nets.empty(2)
    net.bus["zone"] = ["A", "B"]
    nets.grid(net, 0)
    mo.create_pst(net, 1, 0, 50.0, 10.0, -10.0, 10.0)
    pp.create_poly_cost(net, nets.dcline(net, 0, 1), "dcline", 3.0)
    parts = mo.split_areas(net)
    assert [parts[area].trafo.optimize[0] for area in "AB"] == [False, True]
    assert [list(parts[area].poly_cost.et) for area in "AB"] == [["ext_grid", "dcline"], []]


def test_an_area_is_a_plain_net():
    parts = mo.split_areas(mo.networks.iggland_rts96(scheme=2))
    ac, dc = (pp.from_json_string(pp.to_json(parts[area])) for area in (2, 4))
    assert [len(mo.Operator(part).border.ties) for part in (ac, dc)] == [6, 6]
    pp.rundcpp(ac)
    assert ac.res_ext_grid.p_mw.notna().all()


def test_ties_that_are_open_or_out_of_service_are_none():
    net = mo.networks.iggland_rts96(hvdc=False)
    net.line.loc[99, "in_service"] = False
    pp.create_switch(net, 215, 100, "l", closed=False)
    ties = Partition(net).ties
    assert ties[["element", "from_bus", "to_bus", "owner"]].to_numpy().tolist() == [
        [101, 123, 217, 1],
        [102, 325, 121, 3],
        [103, 318, 223, 3],
    ]


@pytest.mark.parametrize("call", [mo.split_areas, mo.run_distributed_dcopp])
def test_a_missing_zone_and_a_single_area_are_named(call):
    net = mo.networks.iggland_rts96()
    net.bus.loc[205, "zone"], net.bus_dc.loc[7, "zone"] = None, np.nan
    with pytest.raises(mo.InvalidNet) as error:
        call(net)
    assert [fault[:3] for fault in error.value.faults] == [("bus", 205, "zone"), ("bus_dc", 7, "zone")]
    with pytest.raises(mo.InvalidNet, match="single area, 1"):
        call(mo.networks.iggland_rts96(scheme=1))


def test_a_switch_without_impedance_is_no_tie():
    net = nets.feeder()
    net.bus["zone"] = ["A", "B"]
    pp.create_switch(net, 0, 1, "b")
    with pytest.raises(mo.InvalidNet, match="switch 0, z_ohm"):
        mo.split_areas(net)


def test_buses_keep_their_names_beside_one_that_is_added_for_an_open_tie():
    net = pn.case9()
    net.bus["zone"] = list("ABBAABBBA")
    pp.create_switch(net, 5, 2, "l", closed=False)
    names = mo.split_areas(net)["A"].bus.name
    assert list(map(repr, names[[0, 3, 4, 8, 9]])) == ["1", "4", "5", "9", "None"]
