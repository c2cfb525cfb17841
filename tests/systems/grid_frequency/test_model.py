import math

import numpy as np
import pytest
import torch

import difffilter as df

SYSTEM = df.systems.get("grid-frequency")
HERTZ = 1200 / math.tau
FILTERS = ("ekf", "imm")
NEVER = math.inf

# q2: x1 RMSE, x2 RMSE, frequency RMSE in Hz, its steady part, settling in ms; each for (EKF, IMM)
TABLE = {
    1e-12: [(0.376, 0.390), (0.381, 0.395), (1.336, 1.367), (0.877, 0.923), (NEVER, 488.3)],
    1e-11: [(0.124, 0.110), (0.127, 0.113), (0.916, 0.864), (0.073, 0.069), (257.5, 258.3)],
    1e-10: [(0.0461, 0.0369), (0.0479, 0.0384), (0.671, 0.610), (0.0093, 0.0072), (135.8, 135.0)],
    1e-9: [(0.0175, 0.0166), (0.0187, 0.0177), (0.500, 0.490), (0.017, 0.011), (73.3, 74.2)],
    1e-8: [(0.00677, 0.00680), (0.00756, 0.00755), (0.376, 0.378), (0.036, 0.018), (38.3, 37.5)],
    1e-7: [(0.00314, 0.00290), (0.00369, 0.00350), (0.294, 0.292), (0.081, 0.029), (20.0, 15.0)],
    1e-6: [(0.00265, 0.00184), (0.00334, 0.00232), (0.292, 0.238), (0.190, 0.046), (6.7, 10.0)],
    1e-5: [(0.00318, 0.00183), (0.00404, 0.00214), (0.479, 0.219), (0.444, 0.074), (4.2, 6.7)],
    1e-4: [(0.00386, 0.00201), (0.00512, 0.00228), (1.000, 0.241), (0.989, 0.121), (2.5, 4.2)],
    1e-3: [(0.00446, 0.00221), (0.00633, 0.00254), (1.801, 0.290), (1.795, 0.179), (1.7, 3.3)],
    1e-2: [(0.00499, 0.00243), (0.00764, 0.00288), (2.270, 0.306), (2.263, 0.206), (0.8, 4.2)],
    1e-1: [(0.00548, 0.00273), (0.00966, 0.00337), (2.397, 0.345), (2.388, 0.275), (0.8, 10.0)],
}
PAPER = list(TABLE).index(1e-3)


def rms(error, start=120):
    """Pooled over the runs and the samples of (..., runs, time)."""
    return error[..., start:].square().mean(dim=(-2, -1)).sqrt()


@torch.no_grad()
def frequency_error(flt, runs):
    return HERTZ * (flt(runs.y, backend="fused").mean - runs.truth)[..., 4]


@pytest.fixture(scope="module", params=[(n, b) for b in ("fused", "torch") for n in FILTERS], ids="-".join)
def study(request):
    """One pass gives the errors, (q2, run, time, state), of a run without noise and 200 with it."""
    name, backend = request.param
    clean, noisy = SYSTEM.simulate("paper", noise=0), SYSTEM.simulate("paper", 200)
    flt = SYSTEM.filter(name, q2=np.array(list(TABLE))[:, None])
    with torch.no_grad():
        return name, flt(torch.cat([clean.y, noisy.y]), backend=backend).mean.sub_(clean.truth)


def expected_column(name, measure):
    return [row[measure][FILTERS.index(name)] for row in TABLE.values()]


def test_response_to_the_jump(study):
    name, errors = study
    hertz, rmse = {
        "ekf": ([57.7734, 56.9279, 56.9218, 56.9764], 0.12402),
        "imm": ([60.8654, 58.0530, 56.5992, 56.9254], 0.17272),
    }[name]
    error = HERTZ * errors[PAPER, :1, :, 4]
    assert (57 + error[0, 601:605]).tolist() == pytest.approx(hertz, abs=1e-4)
    assert rms(error) == pytest.approx(rmse, abs=5e-6)


def test_errors_at_every_q2(study):
    name, errors = study
    for measure, (state, scale) in enumerate([(0, 1), (1, 1), (4, HERTZ)]):
        found = scale * rms(errors[:, 1:, :, state])
        assert found.tolist() == pytest.approx(expected_column(name, measure), rel=0.03)
    steady = HERTZ * rms(errors[:, 1:, :, 4], 900)
    assert steady.tolist() == pytest.approx(expected_column(name, 3), rel=0.1)


def test_settling_at_every_q2(study):
    name, errors = study
    outside = HERTZ * errors[:, 0, 600:, 4].abs() > 0.2
    milliseconds = (outside * torch.arange(1, 601)).amax(dim=1) / 1.2
    found = milliseconds.masked_fill(outside[:, -1], NEVER)
    # At q2 = 1e-12 the IMM amplifies rounding: 1e-14 on the input moves its last estimate by 0.1 Hz.
    first = 1 if name == "imm" else 0
    assert found[0] > found[1]
    assert found[first:].tolist() == pytest.approx(expected_column(name, 4)[first:], abs=0.05)


def test_true_state_at_the_first_sample():
    truth = SYSTEM.simulate("paper").truth[0, 0]
    assert truth.tolist() == pytest.approx([0.6, -0.57735, 0.57735, 0.2, 0.31940], abs=5e-6)


def test_phase_is_continuous_across_any_jump():
    truth = SYSTEM.simulate("random", 8).truth
    phasor = torch.complex(truth[..., 0], truth[..., 1])
    torch.testing.assert_close((phasor[:, 1:] / phasor[:, :-1]).angle(), truth[:, :-1, 4])


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("ekf", {"q2": 3e-7}, [0.278, 0.121, 0.192, 0.123]),
        ("ekf", {"q2": 1.5e-7, "phi": 0.1}, [0.286, 0.092, 0.187, 0.095]),
        ("imm", {}, [0.290, 0.179, 0.242, 0.181]),
        ("imm", {"q2": 1e-5}, [0.219, 0.074, 0.152, 0.091]),
        ("imm", {"q1": 1.1e-15, "q2": 9e-6, "p12": 4.8e-4, "p21": 0.064}, [0.214, 0.025, 0.135, 0.064]),
        ("imm", {"q1": 1.2e-12, "q2": 2.8e-5, "p12": 6.7e-6, "p21": 0.2}, [0.216, 0.0085, 0.138, 0.083]),
    ],
)
def test_searched_values_on_each_scenario(name, values, expected):
    flt = SYSTEM.filter(name, **values)
    paper, random, wobble = (
        frequency_error(flt, SYSTEM.simulate(s, 256)) for s in ("paper", "random", "wobble")
    )
    assert [rms(paper), rms(wobble)] == pytest.approx([expected[0], expected[3]], rel=0.03)
    # These rest on few events: false alarms, and the sizes drawn for the jumps.
    assert [rms(paper, 900), rms(random)] == pytest.approx(expected[1:3], rel=0.1)


def test_switching_probabilities_matter_and_the_calm_noise_does_not():
    runs, p = SYSTEM.simulate("paper", 128), [[0.001], [0.01], [0.05], [0.1]]
    found = rms(frequency_error(SYSTEM.filter("imm", p12=p, p21=p), runs))
    assert found.tolist() == pytest.approx([0.265, 0.290, 0.538, 0.828], rel=0.03)
    found = rms(frequency_error(SYSTEM.filter("imm", q1=[[1e-18], [1e-9]]), runs))
    assert found.tolist() == pytest.approx([0.290, 0.290], rel=0.03)


def test_float32_scores_the_same():
    runs = SYSTEM.simulate("paper", 128).to(torch.float32)
    error = frequency_error(SYSTEM.filter("imm", q2=[[1e-3], [1e-9]]).float(), runs)
    assert error.dtype == torch.float32
    assert rms(error).tolist() == pytest.approx([0.290, 0.490], rel=0.03)


@pytest.mark.parametrize(("name", "expected"), [("ekf", 1.38), ("imm", 0.227)])
def test_a_normal_phase_order_ranks_the_filters_alike(name, expected):
    system = df.systems.get("grid-frequency", phases=(0, -math.tau / 3, math.tau / 3))
    error = frequency_error(system.filter(name), system.simulate("paper", 128))
    assert rms(error) == pytest.approx(expected, rel=0.03)
