"""The network form is an object: few files ask which one they have, and a further one needs no change to them."""

import ast
import re

import nets
import pandapower as pp
import pytest
from imports import modules

from pp_multiobj.data.options import Options
from pp_multiobj.model import build_point, read_grid, register, unregister
from pp_multiobj.model.element import Element
from pp_multiobj.model.elements import shunt, units
from pp_multiobj.model.forms import FORMS, PerForm
from pp_multiobj.model.forms.dc import DCForm
from pp_multiobj.optim.problem import Problem

NAMES_A_FORM = re.compile(r"'ac'|'dc'|FORMS\[.*\]|(.*\.)?(form|power_columns|potentials)")


def asks(node):
    """Tell whether a node reads the flag, decides by a variable of that name, or compares a form with something."""
    if isinstance(node, ast.Attribute):
        return node.attr == "linear"
    if isinstance(node, ast.If | ast.IfExp):
        # To turn a user's `dc=True` into the form's name is to choose the form.
        chooses = isinstance(node, ast.IfExp) and NAMES_A_FORM.fullmatch(ast.unparse(node.body))
        return not chooses and bool(re.search(r"(?<![.'])\b(linear|dc)\b(?![.'])", ast.unparse(node.test)))
    if isinstance(node, ast.Compare):
        return any(NAMES_A_FORM.fullmatch(ast.unparse(each)) for each in (node.left, *node.comparators))
    return isinstance(node, ast.Call) and bool(re.fullmatch(r"isinstance\(.*Form\)", ast.unparse(node)))


@pytest.mark.parametrize(
    "source",
    ["x = a.linear", "x if linear else y", "a.form == 'dc'", "isinstance(a, DCForm)", "'vm' in a.form.potentials"],
)
def test_every_way_to_ask_is_seen(source):
    assert any(map(asks, ast.walk(ast.parse(source))))


def test_at_most_fifteen_files_ask_which_form_they_are_in():
    outside = {name: tree for name, tree in modules().items() if not name.startswith(("optim/", "model/forms/"))}
    asking = [name for name, tree in outside.items() if any(map(asks, ast.walk(tree)))]
    assert len(asking) <= 15, asking


def test_a_form_has_one_flag():
    for form in FORMS.values():
        assert [name for name in dir(form) if isinstance(getattr(form, name), bool)] == ["linear"]


class Transport(DCForm):
    """Stands for a further form."""


@pytest.fixture
def build(monkeypatch):
    monkeypatch.setitem(FORMS, "transport", Transport())
    return lambda net: build_point(Problem(), read_grid(net, Options("transport")))


def test_a_further_form_is_refused_by_the_elements_in_the_net_that_lack_it(build, monkeypatch):
    net = nets.feeder()
    with pytest.raises(ValueError, match="'units' has no model in the form 'transport', only in 'ac' and 'dc'"):
        build(net)
    monkeypatch.setitem(units._REACTIVE_POWER.functions, "transport", None)
    assert isinstance(build(net).form, Transport)
    pp.create_shunt(net, 1, 1.0)
    with pytest.raises(ValueError, match="'shunt' has no model in the form 'transport'"):
        build(net)
    monkeypatch.setitem(shunt.ELEMENT.build.functions, "transport", shunt.build_dc)
    assert build(net).outputs.names("shunt") == ["p_mw"]


def test_a_registered_element_is_built_in_its_forms_and_refuses_the_others():
    built = []
    register(element := Element(PerForm("heater", ac=built.append)))
    try:
        point = build_point(Problem(), read_grid(nets.feeder(), Options("ac")))
        with pytest.raises(ValueError, match="'heater' has no model in the form 'dc', only in 'ac'"):
            build_point(Problem(), read_grid(nets.feeder(), Options("dc")))
    finally:
        unregister(element)
    assert built == [point]
