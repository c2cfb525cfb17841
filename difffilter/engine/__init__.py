"""The one time loop. It runs any pure step over a batch of runs and knows nothing about filters."""

from difffilter.engine.scan import Scanned, scan
from difffilter.engine.transforms import jacobian, map_rows

__all__ = ["Scanned", "jacobian", "map_rows", "scan"]
