"""The data source of a `DERController` gives the steps of a schedule, as in `run_timeseries`."""

import nets
import pandapower as pp
import pandas as pd
import pytest
from inverters import assert_at_rest, q_of_u
from numpy.testing import assert_allclose
from pandapower.control import DERController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_multiobj as mo

pytestmark = pytest.mark.slow


def plants(**control):
    net = nets.feeder(1.0, r=3.5, x=4.0)
    pp.create_sgens(net, [1, 1], 1.0, sn_mva=[6.0, 4.0])
    source = DFData(pd.DataFrame({"sun": [0.0, 0.5, 1.0], "wind": [0.8, 0.2, 0.9]}))
    DERController(net, [1, 0], q_model=q_of_u(), data_source=source, p_profile=["wind", "sun"], **control)
    return net


@pytest.mark.parametrize("control", [{"ts_absolute": False}, {"profile_scale": 8.0, "pq_simultaneity_factor": 0.5}])
def test_a_schedule_equals_pandapowers_time_series(control):
    net = plants(**control)
    schedule = mo.run_multiperiod(net)
    writer = OutputWriter(net, output_path=None, log_variables=[("res_sgen", "p_mw"), ("res_sgen", "q_mvar")])
    run_timeseries(net, range(3), verbose=False, numba=False)
    for name in ("res_sgen.p_mw", "res_sgen.q_mvar"):
        assert_allclose(schedule[name], writer.output[name], atol=2e-4)


def test_the_profile_of_a_controllable_plant_is_its_available_power():
    net = plants(ts_absolute=False)
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=10.0, min_q_mvar=-5.0, max_q_mvar=5.0)
    net.bus["max_vm_pu"] = 1.04
    schedule = mo.run_multiperiod(net)
    assert_allclose(schedule["res_sgen.p_mw"].loc[1], [3.0, 0.8], atol=1e-5)
    assert schedule["res_bus.vm_pu"].loc[2, 1] == pytest.approx(1.04)
    assert_at_rest(schedule.net_at(2))
