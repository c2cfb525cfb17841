"""Grid frequency: how one EKF and the IMM answer a jump, and how both depend on the process noise q2.

python experiments/grid_frequency_study.py
"""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from tables import write_table

import difffilter as df

OUT = Path("results/grid-frequency")
RUNS = 200
SYSTEM = df.systems.get("grid-frequency")
FILTERS = ("ekf", "imm")
LEVELS = np.logspace(-12, -1, 12)
HERTZ = SYSTEM.rate / (2 * np.pi)  # in one radian a sample
JUMP, STEADY = 600, 900  # samples
BAND = 0.2  # Hz, within which the noise-free estimate has settled
MEASURES = {
    "x1 RMSE": ".3g",
    "x2 RMSE": ".3g",
    "Frequency RMSE (Hz)": ".3f",
    "Steady (Hz)": ".3g",
    "Settling (ms)": ".1f",
}


def measure(name: str, q2: float, noisy: df.Runs, clean: df.Runs) -> list[float]:
    flt = SYSTEM.filter(name, q2=q2)
    squares = (flt(noisy.y).mean - noisy.truth).square().mean(dim=0)
    x1, x2, _, _, frequency = squares[SYSTEM.score_from :].mean(dim=0).sqrt().tolist()
    outside = HERTZ * (flt(clean.y).mean - clean.truth)[0, JUMP:, 4].abs() > BAND
    settling = np.inf if outside[-1] else 1e3 * (int(outside.nonzero().max()) + 1) / SYSTEM.rate
    return [x1, x2, HERTZ * frequency, HERTZ * float(squares[STEADY:, 4].mean().sqrt()), settling]


def plot(study: np.ndarray, noisy: df.Runs, clean: df.Runs) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    whole, close, errors, settling = figure.subplots(2, 2).flat
    time, near = 1e3 * np.arange(clean.y.shape[1]) / SYSTEM.rate, slice(JUMP - 2, JUMP + 9)
    for index, name in enumerate(FILTERS):
        flt, style = SYSTEM.filter(name), {"color": f"C{index}", "label": name}
        whole.plot(time, HERTZ * flt(noisy.y[0]).mean[:, 4], linewidth=0.6, **style)
        close.plot(time[near], HERTZ * flt(clean.y[0]).mean[near, 4], "o-", **style)
        errors.loglog(LEVELS, study[:, 2, index], "o-", **style)
        errors.loglog(LEVELS, study[:, 3, index], "--", color=style["color"], label=f"{name}, steady")
        settling.loglog(LEVELS, study[:, 4, index], "o-", **style)
    for panel, samples in ((whole, slice(None)), (close, near)):
        panel.step(
            time[samples], HERTZ * clean.truth[0, samples, 4], "k", where="post", linewidth=1, label="truth"
        )
        panel.set(xlabel="Time (ms)", ylabel="Frequency (Hz)")
    whole.set(title="One run at q2 = 1e-3", ylim=(50, 68))
    close.set(title="The jump, without noise")
    errors.set(title="Error against q2", xlabel="q2", ylabel="Frequency RMSE (Hz)")
    settling.set(
        title="Settling against q2, without noise", xlabel="q2", ylabel=f"Time to stay within {BAND} Hz (ms)"
    )
    for panel in figure.axes:
        panel.legend()
    figure.savefig(OUT / "study.png", dpi=80)


@torch.no_grad()
def main() -> None:
    noisy, clean = SYSTEM.simulate("paper", RUNS), SYSTEM.simulate("paper", noise=0)
    study = np.array([[measure(name, q2, noisy, clean) for name in FILTERS] for q2 in LEVELS]).swapaxes(1, 2)
    rows = [[f"{q2:.0e}"] for q2 in LEVELS]
    for row, pairs in zip(rows, study, strict=True):
        for form, (ekf, imm) in zip(MEASURES.values(), pairs, strict=True):
            row.append(f"{ekf:{form}} / {imm:{form}}".replace("inf", "never"))
    write_table(OUT / "q2.md", ["q2 (EKF / IMM)", *MEASURES], rows)
    plot(study, noisy, clean)


if __name__ == "__main__":
    main()
