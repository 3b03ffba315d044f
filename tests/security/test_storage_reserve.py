"""A battery steps in after an outage only with the energy that lasts to the end of the step."""

import nets
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pp_multiobj as mo


def corridor(soc_percent, **columns):
    """Two lines of 20 MW bring power at 10 to 30 MW of load. After an outage 10 MW must come from nearby."""
    net = nets.feeder(30.0, price=10.0, x=0.01, max_p_mw=20.0, max_loading_percent=np.nan)
    nets.line(net, 0, 1, x=0.01, max_p_mw=20.0, max_loading_percent=np.nan)
    nets.unit(net, "sgen", 1, 100.0, 40.0)
    cells = {"min_p_mw": -15.0, "max_e_mwh": 20.0, "soc_percent": soc_percent, "corrective_range": 15.0}
    nets.unit(net, "storage", 1, 0.0, **cells | columns)
    return net


@pytest.mark.parametrize("dc", [True, False])
@pytest.mark.parametrize(
    ("soc", "hours", "columns", "backed_mw"),
    [
        (0, 1.0, {}, 0),
        (20, 1.0, {}, 4),
        (20, 0.5, {}, 8),
        (20, 0.25, {}, 10),
        (40, 1.0, {"discharge_efficiency_percent": 75.0}, 6),
        (40, 1.0, {"min_e_mwh": 3.0}, 5),
        (20, 1.0, {"controllable": False}, 4),
    ],
)
def test_the_energy_bounds_the_move(dc, soc, hours, columns, backed_mw):
    schedule = mo.run_multiperiod(corridor(soc, **columns), hours=[hours] * 2, dc=dc, contingencies="n-1")
    assert schedule["res_sgen.p_mw"][0].tolist() == approx([10 - backed_mw] * 2, abs=1e-3)
    assert schedule.net_after(1, ("line", 0)).res_storage.p_mw[0] == approx(-backed_mw, abs=1e-3)


@pytest.mark.parametrize("window", [None, 1])
def test_energy_that_one_step_stores_backs_the_next(window):
    net = corridor(0, controllable=False)
    profiles = {("storage", "p_mw"): pd.DataFrame([3.0, 0.0]), ("load", "p_mw"): pd.DataFrame([10.0, 30.0])}
    schedule = mo.run_multiperiod(net, profiles, dc=True, contingencies="n-1", window=window)
    assert schedule["res_sgen.p_mw"][0].tolist() == approx([0, 7], abs=1e-3)
    assert ("storage", "stored energy") in zip(schedule.binding.table, schedule.binding.limit, strict=True)


@pytest.mark.parametrize(("soc", "max_e_mwh", "p_mw"), [(100, 20, 20), (90, 20, 22), (0, 1e9, 30)])
def test_a_battery_takes_up_a_surplus_only_while_it_has_room(soc, max_e_mwh, p_mw):
    net = corridor(soc, controllable=False)
    net.storage[["min_p_mw", "max_p_mw", "max_e_mwh"]] = 0.0, 15.0, max_e_mwh
    net.load["p_mw"], net.sgen["max_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 0.0, 30.0, [40.0, 10.0]
    schedule = mo.run_multiperiod(net, hours=[1.0], dc=True, contingencies="n-1")
    assert schedule["res_sgen.p_mw"].iat[0, 0] == approx(p_mw, abs=1e-3)


def test_a_unit_that_is_to_step_in_needs_its_charge():
    with pytest.raises(mo.InvalidNet, match="storage 0, soc_percent"):
        mo.run_multiperiod(corridor(np.nan, controllable=False), hours=[1.0], dc=True, contingencies="n-1")


@pytest.mark.parametrize("columns", [{}, {"controllable": False}, {"min_p_mw_nminus1": -18.0}])
@pytest.mark.parametrize(("soc", "backed_mw"), [(0, 0), (20, 4), (np.nan, 10)])
def test_a_single_step_counts_as_an_hour(soc, backed_mw, columns):
    net = corridor(soc, **columns)
    mo.rundcopp(net, contingencies="n-1")
    assert net.res_sgen.p_mw[0] == approx(10 - backed_mw, abs=1e-3)
