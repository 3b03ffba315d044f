"""The public interface as lines of text.

Run in a release's checkout, `python tests/helpers/signatures.py` prints the part that its manual shows.

A line is a path and, for what can be called, its parameters. In a path, `->` leads to the class that a call returns.
A field of a named tuple is followed by its position.
"""

import dataclasses
import importlib
import inspect
import re
import typing
from pathlib import Path

import pp_multiobj as mo

EXTENSION_POINTS = [
    "grid.columns:Column",
    "methods.quantity:Quantity",
    "model:register",
    "model:unregister",
    "model.element:Element",
    "terms.algebra:Formula",
]
# These hand the package's own objects from one of its parts to another.
INTERNAL_RESULTS = {"formulate", "cases", "levels", "outcome"}
TYPED = "<typed keyword>"
"""Stands for the default of a key in `**keywords: Unpack[...]`, which no signature has."""


def parameters(function):
    """The signature without `self` and annotations. A default that is no literal is shown by its name or type."""
    found = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = [each.replace(annotation=each.empty, default=_literal(each.default)) for each in found]
    if found and typing.get_origin(found[-1].annotation) is typing.Unpack:
        (keywords,) = typing.get_args(found[-1].annotation)
        names = sorted(keywords.__optional_keys__ - {each.name for each in found})
        plain[-1:-1] = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=TYPED) for name in names]
    return str(inspect.Signature(plain))


def _literal(value):
    if value is inspect.Parameter.empty or value is None or isinstance(value, bool | int | float | str | tuple | dict):
        return value
    return repr(value) if repr(value) == "<factory>" else f"<{getattr(value, '__name__', type(value).__name__)}>"


def _is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("pp_multiobj")


def _our_classes(annotation):
    if _is_ours(annotation):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in _our_classes(part)]


def _fields(cls):
    if dataclasses.is_dataclass(cls):
        return {field.name: "" for field in dataclasses.fields(cls)}
    return {name: f"[{position}]" for position, name in enumerate(getattr(cls, "_fields", ()))}


def _members(path, cls):
    """Public fields, constants, properties and methods, with the inherited ones."""
    own = [base for base in cls.__mro__ if _is_ours(base)]
    fields = _fields(cls)
    for name in sorted({*fields, *(name for base in own for name in vars(base))}):
        if name.startswith("_"):
            continue
        member = inspect.getattr_static(cls, name, None)
        if name not in fields and (inspect.isfunction(member) or isinstance(member, staticmethod | classmethod)):
            yield from _function(f"{path}.{name}", getattr(cls, name))
        else:
            yield f"{path}.{name}", fields.get(name, "")


def _function(path, function):
    yield path, parameters(function)
    if function.__name__ in INTERNAL_RESULTS:
        return
    returned = function.__annotations__.get("return")
    if isinstance(returned, str):
        returned = function.__globals__.get(returned)
    for cls in _our_classes(returned):
        if "->" not in path:
            yield from _members(f"{path}->", cls)


def _describe(path, thing):
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from _describe(f"{path}.{name}", getattr(thing, name))
    elif typing.is_typeddict(thing):
        yield path, ""
    elif inspect.isclass(thing):
        built_in = issubclass(thing, Exception) and not inspect.isfunction(thing.__init__)
        yield path, "" if built_in else parameters(thing)
        yield from _members(path, thing)
    else:
        yield from _function(path, thing)


def interface():
    """The parameters or the position of everything public, by path."""
    found = dict(_describe("mo", mo))
    for path in EXTENSION_POINTS:
        module, name = path.split(":")
        found.update(_describe(path, getattr(importlib.import_module(f"pp_multiobj.{module}"), name)))
    return found


def shown(found, manual):
    """The part of an interface whose names are in a manual's code. A class that it never calls has no parameters."""
    code = " ".join(re.findall(r"```.*?```|`[^`]*`|^::: \S+", manual, re.DOTALL | re.MULTILINE))
    names = set(re.findall(r"(?<=[.`])\w+|\w+(?=[(=])", code))
    part = {}
    for path, details in found.items():
        steps = re.findall(r"\.(\w+)", path.partition(":")[2] or path)
        name = re.split("[.:]", path)[-1]
        if names.issuperset(steps) or path.startswith(("mo.plot.", "mo.networks.")):
            is_only_named = name[0].isupper() and not re.search(rf"\b{name}\(", code)
            part[path] = "" if is_only_named else details
    return part


if __name__ == "__main__":
    pages = [Path("README.md"), *Path("docs").glob("**/*.md")]
    for path, details in shown(interface(), "\n".join(page.read_text(encoding="utf-8") for page in pages)).items():
        print(f"{path} {details}".rstrip())  # noqa: T201
