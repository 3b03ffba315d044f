"""Public functions and classes describe all their arguments, and have an example that runs."""

import doctest
import inspect
import re
from typing import is_typeddict

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_multiobj as mo

PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {"": mo, "plot.": mo.plot, "networks.": mo.networks}.items()
    for name in module.__all__
    if callable(getattr(module, name))
}
# Users get these from a function, so their attributes matter and their arguments do not.
RESULTS = {
    "DecentralizedReport",
    "DistributedReport",
    "Failure",
    "Fault",
    "FlexibilityArea",
    "Front",
    "Report",
    "Schedule",
    "ShiftFactors",
    "TransferCapacity",
}
ERRORS = {"Infeasible", "InvalidNet", "Unbounded"}

every_public_object = pytest.mark.parametrize("name", PUBLIC)


def docstring(thing):
    """Unlike `inspect.getdoc`, this takes nothing from a base class."""
    return inspect.cleandoc(thing.__doc__ or "")


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(text, title):
    entries = re.findall(r"^    ([\w*][\w*, ]*): \S", section(text, title), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


@every_public_object
def test_it_has_a_summary_and_an_example(name):
    text = docstring(PUBLIC[name])
    assert text and not text.startswith(("Args:", "Attributes:", "Examples:"))
    assert ">>> " in section(text, "Examples")


@every_public_object
def test_it_describes_its_arguments_and_no_others(name):
    text = docstring(PUBLIC[name])
    if name in RESULTS | ERRORS:
        assert described(text, "Attributes")
    elif not is_typeddict(PUBLIC[name]):
        assert described(text, "Args") == set(inspect.signature(PUBLIC[name]).parameters)


@every_public_object
def test_it_calls_the_dc_opf_by_that_name(name):
    # The title of a paper stands in quotes, and keeps its spelling.
    prose = re.sub(r'"[^"]*"', "", " ".join(docstring(PUBLIC[name]).split()))
    assert re.findall(r"\blinear (?:form|model)\b|[AD]C-OPF", prose) == []


@every_public_object
def test_its_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"mo": mo, "pp": pp, "pn": pn, "np": np, "pd": pd}
    runner, failures = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE), []
    try:
        for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
            runner.run(test, out=failures.append)
    finally:
        plt.close("all")
    if failures:
        pytest.fail("".join(failures), pytrace=False)


def test_only_the_entries_of_the_section_count():
    text = "Uses x.\n\nArgs:\n    a, b: Two.\n        c: More text.\n    **d: Others.\n\nRaises:\n    e: An error."
    assert described(text, "Args") == {"a", "b", "d"}
