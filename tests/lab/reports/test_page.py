import dataclasses
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import difffilter as df
import tuning
from tests.lab import cart
from tuning.reports import page as report_page
from tuning.reports.page_plots import readable_stretch

HOSTILE = r"<script>document.title='run'</script>$\x{$"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A result, and the traces that its plots were drawn from."""
    quantities = [df.Quantity(HOSTILE, (0,), HOSTILE), df.Quantity("speed", (1,), scale=2)]
    system = dataclasses.replace(cart.system, name=HOSTILE, quantities=quantities)
    seen, draw = [], report_page.report_of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            report_page, "report_of", lambda *arguments: seen.append(arguments[1]) or draw(*arguments)
        )
        result = tuning.tune(system, steps=10, seed=7, test_runs=64, out=tmp_path_factory.mktemp("report"))
    return result, seen[0]


def test_the_report_is_self_contained_and_in_order(written):
    result, _ = written
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    parts = [
        result.verdict,
        "Values before",
        "Convergence",
        "Truth against",
        "RMSE over",
        "Consistency<",
        "Seed 7",
    ]
    assert sorted(parts, key=page.index) == parts
    assert "<script" not in page and "steps=10" in page and f"difffilter {df.__version__}" in page


def test_the_page_leads_with_the_advice_and_sets_names_as_code(written):
    result, _ = written
    body = (result.folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert "`" not in body and "the scenario <code>calm</code>" in body
    text = re.sub("</?code>", "`", body)
    assert text.index(result.advice.headline) < text.index(result.verdict) < text.index("<table")


def test_a_notebook_shows_the_tables_and_plots_with_names_as_text(written):
    swept = tuning.sweep(cart.system, {"noise": [1, 2]}, filters={HOSTILE: cart.tunable()}, runs=8)
    for result, figure in ((written[0], written[0].tuned.score), (swept, swept.points[1].evaluation.score)):
        shown = result._repr_html_()
        assert f"<td>{figure.value:.3g}"[:-1] in shown and 'src="data:image/png' in shown
        assert "<script" not in shown and "&lt;script" in shown


def test_a_signal_that_would_fill_its_plot_is_shown_as_a_few_swings():
    noise, samples = np.random.default_rng(0).normal(0, 0.02, 1200), np.arange(1200)
    assert len(samples[readable_stretch(np.sin(samples * np.pi / 10) + noise)]) == pytest.approx(80, abs=2)
    assert readable_stretch(60 + (samples > 500) + noise) == slice(None)


def test_the_report_of_uneven_logs_draws_one_run_at_its_own_times(tmp_path):
    rng = np.random.default_rng(0)
    times = [1e9 + rng.uniform(0.5, 1.5, steps).cumsum() for steps in (60, 200, 90)]
    logs = [rng.normal(size=len(time)).cumsum() + rng.normal(size=len(time)) for time in times]
    flt = df.ExtendedKalmanFilter(
        f=lambda x, dt: x, h=lambda x: x, Q=df.Diagonal([1]), R=df.Diagonal([1]), x0=[0], P0=[[1]], dt=1.0
    )
    result = tuning.tune(flt, data=df.Runs(y=logs, time=times), steps=3, starts=1, refit=False, out=tmp_path)
    np.testing.assert_allclose(result._traces.time, times[1][160:] - times[1][0], atol=1e-6)
    expected = flt(logs[1][:, None], time=times[1]).mean[160:, 0].detach()
    np.testing.assert_allclose(result._traces.tracks[0].mean[1], expected)
    assert result.innovations.channels[0].samples == 350


def test_the_plots_show_the_runs_that_gave_the_figures(written):
    result, traces = written
    speed = traces.tracks[1]
    expected = [result.baseline.errors["speed"].value, result.tuned.errors["speed"].value]
    np.testing.assert_allclose(np.sqrt(np.square(speed.error).mean(axis=1)), expected)
    out = result.filter(cart.system.simulate(seed=7, stream="test").y, keep=["variance"])
    np.testing.assert_allclose(speed.mean[1], 2 * out.mean[0, 10:, 1].detach())
    np.testing.assert_allclose(speed.deviation[1], 2 * out.variance[0, 10:, 1].sqrt().detach())
    assert traces.consistency["NIS"][0][1].mean() == pytest.approx(result.tuned.nis.ratio.value)


def test_the_summary_is_strict_json_and_the_values_load_back(written):
    result, _ = written
    summary = json.loads((result.folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format"], summary["version"]) == ("difffilter-summary", 1)
    assert summary["scenarios"]["calm"]["loss_change"] == result.change._asdict()
    assert df.load(result.folder / "params.json", into=cart.tunable()).Q().allclose(result.filter.Q())


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_names_as_text(written, tmp_path):
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path}",
        *(f"--disable-{q}" for q in quiet),
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = (written[0].folder / "report.html").as_uri()
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", page], capture_output=True, text=True, check=True
    )
    assert "<title>Tuning &lt;script&gt;" in shown.stdout and shown.stdout.count("<img") == 4
