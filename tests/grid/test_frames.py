"""The short cuts round pandas give what pandas gives."""

import nets
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_multiobj as mo
from pp_multiobj.data.frames import columns_of, float_frame, positions_in
from pp_multiobj.data.options import read_options
from pp_multiobj.grid import conversion
from pp_multiobj.grid.plain_table import PlainTable
from pp_multiobj.model import read_grid


@pytest.mark.parametrize(
    "dtype", [float, np.float32, object, "Float64", "Int64", "boolean", "string", "category", "datetime64[ns]"]
)
def test_a_column_of_any_type_reads_as_its_series_does(dtype):
    frame = pd.DataFrame({"other": [1.0, 2.0, 3.0], "cells": pd.Series([1, None, 0], dtype=object).astype(dtype)})
    found, expected = columns_of(frame)["cells"], frame["cells"].to_numpy()
    assert (found.dtype, repr(found.tolist())) == (expected.dtype, repr(expected.tolist()))


@pytest.mark.parametrize("index", [range(4), [0, 2, 1, 3], [7, 0, 3], [1, 2, 3], [0], [], ["a", 2]])
@pytest.mark.parametrize(
    "labels", [[3, 0, -1, 4, 2, 7], np.array([1, 9], dtype=np.uint32), [2.0, 2.5, np.nan, np.inf, -np.inf, -0.5]]
)
def test_labels_are_found_where_pandas_finds_them(index, labels):
    index, labels = pd.Index(index), np.array(labels)
    assert positions_in(index, labels).tolist() == index.get_indexer(labels).tolist()


def test_frames_share_neither_cells_nor_headers():
    cells, index = np.ones(2), pd.RangeIndex(2)
    first = float_frame({"a": cells}, index)
    first.iloc[0, 0], first.columns.name, first.columns.values[0] = 5.0, "named", "b"
    pd.testing.assert_frame_equal(float_frame({"a": cells}, index), pd.DataFrame({"a": [1.0, 1.0]}))


def test_a_cleared_result_table_is_not_pandapowers_template():
    net = nets.feeder()
    mo.runopp(net)
    template = net._empty_res_bus.copy()
    net.load["p_mw"] = np.nan
    with pytest.raises(mo.InvalidNet):
        mo.runopp(net)
    net.res_bus["own"] = 1.0
    net.res_bus.loc[0] = 1.0
    pd.testing.assert_frame_equal(net._empty_res_bus, template)


@pytest.mark.parametrize("form", ["ac", "dc"])
@pytest.mark.parametrize(
    "arguments", [{}, {"trafo_model": "pi", "trafo_loading": "power", "calculate_voltage_angles": False}]
)
def test_a_plain_network_converts_as_it_does_from_dataframes(form, arguments, monkeypatch):
    net = pn.case14()
    net.trafo["tap_changer_type"] = ["Ratio", "Symmetrical", "Ideal", None, "Ratio"]
    net.trafo["tap_side"] = ["hv", "lv", "hv", None, "lv"]
    net.trafo["tap_step_percent"], net.trafo["tap_step_degree"] = [1, 2, np.nan, 1, 1], [np.nan, 90, 2, 0, 30]
    net.trafo[["tap_pos", "tap_neutral", "pfe_kw", "i0_percent", "leakage_reactance_ratio_hv"]] = 2, 0, 5, 0.1, 0.3
    net.trafo.loc[4, "in_service"] = net.line.loc[2, "in_service"] = False
    nets.line(net, *pp.create_buses(net, 2, 135.0))
    nets.grid(net, 2)

    def convert():
        grid = read_grid(net, read_options(net, form, arguments))
        ppc, trafos = grid.conversion.ppc, grid.live("trafo")
        flows = np.arange(4.0 * len(ppc["branch"])).reshape(-1, 4)
        results = grid.conversion.extract(np.ones(len(ppc["bus"])), np.zeros(len(ppc["bus"])), flows)
        moved = grid.conversion.branch_matrix_at(grid.tables, trafos, np.full(len(trafos), -1.5))
        return type(grid.conversion._net.line), [ppc["bus"], ppc["branch"], moved, results["line"], results["trafo"]]

    kind, found = convert()
    monkeypatch.setattr(conversion, "is_plain", lambda columns: False)
    other_kind, expected = convert()
    assert (kind, other_kind) == (PlainTable, pd.DataFrame)
    for each, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(each, wanted)
