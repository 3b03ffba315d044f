"""A device from outside the package composes like those inside it."""

import nets
import numpy as np
import pandapower as pp
import pytest
from device_nets import both_forms
from pytest import approx

import pp_multiobj as mo
from pp_multiobj.grid.columns import TABLES, Column
from pp_multiobj.model import register, unregister
from pp_multiobj.model.element import Element

RATING = Column("limit", np.nan, "not negative")


def build(point):
    shunts = point.grid.live("shunt")
    if len(rows := shunts.where(~np.isnan(shunts["max_feed_mw"]))):
        power = point.setting(rows, "feed", np.zeros(len(rows)), np.zeros(len(rows)), rows["max_feed_mw"] / point.base)
        point.draw(rows, -power.expr, np.zeros(len(rows)))


@pytest.fixture
def feeding_shunts():
    mo.rundcopp(nets.feeder())  # nothing that an earlier run has left may hide the column
    register(element := Element(build, columns={"shunt": {"max_feed_mw": RATING}, "bus": {"spare": RATING}}))
    yield element
    unregister(element)
    assert "max_feed_mw" not in TABLES["shunt"]


@both_forms
def test_it_acts_where_its_column_is_filled_and_its_column_is_checked(run, feeding_shunts):
    net = nets.feeder(5.0)
    assert run(net).cost == approx(5 * 50)
    pp.create_shunt(net, 1, 0.0, max_feed_mw=2.0)
    assert run(net).cost == approx(3 * 50)
    net.shunt["max_feed_mw"] = -1.0
    with pytest.raises(mo.InvalidNet, match="shunt 0, max_feed_mw: is negative"):
        run(net)


def test_it_claims_only_new_columns_of_known_tables(feeding_shunts):
    assert "spare" not in TABLES["bus_dc"]
    for table, column, words in (("shunt", "step", "'step'"), ("sgen", "max_s_mva", "mva'"), ("dump", "mw", "'dump'")):
        with pytest.raises(ValueError, match=words):
            register(Element(build, columns={table: {column: RATING}}))
