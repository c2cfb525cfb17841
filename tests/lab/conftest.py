import shlex
import sys
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

from tuning.cli import main
from tuning.reports import page, picture, sweep_plots


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `difffilter ...` in an empty folder, and returns what it printed or its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["difffilter", *shlex.split(line)])
        with pytest.raises(SystemExit) as end:
            main()
        assert bool(end.value.code) == fails, end.value.code
        return end.value.code if fails else capsys.readouterr().out

    return run


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Turning a report's plots into pixels takes seconds, so only the tests of reports do it."""
    if request.path.parent.name != "reports":
        monkeypatch.setattr(picture, "_pixels", lambda figure: np.zeros((2, 2, 3), np.uint8))


@pytest.fixture
def without_plots(monkeypatch):
    """For tests of a job's other files: report.html and sweep.png are written, and hold next to nothing."""
    monkeypatch.setattr(page, "report_of", lambda *_: "a report")
    monkeypatch.setattr(sweep_plots, "draw", lambda result: Figure(figsize=(0.1, 0.1)))
