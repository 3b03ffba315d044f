"""With tap controllers and Q(U), a hosting capacity is where pandapower's control loop first breaks a limit."""

import pandapower as pp
import pytest
from controllers import controlled_grid, keeps_limits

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
