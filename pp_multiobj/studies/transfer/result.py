"""What `transfer_capacity` returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.options import Options
from pp_multiobj.multiperiod.profiles import Profiles
from pp_multiobj.results.display import Readable, to_the_watt
from pp_multiobj.results.report import Report, limit_tables
from pp_multiobj.results.tables import copy_with_results
from pp_multiobj.security.coupling import AfterOutage
from pp_multiobj.studies.transfer.set_points import undo_private_columns, with_flags_of, write_shift


class TransferLimit(NamedTuple):
    """What stops a transfer. A field that does not apply is None."""

    table: str | None = None
    element: Any = None
    limit: str | None = None
    contingency: str | None = None
    step: Hashable = None

    @classmethod
    def of(cls, row: dict[str, Any]) -> "TransferLimit":
        return cls(**{name: row[name] for name in cls._fields if pd.isna(row.get(name)) is not True})

    def __str__(self) -> str:
        words: dict[str, Any] = {"": self.limit, "of ": self.table and f"{self.table} {self.element}"}
        words |= {"after the outage of ": self.contingency, "in step ": self.step}
        return " ".join(f"{before}{each}" for before, each in words.items() if each is not None) or "nothing"


class ShiftedStep(NamedTuple):
    """One operating point at the shift."""

    results: dict[str, Any]
    shifting: dict[str, pd.Index]
    export_mw: float
    net_after: Callable[[Any], pandapowerNet] | None


@dataclass(frozen=True)
class ShiftedNets:
    """What it takes to make the net of any step."""

    user: pandapowerNet
    first: pandapowerNet
    profiles: Profiles | None
    steps: dict[Hashable, ShiftedStep]
    options: Options
    extra_results: bool

    def given(self, step: Hashable) -> pandapowerNet:
        if step not in self.steps:
            raise KeyError(f"{step!r} is not among the steps of this study")
        number = list(self.steps).index(step)
        net = self.profiles.net_at(self.first, number) if self.profiles else self.first
        return with_flags_of(self.user, copy_with_results(net, self.steps[step].results, self.options, False))

    def at(self, step: Hashable) -> pandapowerNet:
        net, own = self.given(step), self.steps[step]
        write_shift(net, own.results, own.shifting)
        return copy_with_results(net, own.results, self.options, self.extra_results)

    def after(self, step: Hashable, contingency: Any) -> pandapowerNet:
        given, net_after = self.given(step), self.steps[step].net_after
        if net_after is None:
            raise ValueError("This run had no contingencies. Pass contingencies='n-1', or a list of outages.")
        after = net_after(contingency if step is None else AfterOutage(step, contingency))
        undo_private_columns(after, given)
        return after


@dataclass(frozen=True, repr=False)
class TransferCapacity(Readable):
    """What `transfer_capacity` returns. Print it for a summary.

    Attributes:
        shift_mw: By how much the generation of the first area can rise, and that of the second fall. It is negative if
            only a shift the other way keeps the limits, and infinite if nothing stops it.
        export_mw: The first area's net export over all its ties at that shift, in the step that limits.
        limit: What stops the shift: its `table`, `element`, `limit`, `contingency` and `step`.
        report: The `Report` of the OPF at that shift. A `shadow_price` is the MW of shift per unit of a limit.
            Its `violations` are those of all steps.
        by_step: Each step's own `shift_mw`, `export_mw` and limit. None without profiles, or if the steps are linked.

    Examples:
        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABCAACBBA")
        >>> print(mo.transfer_capacity(net, "C", "B", dc=True).limit)
        min_p_mw of gen 0
    """

    shift_mw: float
    export_mw: float
    limit: TransferLimit
    report: Report
    by_step: pd.DataFrame | None
    _nets: ShiftedNets = field(kw_only=True)
    _step: Hashable = field(kw_only=True)

    def net_at(self, step: Hashable = None) -> pandapowerNet:
        """Return a solved copy of the net at `shift_mw`, by default in the step that limits.

        The shifted powers are its set points, and `apply_setpoints` adds those of the controls. If a gen is at a Q
        limit, it is not `controllable` in the copy, and `enforce_q_lims` is among the copy's `user_pf_options`.
        """
        return self._nets.at(self._step if step is None else step)

    def net_after(self, contingency: Any = None, step: Hashable = None) -> pandapowerNet:
        """Return the net after a contingency, as `Report.net_after` does. The default is the one that limits."""
        if contingency is None and self.limit.contingency is None and len(self.report.contingencies):
            raise ValueError("No contingency limits this transfer, so name one of report.contingencies")
        named = self.limit.contingency if contingency is None else contingency
        return self._nets.after(self._step if step is None else step, named)

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        lines = [f"shift: {to_the_watt(self.shift_mw):.6g} MW", f"export: {to_the_watt(self.export_mw):.6g} MW"]
        if self.report.stopped_early:
            lines.append("stopped early, out of time: a larger shift may hold")
        else:
            lines.append(f"stopped by: {self.limit}")
        steps = {}
        if self.by_step is not None:
            powers = to_the_watt(self.by_step[["shift_mw", "export_mw"]])
            steps[f"{len(self.by_step)} steps"] = self.by_step.assign(**powers)
        return lines, steps | limit_tables(self.report.violations, self.report.binding[:0])
