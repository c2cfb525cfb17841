"""The microgrid: the load current under stepping and swinging loads, before and after tuning.

python experiments/microgrid_scenarios.py
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from tables import write_table

import difffilter as df
import tuning

OUT = Path("results/microgrid")
RUNS = 200
SYSTEM = df.systems.get("microgrid")
SCENARIOS = ("steps", "sine", "fast-steps")


def errors(system: df.System, flt: df.Filter, scenario: str) -> list[float]:
    """The RMSE of the voltage, the inverter current and the load current."""
    return [
        error.value for error in tuning.evaluate(system, flt, scenario=scenario, runs=RUNS).errors.values()
    ]


@torch.no_grad()
def plot_scenarios() -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    states = {"Bus voltage vd (V)": 0, "Inverter current id (A)": 2, "Load current od (A)": 4}
    kf = SYSTEM.filter()
    for scenario, column in zip(SCENARIOS, figure.subplots(3, 2, sharex=True, sharey="row").T, strict=False):
        noisy, clean = SYSTEM.simulate(scenario), SYSTEM.simulate(scenario, noise=0)
        curves = [
            ("estimate", kf(noisy.y, noisy.u).mean, "tab:blue"),
            ("truth", noisy.truth, "black"),
            ("estimate without noise", kf(clean.y, clean.u).mean, "tab:orange"),
        ]
        time = 1e3 * torch.arange(noisy.y.shape[1]) / SYSTEM.rate
        for panel, (title, state) in zip(column, states.items(), strict=True):
            for label, series, colour in curves:
                panel.plot(time, series[0, :, state], color=colour, linewidth=0.8, label=label)
            panel.set(ylabel=title, ylim=(220, 280) if state == 0 else (-2, 9))
            panel.label_outer()
        column[0].set_title(scenario)
        column[-1].set_xlabel("Time (ms)")
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(OUT / "scenarios.png", dpi=80)


def time_step_row(microseconds: int) -> list[object]:
    rate = 1e6 / microseconds
    exact, euler = (df.systems.get("microgrid", rate=rate, discretization=how) for how in ("exact", "euler"))
    runs, start = exact.simulate("steps", noise=0), round(0.05 * rate)
    estimate, truth = exact.filter()(runs.y, runs.u).mean[0, :, 4:].detach(), runs.truth[0, :, 4:]
    left = (estimate - truth)[start : 2 * start].norm(dim=1) / (truth[2 * start - 1] - truth[0]).norm()
    settled = "over 50" if left[-1] > 0.05 else f"{1e3 * (int((left > 0.05).nonzero().max()) + 1) / rate:.1f}"
    voltages = " / ".join(f"{errors(system, system.filter(), 'steps')[0]:.2f}" for system in (exact, euler))
    return [microseconds, settled, f"{left[round(0.02 * rate)]:.1%}", voltages]


def main() -> None:
    filters = {name: SYSTEM.filter(name) for name in SYSTEM.filters}
    filters |= {f"{name}, tuned": tuning.tune(SYSTEM, name).filter for name in SYSTEM.filters}
    rows = [
        [name, *("{:.2f} / {:.3f} / {:.3f}".format(*errors(SYSTEM, flt, scenario)) for scenario in SCENARIOS)]
        for name, flt in sorted(filters.items())
    ]
    write_table(OUT / "errors.md", ["Filter", *SCENARIOS], rows)
    header = ["Step (µs)", "Within 5 % after (ms)", "Left after 20 ms", "Voltage RMSE, exact / Euler (V)"]
    write_table(OUT / "time_steps.md", header, map(time_step_row, (10, 20, 50, 100)))
    plot_scenarios()


if __name__ == "__main__":
    main()
