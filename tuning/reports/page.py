"""`report.html`: one file, with no script and nothing to fetch."""

import base64
import io
import math
from typing import Any

import jinja2
from matplotlib.figure import Figure

from tuning.data.sources import in_words
from tuning.evidence.traces import Traces
from tuning.evidence.tuned import Tuned
from tuning.reports import page_plots as plots
from tuning.reports.tables import consistency_table, front_table, quantity_table, scenario_table, value_table

DOTS_AN_INCH = 130


def report_of(result: Tuned, traces: Traces, provenance: dict[str, Any]) -> str:
    figures = {"convergence": plots.convergence(result), "estimates": plots.estimates(traces)}
    if traces.tracks[0].error is not None:
        figures["errors"] = plots.errors(traces, result)
    if traces.consistency:
        figures["consistency"] = plots.consistency(traces)
    if result.front:
        figures["front"] = plots.front(result)
    tables = {
        "quantities": quantity_table,
        "scenarios": scenario_table,
        "entries": value_table,
        "consistency": consistency_table,
        "front": front_table,
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuning.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html.jinja").render(
        result=result,
        traces=traces,
        tuned_on=in_words(result.settings["scenario"]),
        improved=result.change.high < 0 or not math.isfinite(result.baseline.loss.value),
        pictures={name: _picture(figure) for name, figure in figures.items()},
        tables={name: table(result) for name, table in tables.items()},
        **provenance,
    )


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DOTS_AN_INCH, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
