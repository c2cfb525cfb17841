"""What a job computes on, as digests, so that it is never resumed on other data or another model."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from difffilter import Runs, __version__
from difffilter._lab import model_digest
from tuning.data.sources import TEST
from tuning.objective.problem import Problem

TRACED_BY = f"difffilter {__version__}, torch {torch.__version__}"
PROBE_RUNS = 8
PROBE_DISTANCE = 0.3  # from the start, in each coordinate's usual stride


def digests_of(problems: Sequence[Problem], others: Sequence[Problem] = ()) -> dict[str, Any]:
    """Each under the words by which a refusal names it. `others` are `problems` on other runs."""
    return {
        "the data or the simulator": [_digest(p.source.defining_runs()) for p in (*problems, *others)],
        # Other releases trace the same model differently. Between them, the loss alone vouches for it.
        "the model": {TRACED_BY: [_model_digest(problem) for problem in problems]},
        "the loss": [_probe(problem) for problem in problems],
    }


def _model_digest(problem: Problem) -> str:
    runs = problem.source.defining_runs()  # all of a log, as the filter may hold a value for each run
    return model_digest(problem.filter, runs.y.double(), None if runs.u is None else runs.u.double())


def _digest(runs: Runs) -> str:
    """Of every sample of a log, or of a simulator's first runs."""
    digest = hashlib.sha256()
    for name, series in _series(runs):
        digest.update(f"{name} {series.shape}".encode())
        digest.update(np.ascontiguousarray(series).data)
    return digest.hexdigest()


def _series(runs: Runs) -> Iterator[tuple[str, np.ndarray]]:
    for name, series in vars(runs).items():
        if isinstance(series, torch.Tensor):
            yield name, series.detach().cpu().numpy()


def _probe(problem: Problem) -> list[str]:
    """The loss at the start and beside it, where a term whose tunable starts at zero shows too."""
    space = problem.space
    direction = np.random.default_rng(0).uniform(0.5, 1, len(space.start)) * space.stride
    points = np.stack([space.start + sign * PROBE_DISTANCE * direction for sign in (0, 1, -1)])
    measures, part = problem.test_measures, problem.source.part(TEST, PROBE_RUNS)
    totals = problem.group_sums(measures, points.clip(space.lower, space.upper), part).sum(dim=1)
    return [f"{value:.6g}" for value in measures.value(totals).tolist()]
