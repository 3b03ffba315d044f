"""How reports show themselves, in a terminal and in a notebook."""

from html import escape
from typing import Any

import pandas as pd

_ROWS_SHOWN = 12


class Readable:
    """A report says in `_sections` what to show: some lines, then tables by title."""

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        raise NotImplementedError

    def _shown(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        lines, tables = self._sections()
        cut = f", the first {_ROWS_SHOWN}"
        return lines, {
            title + cut * (len(each) > _ROWS_SHOWN): each.head(_ROWS_SHOWN) for title, each in tables.items()
        }

    def __repr__(self) -> str:
        lines, tables = self._shown()
        texts = [f"{title}:\n{table.to_string(**_style(table))}" for title, table in tables.items()]
        return "\n".join([*lines, *texts])

    def _repr_html_(self) -> str:
        lines, tables = self._shown()
        html = [f"<p><b>{escape(title)}</b></p>{table.to_html(**_style(table))}" for title, table in tables.items()]
        return "".join([f"<p>{'<br>'.join(map(escape, lines))}</p>", *html])


def to_the_watt(megawatts: Any) -> Any:
    """Round a number or a column, so that a solver's 1e-09 shows as 0, and never as -0."""
    return round(megawatts, 6) + 0.0


def _style(table: pd.DataFrame) -> dict:
    return {"index": table.index.name is not None, "float_format": "{:.6g}".format}
