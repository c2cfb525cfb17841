"""The P class limits, on the causal `event-tracker` at the rate of its field values."""

import runpy
from pathlib import Path

EXPERIMENT = runpy.run_path(str(Path(__file__).parents[3] / "experiments" / "pmu_tests.py"))


def test_harmonics_modulation_ramps_and_steps_are_within_the_p_class():
    rows = EXPERIMENT["bench"](50, samples=20).all(True)
    assert len(rows) == 26
    assert [row for row in rows if not row.measured <= row.limit] == []
