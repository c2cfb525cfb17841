"""Run the flickermeter on all 346 test points of IEC 61000-4-15, and write each reading to results/.

flickermeter_points.csv holds the dV/V in percent that must read 1: the largest Pinst for sinusoidal
(table 1) and rectangular (table 2) modulation in Hz, and Pst for rectangular changes a minute (table 5).
"""

import argparse
import csv
import math
import sys
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from difffilter import DifffilterWarning, measure_flicker

TOLERANCE = {1: 0.08, 2: 0.08, 5: 0.05}
SETTLING_SECONDS = 120
PINST_SECONDS = 10
SYNTHESIS_RATE = 4000


class Point(NamedTuple):
    table: int
    modulation: float
    lamp: int
    mains: int
    percent: float


def points() -> Iterator[Point]:
    with Path(__file__).with_name("flickermeter_points.csv").open(newline="") as stream:
        for row in csv.DictReader(stream):
            for lamp, mains in ((230, 50), (230, 60), (120, 50), (120, 60)):
                if percent := row[f"{lamp}V_{mains}Hz"]:
                    yield Point(
                        int(row["table"]), float(Fraction(row["modulation"])), lamp, mains, float(percent)
                    )


def voltage(point: Point, rate: float, extra: int = 0) -> np.ndarray:
    """u = sin(2 pi f0 t) (1 + d/200 m(t)), with m a unit sine or square wave."""
    if rate < SYNTHESIS_RATE:  # square edges need the anti-aliasing filter that a real recorder has
        factor = math.ceil(SYNTHESIS_RATE / rate)
        taps = signal.firwin(40 * factor + 1, 1 / factor, window=("kaiser", 10.0))
        # The filter's ends would read as flicker, so the signal runs on for a second and is cut.
        return signal.resample_poly(voltage(point, factor * rate, 1), 1, factor, window=taps)[: -round(rate)]
    seconds = extra + SETTLING_SECONDS + (600 if point.table == 5 else PINST_SECONDS)
    time = np.arange(round(seconds * rate)) / rate
    if point.table == 1:
        modulation = np.sin(2 * np.pi * point.modulation * time)
    else:
        hertz = point.modulation / 120 if point.table == 5 else point.modulation
        cycles = hertz * (time - (SETTLING_SECONDS + 3 if point.table == 5 else 0))
        # The square wave's mean over each sampling step, from its integral, so no edge snaps to a sample.
        step = hertz / rate
        later, earlier = (np.abs((cycles + shift) % 1 - 0.5) for shift in (step / 2, -step / 2))
        modulation = (earlier - later) / step
    return np.sin(2 * np.pi * point.mains * time) * (1 + point.percent / 200 * modulation)


def reading(point: Point, rate: float) -> float:
    with warnings.catch_warnings(action="ignore", category=DifffilterWarning):  # too short for Pst
        flicker = measure_flicker(voltage(point, rate), rate, lamp=point.lamp, settle=SETTLING_SECONDS)
    return float(
        flicker.pst[0] if point.table == 5 else flicker.pinst[flicker.time >= SETTLING_SECONDS].max()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=4800.0, help="samples a second")
    parser.add_argument("--out", type=Path, default=Path("results/flickermeter_tables.csv"))
    arguments = parser.parse_args()
    readings = {point: reading(point, arguments.rate) for point in points()}
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("w", newline="") as stream:
        csv.writer(stream).writerows(
            [[*Point._fields, "reading"], *([*point, f"{value:.4f}"] for point, value in readings.items())]
        )
    for table, tolerance in TOLERANCE.items():
        values = [value for point, value in readings.items() if point.table == table]
        print(
            f"Table {table}: {len(values)} points, {min(values):.4f} to {max(values):.4f} (1 +/- {tolerance})"
        )
    failures = [point for point, value in readings.items() if not abs(value - 1) <= TOLERANCE[point.table]]
    print(f"{len(readings) - len(failures)} of {len(readings)} within tolerance. Wrote {arguments.out}")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
