"""The code in the README and the docs runs, as does that of the released versions, and their links lead somewhere."""

import ast
import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
UPGRADE_STEPS = [
    ("res_objective.value[", 'res_objective.set_index("term").value['),
    ('"value", index=["cost", "losses"]', '"value", index=[0, 1]'),
]


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def statements(source):
    return [ast.dump(node) for block in BLOCK.findall(source) for node in ast.parse(block).body]


def upgraded(source):
    """Take the changelog's upgrade steps."""
    for old, new in UPGRADE_STEPS:
        source = source.replace(old, new)
    return source


def released_pages(version):
    _, *parts = re.split(r"^=== (.+)$", text(ROOT / "tests" / "data" / f"manual_{version}.txt"), flags=re.MULTILINE)
    return {f"{page} of {version}": upgraded(source) for page, source in zip(parts[::2], parts[1::2], strict=True)}


def pages_with_code():
    """Today's pages, and the released ones with a statement that no later page has."""
    pages = {name(page): text(page) for page in PAGES if BLOCK.search(text(page))}
    for version in ("0.2", "0.1"):
        known = {each for source in pages.values() for each in statements(source)}
        pages |= {page: source for page, source in released_pages(version).items() if set(statements(source)) - known}
    return pages


SOURCES = pages_with_code()
LONG = tuple(
    f"docs/{page}.md"
    for page in (
        "contingencies",
        "feeders",
        "switching",
        "transmission_switching",
        "guides/redispatch",
        "guides/several_operators",
    )
)


def marks(page):
    return [pytest.mark.slow] * (page in LONG or not page.endswith(".md"))


@pytest.mark.parametrize("page", [pytest.param(each, marks=marks(each)) for each in SOURCES])
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    source, namespace = SOURCES[page], {"__name__": "__main__"}
    for block in BLOCK.finditer(source):
        # The padding makes a traceback give the line of the page.
        padding = "\n" * source.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(ROOT / page), "exec"), namespace)
    assert set(namespace) > {"__name__", "__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", text(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_no_page_has_more_than_2500_words():
    assert [name(page) for page in PAGES if len(text(page).split()) > 2500] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 -m venv .*pytest.*$", text(ROOT / "README.md"), re.MULTILINE)
    assert command in text(ROOT / ".ci" / "run")


def test_every_example_is_linked_from_the_manual():
    linked = {name for page in PAGES for name in re.findall(r"\]\([./]*examples/(\w+\.py)\)", text(page))}
    assert {path.name for path in ROOT.glob("examples/*.py")} <= linked
