"""Voltage flicker: the thesis's eleven cases, and what tuning and learning the harmonics add.

python experiments/flicker_cases.py
"""

from pathlib import Path
from statistics import mean

import torch
from matplotlib.figure import Figure
from tables import write_table

import difffilter as df
import tuning

OUT = Path("results/flicker")
RUNS = 64
SYSTEM = df.systems.get("flicker")
CASES = ("A1", "A2", "A3", "A4", "B1", "B2", "B3", "C1", "C2", "C3")
DISTORTED = {"harmonics": 0.05}
CONDITIONS = {"No noise": {"noise": 0}, "Noise": {}, "Noise and harmonics": DISTORTED}
ENVELOPE = 4  # in the state of epll-ekf


def rmse(estimate: torch.Tensor, truth: torch.Tensor, start: int = SYSTEM.score_from) -> float:
    return float((estimate - truth)[:, start:].square().mean().sqrt())


def ifl_rmse(flt: df.Filter, runs: df.Runs, start: int = SYSTEM.score_from) -> float:
    return rmse(flt(runs.y).mean[..., 0], runs.truth[..., 0], start)


def thesis_table() -> None:
    envelopes = [SYSTEM.for_filter("ekf").simulate("A1", RUNS, noise=noise) for noise in (0, 0.01)]
    rows = [["EKF only", *(f"- / {ifl_rmse(SYSTEM.filter('ekf'), runs):.5f}" for runs in envelopes), "-"]]
    for case in CASES:
        rows.append([case])
        for options in CONDITIONS.values():
            runs = SYSTEM.simulate(case, RUNS, **options)
            x, ifl = SYSTEM.filter()(runs.y).mean, runs.truth[..., 0]
            rows[-1].append(f"{rmse(x[..., ENVELOPE], 1 + ifl):.4f} / {rmse(x[..., 0], ifl):.4f}")
    write_table(OUT / "cases.md", ["Case", *CONDITIONS], rows)


def comparison_table(filters: dict[str, df.Filter]) -> None:
    rows = []
    for case in CASES:
        runs = SYSTEM.simulate(case, RUNS, **DISTORTED)
        rows.append([case, *(ifl_rmse(flt, runs) for flt in filters.values())])
    rows.append(["Mean of A1 to C3", *map(mean, zip(*(row[1:] for row in rows), strict=True))])
    drop = SYSTEM.simulate("level-drop", RUNS, **DISTORTED)
    rows.append(["level-drop, from 1.5 s", *(ifl_rmse(flt, drop, 6000) for flt in filters.values())])
    rows = [[title, *(f"{value:.4f}" for value in values)] for title, *values in rows]
    for flicker in (1, 2, 8.8, 15):
        runs = SYSTEM.simulate("A1", RUNS, flicker=flicker, **DISTORTED)
        found = (flt(runs.y).mean[:, 4000:, 2].mean() for flt in filters.values())
        rows.append([f"A1 at {flicker} Hz: Hz found, from 1 s", *(f"{value:.2f}" for value in found)])
    write_table(OUT / "filters.md", ["Case", *filters], rows)


def plot_cases(filters: dict[str, df.Filter]) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    shown = [(case, "IFL (pu)", 0) for case in (*CASES, "level-drop")] + [("C1", "flicker frequency (Hz)", 2)]
    for panel, (case, title, state) in zip(figure.subplots(4, 3, sharex=True).flat, shown, strict=True):
        runs = SYSTEM.simulate(case, **DISTORTED)
        time = torch.arange(runs.y.shape[1]) / SYSTEM.rate
        panel.plot(time, runs.truth[0, :, state], color="0.75", linewidth=3, label="truth")
        for name, flt in filters.items():
            panel.plot(time, flt(runs.y).mean[0, :, state], linewidth=0.8, label=name)
        panel.set(title=f"{case}: {title}", xlim=(0.7, 1.5), ylim=(3, 7) if state else (-0.45, 0.45))
    for panel in figure.axes[-3:]:
        panel.set_xlabel("Time (s)")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(OUT / "cases.png", dpi=75)


def main() -> None:
    filters = {}
    for name in ("epll-ekf", "harmonic"):
        filters |= {name: SYSTEM.filter(name), f"{name}, tuned": tuning.tune(SYSTEM, name).filter}
    with torch.no_grad():
        thesis_table()
        comparison_table(filters)
        plot_cases({name: filters[name] for name in ("epll-ekf", "harmonic, tuned")})


if __name__ == "__main__":
    main()
