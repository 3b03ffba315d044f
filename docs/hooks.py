"""MkDocs hooks that make the README the site's first page. Run as a script, it rewrites the table of columns."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from pp_multiobj.grid.columns import OVER_TIME, TABLES

ROOT = Path(__file__).parents[1]
COLUMNS_PAGE = ROOT / "docs" / "columns.md"
_INTRODUCTION = """# Extra columns

<!-- Written by docs/hooks.py from pp_multiobj/grid/columns.py. -->

These optional columns of pandapower's tables, and the extra result tables, are all that this package adds to a net.
A missing column or a blank cell means "off".

| column | tables | type | meaning |
| --- | --- | --- | --- |
"""
_AFTER_OUTAGES = """
With [contingencies](contingencies.md), every limit column has a twin with the suffix `_nminus1`, and every control can
have a `corrective_range`.
"""


def columns_page() -> str:
    tables = defaultdict(list)
    for table, columns in (*TABLES.items(), *OVER_TIME.items()):
        for name, column in columns.items():
            if column.meaning:
                tables[
                    name, {"flag": "flag", "label": "name or number"}.get(column.kind, "number"), column.meaning
                ].append(f"`{table}`")
    rows = [f"| `{name}` | {', '.join(own)} | {kind} | {meaning} |\n" for (name, kind, meaning), own in tables.items()]
    return _INTRODUCTION + "".join(sorted(rows)) + _AFTER_OUTAGES


def on_files(files: Any, config: Any) -> Any:
    from mkdocs.structure.files import File

    for source, page in (("README.md", "index.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md")):
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for path in [ROOT / "LICENSE", ROOT / "CHANGELOG.md", *ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./(?=\.\./|examples/|benchmarks/|CHANGELOG)", "](", markdown)


if __name__ == "__main__":
    COLUMNS_PAGE.write_text(columns_page(), encoding="utf-8")
