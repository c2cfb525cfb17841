"""What `tune` returns: its findings, which a notebook shows as the report."""

from dataclasses import dataclass
from typing import Any

from tuning.evidence.tuned import Findings


@dataclass(frozen=True, repr=False)
class Tuned(Findings):
    """What `tune` returns. Print it for the verdict. Every figure is from runs that tuning never saw."""

    def _repr_html_(self) -> str:
        from tuning.reports.page import findings_of  # loads Matplotlib

        return findings_of(self, self._traces)


def tuned_from(findings: Findings, **further: Any) -> Tuned:
    return Tuned(**(vars(findings) | further))
