"""The DC ship grid: transients after the load drops, the paper's two error tables, and the integrators.

    python experiments/ship_transients.py

ship_published.csv holds the figures of Tables II and III of Xiao et al. (2020), in units of 1e-4 pu.
"""

import csv
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from tables import as_markdown

import difffilter as df

OUT = Path("results/ship")
RUNS = 100
SHIP = df.systems.get("ship-dc")
SHAPES = ("rectangular", "triangular")
VARIABLES = {"E": (8, 4), "I1": (2, 2), "I2": (6, 3)}  # its place in the state, and in the measurements
STATES = [state for state, _ in VARIABLES.values()]
INDEXES = ("a1", "a2", "a3", "a4", "a5")
TABLES = {
    "Table II: sensor noise": [(0.01, 0.375), (0.02, 0.375), (0.04, 0.375)],
    "Table III: pulse size": [(0.01, 0.15), (0.01, 0.3), (0.01, 0.45)],
}
DROP = 2000  # the sample at 10 s


def printed(noise: float, hold: int) -> df.Filter:
    """The paper's values as it states them. A hold of 0 turns the fictitious noise off."""
    return SHIP.filter("ekf-fpn", hold=hold)


def closest(noise: float, hold: int) -> df.Filter:
    """The reading of those values that is nearest to the paper's tables. It is a fit."""
    flt = relative(noise, hold)
    flt.Q = 1e-3 * np.diag([0, 0, 1, 1, 0, 0, 1 / 16, 1, 1])
    flt.filter.Q = 1e-6 / SHIP.rate**2 * np.diag([1, 1, 1, 1, 1, 1, 1 / 16, 1, 101])
    flt.filter.input_noise = None
    return flt


def relative(noise: float, hold: int) -> df.Filter:
    """The printed values, but with the sensors' true noise."""
    flt = printed(noise, hold)
    flt.filter.R, flt.filter.relative_noise = np.zeros((5, 5)), noise**2 * np.eye(5)
    return flt


def matched(noise: float, hold: int) -> df.Filter:
    """The simulation's own noise: that of the sensors and of the load, and next to none in the plant."""
    flt = relative(noise, hold)
    flt.filter.Q = 1e-10 * np.eye(9)
    return flt


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return f"## {title}\n\n{as_markdown(header, rows)}"


def plot_transients() -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    window = slice(DROP - 4, DROP + 25)
    time = np.arange(window.start, window.stop) / SHIP.rate
    for shape, column in zip(SHAPES, figure.subplots(3, 2, sharex=True, sharey="row").T, strict=True):
        runs = SHIP.simulate(shape)
        means = {name: SHIP.filter(name)(runs.y, runs.u).mean for name in ("ekf", "ekf-fpn", "ekf-rk4")}
        for panel, (name, (state, channel)) in zip(column, VARIABLES.items(), strict=True):
            panel.plot(time, runs.truth[0, window, state], color="0.8", linewidth=4, label="truth")
            panel.plot(time, runs.y[0, window, channel], "k.", markersize=4, label="measured")
            for label, mean in means.items():
                panel.plot(time, mean[0, window, state], linewidth=1, label=label)
            panel.set_ylabel(f"{name} (pu)")
            panel.label_outer()
        column[0].set_title(f"{shape.capitalize()} pulse")
        column[-1].set_xlabel("Time (s)")
    column[0].legend(ncols=2)
    figure.savefig(OUT / "transients.png", dpi=90)


def measure(shape: str, noise: float, pulse: float) -> np.ndarray:
    """The indexes in units of 1e-4 pu, for the printed and the closest values: (2, variables, 5)."""
    runs = SHIP.simulate(shape, RUNS, noise=noise, pulse=pulse, stream=f"{shape} {noise} {pulse}")
    means = [[build(noise, hold)(runs.y, runs.u).mean for hold in (0, 20)] for build in (printed, closest)]
    return 1e4 * np.stack([df.ship_error_indexes(runs, *pair).mean(dim=0) for pair in means])


def error_tables() -> list[str]:
    with Path(__file__).with_name("ship_published.csv").open() as file:
        published = {
            (shape, float(noise), float(pulse), variable): np.array(figures, dtype=float)
            for shape, noise, pulse, variable, *figures in list(csv.reader(file))[1:]
        }
    tables, ratios = [], []
    for title, cases in TABLES.items():
        rows = []
        for shape, (noise, pulse) in itertools.product(SHAPES, cases):
            for variable, ours in zip(VARIABLES, measure(shape, noise, pulse).swapaxes(0, 1), strict=True):
                case = (shape, noise, pulse, variable)
                ratios.append(ours / published[case])
                cells = np.vstack([published[case], ours]).T
                rows.append([*case, *(" / ".join(f"{value:.0f}" for value in cell) for cell in cells)])
        heading = f"{title} (published / printed / closest, in 1e-4 pu)"
        tables.append(markdown(heading, ["shape", "noise", "pulse", "variable", *INDEXES], rows))
    near = (abs(np.array(ratios) - 1) <= 0.25).sum(axis=0)
    heading = f"Cells within 25 % of the published value, out of {len(ratios)}"
    return [*tables, markdown(heading, ["values", *INDEXES], [["printed", *near[0]], ["closest", *near[1]]])]


def integrator_table() -> str:
    runs, rows = SHIP.simulate("rectangular", RUNS), []
    settings = {"printed, no FPN": (printed, 0), "printed": (printed, 20), "matched, no FPN": (matched, 0)}
    methods = [("euler", 1), ("euler", 5), ("rk4", 1), ("implicit-trapezoid", 1), ("implicit-euler", 1)]
    for integrator, substeps in methods:
        rows.append([integrator, str(substeps)])
        for build, hold in settings.values():
            flt = build(0.01, hold)
            flt.filter.integrator, flt.filter.substeps = integrator, substeps
            error = (flt(runs.y, runs.u).mean - runs.truth).abs()
            score = (error / runs.error_scale)[:, 1:, STATES].mean()
            peak = error[:, DROP : DROP + 21, VARIABLES["I1"][0]].amax(dim=1).mean()
            rows[-1].append(f"{score:.2f} ({peak:.3f})")
    return markdown(
        "Score (peak error of I1 after the drop, in pu)", ["integrator", "substeps", *settings], rows
    )


@torch.no_grad()
def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    plot_transients()
    text = "\n".join([*error_tables(), integrator_table()])
    (OUT / "tables.md").write_text(text)
    print(f"{text}\nWrote transients.png and tables.md in {OUT}")


if __name__ == "__main__":
    main()
