"""The diagnosis of grids as a converter leaves them: with all units fixed, the power flow is the only state."""

import logging

import pandapower as pp
import pandapower.networks as pn
import pytest
from pytest import approx

import pp_multiobj as mo


@pytest.mark.slow
def test_the_buses_that_are_blamed_are_those_that_the_power_flow_has_outside_the_band(caplog):
    net = pn.case3120sp()
    for table in ("gen", "sgen", "load"):
        net[table]["controllable"] = False
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    with caplog.at_level(logging.DEBUG, "pp_multiobj.optim.backends"), pytest.raises(mo.Infeasible) as caught:
        mo.runopp(net)
    pp.runpp(net, numba=False)
    # A fixed set point overrides the band of its own bus.
    vm_pu = net.res_bus.vm_pu.drop([*net.gen.bus[net.gen.in_service], *net.ext_grid.bus])
    blamed = caught.value.violations.query("table == 'bus'").set_index("element")["value"]
    assert blamed.to_dict() == approx(vm_pu[~vm_pu.between(0.95, 1.05)].to_dict(), abs=1e-6)
    # Ipopt's restoration phase does not end, and its slower attempts would only repeat that.
    assert sum("ipopt: " in each for each in caplog.messages) == 1
