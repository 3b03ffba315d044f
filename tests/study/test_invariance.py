"""The answer depends on the grid, and not on how it is written down."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_tables
from nets import feeder, unit, zoo
from pytest import approx

import pp_multiobj as mo

pytestmark = pytest.mark.parametrize("run", [mo.runopp, mo.rundcopp])
UNITS = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "ward", "xward")
TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "dcline", "shunt", *UNITS)


def congested():
    net = zoo(asymmetric=False)
    net.line.loc[2, "max_loading_percent"] = 7.5
    pp.create_pwl_cost(net, unit(net, "sgen", 2, 2.0), "sgen", [[0, 1, 30], [1, 2, 70]])
    return net


def assert_same_results(net, reference, money=1.0, label=lambda index: index):
    assert net.res_cost == approx(reference.res_cost * money, rel=1e-7)
    for table in TABLES:
        expected = reference[f"res_{table}"]
        found = net[f"res_{table}"].loc[label(expected.index)].set_axis(expected.index)
        found[found.filter(regex="lam_|rent").columns] /= money
        pd.testing.assert_frame_equal(found, expected, atol=1e-4, rtol=0, obj=table)


@pytest.mark.parametrize("sn_mva", [1e-3, 1e4])
def test_the_base_power(run, sn_mva):
    net, reference = congested(), congested()
    net.sn_mva = sn_mva
    run(net)
    run(reference)
    assert_same_results(net, reference)


@pytest.mark.parametrize("money", [1e-7, 1e7])
def test_the_unit_of_money(run, money):
    net, reference = congested(), congested()
    net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] *= money
    net.pwl_cost["points"] = [(np.array(points) * [1, 1, money]).tolist() for points in net.pwl_cost.points]
    binding, expected = run(net).binding, run(reference).binding
    assert_same_results(net, reference, money)
    assert binding.limit.tolist() == expected.limit.tolist()
    assert (binding.shadow_price / money).tolist() == approx(expected.shadow_price.tolist(), rel=1e-4)


def test_the_numbers_and_order_of_rows(run):
    def label(index):
        return 900 - 7 * index.astype(int)

    net, reference = congested(), congested()
    for table in (*TABLES, "poly_cost", "pwl_cost"):
        frame = net[table].set_axis(label(net[table].index)).sample(frac=1, random_state=3)
        net[table] = frame.assign(**{name: label(frame[name]) for name in frame.filter(regex="bus$|^element$")})
    binding, expected = run(net).binding, run(reference).binding
    assert_same_results(net, reference, label=label)
    assert sorted(binding.element) == sorted(label(expected.element))
    assert_same_tables(net)


@pytest.mark.parametrize("size", [1e-4, 1e3])
def test_the_size_of_the_grid(run, size):
    """Watts or gigawatts: the line's limit leaves the unit the same share."""
    net = feeder(size, x=2.0 / size, max_i_ka=size)
    net.line["max_p_mw"] = 0.6 * size
    unit(net, "sgen", 1, 2 * size, price=70.0)
    run(net)
    assert net.res_sgen.p_mw[0] == approx(0.4 * size, rel=1e-6)
    assert net.res_bus.lam_p.tolist() == approx([50.0, 70.0], rel=1e-6)
