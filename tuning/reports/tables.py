"""A result as tables of text, for the terminal and the report. The first row is the heading."""

import math

from tuning.evidence.evaluation import Consistency
from tuning.evidence.sweep_table import SweepTable
from tuning.evidence.trust import Value
from tuning.evidence.tuned import Findings
from tuning.objective.intervals import Interval

Table = list[list[str]]

COMPARED = ["baseline", "tuned", "change (95 % interval)"]


def number(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "none"


def named(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _compared(before: Interval, after: Interval, change: Interval) -> list[str]:
    return [number(before.value), number(after.value), str(change)]


def _on(result: Findings, scenario: str = "") -> str:
    """Names a scenario, by default the first, if several were tuned on."""
    names = list(result._judge().tuned_on)
    return f" on {scenario or names[0]}" * (len(names) > 1)


def quantity_table(result: Findings) -> Table:
    """Empty without truth."""
    before, after, bound = result.baseline.errors, result.tuned.errors, result.bound
    rows = [[result.settings["metric"].upper() + _on(result), *COMPARED]]
    if bound:
        rows[0].append("Cramér-Rao bound")
    for name, change in result.comparison.error_changes.items():
        least = [number(bound[name])] if bound else []
        rows.append([named(name, result.units[name]), *_compared(before[name], after[name], change), *least])
    return rows if before else []


def scenario_table(result: Findings) -> Table:
    rows = [["scenario", "measure", "runs", *COMPARED, "diverged"]]
    for name, c in result.scenarios.items():
        measures = {}
        if c.score_change and c.baseline.score and c.tuned.score:
            measures[named("score", result.units["score"])] = c.baseline.score, c.tuned.score, c.score_change
        if not measures or (c is result.comparison and c.loss_change != c.score_change):
            loss = named(result.settings["loss"], result.units["loss"])
            measures = {loss: (c.baseline.loss, c.tuned.loss, c.loss_change), **measures}
        diverged = f"{c.baseline.diverged} -> {c.tuned.diverged}"
        rows += [[name, key, str(c.tuned.runs), *_compared(*m), diverged] for key, m in measures.items()]
    return rows


def _remark(value: Value) -> str:
    remarks = []
    if not value.tuned:
        remarks.append("not tuned")
    if value.hardly_matters:
        remarks.append("hardly matters")
    if value.on_bound:
        remarks.append(f"on its {value.on_bound} bound")
    if value.no_interval:
        remarks.append(value.no_interval)
    return ", ".join(remarks)


def value_table(result: Findings) -> Table:
    """With a column of intervals, if any value has one."""
    with_intervals = any(value.interval for value in result.values.values())
    rows = [["tunable", "before", "after", *["95 % interval"] * with_intervals, "unit", ""]]
    for label, v in result.values.items():
        interval = f"{v.interval.low:.4g} to {v.interval.high:.4g}" if v.interval else "none"
        rows.append(
            [label, number(v.before), number(v.after), *[interval] * with_intervals, v.unit, _remark(v)]
        )
    return rows


def innovation_table(result: Findings) -> Table:
    """Empty for a filter without a noise model."""

    def tested(figure: str, p: float | None) -> str:
        return figure if p is None else f"{figure} (p < 0.001)" if p < 0.001 else f"{figure} (p = {p:.2g})"

    rows = [
        [
            channel.name,
            ", ".join(channel.faults) or "pass",
            tested(f"{channel.bias.value:.2g}", channel.bias_p),
            tested(f"{max(channel.autocorrelation, key=abs):.2g}", channel.whiteness_p)
            if channel.autocorrelation
            else "none",
            tested(f"{channel.kurtosis:.3g}", channel.tails_p),
            f"{channel.variance:.3g}",
            str(channel.samples),
        ]
        for channel in (result.innovations.channels if result.innovations else ())
    ]
    heading = ["tests", "bias", "largest autocorrelation", "kurtosis", "variance", "samples"]
    return [["innovations" + _on(result), *heading], *rows] if rows else []


def sweep_table(result: SweepTable) -> Table:
    measured = result.measures()
    titles = list(dict.fromkeys(title for measures in measured for title in measures))
    rows = [["filter", *result.axes, *(named(*title) for title in titles), "NEES", "NIS", "diverged"]]
    for (name, values, found), measures in zip(result.points, measured, strict=True):
        figures = [str(measures.get(title, "none")) for title in titles]
        figures += [f"{check.ratio.value:.3g}" if check else "none" for check in (found.nees, found.nis)]
        rows.append([name, *map(number, values.values()), *figures, f"{found.diverged} of {found.runs}"])
    return rows


def consistency_table(result: Findings) -> Table:
    """Empty for a filter without a noise model."""

    def judged(check: Consistency | None) -> str:
        return f"{check.ratio.value:.3g}, {check.verdict}" if check else "none"

    rows = [
        [name + _on(result, scenario), judged(old), judged(new), f"{new.band[0]:.3f} to {new.band[1]:.3f}"]
        for scenario, c in result._judge().tuned_on.items()
        for name, old, new in (("NEES", c.baseline.nees, c.tuned.nees), ("NIS", c.baseline.nis, c.tuned.nis))
        if new
    ]
    return (
        [["mean per degree of freedom", "baseline", "tuned", "95 % chi-square band"], *rows] if rows else []
    )


def front_table(result: Findings) -> Table:
    unit, labels = result.units["loss"], result.settings["tuned"]
    rows = [
        [str(p.trial or "start"), number(p.steady.value), number(p.transient.value), str(p.diverged)]
        + [f"{p.values[label]:.3g}" for label in labels]
        for p in result.front
    ]
    heading = [
        "trial",
        named("steady-state error", unit),
        named("transient error", unit),
        "diverged",
        *labels,
    ]
    return [heading, *rows] if rows else []


def terminal_tables(result: Findings) -> list[Table]:
    consistency = consistency_table(result) or [["This filter has no noise model, so no NEES or NIS."]]
    tables = [table(result) for table in (value_table, quantity_table, scenario_table, front_table)]
    return [table for table in (*tables, consistency, innovation_table(result)) if table]
