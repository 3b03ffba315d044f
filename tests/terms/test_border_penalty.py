"""BorderPenalty by itself, on a whole net. Expected values are closed forms."""

import nets
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_replays
from device_nets import built_once

import pp_multiobj as mo


@built_once
def two_areas(r=0.0):
    """A sells at 20. B has a load of 10 MW and a unit at 50. They are tied by a line, and by a dcline out of use."""
    net = nets.empty(2)
    net.bus["zone"] = ["A", "B"]
    nets.grid(net, 0, 20.0)
    nets.line(net, 0, 1, r=r)
    nets.dcline(net, 1, 0, max_p_mw=8.0, min_p_mw=-8.0, in_service=False)
    nets.unit(net, "sgen", 1, 20.0, price=50.0, q=5.0)
    pp.create_load(net, 1, 10.0)
    return net


@pytest.mark.parametrize("run", [mo.rundcopp, mo.runopp])
@pytest.mark.parametrize(("area", "sign"), [("B", 1), ("A", -1)])
def test_the_import_is_where_the_penalty_meets_the_price_gap(run, area, sign):
    net = two_areas()
    run(net, objective=mo.Cost() + mo.BorderPenalty(area, sign * 2.0, price=sign * 6.0, weight=4.0))
    # 30 = 6 + 2 * 4 * (import - 2)
    assert net.res_line.p_from_mw[0] == pytest.approx(5.0, abs=1e-4)
    row = net.res_objective.set_index("term").loc[f"border_penalty_{area}"]
    assert (row["value"], row["import_mw"]) == pytest.approx((6 * 5 + 4 * 9, sign * 5.0), abs=1e-2)
    assert net.res_cost == pytest.approx(5 * 20 + 5 * 50, abs=1e-2)
    assert_replays(net)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_each_tie_can_have_its_own_numbers(kind):
    net = two_areas()
    net.dcline["in_service"] = True
    line, link = ("line", 0), ("dcline", 0)
    term = mo.BorderPenalty("B", kind({line: 1.0, link: -4.0}), {link: 10.0, line: 0.0}, kind({line: 5.0, link: 2.0}))
    mo.rundcopp(net, objective=mo.Cost() + term)
    assert net.res_line.p_from_mw[0] == pytest.approx(1 + 30 / 10)
    assert -net.res_dcline.p_from_mw[0] == pytest.approx(-4 + 20 / 4)


@pytest.mark.parametrize(("meter", "column", "sign"), [("own", "p_from_mw", 1), ("to", "p_to_mw", -1)])
def test_the_meter_decides_who_bears_the_losses(meter, column, sign):
    net = two_areas(r=1.0)
    mo.runopp(net, objective=mo.BorderPenalty("A", -6.0, meter=meter))
    assert net.res_line.pl_mw[0] > 0.05
    assert sign * net.res_line[column][0] == pytest.approx(6.0, abs=1e-3)


def test_a_stiff_penalty_keeps_a_schedule_and_leaves_the_dispatch_optimal():
    net = mo.networks.iggland_rts96()
    mo.rundcopp(net, objective=mo.Cost() + mo.BorderPenalty(3, 0.0, weight=1e4))
    made = sum(net[f"res_{t}"].p_mw[net[t].bus > 300].sum() for t in ("gen", "sgen"))
    assert made == pytest.approx(2850.0, abs=0.01)
    assert net.res_bus.lam_p[101] == pytest.approx(net.res_bus.lam_p[201], abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("C", 0.0), "No bus has the zone 'C'"),
        ((None, 0.0), "needs an area"),
        (("A", {("line", 7): 0.0}), r"\('line', 7\) is no tie"),
        (("A", {}), "names no tie"),
        (("A", 0.0, {("line", 0): 1.0}), "target_mw must be given for the same ties"),
        (("A", 0.0, 0.0, -1.0), "must not be negative"),
        (("A", float("nan")), "must be finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mo.rundcopp(two_areas(), objective=mo.Cost() + mo.BorderPenalty(*arguments))
