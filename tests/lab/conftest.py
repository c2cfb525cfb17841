import shlex
import sys
import warnings

import pytest

from tuning.cli import main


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
