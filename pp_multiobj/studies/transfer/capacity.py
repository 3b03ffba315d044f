"""The transfer capacity between two areas: how far generation can move from one to the other."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.checks import refuse_open_choices
from pp_multiobj.data.copies import snapshot, with_own_controllers
from pp_multiobj.data.options import Options
from pp_multiobj.data.tables import require_net
from pp_multiobj.data.warning_log import WarningLog
from pp_multiobj.errors import Infeasible
from pp_multiobj.keywords import AnyExecutor, Hours, StudyKeywords
from pp_multiobj.model import read_grid
from pp_multiobj.optim.deadline import deadline, time_limited
from pp_multiobj.optim.interrupts import interruptible
from pp_multiobj.progress import progress_bar
from pp_multiobj.results.oversteps import with_violations
from pp_multiobj.results.report import Report, joined_frames
from pp_multiobj.studies.limit_search import Inputs, search_settings
from pp_multiobj.studies.transfer.coupling import Transfer
from pp_multiobj.studies.transfer.export import export_mw
from pp_multiobj.studies.transfer.path import ShiftPath, places
from pp_multiobj.studies.transfer.result import ShiftedNets, ShiftedStep, TransferCapacity, TransferLimit
from pp_multiobj.studies.transfer.search import Reach, ShiftSearch
from pp_multiobj.studies.transfer.set_points import with_fixed_units, with_free_shifters
from pp_multiobj.study.study import Study


@time_limited
@interruptible()
def transfer_capacity(
    net: pandapowerNet,
    from_area: Hashable,
    to_area: Hashable,
    dc: bool = False,
    *,
    balanced: bool = False,
    profiles: Mapping[Any, pd.DataFrame] | None = None,
    hours: Hours = None,
    cyclic: bool = False,
    executor: AnyExecutor | None = None,
    progress: bool = True,
    time_limit: float | None = None,
    **keywords: Unpack[StudyKeywords],
) -> TransferCapacity:
    """Find how far the generation of one area can rise while that of another falls, and the limit that stops it.

    The shift starts from the net's own set points. Gens take it in proportion to the column `shift_key`, or else to
    their power, and one that reaches its limit leaves the rest to the others. All other units keep their power, the
    slack takes the losses, and gens hold their `vm_pu` until they reach a Q limit. Dclines and devices with `optimize`
    help. Where the net has no limits, the ratings hold, and the voltages stay within 0.9 and 1.1 or get no worse.
    The net is left as it is.

    Args:
        net: The grid, with its limits, and its areas in `net.bus.zone`.
        from_area: The zone whose generation rises.
        to_area: The zone whose generation falls.
        dc: Use the DC OPF of `rundcopp`.
        balanced: Accept asymmetric loads and sgens whose phases differ, and spread their power evenly.
        profiles: As for `run_multiperiod`, with the net's `ConstControl`s. The shift must hold in every step.
        hours: The length of those steps. By default it follows their time index, or is 1.
        cyclic: As for `run_multiperiod`.
        executor: Any `concurrent.futures.Executor` or a Dask client, to screen contingencies in parallel.
        progress: Show a progress bar once the work has taken two seconds.
        time_limit: The seconds for the whole call. It then returns the largest shift that is known to hold, with
            `report.stopped_early`.
        keywords: Those of `runopp`, such as `contingencies`, `discrete_taps` and `constraints`.

    Returns:
        The shift, the export and the limit, and the solved net.

    Raises:
        Infeasible: The net breaks a limit, and no shift was found that cures it. With `soft_limits`, it may go on
            doing so.
        ValueError: An area is unknown, or has no unit that can shift.

    Examples:
        The tie carries 100 MW, of which 30 MW are in use.

        >>> net = pp.create_empty_network()
        >>> north, south = (pp.create_bus(net, 220.0, zone=zone) for zone in ("north", "south"))
        >>> _ = pp.create_gen(net, north, 30.0), pp.create_ext_grid(net, south)
        >>> _ = pp.create_line_from_parameters(net, north, south, 50, 0.05, 0.3, 0, 1.0, max_p_mw=100.0)
        >>> result = mo.transfer_capacity(net, "north", "south", dc=True)
        >>> round(result.shift_mw, 3), round(result.export_mw, 3), str(result.limit)
        (70.0, 100.0, 'max_p_mw of line 0')
    """
    if from_area == to_area:
        raise ValueError(f"A transfer needs two areas, but from_area and to_area are both {from_area!r}")
    name, areas = "transfer_capacity", (from_area, to_area)
    settings = search_settings(name, dc, keywords, executor=executor, progress=progress)
    refuse_open_choices(require_net(net), name)
    inputs = Inputs.read(
        name, with_fixed_units(net), settings, profiles, hours, cyclic, balanced=balanced, with_controllers=True
    )
    by_step = None
    if links := inputs.links():
        why = f"The steps are linked by {' and by '.join(links)}"
        inputs.refuse_long_horizon(why, "Pass only the days that matter, or take the link away.")
    if links or not inputs.periods:
        found = _solve(inputs, areas)
    else:
        found, by_step = _step_by_step(inputs, areas)
    options = Options(form=settings.form, run_control=settings.run_control)
    steps = inputs.periods.timing.profiles if inputs.periods else None
    first = with_own_controllers(inputs.net)
    nets = ShiftedNets(snapshot(net), first, steps, found.steps, options, settings.extra_results)
    step = next(iter(found.steps)) if found.limit.step is None else found.limit.step
    report = replace(found.report, stopped_early=deadline().stopped_early)
    export = found.steps[step].export_mw if np.isfinite(found.shift_mw) else np.inf
    return TransferCapacity(found.shift_mw, export, found.limit, report, by_step, _nets=nets, _step=step)


class _Shifted(NamedTuple):
    """What is kept of one search."""

    shift_mw: float
    limit: TransferLimit
    report: Report
    steps: dict[Hashable, ShiftedStep]


def _step_by_step(inputs: Inputs, areas: tuple[Any, Any]) -> tuple[_Shifted, pd.DataFrame]:
    """Find each step's own capacity, and then solve all steps at the least, which some may be unable to go down to."""
    count, rows, least = len(inputs.steps), [], None
    with progress_bar("Transfer capacity", "OPF", inputs.settings.progress, total=2 * count) as bar:
        for number, label in enumerate(inputs.steps):
            found = _solve(inputs.pick(np.array([number])), areas)
            found = found._replace(limit=found.limit._replace(step=label))
            rows.append((found.shift_mw, found.steps[label].export_mw, *found.limit[:-1]))
            least = found if least is None or found.shift_mw < least.shift_mw else least
            bar.update()
        assert least is not None
        shift_mw = least.shift_mw if np.isfinite(least.shift_mw) else None
        at_least = []
        for number, label in enumerate(inputs.steps):
            at_least.append(least if label in least.steps else _solve(inputs.pick(np.array([number])), areas, shift_mw))
            bar.update()
    steps = {label: step for each in at_least for label, step in each.steps.items()}
    violations = joined_frames([each.report.violations for each in at_least]).reset_index(drop=True)
    report = replace(least.report, violations=violations)
    table = pd.DataFrame(rows, inputs.steps, ["shift_mw", "export_mw", *TransferLimit._fields[:-1]], dtype=object)
    return least._replace(steps=steps, report=report), table.astype({"shift_mw": float, "export_mw": float})


def _solve(given: Inputs, areas: tuple[Any, Any], shift_mw: float | None = None) -> _Shifted:
    """Find the largest shift of these steps together, or solve them at a given one."""
    quiet = replace(given.settings.options(given.net), log=WarningLog(silent=True))
    paths = [ShiftPath.read(read_grid(net, quiet), *areas) for net in given.nets_by_step()]
    inputs = with_free_shifters(given.with_band(q_limits=True), paths)
    soft = replace(given.settings, couplings=(*given.settings.couplings, Transfer(paths)))

    def search(study: Study) -> Reach:
        found = ShiftSearch(study, paths)
        return found.largest() if shift_mw is None else found.at(shift_mw)

    try:
        reach = replace(inputs, settings=replace(soft, soft_limits=False)).solve(search)
    except Infeasible:
        if not soft.soft_limits:
            raise
        reach = replace(inputs, settings=soft).solve(search)
    assert reach.answer is not None
    report, steps, overridden = reach.answer.report, {}, {}
    for path, (label, results) in zip(paths, reach.answer.results.items(), strict=True):
        units = filter(len, map(path.grid.live, ("gen", "sgen")))
        shifting = {rows.table: pd.Index(rows.index[path.shifts[places(path.grid, rows)]]) for rows in units}
        steps[label] = ShiftedStep(results, shifting, export_mw(path.grid, results, areas[0]), report._net_after)
        overridden[label] = path.overridden_limits(results)
    report = with_violations(report, overridden)
    lists = {name: getattr(report, name).rename(columns={"point": "step"}) for name in ("binding", "violations")}
    return _Shifted(reach.shift_mw, TransferLimit.of(reach.limit), replace(report, **lists), steps)
