"""The forms of the network equations: the AC power flow of `runopp`, and the DC power flow of `rundcopp`.

`Options.form` names the form of a run. `point.form` or `form_of(grid)` is the `Form` itself, and `FORMS[name]` gives it
where there is no grid yet. Code that serves all forms does not ask which one it has:

| in place of asking whether there is | use                                                             |
| ----------------------------------- | --------------------------------------------------------------- |
| reactive power                      | a loop over `form.power_columns`; a Q that is None               |
| a voltage magnitude                 | `point.vm_at`; `form.potentials`; a `vm` variable that is empty  |
| a result column                     | `form.has_result(table, column)`                                 |
| a limit on current or voltage       | `form.measure(asked)`; `form.voltage_limits`                     |
| another equation for an element     | `PerForm("svc", ac=..., dc=...)`                                 |

A further form is a file here, an entry in `FORMS`, and a function in each `PerForm` of the elements that support it.
"""

from collections.abc import Callable
from typing import Protocol

from pp_multiobj.arrays import Expr
from pp_multiobj.grid.columns import TABLES
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms.ac import ACForm
from pp_multiobj.model.forms.dc import DCForm
from pp_multiobj.model.forms.form import Form

FORMS: dict[str, Form] = {"ac": ACForm(), "dc": DCForm()}


def form_of(grid: Grid) -> Form:
    return FORMS[grid.options.form]


class OnGrid(Protocol):
    """A `Point`, a `Link` or `Setpoints`."""

    @property
    def grid(self) -> Grid: ...


class PerForm:
    """A function of an element that differs by form. The grid of its first argument says which one is called.

    Args:
        name: The element's name, by which a form that it lacks is refused. If that is the name of a table, a net
            without live rows there needs no function.
        functions: By the name of the form. None is for a form in which there is nothing to do.
    """

    def __init__(self, name: str, **functions: Callable[..., Expr] | None) -> None:
        self._name, self.functions = name, functions

    def __call__(self, subject: OnGrid, *arguments: object) -> Expr:
        grid = subject.grid
        if function := self.functions.get(grid.options.form):
            return function(subject, *arguments)
        is_absent = self._name in TABLES and not len(grid.live(self._name))
        if grid.options.form in self.functions or is_absent:
            return None
        known = " and ".join(map(repr, self.functions))
        raise ValueError(f"The element {self._name!r} has no model in the form {grid.options.form!r}, only in {known}")
