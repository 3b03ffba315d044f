"""With tap controllers and Q(U), a hosting capacity is where pandapower's control loop first breaks a limit."""

import nets
import pandapower as pp
import pandas as pd
import pytest
from controlled_nets import controlled_flow, with_infeed
from controllers import controlled_grid, keeps_limits
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve
from pandapower.timeseries import DFData

import pp_multiobj as mo


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "sign"), [("generation", 1), ("load", -1)])
def test_on_mv_oberrhein_to_half_a_percent(kind, sign):
    """On the way to the capacity for load, a tap steps while some inverters are at a corner of their curve."""
    net = controlled_grid("mv_oberrhein")
    capacity = mo.hosting_capacity(net, [176], kind=kind).p_mw[176]
    unit = pp.create_sgen(net, 176, sign * 0.995 * capacity)
    assert keeps_limits(net)
    net.sgen.loc[unit, "p_mw"] = sign * 1.005 * capacity
    assert not keeps_limits(net)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [None, [0.5, 1.0]])
def test_a_tap_step_after_an_outage_is_named(shape):
    """The busbar sags below the band, and the step up takes the far end beyond its limit."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0))
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines_from_parameters(net, [1, 2, 1], [2, 3, 3], [5, 5, 12], 0.35, 0.4, 0.0, 0.6)
    pp.create_load(net, 2, 3.0, 1.0)
    DiscreteTapControl(net, 0, 1.0, 1.02)
    curve = QModelQVCurve(QVCurve([0.94, 0.98, 1.02, 1.06], [0.3, 0.0, 0.0, -0.3]))
    DERController(net, pp.create_sgen(net, 3, 3.0, sn_mva=8.0), q_model=curve)
    row = mo.hosting_capacity(net, 3, shape=shape, contingencies=[("line", 1)]).loc[3]
    assert row[["table", "element", "limit", "contingency"]].tolist() == ["trafo", 0, "controller step", "line 1"]
    assert row.get("step") == (shape and 1)
    for share, steps in ((0.995, 0), (1.005, 1)):
        intact = with_infeed(net, 3, share * row.p_mw)
        intact.line.loc[1, "in_service"] = False
        after = controlled_flow(intact)
        assert intact.trafo.tap_pos[0] - after.trafo.tap_pos[0] == steps
        assert (after.res_bus.vm_pu[3] > 1.05) == steps


def test_a_shape_without_labels_needs_all_steps_of_the_controllers():
    net = nets.feeder(5.0)
    net.line["max_p_mw"] = 10.0
    ConstControl(net, "load", "p_mw", 0, "mw", DFData(pd.DataFrame({"mw": [3.0, 2.0, 0.0]}, [7, 8, 9])))
    with pytest.raises(ValueError, match="shape has 2 values, but there are 3 steps"):
        mo.hosting_capacity(net, 1, shape=[1.0, 1.0], dc=True)
    assert mo.hosting_capacity(net, 1, shape=[1.0, 1.0, 1.0], dc=True).p_mw[1] == pytest.approx(10)
    assert mo.hosting_capacity(net, 1, shape=pd.Series(1.0, [7, 8]), dc=True).p_mw[1] == pytest.approx(12)
