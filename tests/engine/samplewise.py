"""Applying a function to each sample, through the engine."""

from difffilter.engine import scan


def at_each(function, x, backend="fused", constants=(), batch_axes=1):
    """Scans `function(sample, *constants)` over x, with a state that nothing reads."""

    def step(constants, state, x):
        return state, function(x, *constants)

    start = x.new_zeros([1] * (batch_axes + 1))
    return scan(step, constants, start, x, batch_axes=batch_axes, backend=backend)
