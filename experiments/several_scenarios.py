"""One set of values for three scenarios of grid-frequency, and what it costs on each.

    python experiments/several_scenarios.py

Each figure is the IMM's frequency RMSE in Hz, on the same runs that no tuning saw. In brackets is its ratio
to the least in its column.
"""

from pathlib import Path

from tables import write_table

import tuning

OUT = Path("results/several_scenarios.md")
SYSTEM, SCENARIOS, RUNS = "grid-frequency", ["random", "wobble", "field"], 512
TUNINGS = {
    **{f"`--scenario {name}`": {"scenario": name} for name in SCENARIOS},
    "`--scenario random,wobble,field`": {"scenario": SCENARIOS},
    "the same with `--combine worst`": {"scenario": SCENARIOS, "combine": "worst"},
}


def scores(flt):
    found = [tuning.evaluate(SYSTEM, flt, scenario=name, runs=RUNS) for name in SCENARIOS]
    assert not any(evaluation.diverged for evaluation in found)
    return [evaluation.score.value for evaluation in found]


if __name__ == "__main__":
    found = {"(the baseline)": scores("imm")}
    for label, settings in TUNINGS.items():
        found[label] = scores(tuning.tune(SYSTEM, "imm", progress=True, **settings).filter)
    least = [min(column) for column in zip(*found.values(), strict=True)]
    rows = [
        [label, *(f"{score:.3g} ({score / best:.2f})" for score, best in zip(row, least, strict=True))]
        for label, row in found.items()
    ]
    write_table(OUT, ["Tuned with", *(f"`{name}`" for name in SCENARIOS)], rows)
