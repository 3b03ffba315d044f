"""The formulas of an inverter give what pandapower's own controller aims for."""

from dataclasses import replace

import casadi as ca
import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from inverters import AREAS, Q_MODELS, area
from numpy.testing import assert_allclose
from pandapower.control import DERController

from pp_multiobj.data.tables import Tables
from pp_multiobj.model.controls.inverter.response import like_inverters

pytestmark = pytest.mark.slow

# Corners, jumps and the rating itself are among these.
P, VM = (
    each.ravel()
    for each in np.meshgrid(
        [0, 0.02, 0.05, 0.0995, 0.1, 0.15, 0.2, 0.5, 0.7, 0.97, 1, 1.2],
        [0.86, 0.9, 0.93, 0.98, 1, 1.04, 1.09, 1.1, 1.14],
    )
)
GIVEN_Q = np.random.default_rng(0).uniform(-0.6, 0.6, len(P))


@pytest.fixture(scope="module")
def net():
    net = nets.empty(len(P))
    pp.create_sgens(net, net.bus.index, 2 * P, 2 * GIVEN_Q, sn_mva=2.0)
    net.res_bus = pd.DataFrame({"vm_pu": VM})
    return net


def assert_same_q(net, **arguments):
    controller = DERController(net, net.sgen.index, damping_coef=1, **arguments)
    controller.is_converged(net)
    ((_, inverters),) = like_inverters(Tables(net)["sgen"], np.full(len(P), controller))
    for is_p_given in (True, False):
        q = replace(inverters, is_p_given=is_p_given).q_at(ca.DM(VM), ca.DM(P), ca.DM(GIVEN_Q))
        assert_allclose(q.full().ravel(), controller.target_q_mvar / 2, atol=5e-5)


@pytest.mark.parametrize("model", Q_MODELS)
def test_each_q_model(net, model):
    assert_same_q(net, q_model=Q_MODELS[model])


@pytest.mark.parametrize("name", AREAS)
@pytest.mark.parametrize("model", ["none", "constant", "tan"])
def test_each_area(net, name, model):
    assert_same_q(net, q_model=Q_MODELS[model], pqv_area=area(name))


@pytest.mark.parametrize("q_prio", [True, False])
@pytest.mark.parametrize("most_mva", [0.5, 2.0])
def test_saturation(net, q_prio, most_mva):
    assert_same_q(net, saturate_sn_mva=most_mva, q_prio=q_prio)
