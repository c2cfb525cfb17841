"""What `difffilter tune`, with its defaults, gains on each built-in system.

    python experiments/baseline_against_tuned.py

Each figure is the system's score on runs that tuning never saw, with its 95 % confidence interval. The change
is paired run by run. The baselines are the papers' values, except for `harmonic`, which is our own filter.
"""

from pathlib import Path

from tables import write_table

import tuning

OUT = Path("results/baseline_against_tuned.md")
STUDIES = [
    ("grid-frequency", "imm"),
    ("grid-frequency", "ekf"),
    ("microgrid", "kf"),
    ("flicker", "epll-ekf"),
    ("flicker", "harmonic"),
    ("ship-dc", "ekf-fpn"),
]


def row(system: str, name: str) -> list[object]:
    result = tuning.tune(system, name, progress=True)
    before, after = result.baseline, result.tuned
    scores = [before.score, after.score, result.comparison.score_change]
    tested = [next(iter(result.scenarios)), after.runs, f"{before.diverged} / {after.diverged}"]
    return [system, name, result.units["score"] or "-", *scores, *tested]


if __name__ == "__main__":
    header = ["System", "Filter", "Unit", "Baseline", "Tuned", "Change", "Scenario", "Runs", "Diverged"]
    write_table(OUT, header, [row(*study) for study in STUDIES])
