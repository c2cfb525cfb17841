"""Tunable values. One declaration serves gradient descent, search, sweeps and saved files.

Each kind maps k free coordinates, `raw`, to a value that always meets its constraint. Coordinate i stands
for one natural entry of the value, such as `Q[0,0]`. Leading axes of `raw` are a batch of candidates.
"""

from difffilter.parameters.base import Parameter, candidates, tunables
from difffilter.parameters.entrywise import Bounded, Integer, Positive
from difffilter.parameters.matrices import Covariance, Diagonal, Stochastic

__all__ = [
    "Bounded",
    "Covariance",
    "Diagonal",
    "Integer",
    "Parameter",
    "Positive",
    "Stochastic",
    "candidates",
    "tunables",
]
