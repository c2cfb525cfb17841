"""Process noise w that is correlated with the measurement noise v of the sample that it follows.

With C = E[w v'] and J = C inv(R), w is J v plus a noise that is independent of v. And v = y - h(x), so

    x[t+1] = f(x) + J (y - h(x)) + (noise of covariance Q - J C')

is an ordinary model, for the filter and the smoother alike. Only channels that were accepted take part.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from difffilter.filters import rounding
from difffilter.filters.covariance_forms import (
    Full,
    Noise,
    invertible,
    row_squares,
    semidefinite_root,
    times_inverse,
)

SAMPLE = "sample"  # in the state from a correction until the next prediction: the "y", "R" and "accepted"


class Decorrelated(NamedTuple):
    J: Tensor
    noise: Noise


def decorrelated(form: Full, Q: Noise, C: Tensor, R: Tensor, accepted: Tensor) -> Decorrelated:
    """From the root [[L, 0], [J L, rest]] of the covariance of (v, w). R is that of a `Measurement`."""
    m, C, process = len(R), torch.where(accepted, C, 0), form.covariance(Q.held)
    joint = torch.cat([torch.cat([R, C.mT], dim=1), torch.cat([C, process], dim=1)])
    root = semidefinite_root(joint)
    L, JL, rest = root[:m, :m], root[m:, :m], root[m:, m:]
    negative = Q.negative | rounding.root_exceeds(row_squares(root), joint.diagonal())
    negative = negative | ((R.diagonal() == 0) & (C != 0)).any()
    return Decorrelated(times_inverse(JL, invertible(L)), Noise(form.remainder(process, JL, rest), negative))
