"""What a runner returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.methods.multiobjective.lexicographic import Level
from pp_multiobj.optim.solution import Solution
from pp_multiobj.results.display import Readable, to_the_watt
from pp_multiobj.security.summary import summary_lines
from pp_multiobj.terms.algebra import Expression

_MOST_TERMS = 12
_EMPTY = pd.DataFrame()
"""A copy takes a tenth of the time of a new one."""
_NO_MOVES = pd.DataFrame(columns=["table", "element", "action"])
NO_COMMITMENT = pd.DataFrame(columns=["table", "element", "on_hours", "starts", "stops"])
_UNITS = ("gen", "sgen", "load", "storage", "source_dc", "load_dc")
_RATINGS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "sn_mva", "max_s_mva", "max_e_mwh")


@dataclass(frozen=True, repr=False)
class Report(Readable):
    """What `runopp` and `rundcopp` return: how the OPF went. Print it for a summary.

    The results themselves are in the net's `res_*` tables.

    Attributes:
        solver: The solver that found the answer.
        iterations: The solver's iterations.
        seconds: The time that the run took.
        cost: The cost per hour, as in `net.res_cost`.
        objective: The value of each term by its name, as in `net.res_objective`.
        binding: The limits that bind, by `shadow_price`, which is the gain per unit of the limit's column. If
            some bind only together, as on a double circuit, they name each other in a column `together_with`.
        violations: The limits that are broken under `soft_limits`, worst first, and then those that a fixed set point
            overrides.
        unserved_mw: The load that is cut off from every slack.
        overloads: How many branches without a flow limit run above their rating.
        rounding_cost: What whole tap and shunt steps, and whole states of committable units, add to the objective;
            None if nothing was rounded. In AC it bounds what the heuristic choice of units can have missed.
        levels: The `optimum`, `allowance` and final `value` of each level of a `Lexicographic`.
        mismatch_mva: The largest power mismatch at a bus, recomputed from the result tables.
        contingencies: Per contingency: its `status`, its worst loading and voltages, what it loses, and whether it is
            `corrected` and `secured`.
        switching: The `table`, `element` and `action`, "open" or "close", of each move that the OPF has chosen.
        commitment: The `table`, `element`, `on_hours`, `starts` and `stops` of each committable unit.
        gap: The proven share of the objective by which another commitment, topology or set of whole steps could at
            most be better. It is NaN without a proof or a search.
        stopped_early: Whether `time_limit` ended the search. The answer passes every check, but may not be the best.

    Examples:
        >>> net = pn.case9()
        >>> net.gen.loc[0, "max_p_mw"] = 100.0
        >>> report = mo.rundcopp(net)
        >>> report.binding[["table", "element", "limit"]].to_numpy().tolist()
        [['gen', 0, 'max_p_mw']]
    """

    solver: str
    iterations: int
    seconds: float
    cost: float
    objective: dict[str, float]
    binding: pd.DataFrame
    violations: pd.DataFrame
    rounding_cost: float | None = None
    levels: pd.DataFrame = field(default_factory=_EMPTY.copy)
    mismatch_mva: float = field(default=math.nan, kw_only=True)
    unserved_mw: float = field(default=0.0, kw_only=True)
    overloads: int = field(default=0, kw_only=True)
    stopped_early: bool = field(default=False, kw_only=True)
    contingencies: pd.DataFrame = field(default_factory=_EMPTY.copy, kw_only=True)
    switching: pd.DataFrame = field(default_factory=_NO_MOVES.copy, kw_only=True)
    commitment: pd.DataFrame = field(default_factory=NO_COMMITMENT.copy, kw_only=True)
    gap: float = field(default=math.nan, kw_only=True)
    _net_after: Callable[[Any], pandapowerNet] | None = field(default=None, kw_only=True)

    def net_after(self, contingency: Any) -> pandapowerNet:
        """Return a copy of the net after a contingency, with the set points and the results of that state.

        `contingency` is a pair such as `("line", 3)`, a list of pairs, or an entry of `contingencies.index`.
        `pp.runpp(net, init="results", enforce_q_lims=True)` or `pp.rundcpp(net)` repeats the results.
        """
        if self._net_after is None:
            raise ValueError("This run had no contingencies. Pass contingencies='n-1', or a list of outages.")
        return self._net_after(contingency)

    def _sections(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        lines = [f"Solved by {self.solver} in {self.iterations} iterations and {self.seconds:.2f} s"]
        if self.stopped_early:
            lines.append("stopped early, out of time or rounds: a better answer may exist")
        values = [f"{name}: {value:.8g}" for name, value in ({"cost": self.cost} | self.objective).items()]
        lines += values[:_MOST_TERMS]
        if len(values) > _MOST_TERMS:
            lines.append(f"and {len(values) - _MOST_TERMS} more terms, in report.objective")
        if not math.isnan(self.mismatch_mva):
            lines.append(f"largest mismatch: {self.mismatch_mva:.1e} MVA")
        lines += overstep_lines(self.unserved_mw, self.overloads)
        lines += summary_lines(self.contingencies)
        levels = {f"{len(self.levels)} levels": self.levels} if len(self.levels) else {}
        choices, moves = choices_section(self)
        return lines + choices, levels | moves | limit_tables(self.violations, self.binding)


def choices_section(result: Any, *, has_windows: bool = False) -> tuple[list[str], dict[str, pd.DataFrame]]:
    """Return the lines on the commitment, whole steps and topology of a report or schedule, and the moves by title."""
    moves, units, added = result.switching, result.commitment, result.rounding_cost
    is_proven = not math.isnan(result.gap)
    proof = f"proven within {100 * result.gap:.2g} %" if is_proven else "a better one may exist"
    lines = []
    if len(units):
        is_bounded = not is_proven and added is not None and not len(result.levels)
        verdict = f"a heuristic, at most {added:.6g} above the relaxed optimum" if is_bounded else proof
        counts = f"{(units['on_hours'] > 0).sum()} of {len(units)} units run, {units['starts'].sum()} starts"
        lines.append(f"commitment: {counts}; {verdict}{', in each part that was solved alone' if has_windows else ''}")
    elif added is not None:
        lines.append(f"whole steps add: {added:.6g}")
    if len(moves) or (is_proven and not len(units)):
        subject = "whole numbers:" if added is not None and not len(moves) else f"topology: {len(moves)} moves;"
        lines.append(f"{subject} {proof}")
    return lines, {f"{len(moves)} moves": moves} if len(moves) else {}


def joined_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables. The empty ones are left out, as they would change the types of the columns."""
    return pd.concat([each for each in frames if len(each)] or frames[:1])


def overstep_lines(unserved_mw: float, overloads: int) -> list[str]:
    lines = [f"unserved: {unserved_mw:.6g} MW of load are cut off from every slack"] if unserved_mw else []
    if overloads:
        lines.append(
            f"overloaded branches: {overloads}, which have no limit. Set max_loading_percent to keep their rating"
        )
    return lines


def limit_tables(violations: pd.DataFrame, binding: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the lists of limits as they are shown, by title."""
    binding = binding.assign(bound=to_the_watt(binding["bound"].astype(float)))
    is_trivial = _is_trivial(binding)
    binding = binding[~is_trivial]
    # An interior-point solver stops just inside a limit, which would show as 1e-06 beside a bound of 0.
    binding = binding.assign(value=binding["value"].astype(float).round(4) + 0.0)
    left_out = f" (and {is_trivial.sum()} of units at zero)" if is_trivial.any() else ""
    titled = {f"{len(violations)} violated limits": violations, f"{len(binding)} binding limits{left_out}": binding}
    return {title: _with_blanks(table) for title, table in titled.items() if len(table)}


def _is_trivial(binding: pd.DataFrame) -> pd.Series:
    """Tell which limits only say that a unit gives or takes nothing, as a solar plant at night or one not built."""
    at_zero = binding["table"].isin(_UNITS) & (binding["bound"] == 0)
    return at_zero & binding["limit"].isin(_RATINGS)


def _with_blanks(table: pd.DataFrame) -> pd.DataFrame:
    texts = table.filter(["step", "contingency", "together_with"]).astype(object)
    return table.assign(**texts.where(texts.notna(), ""))


def level_table(terms: Sequence[Expression], levels: list[Level], solutions: list[Solution]) -> pd.DataFrame:
    optima = [level.quantity.value(solution) for level, solution in zip(levels, solutions, strict=False)]
    columns = {
        "term": list(map(repr, terms)),
        "optimum": optima,
        "allowance": [level.allowance(optimum) for level, optimum in zip(levels, optima, strict=True)],
        "value": [level.quantity.value(solutions[-1]) for level in levels],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(levels) + 1, name="level"))
