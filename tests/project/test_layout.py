"""Imports go one way, classes are named and described, and the reference pages follow the code."""

import ast
import re
import runpy
from collections import Counter
from fnmatch import fnmatchcase

import networkx as nx
import pytest
from imports import ROOT, classes, folder_of, import_graph, imported_names, modules

import pp_multiobj as mo

# A row is a folder without its subfolders, or a module at the top. It may import itself, `BELOW_EVERYTHING` and what
# it lists. "model*" is that folder with its subfolders.
BELOW_EVERYTHING = "arrays counts errors"
MODEL = "data grid optim* parallel methods* model* terms"
ONE_RUN = f"{MODEL} results study"
COUPLINGS = "commitment security multiperiod sizing stability switching"
MAY_IMPORT = {
    "arrays": "",
    "counts": "",
    "errors": "",
    "progress": "",
    "optim": "optim/backends optim/interior_point/team",
    "optim/backends": "optim*",
    "optim/derivatives": "optim",
    "optim/interior_point": "optim optim/backends/protocol",
    "parallel": "optim",
    "methods": "optim* parallel methods/discrete",
    "methods/continuation": "optim*",
    "methods/discrete": "optim*",
    "methods/feasibility": "optim* methods",
    "methods/multiobjective": "optim* parallel methods",
    "data": "grid/columns",
    "grid": "data",
    "model": "data grid optim methods/continuation model*",
    "model/forms": "data grid optim model/network/voltage_band",
    "model/network": "data grid optim model model/forms",
    "model/controls": "data grid optim methods/continuation model*",
    "model/controls/inverter": "data grid optim model model/forms model/controls",
    "model/elements": "data grid optim model model/forms model/network",
    "terms": "data grid optim* methods* model* multiperiod/time_steps",
    "results": f"{MODEL} security/summary",
    "study": f"{MODEL} results progress",
    "security": f"{ONE_RUN} security/linear multiperiod/profiles multiperiod/stored_energy progress",
    "security/linear": f"{MODEL} security",
    "security/joint": f"{ONE_RUN} security",
    "sizing": ONE_RUN,
    "commitment": ONE_RUN,
    "reserves": f"{ONE_RUN} commitment multiperiod",
    "switching": f"{ONE_RUN} security switching* progress",
    "switching/proof": f"{ONE_RUN} switching",
    "switching/feeders": f"{ONE_RUN} switching",
    "switching/meshed": f"{ONE_RUN} security switching",
    "keywords": f"{ONE_RUN} commitment security sizing switching",
    "multiperiod": f"{ONE_RUN} keywords commitment security sizing/factors plot progress",
    "stability": f"{ONE_RUN} keywords",
    "run": f"{ONE_RUN} keywords switching/coupling",
    "create": "data grid",
    "matpower": "data grid",
    "networks": "create data",
    # `plot.nose_curve` computes the curve that it draws.
    "plot": "data grid results stability/margin",
    "studies": f"{ONE_RUN} {COUPLINGS} keywords run plot progress",
    "studies/transfer": f"{ONE_RUN} {COUPLINGS} security/linear keywords studies progress",
    "areas": "data grid model*",
    "areas/distributed": f"{ONE_RUN} keywords security security/joint areas areas/distributed/exact plot progress",
    "areas/distributed/exact": f"{ONE_RUN} keywords security security/joint stability areas areas/distributed progress",
    "areas/decentralised": f"{ONE_RUN} {COUPLINGS} keywords areas plot progress",
    "__init__": "*",
}


def part_of(module):
    return folder_of(module) or module


def test_the_table_has_a_row_for_every_folder_and_module_at_the_top():
    assert {part_of(module) for module in modules()} == set(MAY_IMPORT)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_the_table_allows(part):
    allowed = f"{part} {BELOW_EVERYTHING} {MAY_IMPORT[part]}".split()
    imports = [(module, each) for module, used in import_graph().items() if part_of(module) == part for each in used]
    assert [
        f"{module} imports {used}"
        for module, used in imports
        if used not in allowed and not any(fnmatchcase(part_of(used), pattern) for pattern in allowed)
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    circles = [sorted(each) for each in nx.strongly_connected_components(nx.DiGraph(import_graph())) if len(each) > 1]
    assert circles == []


def test_every_way_to_import_is_seen():
    source = "import a.b\nif TYPE_CHECKING:\n    from . import c\ndef f():\n    from ..d import e"
    found = set(imported_names(ast.parse(source), "model/network"))
    assert found == {"a.b", "pp_multiobj.model.network.c", "pp_multiobj.model.d.e"}
    assert {"plot/__init__", "results/tables"} <= import_graph()["__init__"]


def test_at_most_eight_modules_are_at_the_top():
    assert len([module for module in modules() if not folder_of(module)]) <= 8


def test_no_folder_has_more_than_twenty_files():
    assert [folder for folder, count in Counter(map(folder_of, modules())).items() if count > 20] == []


def test_every_class_has_a_docstring():
    assert [(module, node.name) for module, node in classes() if not ast.get_docstring(node)] == []


def test_no_two_classes_share_a_name():
    counts = Counter(node.name.lstrip("_") for _, node in classes())
    assert [name for name, count in counts.items() if count > 1] == []


def test_one_file_calls_pandapowers_private_functions():
    private = re.compile(r"pandapower\.(.+\.)?_")
    callers = {module for module, tree in modules().items() if any(map(private.match, imported_names(tree)))}
    assert callers == {"grid/conversion"}


def test_no_test_imports_another_test_file():
    trees = {path.name: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "tests").rglob("*.py")}
    imports = [(name, used) for name, tree in trees.items() for used in imported_names(tree)]
    assert [(name, used) for name, used in imports if used.startswith(("test_", "tests."))] == []


def test_the_table_of_columns_is_up_to_date():
    hooks = runpy.run_path(str(ROOT / "docs" / "hooks.py"))
    assert hooks["COLUMNS_PAGE"].read_text(encoding="utf-8") == hooks["columns_page"](), "run python docs/hooks.py"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: pp_multiobj\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(mo.__all__)
