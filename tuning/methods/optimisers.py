"""Minimisers within bounds, as generators: each yields a point and is sent its cost and gradient.

Written like this, several starts share one pass of the engine, and a run is resumed by sending the recorded
answers again. Coordinates are scaled so that a change of 1 is large but sensible.
"""

import math
from collections import deque
from collections.abc import Generator, Sequence

import numpy as np

# Yields the point to evaluate and the current iterate. Returns the last iterate.
Optimiser = Generator[tuple[np.ndarray, np.ndarray], tuple[float, np.ndarray], np.ndarray]

MEMORY = 20  # pairs that L-BFGS keeps
LONGEST_MOVE = 2.0  # of one coordinate in one step; longer ones land on plateaus of a logarithmic scale
SHORTEST_MOVE = 1e-5
ARMIJO = 1e-4
LEARNING_RATE, DECAYS = 0.3, (0.8, 0.95)  # short memories, as gradients shrink fast over few steps


def lbfgs(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Optimiser:
    """Projected L-BFGS with backtracking. A coordinate that the gradient presses on its bound sits out."""
    cost, gradient = yield x, x
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
    while math.isfinite(cost):
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        if not (gradient * free).any():
            break
        move = -_inverse_hessian_times(gradient * free, [(s * free, y * free) for s, y in pairs])
        move *= min(1.0, LONGEST_MOVE / np.abs(move).max())
        while np.abs(step := (x + move).clip(lower, upper) - x).max() > SHORTEST_MOVE:
            new_cost, new_gradient = yield x + step, x
            if new_cost < cost + ARMIJO * min(gradient @ step, 0):
                break
            move *= 0.3
        else:
            if not pairs:
                break
            pairs.clear()  # the remembered curvature misleads; try straight downhill
            continue
        pairs.append((step, new_gradient - gradient))
        x, cost, gradient = (x + step).clip(lower, upper), new_cost, new_gradient
    return x


def _inverse_hessian_times(q: np.ndarray, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion, over the pairs that show upward curvature."""
    pairs = [(s, y) for s, y in pairs if s @ y > 1e-8 * np.linalg.norm(s) * np.linalg.norm(y)]
    if not pairs:
        return q / np.abs(q).max()
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    s, y = pairs[-1]
    q = q * (s @ y) / (y @ y)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q = q + (alpha - y @ q / (s @ y)) * s
    return q


def adam(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, steps: int) -> Optimiser:
    """Projected Adam, with a rate that falls to zero along half a cosine."""
    mean, square, healthy = np.zeros_like(x), np.zeros_like(x), x
    for step in range(1, steps + 1):
        cost, gradient = yield x, x
        if not math.isfinite(cost):
            x, mean = (x + healthy) / 2, 0 * mean
            continue
        mean = DECAYS[0] * mean + (1 - DECAYS[0]) * gradient
        square = DECAYS[1] * square + (1 - DECAYS[1]) * gradient**2
        size = np.sqrt(square / (1 - DECAYS[1] ** step))
        direction = mean / (1 - DECAYS[0] ** step) / (size + 1e-6 * size.max() + 1e-300)
        rate = LEARNING_RATE * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
        healthy, x = x, (x - rate * direction).clip(lower, upper)
    return x
