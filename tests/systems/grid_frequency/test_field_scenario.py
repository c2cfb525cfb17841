import numpy as np
import pytest
import torch

import difffilter as df
from difffilter.systems.grid_frequency import field_scenario


@pytest.mark.parametrize(
    ("rate", "events", "y", "truth"),
    [
        (150, 0, 0.6224969107757895, 0.9544484648094577),
        (1200, 0.4, 0.6228421542556758, 0.4977453875227985),
        (4000, 1, 0.6176442358603937, 0.46282820552033577),
    ],
)
def test_a_seed_gives_the_runs_that_the_documented_figures_rest_on(rate, events, y, truth):
    runs = df.systems.get("grid-frequency", rate=rate).simulate("field", 64, events=events)
    assert float(runs.y.abs().nanmean()) == pytest.approx(y, abs=1e-12)
    assert float(runs.truth.abs().nanmean()) == pytest.approx(truth, abs=1e-12)
    assert not runs.y.is_inference() and not runs.truth.is_inference()  # or no gradient could use them


def test_the_runs_do_not_depend_on_the_threads():
    system, threads, drawn = df.systems.get("grid-frequency"), torch.get_num_threads(), []
    try:
        for count, runs in ((1, 64), (3, 64), (3, 128)):  # one block is split within each operation
            torch.set_num_threads(count)
            drawn.append(system.simulate("field", runs)[:64])
    finally:
        torch.set_num_threads(threads)
    for other in drawn[1:]:
        torch.testing.assert_close(vars(other), vars(drawn[0]), rtol=0, atol=0, equal_nan=True)


def test_the_runs_are_computed_on_the_device_of_the_generator(monkeypatch):
    monkeypatch.setattr(field_scenario, "device_of", lambda rng: torch.device("meta"))
    monkeypatch.setattr(
        field_scenario, "standard_normal", lambda rng, *shape: torch.empty(shape, device="meta").double()
    )
    runs = field_scenario.field_runs(64, np.random.default_rng(0), cycles=0.05, noise=0.02, events=0.4)
    assert runs.y.is_meta and runs.truth.is_meta
