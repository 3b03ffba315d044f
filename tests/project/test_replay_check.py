"""The check that most tests rely on can fail."""

import nets
import numpy as np
import pytest
from checks import assert_replays, light_copy

import pp_multiobj as mo


@pytest.fixture(scope="module", params=[mo.runopp, mo.rundcopp])
def solved(request):
    net = nets.zoo(asymmetric=False)
    request.param(net)
    assert_replays(net)
    return net


@pytest.mark.parametrize("table", ["line", "trafo", "impedance", "ext_grid", "ward", "shunt"])
def test_a_blank_table_does_not_replay(solved, table):
    net = light_copy(solved)
    net[f"res_{table}"].loc[:] = np.nan
    with pytest.raises(AssertionError, match=f"res_{table}.* is blank"):
        assert_replays(net)


@pytest.mark.parametrize("value", [np.nan, 0.123])
def test_one_wrong_cell_does_not_replay(solved, value):
    net = light_copy(solved)
    net.res_line.loc[2, "p_to_mw"] = value
    with pytest.raises(AssertionError, match=r"res_line\.p_to_mw"):
        assert_replays(net)
