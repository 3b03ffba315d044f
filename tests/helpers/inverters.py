"""pandapower's Q models and areas, and the check that its controllers rest at an optimum."""

import copy

import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pandapower.control.controller.DERController import PQVAreas as areas
from pandapower.control.controller.DERController import QModels as models

import pp_multiobj as mo


def q_of_u(most=0.3):
    return models.QModelQVCurve({"vm_points_pu": [0.94, 0.98, 1.02, 1.06], "q_points_pu": [most, 0.0, 0.0, -most]})


Q_MODELS = {
    "none": None,
    "constant": models.QModelConstQ(-0.4),
    "of sn": models.QModelCosphiSn(0.2),
    "sin": models.QModelCosphiP(-0.9),
    "tan": models.QModelCosphiPQ(0.95),
    "q of u": q_of_u(),
    "cos of u": models.QModelCosphiVCurve(
        {"vm_points_pu": [0.94, 0.98, 1.02, 1.06], "cosphi_points": [0.9, 1, 1, -0.9]}
    ),
    "cos of p": models.QModelCosphiPCurve({"p_points_pu": [0, 0.5, 1], "cosphi_points": [1, 1, -0.9]}),
}
_AREAS = {
    "none": lambda: None,
    "statcom": lambda: areas.PQAreaSTATCOM(-0.1, 0.15),
    "4120": lambda: areas.PQVArea4120V2(raise_merge_overlap=False),
    "4120 of 2015": lambda: areas.PQVArea4120V1(2015, raise_merge_overlap=False),
    "4130": lambda: areas.PQVArea4130V1(raise_merge_overlap=False),
    "4130 at 220 kV": lambda: areas.PQVArea4130V3(220, raise_merge_overlap=False),
    "only by voltage": lambda: areas.QVArea4120(-0.2, 0.3),
}
_POLYGONS = {
    "4110": areas.PQVArea4110,
    "4105": lambda: areas.PQVArea4105(1),
    "own polygon": lambda: areas.PQAreaPOLYGON((0.1, 0.2, 1, 1, 0.2, 0.1, 0.1), (0.1, 0.4, 0.4, -0.3, -0.3, -0.1, 0.1)),
}
AREAS = [*_AREAS, *_POLYGONS]


def area(name):
    if name in _POLYGONS:
        pytest.importorskip("shapely")
    return (_AREAS | _POLYGONS)[name]()


def assert_at_rest(net, *, apply=True, share=5e-5):
    """Run the controllers on a copy. No power may move by more than `share` of the largest rating."""
    flow = copy.deepcopy(net)
    if apply:
        mo.apply_setpoints(flow)
    pp.runpp(flow, run_control=True, numba=False, max_iter=200)
    assert_allclose(flow.res_bus.vm_pu, net.res_bus.vm_pu, atol=1e-5)
    for table in ("sgen", "load", "storage"):
        if net[table].sn_mva.notna().any():
            ours, theirs = (each[f"res_{table}"][["p_mw", "q_mvar"]] for each in (net, flow))
            assert_allclose(ours, theirs, atol=share * net[table].sn_mva.max())
    return flow
