"""Just enough MATLAB syntax to cut a file into statements and to read literals."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.fields import Field, shorten
from pp_multiobj.matpower.m_arithmetic import Calculator, NotEvaluated

# Stands for "..." and its line break: white space to a matrix row, yet still counted as a line.
_CONTINUED = "\v"

# A quote straight after a value is the transpose operator.
_STRING = r"""'(?<![\w)\]}.']')(?:[^'\n\v]|'')*+'|"(?:[^"\n\v]|"")*+\""""
_NUMBER = r"[+-]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][+-]?+[0-9]++)?+|[Ii]nf|NaN|nan)"

_BLOCK_COMMENT_MARK = re.compile(r"[ \t]*+[%#]([{}])[ \t]*+")
_STRING_OR_REMARK = re.compile(rf"{_STRING}|%[^\n]*+|#[^\n]*+|\.\.\.[^\n]*+\n?")
_STRING_OR_BRACKET = re.compile(rf"{_STRING}|\(|\)|\[|\]|\{{|\}}")
_STRING_BRACKET_OR_END = re.compile(rf"{_STRING_OR_BRACKET.pattern}|;|,|\n")
_BETWEEN_STATEMENTS = re.compile(r"[\s;,]*+")
_ONE_STRING = re.compile(_STRING)
_ONE_NUMBER = re.compile(_NUMBER)
_ROW_OF_NUMBERS = re.compile(rf"\s*+(?:{_NUMBER}(?:\s*+,\s*+|\s++|\Z))*+")
_LIST_OF_STRINGS = re.compile(rf"[{{\[](?:[\s;,]*+(?:{_STRING}))*+[\s;,]*+[}}\]]")
_COMMA_BETWEEN_DIGITS = re.compile(r"[0-9],[0-9]")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[0-9.][ \t]++[-+0-9.]")
_CLOSER = {"(": ")", "[": "]", "{": "}"}


class Statement(NamedTuple):
    """One MATLAB statement, and where it stands in the file."""

    text: str
    line: int


def count_lines(text: str, start: int = 0, end: int | None = None) -> int:
    """Count the line breaks in a piece of a statement."""
    return text.count("\n", start, end) + text.count(_CONTINUED, start, end)


def decode(data: bytes) -> str:
    """Return a file's text with plain line breaks and spaces, whichever editor saved it."""
    # Only names and comments can have a byte that is no Unicode.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InvalidNet("this is neither a text file (.m) nor a MAT-file (.mat)")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for blank in "\v\f\x1a\xa0\ufeff":
        text = text.replace(blank, " ")
    return text


def statements(text: str) -> Iterator[Statement]:
    """Yield the statements of a file without their comments."""
    code = _STRING_OR_REMARK.sub(_drop_remark, _drop_block_comments(text))
    line, previous_start, end = 1, 0, 0
    while (gap := _BETWEEN_STATEMENTS.match(code, end)) and (start := gap.end()) < len(code):
        line += count_lines(code, previous_start, start)
        end = _end_of_statement(code, start, line)
        yield Statement(code[start:end].rstrip(), line)
        previous_start = start


def _drop_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    lines = text.split("\n")
    opened_on: list[int] = []
    for index, line in enumerate(lines):
        mark = _BLOCK_COMMENT_MARK.fullmatch(line)
        if mark and mark[1] == "{":
            opened_on.append(index + 1)
        elif mark and opened_on:
            opened_on.pop()
        elif opened_on:
            lines[index] = ""
    if opened_on:
        raise InvalidNet(f"line {opened_on[0]}: this block comment is never closed")
    return "\n".join(lines)


def _drop_remark(match: re.Match[str]) -> str:
    found = match[0]
    if found[0] in "'\"":
        return found
    return _CONTINUED if found[0] == "." else ""


def _end_of_statement(code: str, start: int, line: int) -> int:
    awaited: list[str] = []
    position = start
    while match := (_STRING_OR_BRACKET if awaited else _STRING_BRACKET_OR_END).search(code, position):
        token, position = match[0], match.end()
        if token in _CLOSER:
            awaited.append(_CLOSER[token])
        elif token in _CLOSER.values():
            if not awaited or awaited.pop() != token:
                stray_line = line + count_lines(code, start, position)
                raise InvalidNet(f"line {stray_line}: unmatched {token!r} in {shorten(code[start:position], 30)}")
        elif token in (";", ",", "\n"):
            return match.start()
    if awaited:
        raise InvalidNet(
            f"line {line}: {shorten(code[start:], 30)} has no closing {awaited[-1]!r}; is the file cut short?"
        )
    return len(code)


def read_text(literal: str) -> str | list[str] | None:
    """Read a string or a list of strings; None if the literal is something else."""
    if _ONE_STRING.fullmatch(literal):
        return _unquote(literal)
    if _LIST_OF_STRINGS.fullmatch(literal):
        return [_unquote(string) for string in _ONE_STRING.findall(literal)]
    return None


def _unquote(string: str) -> str:
    return string[1:-1].replace(2 * string[0], string[0])


def read_numbers(label: str, literal: str, line: int, calculator: Calculator) -> Field | None:
    """Read a number or a matrix that starts on `line`; None if the literal is an expression. Its cells may be ones."""
    if _ONE_NUMBER.fullmatch(literal):
        body = literal
    elif literal[:1] + literal[-1:] in ("[]", "{}"):
        body = literal[1:-1]
    elif re.fullmatch(r"zeros\s*+\(\s*+0\s*+,\s*+[0-9]++\s*+\)", literal):
        body = ""
    else:
        return None

    rows: list[str] = []
    row_lines: list[int] = []
    for row, row_line in _rows(body, line):
        rows.append(_plain_row(row, f"{label} row {len(rows) + 1} (line {row_line})", calculator))
        row_lines.append(row_line)
    if not rows:
        return Field(label, np.empty((0, 0)), line)

    widths = np.array([len(row.split()) for row in rows])
    usual_width = np.bincount(widths).argmax()
    if (widths != usual_width).any():
        odd = int(np.argmax(widths != usual_width))
        raise InvalidNet(
            f"{label} row {odd + 1} (line {row_lines[odd]}): has {widths[odd]} columns, "
            f"but other rows have {usual_width}"
        )
    return Field(label, np.loadtxt(rows, ndmin=2), line, row_lines)


def _rows(body: str, line: int) -> Iterator[tuple[str, int]]:
    for text_line in body.split("\n"):
        for row in text_line.split(";"):
            if row and not row.isspace():
                yield row, line + row.count(_CONTINUED, 0, len(row) - len(row.lstrip()))
            line += row.count(_CONTINUED)
        line += 1


def _plain_row(row: str, place: str, calculator: Calculator) -> str:
    """Return a row as numbers between spaces. A cell with arithmetic has no spaces or commas in it."""
    if "," in row and _COMMA_BETWEEN_DIGITS.search(row) and _SPACE_BETWEEN_NUMBERS.search(row):
        advice = "write decimal points and separate all columns in one way"
        raise InvalidNet(f"{place}: some commas may be decimal commas; {advice}")
    if not _ROW_OF_NUMBERS.fullmatch(row):
        cells = re.split(r"\s*+,\s*+|\s++", row.strip().removesuffix(",").rstrip())
        for column, cell in enumerate(cells):
            try:
                cells[column] = cell if _ONE_NUMBER.fullmatch(cell) else repr(calculator.number(cell))
            except NotEvaluated as error:
                raise InvalidNet(
                    f"{place}, column {column + 1}: {shorten(cell)} is not a plain number: {error}"
                ) from None
        row = " ".join(cells)
    return row.replace(",", " ").replace("d", "e").replace("D", "e")
