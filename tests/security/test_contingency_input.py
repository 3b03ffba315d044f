"""Bad lists of contingencies, and bad emergency columns."""

import pytest
from checks import assert_inputs_unchanged, input_tables
from security_checks import corridor

import pp_multiobj as mo


@pytest.mark.parametrize(
    ("contingencies", "message"),
    [
        ([("line", 7)], "line 7: is a contingency, but not in net.line"),
        ({"trafo": {"index": [0]}}, "trafo 0: is a contingency, but not in net.trafo"),
        ([[("line", 0), ("gen", 4)]], "gen 4"),
        ([("bus", 0)], "after the outage of bus 0, there is no slack"),
        ([("lines", 1)], "lines 1: cannot be a contingency"),
        ([("ext_grid", 0)], "after the outage of ext_grid 0, there is no slack"),
    ],
)
def test_a_list_that_names_what_cannot_fail_is_refused(contingencies, message):
    net = corridor()
    before = input_tables(net)
    with pytest.raises(mo.InvalidNet, match=message):
        mo.runopp(net, contingencies=contingencies)
    assert_inputs_unchanged(net, before)


@pytest.mark.parametrize("contingencies", ["n-2", True, [3, 7], {"line": [0]}, [[]], [("line", 0, 1)]], ids=repr)
def test_other_forms_are_refused_with_the_right_ones(contingencies):
    with pytest.raises(ValueError, match='contingencies must be "n-1"'):
        mo.rundcopp(corridor(), contingencies=contingencies)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "max_p_mw_nminus1", "high"),
        ("line", "max_loading_nminus1_percent", -5.0),
        ("gen", "corrective_range", -1.0),
        ("gen", "corrective_range", "fast"),
        ("bus", "min_vm_pu_nminus1", 1.2),
    ],
)
def test_a_bad_cell_is_named(table, column, value):
    net = corridor()
    net[table][column] = value
    with pytest.raises(mo.InvalidNet, match=f"{table} 0, {column}"):
        mo.runopp(net, contingencies="n-1")


def test_two_names_of_one_limit_must_agree():
    net = corridor()
    net.line[["max_loading_nminus1_percent", "max_loading_percent_nminus1"]] = 120.0, 130.0
    with pytest.raises(mo.InvalidNet, match="differs from max_loading_nminus1_percent"):
        mo.rundcopp(net, contingencies="n-1")


@pytest.mark.parametrize(
    ("table", "name", "meant"),
    [
        ("line", "max_p_nminus1_mw", "max_p_mw_nminus1"),
        ("line", "max_p_mw_N-1", "max_p_mw_nminus1"),
        ("line", "max_loading_n_minus_1_percent", "max_loading_percent_nminus1"),
        ("gen", "corrective_range_mw", "corrective_range"),
    ],
)
def test_a_misspelt_emergency_column_is_refused_unless_the_right_one_is_filled(table, name, meant):
    net = corridor()
    net[table][name] = 120.0
    with pytest.raises(mo.InvalidNet, match=f"{table} 0, {name}: is not read. Rename it to {meant!r}"):
        mo.rundcopp(net, contingencies="n-1")
    net[table][meant] = 120.0
    mo.rundcopp(net, contingencies="n-1")


def test_a_column_of_the_users_own_may_mention_n_minus_1():
    net = corridor()
    net.line["nminus1_case"] = 1
    assert mo.rundcopp(net, contingencies="n-1").cost == pytest.approx(6800.0)


def test_a_range_on_a_device_that_is_not_optimised_is_refused_unless_the_whole_table_has_it():
    net = corridor()
    net.line["corrective_range"] = 10.0
    with pytest.raises(mo.InvalidNet, match="line 0, corrective_range: has no effect; set optimize=True, or blank"):
        mo.rundcopp(net, contingencies="n-1")
    mo.create_line_tcsc(net, 1, -20.0, 20.0)
    assert mo.rundcopp(net, contingencies="n-1").cost == pytest.approx(6800.0)


def test_an_emergency_current_rating_is_read():
    net = corridor()
    net.line[["max_p_mw", "max_i_ka", "max_i_ka_nminus1"]] = None, 0.5, 0.6
    mo.rundcopp(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0.6 * 110 * 3**0.5)
    assert net.res_line.max_loading_percent.tolist() == pytest.approx([120.0, 120.0])


def test_net_after_needs_a_contingency_of_the_run():
    with pytest.raises(ValueError, match="had no contingencies"):
        mo.rundcopp(corridor()).net_after(("line", 0))
    with pytest.raises(ValueError, match="not among the contingencies"):
        mo.rundcopp(corridor(), contingencies=[("line", 1)]).net_after(("line", 0))


@pytest.mark.parametrize("run", [mo.run_distributed_dcopp, mo.run_reactive_dispatch])
def test_runs_by_area_refuse_contingencies(run):
    net = corridor()
    net.bus["zone"] = [1, 2]
    with pytest.raises(ValueError, match="takes no contingencies"):
        run(net, contingencies="n-1")


def test_columns_that_were_set_for_no_row_are_blank():
    net = corridor()
    net.gen.loc[net.gen.index[net.gen.slack], ["max_p_mw_nminus1", "max_q_mvar_nminus1"]] = 10.0, 10.0
    assert mo.rundcopp(net, contingencies="n-1").cost == pytest.approx(6800.0)


def test_an_emergency_current_rating_holds_without_a_loading_limit():
    net = corridor()
    net.line[["max_p_mw", "max_loading_percent", "max_i_ka", "max_i_ka_nminus1"]] = None, None, 0.5, 0.6
    mo.rundcopp(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0.6 * 110 * 3**0.5)
    net.line["max_loading_percent_nminus1"] = 1e9
    mo.rundcopp(net, contingencies="n-1")
    assert net.res_ext_grid.p_mw[0] == pytest.approx(180.0)


@pytest.mark.parametrize("form", [lambda index: index, tuple])
def test_the_labels_of_a_report_are_contingencies(form):
    net = corridor(3)
    labels = mo.rundcopp(net, contingencies=[("line", 0), [("line", 1), ("line", 2)]]).contingencies.index
    again = mo.rundcopp(net, contingencies=form(labels))
    assert again.contingencies.index.tolist() == ["line 0", "line 1 + line 2"]
    assert net.res_ext_grid.p_mw[0] == pytest.approx(100.0)
