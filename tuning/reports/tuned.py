"""What `tune` returns: its findings, which a notebook shows as the report."""

from dataclasses import dataclass
from typing import Any

from tuning.evidence import tuned as evidence


@dataclass(frozen=True, repr=False)
class Tuned(evidence.Tuned):
    """What `tune` returns. Print it for the verdict. Every figure is from runs that tuning never saw."""

    @classmethod
    def of(cls, findings: evidence.Tuned, **further: Any) -> "Tuned":
        return cls(**(vars(findings) | further))
