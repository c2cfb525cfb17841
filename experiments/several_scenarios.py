"""One set of values for three scenarios of grid-frequency, and what it costs on each.

    python experiments/several_scenarios.py

Each figure is the IMM's frequency RMSE in Hz, on the same runs that no tuning saw. In brackets is its ratio
to the least in its column.
"""

from pathlib import Path

from tables import write_table

import difffilter as df
import tuning

OUT = Path("results/several_scenarios.md")
SYSTEM, SCENARIOS = df.systems.get("grid-frequency"), ["random", "wobble", "field"]
TRAINING_RUNS, TEST_RUNS = 64, 512
TUNINGS = {
    **{f"`--scenario {name}`": {"scenario": name} for name in SCENARIOS},
    "`--scenario random,wobble,field`": {"scenario": SCENARIOS},
    "the same with `--combine worst`": {"scenario": SCENARIOS, "combine": "worst"},
}


def options(scenarios):
    """`field` without its frequency events."""
    return {"events": 0} if "field" in scenarios else {}


def scores(flt, unseen):
    found = [tuning.evaluate(SYSTEM, flt, data=runs) for runs in unseen]
    assert not any(evaluation.diverged for evaluation in found)
    return [evaluation.score.value for evaluation in found]


if __name__ == "__main__":
    unseen = [SYSTEM.simulate(name, TEST_RUNS, stream="study", **options(name)) for name in SCENARIOS]
    found = {"(the baseline)": scores("imm", unseen)}
    for label, settings in TUNINGS.items():
        settings["options"] = options(settings["scenario"])
        result = tuning.tune(SYSTEM, "imm", runs=TRAINING_RUNS, test_runs=TRAINING_RUNS, **settings)
        found[label] = scores(result.filter, unseen)
        print(label, found[label], flush=True)
    least = [min(column) for column in zip(*found.values(), strict=True)]
    rows = [
        [label, *(f"{score:.3g} ({score / best:.2f})" for score, best in zip(row, least, strict=True))]
        for label, row in found.items()
    ]
    write_table(OUT, ["Tuned with", *(f"`{name}`" for name in SCENARIOS)], rows)
