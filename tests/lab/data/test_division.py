import numpy as np
import pytest
import torch

from tuning.data.division import HELD_OUT, Shares, into_folds


def marks(shares, stream, shape):
    """How often the stream counts each sample, by a plain loop."""
    found, runs = np.zeros(shape, dtype=int), shares.runs(stream)
    ends = shares.spans(stream, runs).ends.expand(len(runs), -1, -1)
    for run, spans in zip(runs.tolist(), ends.tolist(), strict=True):
        for first, stop in spans:
            found[run, first:stop] += 1
    return found


@pytest.mark.parametrize("seed", range(20))
def test_every_real_sample_is_in_one_part_and_in_one_fold(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3, 19, 60]), 200)
    scored = (rng.random(shape) < 0.7) & (np.arange(200) < rng.integers(30, 200, (shape[0], 1)))
    scored[:, :5] = False
    shares = Shares(HELD_OUT, torch.tensor(scored), range(5, 200))
    parts = [marks(shares, stream, shape)[scored] for stream in ("train", "validation", "test")]
    assert (sum(parts) == 1).all()
    assert [part.mean() for part in parts] == pytest.approx([0.6, 0.2, 0.2], abs=0.04)

    folds = [Shares(fold, torch.tensor(scored), range(5, 200)) for fold in into_folds(4)]
    tests, trains = ([marks(fold, stream, shape)[scored] for fold in folds] for stream in ("test", "train"))
    assert (sum(tests) == 1).all() and (np.add(tests, trains) == 1).all()


def test_one_long_run_and_empty_ones_leave_every_part_its_runs():
    scored = torch.zeros(40, 1000, dtype=torch.bool)
    scored[0], scored[1:20, :10] = True, True
    shares = Shares(HELD_OUT, scored, range(1000))
    useful = [int(scored[shares.runs(s)].any(dim=1).sum()) for s in ("train", "validation", "test")]
    assert useful == [4, 4, 12]
