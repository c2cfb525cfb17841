"""Results as HTML, for `report.html` and for notebooks: no script, and nothing to fetch."""

import re
from typing import Any

import jinja2
from markupsafe import Markup, escape

from tuning.data.sources import in_words
from tuning.evidence.sweep_table import SweepTable
from tuning.evidence.traces import Traces
from tuning.evidence.tuned import Findings
from tuning.evidence.words import listed
from tuning.reports import page_plots as plots
from tuning.reports import sweep_plots, tables
from tuning.reports.picture import address_of, picture_of

MOST_ROWS = 60  # of a sweep, in a notebook


def report_of(result: Findings, traces: Traces | None, provenance: dict[str, Any]) -> str:
    findings = Markup(findings_of(result, traces))
    return _render("report.html.jinja", result=result, findings=findings, **provenance)


def findings_of(result: Findings, traces: Traces | None) -> str:
    """A result that release 0.1.0 pickled has no traces."""
    figures = {"convergence": plots.convergence(result), "front": result.front and plots.front(result)}
    if traces:
        figures |= {"estimates": plots.estimates(traces), "consistency": plots.consistency(traces, result)}
        if traces.tracks[0].error is not None:
            figures["errors"] = plots.errors(traces, result)
    advice = result.advice
    return _render(
        "findings.html.jinja",
        result=result,
        traces=traces,
        colour="red"
        if advice.use == "nothing"
        else "green"
        if advice.use == "all" and not advice.not_on
        else "amber",
        tuned_on=listed([in_words(name) for name in result._judge().tuned_on]),
        pictures={name: picture_of(some) for name, some in figures.items() if some},
        tables={
            "quantities": tables.quantity_table(result),
            "scenarios": tables.scenario_table(result),
            "entries": tables.value_table(result),
            "consistency": tables.consistency_table(result),
            "innovations": tables.innovation_table(result),
            "front": tables.front_table(result),
        },
    )


def sweep_of(result: SweepTable) -> str:
    rows, picture = tables.sweep_table(result), address_of(sweep_plots.draw(result))
    return _render("sweep.html.jinja", rows=rows[: 1 + MOST_ROWS], points=len(result.points), picture=picture)


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuning.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["prose"] = _prose
    return environment.get_template(template).render(values)


def _prose(text: str) -> Markup:
    """Escaped, with a name between backticks set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
