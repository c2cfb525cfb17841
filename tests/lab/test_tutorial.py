"""The tutorial's model file and shell commands. Its Python blocks run with the rest of the manual."""

import json
import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")


def test_the_tutorials_commands_work_on_its_model_file(command):
    model = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    assert len([line for line in model.splitlines() if line]) <= 25
    Path("pendulum.py").write_text(model, encoding="utf-8")
    for line in re.findall(r"```sh\ndifffilter (.*)", PAGE):
        command(line)
    summary = json.loads(Path("swing/summary.json").read_text())
    tuned = summary["scenarios"]["draught"]["tuned"]["errors"]["angle"]
    assert tuned["high"] > 0.98 * summary["bound"]["angle"] > 0.9 * tuned["value"]
    assert len(next(Path("results").glob("*/results.csv")).read_text().splitlines()) == 1 + 7 * 3
