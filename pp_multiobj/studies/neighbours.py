"""The data that an area gets from its neighbours, to compute its impact on them (Louie and Strunz)."""

from collections.abc import Hashable, Iterable

from pandapower.auxiliary import pandapowerNet

from pp_multiobj.data.commitment import without_commitment
from pp_multiobj.data.tables import require_net
from pp_multiobj.keywords import read_settings
from pp_multiobj.model.network.shift_factors import ShiftFactors
from pp_multiobj.study.study import Study
from pp_multiobj.terms.impact import ImpactIndex


def shift_factors(
    net: pandapowerNet, of: Hashable, on: Hashable | Iterable[Hashable], *, run_control: bool = True
) -> ShiftFactors:
    """Return the injection shift factors of one area on the branches of others, for `ImpactIndex` and `ParallelFlow`.

    They are computed on the whole net, and hold until its topology, its weights or the neighbours' pattern of load
    change. With them, the two terms need only the net of the area itself.

    Args:
        net: The whole net, with its areas in `bus.zone`. It is left as it is.
        of: The area that causes the flows.
        on: The area, or list of areas, whose branches and tie lines are watched.
        run_control: False leaves out the net's controllers. Otherwise one that the model lacks is refused.

    Examples:
        The factors give the same index as the whole net does.

        >>> net = pn.case9()
        >>> net.bus["zone"] = list("ABBAABBBA")
        >>> factors = mo.shift_factors(net, of="A", on="B")
        >>> whole, own = mo.ImpactIndex("A", "B", name="whole"), mo.ImpactIndex("A", "B", factors=factors, name="own")
        >>> values = mo.rundcopp(net, objective=mo.Cost() + 0 * whole + 0 * own).objective
        >>> round(values["own"] / values["whole"], 4)
        1.0
    """
    study = Study(without_commitment(require_net(net)), read_settings(True, {}, run_control=run_control), {})
    return ImpactIndex(of, on).shift_factors(study.point)
