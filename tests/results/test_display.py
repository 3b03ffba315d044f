"""What a report shows has none of the solver's noise."""

from dataclasses import replace

import pandapower as pp
import pandapower.networks as pn

import pp_multiobj as mo


def test_a_transfer_capacity_of_almost_nothing_shows_as_zero():
    net = pn.case9()
    net.bus["zone"] = list("ABCAACBBA")
    capacity = replace(mo.transfer_capacity(net, "C", "B", dc=True), shift_mw=9e-10, export_mw=-9e-10)
    assert "shift: 0 MW<br>export: 0 MW" in capacity._repr_html_()


def test_the_limits_of_a_unit_that_is_not_built_are_only_counted():
    net = pn.case9()
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    pp.create_sgen(net, 4, 0.0, controllable=True, max_size_factor=5.0, size_eur_per_hour=1e3, **limits)
    shown = repr(mo.runopp(net))
    assert "of units at zero" in shown and "max_p_mw" not in shown
