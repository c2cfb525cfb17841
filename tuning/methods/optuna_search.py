"""Search with Optuna, a batch of trials in each pass of the engine."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock
from optuna.trial import FrozenTrial, TrialState, create_trial

from difffilter import Bounded, Covariance, Integer, Stochastic
from difffilter._lab import atomic_path
from tuning.jobs.tuning_job import TuningJob
from tuning.objective.measure_set import MeasureSet, failed_and_all
from tuning.objective.space import Space

BATCH = {"tpe": 8, "cmaes": 16, "gp": 4}  # trials; fixed, so that results do not depend on the workers
RANDOM_BATCHES = 2  # drawn over the whole space, before CMA-ES begins
EXPORT_SECONDS = 20


class Axis:
    """One coordinate as Optuna sees it: in natural units, and on a logarithmic scale where it is positive."""

    def __init__(self, space: Space, index: int) -> None:
        owner, self.index, self.name = space.owners[index], index, space.labels[index]
        place = index - space.owners.index(owner)
        self._offset, self._width, self._log = 0.0, 1.0, not isinstance(owner, Bounded | Integer)
        if isinstance(owner, Bounded):
            self._offset, self._width = float(owner.low[place]), float(owner.width[place])
        elif isinstance(owner, Stochastic):
            self.name += " odds"
        elif isinstance(owner, Covariance):
            self._log = place < owner.shape[0]
            self.name += " scale" if self._log else " slope"
        self._whole = owner.integer
        low, high = space.lower[index], space.upper[index]
        self.distribution: BaseDistribution = (
            IntDistribution(math.ceil(low), math.floor(high))
            if self._whole
            else FloatDistribution(self.shown(low), self.shown(high), log=self._log)
        )

    def shown(self, raw: float) -> float:
        if self._whole:
            return round(raw)
        return math.exp(raw) if self._log else float(self._offset + self._width * raw)

    def raw(self, shown: float) -> float:
        return math.log(shown) if self._log else (shown - self._offset) / self._width


class Search:
    """Minimises the measures of `measures` that are named in `objectives`. The first trial is the start."""

    def __init__(self, job: TuningJob, sampler: str, measures: MeasureSet, objectives: Sequence[str]) -> None:
        self._job, self._measures, self._objectives = job, measures, objectives
        self._space, self._batch = job.problem.space, BATCH[sampler]
        self._axes = [Axis(self._space, int(index)) for index in np.flatnonzero(self._space.free)]
        self._distributions = {axis.name: axis.distribution for axis in self._axes}
        self._start = self._params(self._space.start)
        with _quiet():
            self.study = optuna.create_study(
                study_name="difffilter",
                sampler=self._sampler(sampler),
                directions=["minimize"] * len(objectives),
            )
        names = [job.problem.scoring.name if name == "loss" else name for name in objectives]
        logs = ["log " if measures.by_name[name].relative else "" for name in objectives]
        self.study.set_user_attr("objectives", [log + name for log, name in zip(logs, names, strict=True)])
        self._least = math.inf
        self._hand_over_at = 1 + RANDOM_BATCHES * self._batch if sampler == "cmaes" else None

    def _sampler(self, name: str) -> optuna.samplers.BaseSampler:
        seed = self._job.seed % 2**32
        if name == "gp":
            return optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
        if name == "tpe":
            return optuna.samplers.TPESampler(seed=seed, multivariate=True)
        return optuna.samplers.RandomSampler(seed=seed)  # until `_hand_over_to_cmaes`

    def _hand_over_to_cmaes(self) -> None:
        """CMA-ES is local. Its warm start takes the best tenth of some trials, so it centres on our best."""
        with _quiet():
            self.study.sampler = optuna.samplers.CmaEsSampler(
                seed=self._job.seed % 2**32, popsize=self._batch, source_trials=self.ranked()[:1] * 10
            )

    def _params(self, point: np.ndarray) -> dict[str, Any]:
        return {axis.name: axis.shown(point[axis.index]) for axis in self._axes}

    def point(self, params: dict[str, Any]) -> np.ndarray:
        point = self._space.start.copy()
        for axis in self._axes:
            if params[axis.name] != self._start[axis.name]:
                point[axis.index] = axis.raw(params[axis.name])
        return point.clip(self._space.lower, self._space.upper)

    def run(self, trials: int, file: Path | None, first: Sequence[np.ndarray] = ()) -> None:
        """The points `first` follow the start. `file` is for Optuna's own tools, and is never read."""
        for point in (self._space.start, *first):
            self.study.enqueue_trial(
                self._params(point.clip(self._space.lower, self._space.upper)), skip_if_exists=True
            )
        done, exported = 0, time.monotonic()
        try:
            while done < trials:
                if done == self._hand_over_at:
                    self._hand_over_to_cmaes()
                count = min(self._batch, trials - done) if done else 1
                self._run_batch(done, count)
                done += count
                self._job.progress("Searching", done, trials, self._job.status())
                if file and time.monotonic() > exported + EXPORT_SECONDS:
                    self._export(file)
                    exported = time.monotonic()
        finally:
            if file and done:
                self._export(file)

    def _run_batch(self, done: int, count: int) -> None:
        job = self._job
        with _quiet():
            asked = [self.study.ask(self._distributions) for _ in range(count)]
        # Not by their values, which each answer holds: another machine's sampler may draw others.
        question = ("trials", done, count, self._objectives, job.training)
        answers = job.journal.recall(question, lambda: self._evaluate([trial.params for trial in asked]))
        for trial, answer in zip(asked, answers, strict=True):
            params, values = answer["params"], answer["objectives"]
            notes = {"loss": job.loss_at(answer["cost"]), "diverged": answer["diverged"]}
            notes |= self._space.natural(self.point(params))
            with _quiet():
                if params == trial.params:
                    for key, note in notes.items():
                        trial.set_user_attr(key, note)
                    self.study.tell(trial, values)
                else:  # resumed on a machine or release whose sampler rounds otherwise
                    self.study.tell(trial, state=TrialState.FAIL)
                    self.study.add_trial(
                        create_trial(
                            params=params, distributions=self._distributions, values=values, user_attrs=notes
                        )
                    )
        job.record_training([answer["cost"] for answer in answers])
        best = min(answers, key=lambda answer: answer["cost"])
        if best["cost"] < self._least:
            self._least = best["cost"]
            job.validate([self.point(best["params"])])

    def _evaluate(self, batch: list[dict[str, Any]]) -> list[dict[str, Any]]:
        job, measures = self._job, self._measures
        points = np.stack([self.point(params) for params in batch])
        if job.others:  # several scenarios have one objective, their combined cost
            return [
                {"params": params, "objectives": [cost], "cost": cost, "diverged": diverged}
                for params, cost, diverged in zip(batch, *job.trial_costs(points), strict=True)
            ]
        totals = job.pool.group_sums(job.problem, measures, points, job.training).sum(dim=1)
        return [
            {
                "params": params,
                "objectives": [float(measures.cost(row, name)) for name in self._objectives],
                "cost": float(measures.cost(row)),
                "diverged": failed_and_all(row)[0],
            }
            for params, row in zip(batch, totals, strict=True)
        ]

    def ranked(self) -> list[FrozenTrial]:
        """The finished trials, least loss first."""
        finished = self.study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        return sorted(finished, key=lambda trial: trial.user_attrs["loss"])

    def _export(self, file: Path) -> None:
        with atomic_path(file.absolute()) as temporary, _quiet():
            lock = JournalFileOpenLock(str(temporary))  # the default needs the right to make symbolic links
            storage = JournalStorage(JournalFileBackend(str(temporary), lock))
            copy = optuna.create_study(
                storage=storage, study_name=self.study.study_name, directions=self.study.directions
            )
            copy.set_user_attr("objectives", self.study.user_attrs["objectives"])
            for trial in self.study.get_trials(states=[TrialState.COMPLETE, TrialState.FAIL]):
                trial.system_attrs = {}  # CMA-ES keeps a pickle there
                copy.add_trial(trial)


@contextmanager
def _quiet() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "Clip non-finite values")  # diverged trials are infinite
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
