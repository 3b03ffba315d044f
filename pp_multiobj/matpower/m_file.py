"""The fields of a `.m` case file, found without running it."""

import re
from bisect import bisect_right
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from pp_multiobj.errors import InvalidNet
from pp_multiobj.matpower.fields import MODELLED, Field, shorten
from pp_multiobj.matpower.m_arithmetic import Calculator, NotEvaluated
from pp_multiobj.matpower.m_syntax import Statement, count_lines, decode, read_numbers, read_text, statements

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_MAX_STATEMENTS = 100_000

_FUNCTION = re.compile(r"function\b(?:([^=]*+)=)?")
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*+)(?:\.([A-Za-z]\w*+))?+([.({][^=]*+)?+\s*+=(?!=)\s*+")
_EMPTY_STRUCT = re.compile(r"struct(?:\s*+\(\s*+\))?|\[\s*+\]")
_EMPTY_VALUE = re.compile(r"\[\s*+\]|\{\s*+\}")
_WITHOUT_EFFECT = re.compile(r"clc|end|endif|endfunction|(?:disp|fprintf|warning)\s*+\(.*\)", re.DOTALL)
_INDEX_NAMES = re.compile(r"\[([\w\s,~]*+)\]\s*+=\s*+(idx_\w++)(?:\(\))?")
_KEYWORD = re.compile(r"[a-z_]++\b")
_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try")
_COLUMN_NAMES = re.compile(r"^[ \t]*+%column_names%([^\n]*+)", re.MULTILINE)
_ADVICE = "Nothing in a case file is executed: load it in MATPOWER and write the result with savecase"


def _from(first: int, names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# The names that `idx_bus` and its relatives give to column numbers, in the order that they return them.
_INDEX_FUNCTIONS = {
    "idx_bus": _from(1, "PQ PV REF NONE")
    | _from(1, "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_brch": _from(1, "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _from(14, "PF QF PT QT MU_SF MU_ST")
    | _from(12, "ANGMIN ANGMAX")
    | _from(20, "MU_ANGMIN MU_ANGMAX"),
    "idx_gen": _from(1, "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _from(22, "MU_PMAX MU_PMIN MU_QMAX MU_QMIN")
    | _from(11, "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"),
    "idx_cost": _from(1, "PW_LINEAR POLYNOMIAL") | _from(1, "MODEL STARTUP SHUTDOWN NCOST COST"),
}


def read_m_file(data: bytes, ignore: Collection[str]) -> dict[str, Field]:
    """Return the case's fields by name. One that is neither modelled nor text keeps its source as its value."""
    outputs, body = _main_function(text := decode(data))
    struct, calculator, headers = _struct_name(outputs, body), Calculator(), _headers(text, body)
    loose_names = {name: name for name in (*MODELLED, "version", "bus_name")}
    loose_names.update(zip(outputs, _VERSION_1_OUTPUTS, strict=False))

    fields: dict[str, Field] = {}
    for statement in _reached(body, calculator):
        assignment = _ASSIGNMENT.match(statement.text)
        if assignment is None:
            _take_command(statement, calculator, bool(fields))
            continue
        variable, member, subscript = assignment.groups()
        if struct is None and variable in loose_names:
            name, label, part = loose_names[variable], variable, f".{member}" if member else subscript
        elif variable == struct and member:
            name, label, part = member, f"{variable}.{member}", subscript
        elif variable == struct and (fields or not _EMPTY_STRUCT.fullmatch(statement.text, assignment.end())):
            raise _set_by_code(variable, statement)
        else:
            # A helper variable without a value matters only once a field uses it, and that is refused there.
            value = None
            with suppress(NotEvaluated):
                value = None if member or subscript else calculator.evaluate(statement.text[assignment.end() :])
            calculator.variables[variable] = value
            continue
        if name in ignore:
            continue
        literal = statement.text[assignment.end() :]
        if name not in MODELLED:
            words = None if part else [] if _EMPTY_VALUE.fullmatch(literal) else read_text(literal)
            header = headers.get(statement.line, ())
            fields[name] = Field(label, literal if words is None else words, statement.line, column_names=header)
            continue
        try:
            if part:
                calculator.assign(label, part, calculator.evaluate(literal))
                continue
            line = statement.line + count_lines(statement.text, 0, assignment.end())
            field = read_numbers(label, literal, line, calculator) or Field(label, calculator.evaluate(literal), line)
        except NotEvaluated as error:
            raise _set_by_code(label, statement, f", in which {error}") from None
        fields[name] = replace(field, column_names=headers.get(statement.line, ()))
        calculator.variables[label] = field.value
    return fields


def _take_command(statement: Statement, calculator: Calculator, has_fields: bool) -> None:
    """Define the names of column numbers, pass over what changes no data, and refuse the rest."""
    numbers: dict[str, int | None] = {}
    if names := _INDEX_NAMES.fullmatch(statement.text):
        known = _INDEX_FUNCTIONS.get(names[2], {}).values()
        numbers = dict(zip(names[1].replace(",", " ").split(), chain(known, repeat(None)), strict=False))
    elif statement.text == "define_constants":
        numbers = {name: number for each in _INDEX_FUNCTIONS.values() for name, number in each.items()}
    elif not has_fields and statement.text.split() in (["clear"], ["clear", "all"]):
        calculator.variables.clear()
    elif not _WITHOUT_EFFECT.fullmatch(statement.text):
        raise _not_data(statement)
    calculator.variables |= {
        name: None if each is None else np.full((1, 1), float(each)) for name, each in numbers.items()
    }


def _reached(body: list[Statement], calculator: Calculator) -> Iterator[Statement]:
    """Yield the statements that an `if` on a number does not skip, up to a `return`."""
    taken: list[bool] = []
    skipped = 0  # the blocks that are open in a part that is skipped, and its own
    for statement in body:
        word = keyword[0] if (keyword := _KEYWORD.match(statement.text)) else ""
        if word in ("else", "elseif") and skipped <= 1 and taken:
            if statement.text != "else":
                raise _not_data(statement)
            skipped = int(taken[-1])
        elif word in ("end", "endif", "endfor", "endwhile") and taken:
            if skipped <= 1:
                taken.pop()
            skipped = max(skipped - 1, 0)
        elif skipped:
            skipped += word in _OPENS_BLOCK
        elif word == "if":
            try:
                taken.append(calculator.number(statement.text[2:]) != 0)
            except NotEvaluated as error:
                raise _not_data(statement, f", as {error}") from None
            skipped = int(not taken[-1])
        elif statement.text == "return":
            return
        else:
            yield statement
    if taken:
        raise InvalidNet("an `if` has no `end`; is the file cut short?")


def _headers(text: str, body: list[Statement]) -> dict[int, list[str]]:
    """Return the names of each `%column_names%` comment, by the line of the statement that follows it."""
    headers, lines, line, last = {}, [statement.line for statement in body], 1, 0
    for comment in _COLUMN_NAMES.finditer(text):
        line, last = line + text.count("\n", last, comment.start()), comment.start()
        if (following := bisect_right(lines, line)) < len(lines):
            headers[lines[following]] = comment[1].replace(",", " ").split()
    return headers


def _main_function(text: str) -> tuple[list[str], list[Statement]]:
    """Return the names that the file's first function (or its script) returns, and its statements."""
    outputs: list[str] = []
    body: list[Statement] = []
    has_if = False
    for count, statement in enumerate(statements(text)):
        header = _FUNCTION.match(statement.text)
        if header and count == 0:
            outputs = re.findall(r"\w+", header[1] or "")
        elif (statement.text == "return" and not has_if) or (header and body):
            break
        elif count > _MAX_STATEMENTS:
            raise InvalidNet(f"line {statement.line}: more than {_MAX_STATEMENTS} statements; this is no case file")
        else:
            body.append(statement)
            has_if |= bool(re.match(r"if\b", statement.text))
    return outputs, body


def _struct_name(outputs: list[str], body: list[Statement]) -> str | None:
    """Return the variable that holds the case, or None where each matrix is a variable of its own."""
    if outputs:
        return outputs[0] if len(outputs) == 1 else None
    assignments = (_ASSIGNMENT.match(statement.text) for statement in body)
    structs = {match[1] for match in assignments if match and match[2] == "bus"}
    if len(structs) > 1:
        raise InvalidNet(f"the script defines several cases: {shorten(', '.join(sorted(structs)))}")
    return structs.pop() if structs else None


def _not_data(statement: Statement, reason: str = "") -> InvalidNet:
    return InvalidNet(f"line {statement.line}: {shorten(statement.text)} is not data{reason}. {_ADVICE}")


def _set_by_code(label: str, statement: Statement, reason: str = "") -> InvalidNet:
    return InvalidNet(f"{label} (line {statement.line}) is set by code: {shorten(statement.text)}{reason}. {_ADVICE}")
