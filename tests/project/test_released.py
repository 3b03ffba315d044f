"""Every call that a released manual shows still means the same.

tests/data/signatures_0.2.txt is what tests/helpers/signatures.py prints for that version. The list of 0.1 also has what
no manual showed, so it counts only as far as that of 0.2 goes. Neither is ever made again.
"""

import ast
from pathlib import Path
from typing import TypedDict, Unpack

import pytest
from signatures import TYPED, interface
from signatures import parameters as signature_of


def released(version):
    lines = (Path(__file__).parents[1] / "data" / f"signatures_{version}.txt").read_text(encoding="utf-8").splitlines()
    lines = [line.replace("hours=1.0", "hours=None") for line in lines]  # the changelog has the upgrade step
    return {path: details for path, _, details in (line.partition(" ") for line in lines)}


def parameters(signature):
    """The kind, position and default of each parameter, by name. Keyword-only parameters have no position."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults
    table = {}
    for position, (each, default) in enumerate(zip(positional, defaults, strict=True)):
        kind = "positional only" if each in found.posonlyargs else "positional"
        table[each.arg] = kind, position, default and ast.unparse(default)
    for each, default in zip(found.kwonlyargs, found.kw_defaults, strict=True):
        table[each.arg] = "keyword", None, default and ast.unparse(default)
    if found.vararg:
        table["*"] = "any positional", len(positional), "()"
    if found.kwarg:
        table["**"] = "any keyword", None, "{}"
    return table


def is_compatible(released, current):
    if not (released.startswith("(") and current.startswith("(")):
        return released in ("", current)
    old, new = parameters(released), parameters(current)
    typed = {name for name, (_, _, default) in new.items() if default == repr(TYPED)}
    kept = all(new.get(name) == each or (name in typed and each[0] == "keyword") for name, each in old.items())
    return kept and all(default is not None for name, (_, _, default) in new.items() if name not in old)


@pytest.mark.parametrize("version", ["0.1", "0.2"])
def test_every_released_name_keeps_its_parameters(version):
    current, shown = interface(), released("0.2")
    promised = {path: details if shown[path] else "" for path, details in released(version).items() if path in shown}
    assert [path for path in promised if path not in current] == []
    kept = {path: (old, current[path]) for path, old in promised.items()}
    assert {path: both for path, both in kept.items() if not is_compatible(*both)} == {}


@pytest.mark.parametrize(
    ("current", "compatible"),
    [
        ("(net, tol=1, *, dc=False, **options)", True),
        ("(net, tol=1, more=None, *, new=0, dc=False, **keywords)", True),
        ("(grid, tol=1, *, dc=False, **options)", False),
        ("(net, tol=2, *, dc=False, **options)", False),
        ("(net, more=None, tol=1, *, dc=False, **options)", False),
        ("(net, *, tol=1, dc=False, **options)", False),
        ("(net, tol=1, *, needed, dc=False, **options)", False),
        ("(net, tol=1, *, dc=False)", False),
        ("", False),
    ],
)
def test_only_new_optional_parameters_are_compatible(current, compatible):
    assert is_compatible("(net, tol=1, *, dc=False, **options)", current) == compatible


def test_a_keyword_may_become_a_typed_one_and_a_positional_parameter_may_not():
    class Keywords(TypedDict, total=False):
        dc: bool

    def study(net, **keywords: Unpack[Keywords]): ...

    assert is_compatible("(net, *, dc=False, **options)", signature_of(study))
    assert not is_compatible("(net, dc=False, **options)", signature_of(study))
    assert not is_compatible("(net, *, tol=1, **options)", signature_of(study))
