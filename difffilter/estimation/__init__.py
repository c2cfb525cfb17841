"""A system's filter run on a recording: channels, units, sampling, gaps, and how far to trust the result."""

from difffilter.estimation.estimates import Estimates, estimate
from difffilter.estimation.preparation import Prepared, prepare

__all__ = ["Estimates", "Prepared", "estimate", "prepare"]
