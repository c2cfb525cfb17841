"""Look-up tables, for use in a step or outside one. They are differentiable in the point and in the table."""

import math
from typing import Any

import torch
from torch import Tensor

from difffilter._checks import check_finite
from difffilter.engine.peeking import as_argument, peek
from difffilter.errors import InputError
from difffilter.parameters import Parameter


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: float | None = None
) -> Tensor:
    """As `numpy.interp`: the broken line through the points (xp[i], fp[i]), at x of any shape.

    xp and fp are (n,), and xp does not decrease. Each is a tensor, an array or a tunable. Beyond the ends
    the value is `left` or `right`, by default the nearest of fp, and the slope is zero. At a knot, the slope
    is that of the interval above it, and at the last knot that of the last interval. With a `period`, x is an
    angle and xp may be in any order.
    """
    (x, xp, fp), like = _tensors(x=x, xp=xp, fp=fp)
    _check_shapes(fp, xp=xp)
    ordered = period is not None or _check_order("xp", xp)
    if period is not None:
        x, xp, fp = _one_period(x, xp, fp, period)
    at, fp = _Interval(x.to(**like).reshape(-1), xp.to(**like)), fp.to(**like)
    value = at.between(fp[at.low], fp[at.high])
    for name, beyond, given in (("left", at.below, left), ("right", at.above, right)):
        if given is not None and period is None:
            (end,), _ = _tensors(**{name: given})
            if end.ndim:
                raise InputError(f"{name} has shape {tuple(end.shape)}; expected one number.")
            value = torch.where(beyond, end.to(**like), value)
    return torch.where(at.known & ordered, value, math.nan).reshape(x.shape)


def interp2d(x: Any, y: Any, xp: Any, yp: Any, fp: Any) -> Tensor:
    """Bilinear interpolation in the table fp[i, j] = f(xp[i], yp[j]), at x and y, which broadcast.

    xp is (n,), yp is (m,) and fp is (n, m). Along each axis it behaves as `interp` does: the table's edge
    holds beyond it.
    """
    (x, y, xp, yp, fp), like = _tensors(x=x, y=y, xp=xp, yp=yp, fp=fp)
    _check_shapes(fp, xp=xp, yp=yp)
    ordered = _check_order("xp", xp) & _check_order("yp", yp)
    try:
        x, y = torch.broadcast_tensors(x.to(**like), y.to(**like))
    except RuntimeError:
        raise InputError(
            f"x and y have shapes {tuple(x.shape)} and {tuple(y.shape)}; they must broadcast."
        ) from None
    row, column = _Interval(x.reshape(-1), xp.to(**like)), _Interval(y.reshape(-1), yp.to(**like))
    fp = fp.to(**like)
    value = row.between(*(column.between(fp[i, column.low], fp[i, column.high]) for i in (row.low, row.high)))
    return torch.where(row.known & column.known & ordered, value, math.nan).reshape(x.shape)


class _Interval:
    """Where each x lies among the knots."""

    def __init__(self, x: Tensor, knots: Tensor) -> None:
        count = torch.searchsorted(knots.contiguous(), x.contiguous(), right=True)
        self.low = (count - 1).clamp(0, max(len(knots) - 2, 0))
        self.high = self.low + min(len(knots) - 1, 1)
        start, end = knots[self.low], knots[self.high]
        self.known, self.below, self.above = ~x.isnan(), x < start, x > end
        self._from_end = x >= end  # so that the last knot gives its own value, to the bit
        inside = (x >= start) & (x <= end)
        self._offset = torch.where(inside, x - torch.where(self._from_end, end, start), 0)
        self._width = torch.where(end > start, end - start, math.inf)

    def between(self, low: Tensor, high: Tensor) -> Tensor:
        rise = high - low
        rise = torch.where(
            (self._offset == 0) & ~rise.isfinite(), 0, rise
        )  # a knot beside a hole in the table
        return torch.where(self._from_end, high, low) + rise / self._width * self._offset


def _tensors(**values: Any) -> tuple[list[Tensor], dict[str, Any]]:
    """The values as tensors, with the dtype of the point, x or y, and the device of the first tensor."""
    given = {name: value() if isinstance(value, Parameter) else value for name, value in values.items()}
    tensors = {name: as_argument(value, name) for name, value in given.items()}
    own = [name for name, value in given.items() if isinstance(value, Tensor)]
    point = next((name for name in own if name in ("x", "y")), next(iter(given)))
    device = {"device": tensors[own[0]].device} if own else {}
    return list(tensors.values()), {"dtype": tensors[point].dtype, **device}


def _check_shapes(fp: Tensor, **axes: Tensor) -> None:
    for name, knots in axes.items():
        if knots.ndim != 1 or not len(knots):
            raise InputError(f"{name} has shape {tuple(knots.shape)}; expected (n,), with one knot or more.")
    expected = tuple(len(knots) for knots in axes.values())
    if fp.shape != expected:
        raise InputError(
            f"fp has shape {tuple(fp.shape)}; expected {expected}, to match {' and '.join(axes)}."
        )


def _check_order(name: str, knots: Tensor) -> Tensor | bool:
    """Knots that cannot be looked at now are compared in the step, and give NaN if they are out of order."""

    def check(knots: Tensor) -> bool:
        check_finite(name, knots)
        if (falls := knots.diff() < 0).any():
            i = int(falls.nonzero()[0])
            raise InputError(
                f"{name} falls from {knots[i].item():g} to {knots[i + 1].item():g} at entry {i + 1}; "
                "expected increasing knots. Sort the table by them."
            )
        return True

    return peek(check, knots) or (knots[1:] >= knots[:-1]).all()


def _one_period(x: Tensor, xp: Tensor, fp: Tensor, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """x within [0, period), and the table in order, with one more knot beyond each end."""
    if not 0 < abs(period) < math.inf:
        raise InputError(f"period is {period!r}; expected a finite number other than zero.")
    period = abs(period)
    peek(lambda xp: check_finite("xp", xp), xp)
    order: Any = peek(lambda xp: (xp % period).argsort(stable=True).tolist(), xp)
    if order is None:
        rest = xp.detach() % period
        ranks = torch.arange(len(xp), device=xp.device)
        before = (rest[:, None] > rest) | ((rest[:, None] == rest) & (ranks[:, None] > ranks))
        order = ((before.sum(dim=1) == ranks[:, None]) * ranks).sum(dim=1)  # argsort, which does not compile
    xp, fp = xp[order] % period, fp[order]
    knots = torch.cat([xp[-1:] - period, xp, xp[:1] + period])
    return x % period, knots, torch.cat([fp[-1:], fp, fp[:1]])
