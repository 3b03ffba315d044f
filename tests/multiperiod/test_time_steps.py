"""The lengths and the order of steps, from labels of every kind."""

import datetime

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from period_checks import assert_series, battery, frame, prices
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.multiperiod.time_steps import read_timeline

MIDNIGHT = pd.date_range("2026-06-01 23:30", periods=4, freq="15min")
SPRING, AUTUMN = (
    pd.date_range(f"{day} 01:30", periods=12, freq="15min", tz="Europe/Berlin") for day in ("2016-03-27", "2016-10-30")
)
FORMATS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%d.%m.%Y %H:%M", "%d.%m.%y %H:%M", "%d/%m/%Y %H:%M"]
FORMATS += ["%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M", "%H:%M", "%H:%M:%S", "%d.%m.%Y %H:%M - end"]
FORMATS += ["%Y%m%d:%H%M", "%a, %d %b %Y %H:%M"]
QUARTER_HOURS = [
    MIDNIGHT,
    MIDNIGHT[:1],
    MIDNIGHT.to_period(),
    pd.IntervalIndex.from_breaks(MIDNIGHT),
    MIDNIGHT - MIDNIGHT[0],
    pd.Index(MIDNIGHT.to_pydatetime(), dtype=object),
    pd.Index(MIDNIGHT.time),
    (MIDNIGHT - MIDNIGHT[0]).astype(str),
    pd.Index(["23:30", "23:45", "24:00"]),
    *map(MIDNIGHT.strftime, FORMATS),
    SPRING,
    AUTUMN,
    AUTUMN.astype(str),
    SPRING.strftime("%d.%m.%Y %H:%M"),
]


@pytest.mark.parametrize("labels", QUARTER_HOURS, ids=lambda labels: str(labels[0]))
def test_quarter_hours_in_every_form(labels):
    order, hours, doubt = read_timeline(labels)
    assert (order.tolist(), hours.tolist(), doubt) == (list(range(len(labels))), [0.25] * len(labels), "")


@pytest.mark.parametrize(
    ("labels", "hours"),
    [
        (pd.date_range("2026-03-28", periods=3, tz="Europe/Berlin"), [24, 23, 24]),
        (pd.Index([datetime.date(2026, 1, day) for day in (1, 2)]), [24, 24]),
        (pd.Index(["2026-01-01", "2026-02-01", "2026-03-01"]), [744, 672, 744]),
        (pd.date_range("2026-01-31", periods=2, freq="ME"), [744, 672]),
        (pd.period_range("2026-01", periods=2, freq="M"), [744, 672]),
        (pd.Index(["12/06/2026", "13/06/2026"]), [24, 24]),
        (pd.Index([0, 15, 45]), [1, 1, 1]),
        (pd.Index(["night", "noon"]), [1, 1]),
        (pd.MultiIndex.from_product([["a"], [1, 2]]), [1, 1]),
    ],
)
def test_days_months_and_labels_that_are_no_times(labels, hours):
    timeline = read_timeline(labels)
    assert (timeline.hours.tolist(), timeline.doubt) == (hours, "")


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (MIDNIGHT[[0, 1, 3]], "gap, from 2026-06-01 23:45:00 to 2026-06-02 00:15:00"),
        (MIDNIGHT.to_period()[[0, 1, 3]], "gap"),
        (pd.bdate_range("2026-06-04", periods=3), "gap, from 2026-06-05"),
        (["01/01/2026", "02/01/2026", "03/01/2026"], "the day or the month may come first"),
        (["01.06.2026", "02.06.2026", "sum"], "not all can be read"),
    ],
)
def test_times_that_do_not_tell_the_lengths_need_hours(labels, cause):
    profiles = prices([1.0, 2.0, 3.0], labels)
    with pytest.raises(mo.InvalidNet, match=f"poly_cost, cp1_eur_per_mw: .*{cause}.* Pass hours"):
        mo.run_multiperiod(nets.feeder(5.0), profiles, dc=True)
    assert mo.run_multiperiod(nets.feeder(5.0), profiles, pd.Timedelta("2h"), dc=True).cost == approx(5 * 6 * 2)


def test_a_hosting_capacity_needs_the_lengths_only_if_something_links_the_steps():
    net, loads = battery(controllable=False), {("load", "p_mw"): frame([5.0, 2.0, 3.0], MIDNIGHT[[0, 1, 3]])}
    net.line["max_p_mw"] = 10.0
    assert mo.hosting_capacity(net, [1], dc=True, profiles=loads).p_mw[1] == approx(12, abs=1e-3)
    net.storage["controllable"] = True
    with pytest.raises(mo.InvalidNet, match="Pass hours"):
        mo.hosting_capacity(net, [1], dc=True, profiles=loads)


def test_steps_are_put_in_the_order_of_time_with_their_hours():
    profiles = prices([90.0, 10.0], ["01.07.2026 00:00", "30.06.2026 23:30"])
    assert_series(mo.run_multiperiod(battery(), profiles, dc=True)["res_storage.e_mwh"], [1, 0])
    schedule = mo.run_multiperiod(battery(), profiles, pd.to_timedelta(["2h", "1h"]), dc=True)
    assert schedule.hours.to_dict() == {"30.06.2026 23:30": 1, "01.07.2026 00:00": 2}
    assert_series(schedule["res_storage.p_mw"], [2, -1])


def test_the_hour_that_local_time_repeats_counts_twice():
    profiles = prices(np.ones(12), AUTUMN.strftime("%d.%m.%Y %H:%M"))
    schedule = mo.run_multiperiod(battery(), profiles, dc=True)
    before = {key: each.iloc[:3] for key, each in profiles.items()}
    assert mo.run_multiperiod(nets.feeder(5.0), before, dc=True).net_at("30.10.2016 01:45").res_cost == approx(5)
    assert schedule.steps.equals(AUTUMN)
    assert schedule.cost == approx(5 * 3, abs=1e-4)


def cost_of_a_megawatt(index):
    profiles = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame(10.0, index, [0])}
    return mo.run_multiperiod(nets.feeder(1.0), profiles, dc=True).cost


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([MIDNIGHT.date, MIDNIGHT.time]),
        pd.Index(list(MIDNIGHT.to_period("15min")), dtype=object),
        MIDNIGHT.strftime("%Y%m%d%H%M").astype(int),
        MIDNIGHT.astype(int) // 10**9,
        *map(MIDNIGHT.strftime, ["%Y%m%d%H%M", "%b %d %Y %H:%M", "%a %b %d %H:%M:%S %Y"]),
    ],
    ids=lambda index: str(index[0]),
)
def test_further_forms_of_times(index):
    assert cost_of_a_megawatt(index) == approx(10)


@pytest.mark.parametrize("form", ["%I:%M %p", " %m/%d  %H:%M:%S"])
def test_times_of_an_unknown_form_need_hours(form):
    with pytest.raises(mo.InvalidNet, match="hours"):
        cost_of_a_megawatt(MIDNIGHT.strftime(form))


def test_a_controllers_times_outlast_a_file():
    net = nets.feeder(1.0)
    ConstControl(net, "load", "p_mw", 0, "p", DFData(pd.DataFrame({"p": 2.0}, MIDNIGHT)))
    assert mo.run_multiperiod(pp.from_json_string(pp.to_json(net)), dc=True).cost == approx(100)
