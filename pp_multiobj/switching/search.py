"""The record of a search over topologies: what has been solved, and which is best."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_multiobj.data.copies import without_attachments
from pp_multiobj.errors import Infeasible, InvalidNet
from pp_multiobj.model import has_registered_elements
from pp_multiobj.optim.solution import Status
from pp_multiobj.parallel import run_jobs, with_symbols
from pp_multiobj.study.coupling import Answer
from pp_multiobj.switching.criteria import Score
from pp_multiobj.switching.graph import Topology
from pp_multiobj.switching.trials import Question, Trials

_FEWEST_IN_TASK, _MOST_TASKS = 16, 16
_KEPT_ANSWERS = 4


class TopologySearch:
    """A strategy proposes topologies to `try_out`, and reads the solved points that it needs from `answer_at`.

    A trial only gives a score. An answer comes from a study of the topology's own net, which has the last word.
    """

    def __init__(self, question: Question, executor: object, started: float, advance: Callable[[int], object]) -> None:
        self.question, self.criteria, self.graph = question, question.criteria, question.criteria.graph
        self._executor = None if has_registered_elements() else executor
        self._trials, self._started, self._advance = Trials(question), started, advance
        self.scores: dict[bytes, Score] = {}
        """Of the allowed topologies that keep all limits."""
        self.failures: dict[bytes, Exception | None] = {}
        """Of the others that were solved, with the error of their own study if they have had one."""
        self._confirmed: set[bytes] = set()
        self._answers: dict[bytes, Answer] = {}

    def resume(self, earlier: "TopologySearch") -> None:
        """Take over the record of a search that differed only in allowing fewer moves."""
        self.scores, self.failures = earlier.scores, earlier.failures
        self._confirmed, self._answers = earlier._confirmed, earlier._answers

    def is_known(self, topology: Topology) -> bool:
        return (key := topology.tobytes()) in self.scores or key in self.failures

    @property
    def best(self) -> Topology | None:
        """The best topology so far. None if none has kept all limits."""
        return np.frombuffer(self.criteria.best(self.scores), dtype=bool) if self.scores else None

    def try_out(self, candidates: Iterable[Topology], *, is_thorough: bool = False) -> bool:
        """Solve those that are new and allowed, and tell whether one of them is the best now."""
        before, criteria = self.best, self.criteria
        new = [each for each in {each.tobytes(): each for each in candidates}.values() if not self.is_known(each)]
        new = [
            each
            for each in new
            if criteria.allows(each) and (before is None or criteria.leading(each) <= criteria.leading(before))
        ]
        with closing(self._scores_of(new, is_thorough)) as scores:
            for topology, score in zip(new, scores, strict=True):
                self._record(topology, score if isinstance(score, Score) else None, None)
                if is_thorough and score in (Status.FAILED, Status.UNBOUNDED):
                    self.answer_at(topology)
                self._advance(1)
        return (best := self.best) is not None and (before is None or bool((best != before).any()))

    def _scores_of(self, topologies: list[Topology], is_thorough: bool) -> Generator[Score | Status, None, None]:
        size = max(_FEWEST_IN_TASK, len(topologies) // _MOST_TASKS) if self.question.has_quick_trials else 1
        if self._executor is None or len(topologies) <= size:
            yield from (self._trials.score(each, is_thorough) for each in topologies)
            return
        sent = replace(self.question, net=without_attachments(self.question.net))
        jobs = {
            f"The task from topology {first + 1}": partial(
                with_symbols, partial(Trials(sent).scores, topologies[first : first + size], is_thorough)
            )
            for first in range(0, len(topologies), size)
        }
        with closing(run_jobs(jobs, self._executor, None)) as results:
            for scores in results:
                yield from scores

    def _record(self, topology: Topology, solved: Score | None, error: Exception | None) -> None:
        key = topology.tobytes()
        if solved is not None and self.criteria.allows(topology):
            self.scores[key] = self.criteria.score(topology, solved)
            self.failures.pop(key, None)
        else:
            self.failures[key] = error
            self.scores.pop(key, None)

    def answer_at(self, topology: Topology) -> Answer | None:
        """Return the optimum of a topology's own study, or None if it has none. That replaces its trial's score."""
        key = topology.tobytes()
        if key in self._answers or (key in self._confirmed and self.failures.get(key)):
            return self._answers.get(key)
        try:
            answer, score = self._solve(self.question, topology)
        except (InvalidNet, OPFNotConverged) as error:
            self._record(topology, None, error)
        else:
            self._record(topology, score, None)
            best = b"" if self.best is None else self.best.tobytes()
            kept = [*list(self._answers)[-_KEPT_ANSWERS:], best]
            self._answers = {each: own for each, own in self._answers.items() if each in kept} | {key: answer}
        self._confirmed.add(key)
        return self._answers.get(key)

    def soft_answer_at(self, topology: Topology) -> Answer | None:
        """Return the optimum with the least violation, or None if there is no power flow."""
        soft = replace(self.question, settings=replace(self.question.settings, soft_limits=True))
        try:
            return self._solve(soft, topology)[0]
        except (InvalidNet, OPFNotConverged):
            return None

    def _solve(self, question: Question, topology: Topology) -> tuple[Answer, Score | None]:
        study, ranking = question.study(topology), self.criteria.solved_ranking
        answer = study.optimise(ranking, self._started)
        if question.exposes_buses(study):
            return answer, None
        return answer, Score.of(study.ranking(ranking).levels(answer.model), answer.solution.levels)

    def confirmed_best(self) -> Topology | None:
        """Return the best topology, once its own study has agreed."""
        while (best := self.best) is not None and best.tobytes() not in self._confirmed:
            self.answer_at(best)
        return best

    @property
    def has_doubts(self) -> bool:
        """Whether the solver has given up on a topology that may have an optimum."""
        return any(each and not isinstance(each, Infeasible | InvalidNet) for each in self.failures.values())

    def violation(self, topology: Topology) -> float:
        """Return how far a topology's own study has found it from keeping its limits. Inf if that is not known."""
        error = self.failures.get(topology.tobytes())
        if not isinstance(error, Infeasible) or error.violations is None:
            return 0.0 if topology.tobytes() in self.scores else np.inf
        bound, value = error.violations[["bound", "value"]].to_numpy(dtype=float).T
        # A hundredth of a per-unit voltage weighs as much as an overload of a tenth.
        unit = np.where(error.violations["limit"].str.contains("vm_"), 0.1, np.maximum(np.abs(bound), 1e-3))
        return float((np.abs(value - bound) / unit).sum())

    def least_violated(self) -> Topology | None:
        """Return the allowed topology that has come nearest to its limits in its own study."""
        solved = [np.frombuffer(key, dtype=bool) for key, error in self.failures.items() if error]
        return min(filter(self.criteria.allows, solved), key=self.violation, default=None)
