"""The P and M class tests of IEC/IEEE 60255-118-1 on the causal `event-tracker`, with its field values.

The filter is the one that `difffilter export` writes as C: it starts from its own initial state, takes one
sample at a time, and has no fit, flags or resampling around it. The signals are balanced and free of noise,
with one report a nominal cycle. Every sample is judged, so every alignment of the reports is.

The limits are restated from NIST's PMU calibration software and PNNL's test library, not from the standard's
own text. This is a simulation of an algorithm, and no certification.
"""

import argparse
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

import difffilter as df

ADAPTER = df.systems.get("grid-frequency").for_filter("event-tracker").adapter

SAMPLES_A_CYCLE = 128  # enough for the 50th harmonic
SETTLING = 1.5  # seconds before anything is judged
SHIFTS = np.radians([0, -120, 120])
ERRORS = ("TVE %", "FE Hz", "RFE Hz/s")
STEP_FIGURES = ("TVE response", "FE response", "RFE response", "delay", "overshoot %")  # times in cycles


class Row(NamedTuple):
    test: str
    figure: str
    measured: float
    limit: float


class Bench:
    """Signals are (cases, time). A phasor is relative to a cosine at the nominal frequency."""

    def __init__(self, flt: df.Filter, nominal: float, rate: float) -> None:
        self.filter, self.nominal, self.rate = flt, nominal, rate

    def time(self, seconds: float) -> np.ndarray:
        """Zero is the end of the settling."""
        return np.arange(-round(SETTLING * self.rate), round(seconds * self.rate)) / self.rate

    def measure(self, time, size, phase, tone=(0.0, 0.0, 1)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The phasor, frequency and ROCOF. `tone` is the size, the Hz and the sequence of an added one."""
        carrier = math.tau * self.nominal * time
        share, hertz, sequence = tone
        added = [share * np.cos(math.tau * hertz * time + sequence * s) for s in SHIFTS]
        phases = [size * np.cos(carrier + phase + s) + other for s, other in zip(SHIFTS, added, strict=True)]
        with torch.no_grad():
            result = self.filter(df.clarke(np.stack(phases, axis=-1)))
        assert not result.status.any()
        x1, x2, x3, x4, step, change = np.moveaxis(result.mean.numpy()[..., :6], -1, 0)
        positive = (x1 - x4 + 1j * (x2 + x3)) / 2 * np.exp(-1j * carrier)
        return positive, (step - change / 2) * self.rate / math.tau, change * self.rate**2 / math.tau

    def errors(self, estimates, size, phase, deviation=0.0, rocof=0.0) -> list[np.ndarray]:
        phasor, frequency, slope = estimates
        tve = 100 * np.abs(phasor / (size * np.exp(1j * phase)) - 1)
        return [tve, np.abs(frequency - self.nominal - deviation), np.abs(slope - rocof)]

    def rows(self, test, limits, time, size, phase, *rates, tone=(0.0, 0.0, 1), judged=True) -> Iterator[Row]:
        errors = self.errors(self.measure(time, size, phase, tone), size, phase, *rates)
        for name, error, limit in zip(ERRORS, errors, limits, strict=True):
            if limit:
                yield Row(test, name, error[:, (time >= 0) & judged].max(), limit)

    def steady(self, p: bool) -> Iterator[Row]:
        t, f0 = self.time(0.5), self.nominal
        off = column(np.linspace(-1, 1, 9) * (2 if p else 5))
        yield from self.rows("frequency", (1, 0.005, 0.4 if p else 0.1), t, 1, math.tau * off * t, off)
        yield from self.rows(
            "magnitude", (1, None, None), t, column(np.linspace(0.8 if p else 0.1, 1.2, 5)), 0
        )
        orders = column(np.arange(2, min(51, self.rate / f0 / 2)))
        limits = (1, 0.005, 0.4) if p else (1, 0.025, None)
        # The sources differ on a harmonic's sequence, so both are tried: its own, and the positive one.
        tone = (0.01 if p else 0.1, f0 * np.vstack([orders, orders]), np.vstack([orders, orders**0]))
        yield from self.rows("harmonics", limits, t, 1, 0, tone=tone)
        if not p:
            hertz = column(np.repeat([10, f0 / 3, f0 / 2, 1.5 * f0, 1.75 * f0, 2 * f0], 3))
            off = column(np.tile([-0.05 * f0, 0, 0.05 * f0], 6))
            phase = math.tau * off * t
            yield from self.rows("out-of-band", (1.3, 0.01, None), t, 1, phase, off, tone=(0.1, hertz, 1))

    def modulated(self, p: bool) -> Iterator[Row]:
        t, limits = self.time(10), (3, 0.06, 2.3) if p else (3, 0.3, 14)
        w = math.tau * column([0.1, 0.3, 0.6, 1, 1.5, 2] if p else [0.1, 0.5, 1, 2, 3.5, 5])
        yield from self.rows("amplitude modulation", limits, t, 1 + 0.1 * np.cos(w * t), 0)
        phase, deviation = -0.1 * np.cos(w * t), 0.1 * w * np.sin(w * t) / math.tau
        yield from self.rows("phase modulation", limits, t, 1, phase, deviation, -(w**2) * phase / math.tau)

    def ramps(self, p: bool) -> Iterator[Row]:
        reach, left_out = (2, 2 / self.nominal) if p else (5, 7 / self.nominal)
        t, sign = self.time(2 * reach + 0.5), column([1, -1])
        ramped = t.clip(0, 2 * reach)
        phase = math.tau * sign * (ramped**2 / 2 + 2 * reach * (t - ramped).clip(0) - reach * t)
        rates = (sign * (ramped - reach), sign * (t == ramped))
        judged = (t > left_out) & (np.abs(t - 2 * reach) > left_out)
        yield from self.rows("ramp", (1, 0.01, 0.4 if p else 0.2), t, 1, phase, *rates, judged=judged)

    def steps(self, p: bool) -> Iterator[Row]:
        t = self.time(1)
        at, sign = column(np.tile(np.arange(10), 2) / 10 / self.nominal), column(np.repeat([1, -1], 10))
        limits = (2, 4.5, 6, 0.25, 5) if p else (7, 14, 14, 0.25, 10)
        for test, kx, ka in (("amplitude step", 0.1, 0), ("phase step", 0, math.radians(10))):
            size, phase = 1 + kx * sign * (t >= at), ka * sign * (t >= at)
            estimates, figures = self.measure(t, size, phase), []
            thresholds = (1, 0.005, 0.4 if p else 0.1)
            for error, threshold in zip(self.errors(estimates, size, phase), thresholds, strict=True):
                over = [t[(case > threshold) & (t > -0.1)] for case in error]
                figures.append(self.nominal * max(np.ptp(o) + 1 / self.rate if len(o) else 0 for o in over))
            done = sign * ((np.abs(estimates[0]) - 1) / kx if kx else np.angle(estimates[0]) / ka)
            done, late = done[:, t > -0.1], (t - at)[:, t > -0.1]
            halfway = np.take_along_axis(late, column((done >= 0.5).argmax(axis=1)), axis=1)
            figures += [self.nominal * np.abs(halfway).max(), 100 * max(done.max() - 1, -done.min())]
            yield from (Row(test, *row) for row in zip(STEP_FIGURES, figures, limits, strict=True))

    def all(self, p: bool) -> list[Row]:
        """Of the P class if `p`, and otherwise of the M class."""
        return [*self.steady(p), *self.modulated(p), *self.ramps(p), *self.steps(p)]


def column(values) -> np.ndarray:
    return np.asarray(values)[:, None]


def bench(
    nominal: float, samples: int = SAMPLES_A_CYCLE, params=ADAPTER.field_values["event-tracker"]
) -> Bench:
    """With the values converted to this rate, as `difffilter run` converts them."""
    system = df.systems.get("grid-frequency", rate=samples * nominal, nominal=nominal)
    adapter = ADAPTER(system, "event-tracker")
    return Bench(adapter.with_values_of(df.load(params), 20 / samples), nominal, samples * nominal)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=SAMPLES_A_CYCLE, help="in a nominal cycle")
    parser.add_argument("--classes", default="PM")
    arguments = parser.parse_args()
    for name in arguments.classes:
        print(f"\n| {name} class | Figure | Limit | 50 Hz | 60 Hz | Met |\n|---|---|---|---|---|---|")
        results = (bench(nominal, arguments.samples).all(name == "P") for nominal in (50, 60))
        for low, high in zip(*results, strict=True):
            met = "yes" if max(low.measured, high.measured) <= low.limit else "**no**"
            figures = f"{low.limit:g} | {low.measured:.2g} | {high.measured:.2g}"
            print(f"| {low.test} | {low.figure} | {figures} | {met} |")


if __name__ == "__main__":
    main()
