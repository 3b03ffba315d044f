"""The arguments that every way of running an OPF shares."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from pp_multiobj.errors import finite_number
from pp_multiobj.grid.grid import Grid
from pp_multiobj.optim.backends.protocol import Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.terms.algebra import Constraint


@dataclass(frozen=True)
class Settings:
    """The arguments of one call, as `read_settings` has checked them. All its solves share them."""

    linear: bool
    _: KW_ONLY
    constraints: Iterable[Constraint] | Constraint | None = None
    solver: str = "auto"
    solver_options: Mapping[str, Any] | None = None
    soft_limits: bool = False
    verbose: bool = False
    arguments: dict[str, Any] = field(default_factory=dict)
    """pandapower's arguments, `discrete_taps`, and the call's `WarningLog`."""
    extra_results: bool = True
    reuse: bool = True
    precise: bool = False
    """Whether to ask the solver for more than its usual accuracy."""
    holds_ratings: bool = False
    """Whether the ratings are limits where a table has no others."""
    executor: Any = None
    progress: bool = True
    price_reference: str | int = "slack"
    couplings: tuple[Any, ...] = ()
    """Each is a `Coupling`, which in turn reads these settings."""

    def make_solver(self, grid: Grid) -> Solver:
        if self.solver == "piqp" and not self.linear:
            raise ValueError("PIQP solves linear and quadratic problems only. Use it in rundcopp, or solver='auto'.")
        tolerance = self.arguments.get("OPF_VIOLATION")
        if tolerance is not None and finite_number(tolerance, "OPF_VIOLATION") <= 0:
            raise ValueError(f"OPF_VIOLATION must be positive, not {tolerance}")
        users_base = grid.tables.net.sn_mva / grid.base_mva
        hints = Hints(precise=self.precise, tolerance=tolerance and tolerance * users_base, verbose=bool(self.verbose))
        return Solver(self.solver, self.solver_options or {}, hints)
