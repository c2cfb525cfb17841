"""How well `estimate` follows the grid frequency with the field values, on simulated recordings.

Prints the errors on a ramp and on fresh runs of the `field` scenario, and writes a recording of a fault,
results/fault.csv, for `difffilter run`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import difffilter as df

SHIFTS = np.radians([0, -120, 120])
FILTERS = ("event-tracker", "tracker", "imm", "ekf")


def voltages(
    frequency: np.ndarray, rate: float, noise: float, seed: int, gain: np.ndarray | float = 1
) -> np.ndarray:
    """Three phases with 3 % fifth and 2 % seventh harmonic and 10 % unbalance. `gain` is complex."""
    rng = np.random.default_rng(seed)
    theta = (2 * np.pi * (frequency.cumsum() - frequency / 2) / rate + rng.uniform(0, 2 * np.pi))[:, None]
    theta = theta + np.angle(gain)
    waves = sum(size * np.cos(h * (theta + SHIFTS)) for h, size in {1: 1, 5: 0.03, 7: 0.02}.items())
    return np.abs(gain) * (waves + 0.1 * np.cos(theta - SHIFTS)) + rng.normal(0, noise, (len(theta), 3))


def ramp_error(filter: str, rate: float, nominal: float, noise: float, seed: int) -> float:
    """The largest error, on any row, of 1 s steady, 1 s at 1 Hz/s and 1 s steady."""
    time = np.arange(3 * rate) / rate
    frequency = nominal + (-1) ** seed * np.clip(time - 1, 0, 1)
    recording = df.read_recording(voltages(frequency, rate, noise, seed), rate=rate)
    estimates = df.estimate("grid-frequency", recording, filter=filter)
    return np.abs(estimates.values["frequency"] - np.interp(estimates.time, time, frequency)).max()


def field_errors(filter: str, count: int, events: float) -> str:
    system = df.systems.get("grid-frequency")
    runs = system.simulate("field", count, stream="field accuracy", events=events)
    assert runs.truth is not None
    errors, deviations, trusted = [], [], []
    for (alpha, beta), truth in zip(runs.y.mT.numpy(), runs.truth.numpy(), strict=True):
        alpha, beta, truth = (series[np.isfinite(truth[:, 4])] for series in (alpha, beta, truth))
        phases = [alpha] if np.isnan(beta[0]) else [alpha * np.cos(s) - beta * np.sin(s) for s in SHIFTS]
        recording = df.read_recording(np.column_stack(phases), rate=system.rate)
        estimates = df.estimate(system, recording, range(1, len(phases) + 1), filter=filter)
        errors.append(np.abs(estimates.values["frequency"] - truth[:, 4] * system.rate / (2 * np.pi)))
        deviations.append(estimates.std["frequency"])
        trusted.append(estimates.trusted)
    trusted = np.concatenate(trusted)
    error, std = (np.concatenate(series)[trusted] for series in (errors, deviations))
    return (
        f"{np.mean(trusted):.1%} of rows trusted; of those, mean error {1000 * error.mean():.1f} mHz, "
        f"99 % under {1000 * np.quantile(error, 0.99):.0f} mHz, {np.mean(error < 2 * std):.1%} within 2 std, "
        f"{np.mean((error < 3 * std) | (error < 0.01)):.2%} within 3 std or 10 mHz"
    )


def write_fault(path: Path, rate: float = 3200) -> None:
    """Phase c dips while all phases jump, the frequency falls, and then the supply is lost for a while."""
    time = np.arange(4 * rate) / rate
    gain = np.where(((time > 0.6) & (time < 1))[:, None], np.array([1, 0.95, 0.2]) * np.exp(0.3j), 1)
    gain[(time > 2.8) & (time < 3.3)] = 0
    kilovolts = 9 * voltages(50 - 0.5 * np.clip(time - 1.4, 0, 0.8), rate, 0.002, 0, gain)
    header = "time (s),Ua (kV),Ub (kV),Uc (kV)"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.column_stack([time, kilovolts]), "%.8g", ",", header=header, comments="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=128, help="of the field scenario; a 16th as many ramps")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", df.DifffilterWarning)
    write_fault(arguments.out / "fault.csv")
    seeds = range(max(1, arguments.runs // 16))
    for filter in FILTERS:
        print(filter)
        for events in (0, 1):
            print(f"  field, events={events}: {field_errors(filter, arguments.runs, events)}")
        for rate, nominal, noise in (
            (1200, 60, 0.002),
            (1200, 60, 0.02),
            (4800, 50, 0.007),
            (400, 50, 0.002),
        ):
            worst = max(ramp_error(filter, rate, nominal, noise, seed) for seed in seeds)
            print(f"  ramp from {nominal} Hz, {rate} samples/s, noise {noise}: {worst:.3f} Hz")


if __name__ == "__main__":
    main()
