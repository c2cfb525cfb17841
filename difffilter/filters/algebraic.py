"""The algebraic variables y of a model, which follow from g(x, y, u) = 0."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from difffilter.engine import jacobian

Function = Callable[[Tensor, Tensor, Any], Tensor]  # of (x, y, u); u is None in a model without inputs


class Constraint:
    """Solves g(x, y, u) = 0 for y during one step. Each solve starts from the one before.

    `y` is the latest solution, and `failures` counts the solves whose last correction was larger than
    `tolerance` (1 + |y|). The default tolerance is the square root of the dtype's precision.
    """

    def __init__(
        self, g: Function, u: Tensor | None, guess: Tensor, iterations: int, tolerance: Tensor | None = None
    ) -> None:
        self._g, self._u, self._iterations = g, u, iterations
        self._tolerance = torch.finfo(guess.dtype).eps ** 0.5 if tolerance is None else tolerance
        self.y, self.failures = guess, guess.new_zeros(())

    def solve(self, x: Tensor) -> Tensor:
        """Newton's method, outside the gradient, and then two more steps with its last dg/dy, inside it.

        At a solution those two leave y where it is. The first gives it the first derivatives of the implicit
        function, by x, u and whatever else g reads, and the second gives it the second derivatives.
        """
        y, fixed = self.y.detach(), x.detach()
        for _ in range(self._iterations):
            residual, D = jacobian(lambda y: self._g(fixed, y, self._u), y)
            inverse = torch.linalg.inv_ex(D.detach())[0]
            y = y - inverse @ residual.detach()
        for _ in range(2):
            correction = inverse @ self._g(x, y, self._u)
            y = y - correction
        converged = (correction.abs() <= self._tolerance * (1 + y.abs())).all()
        self.y, self.failures = y, self.failures + ~converged
        return y

    def evaluate(self, function: Function, x: Tensor) -> Tensor:
        """function(x, y(x, u), u)"""
        return function(x, self.solve(x), self._u)

    def linearize(self, function: Function, x: Tensor, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """function(x, y(x, u), u), and its total derivative by [x, u]: A - B inv(D) C.

        A and B are the function's own derivatives by [x, u] and by y, and C and D are those of g. The
        function need not be defined in the entries that are not `used`.
        """
        y = self.solve(x)
        n, k = len(x), len(y)

        def both(point: Tensor) -> Tensor:
            arguments = point[:n], point[-k:], None if self._u is None else point[n:-k]
            return torch.cat([function(*arguments), self._g(*arguments)])

        used = None if used is None else torch.cat([used, used.new_ones(k)])
        value, slopes = jacobian(both, torch.cat([x, y] if self._u is None else [x, self._u, y]), used)
        A, B, C, D = slopes[:-k, :-k], slopes[:-k, -k:], slopes[-k:, :-k], slopes[-k:, -k:]
        return value[:-k], A - B @ torch.linalg.solve_ex(D, C)[0]
