"""Which of pandapower's classes a Q model, a curve or an area behaves like."""

from collections.abc import Collection
from typing import Any

_BEHAVIOUR = ("step", "in_area", "q_flexibility")


def known_class(given: Any, known: Collection[type]) -> Any:
    """Return the nearest known base class, or raise `ValueError` if there is none or its behaviour is overridden."""
    if isinstance(given, str):
        raise ValueError(f"of its {given}, pandapower's to_json has kept only the name, so assign it anew")
    kind = type(given)
    base = next((each for each in kind.__mro__ if each in known), None)
    if base is None or any(getattr(kind, name, None) is not getattr(base, name, None) for name in _BEHAVIOUR):
        raise ValueError(f"its {kind.__name__} is none of pandapower's own Q models, curves and areas")
    return base
