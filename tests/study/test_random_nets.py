"""Random nets solve, keep their limits and replay, or raise Infeasible. benchmarks/random_nets.py runs thousands."""

import pytest
from random_nets import random_net
from verdicts import RUNS, judge, judge_disguised

from pp_multiobj.grid.columns import TABLES

VERDICTS = (
    dict.fromkeys([1], "infeasible")
    | dict.fromkeys([0, 4, 9, 12, 14, 15, 16, 19, 23, 25, 26, 37], "solved")  # the last has a source_dc
    | dict.fromkeys([2, 3, 5, 6, 7, 8, 10, 11, 13, 17, 18, 20, 21, 22, 24], "beats its power flow")
    | dict.fromkeys([1860], "solved")  # it has a tcsc out of service
)
SEEDS = sorted(VERDICTS)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_net(seed):
    assert judge(seed) == VERDICTS[seed]


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("seed", range(8))
def test_units_placeholders_and_unused_shedding_change_nothing(seed, run):
    is_infeasible = seed == 1 and run in ("runopp", "lexicographic")
    assert judge_disguised(seed, run) == ("infeasible" if is_infeasible else "solved")


def test_the_seeds_cover_every_table():
    missing = {*TABLES, "trafo_characteristic_table", "shunt_characteristic_table", "q_capability_characteristic"}
    for seed in SEEDS:
        net = random_net(seed, linear=seed % 4 == 3) if missing else {}
        missing = {table for table in missing if not len(net.get(table, ()))}
    assert not missing
