"""The arguments that every way of running an OPF shares."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.options import Options, read_options
from pp_multiobj.data.tables import require_net
from pp_multiobj.data.warning_log import WarningLog, log_of_time_series
from pp_multiobj.errors import finite_number
from pp_multiobj.grid.grid import Grid
from pp_multiobj.model.forms import FORMS
from pp_multiobj.optim.backends.protocol import Hints
from pp_multiobj.optim.backends.selection import Solver
from pp_multiobj.terms.algebra import Constraint

_QUADRATIC_SOLVERS = {"highs": "HiGHS", "piqp": "PIQP"}


@dataclass(frozen=True)
class Settings:
    """The arguments of one call, as `read_settings` has checked them. All its solves share them."""

    form: str = "ac"
    """The name of the network equations, in `model.forms.FORMS`."""
    _: KW_ONLY
    constraints: Iterable[Constraint] | Mapping[str, Constraint] | Constraint | None = None
    solver: str = "auto"
    solver_options: Mapping[str, Any] | None = None
    soft_limits: bool = False
    verbose: bool = False
    discrete_taps: bool = False
    run_control: bool = True
    pandapower_options: Mapping[str, Any] = field(default_factory=dict)
    """Those options of pandapower's power flow and OPF that the call names and `Options` has."""
    tolerance: float | None = None
    """`OPF_VIOLATION`, on the net's own per-unit base."""
    in_time_series: bool = False
    """Whether one of pandapower's loops makes this call. It then runs the controllers."""
    log: WarningLog = field(default_factory=WarningLog)
    extra_results: bool = True
    reuse: bool = True
    precise: bool = False
    """Whether to ask the solver for more than its usual accuracy."""
    gap: float = 0.0
    """The share of the objective within which a solver that takes integers may stop."""
    holds_ratings: bool = False
    """Whether the ratings are limits where a table has no others."""
    executor: Any = None
    progress: bool = True
    price_reference: str | int = "slack"
    couplings: tuple[Any, ...] = ()
    """Each is a `Coupling`, which in turn reads these settings."""

    def options(self, net: pandapowerNet) -> Options:
        """Return the options with which the net is read, before any coupling has had its say."""
        require_net(net)
        of_series = log_of_time_series(net) if self.in_time_series else None
        return read_options(
            net,
            self.form,
            self.pandapower_options,
            discrete_taps=self.discrete_taps,
            run_control=self.run_control and not self.in_time_series,
            in_time_series=self.in_time_series,
            log=of_series or self.log,
        )

    def make_solver(self, grid: Grid) -> Solver:
        if self.solver in _QUADRATIC_SOLVERS and not FORMS[self.form].linear:
            name = _QUADRATIC_SOLVERS[self.solver]
            raise ValueError(f"{name} solves linear and quadratic problems only. Use it in rundcopp, or solver='auto'.")
        tolerance = self.tolerance
        if tolerance is not None and finite_number(tolerance, "OPF_VIOLATION") <= 0:
            raise ValueError(f"OPF_VIOLATION must be positive, not {tolerance}")
        users_base = grid.tables.net.sn_mva / grid.base_mva
        hints = Hints(precise=self.precise, tolerance=tolerance and tolerance * users_base, verbose=bool(self.verbose))
        return Solver(self.solver, self.solver_options or {}, replace(hints, gap=self.gap))
