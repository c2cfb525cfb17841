"""Functions of a state of two entries, written as torch users write them.

Each maker takes a weight w, (2,), and returns a new function. `runs_on` is what "auto" must pick.
"""

import functools
import itertools
import random
import types
import warnings

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, parametrize

DOUBLE = torch.float64
MODELS, REFUSED = {}, {}


def model(runs_on="fused"):
    return lambda make: MODELS.setdefault(make.__name__, (make, runs_on))


def refused(words):
    return lambda make: REFUSED.setdefault(make.__name__, (make, words))


def linear():
    return nn.Linear(2, 2, dtype=DOUBLE)


@model()
def cached_property(w):
    class Plant:
        @functools.cached_property
        def A(self):
            return w.tanh().diag()

    plant = Plant()
    return lambda x: plant.A @ x


@model()
def cache_by_dtype(w):
    gain = functools.cache(lambda dtype: w.to(dtype).exp())
    return lambda x: gain(x.dtype) * x


@model()
def cache_made_like_the_state(w):
    held = {}
    return lambda x: held.setdefault("ones", x.new_ones(2)) * w.type_as(x) * x


@model()
def converted_at_each_call(w):
    plant = types.SimpleNamespace(A=w.outer(w).T)

    def f(x):
        plant.A = plant.A.to(x)
        return plant.A.contiguous() @ x

    return f


@model()
def parametrized_and_cached_in_the_step(w):
    layer = parametrize.register_parametrization(linear(), "weight", nn.Tanh())

    def f(x):
        with parametrize.cached():
            return layer(layer(w * x))

    return f


@model()
def old_weight_norm(w):
    with warnings.catch_warnings(action="ignore"):
        layer = nn.utils.weight_norm(linear())
    return lambda x: layer(w * x)


@model("eager")
def spectral_norm_in_training(w):
    layer = parametrizations.spectral_norm(linear())
    return lambda x: layer(w * x)


@model()
def lazy_layer(w):
    layer = nn.LazyLinear(2, dtype=DOUBLE)
    return lambda x: layer(w * x)


@model()
def forward_hook(w):
    layer = linear()
    layer.register_forward_hook(lambda module, arguments, output: w * output.sin())
    return layer


@model("eager")
def backward_hook(w):
    layer = linear()
    layer.register_full_backward_hook(lambda module, inputs, outputs: (inputs[0] / 2,))
    return lambda x: layer(w * x)


@model("eager")
def gradient_hook(w):
    def f(x):
        z = w * x
        if z.requires_grad:
            z.register_hook(lambda gradient: gradient.clamp(-0.1, 0.1))
        return z

    return f


@model("torch")
def evaluated_dropout_and_batch_norm(w):
    net = nn.Sequential(linear(), nn.BatchNorm1d(2, dtype=DOUBLE), nn.Dropout()).eval()
    return lambda x: net((w * x)[None])[0]


@model("eager")
def batch_norm_in_training(w):
    norm = nn.BatchNorm1d(2, dtype=DOUBLE)
    return lambda x: norm(torch.stack([x, w * x, w]))[0] + norm.running_mean.clone()


@model()
def gru_on_the_state(w):
    cell = nn.GRUCell(2, 2, dtype=DOUBLE)
    return lambda x: cell(w, x)


@model("eager")
def memory_updated_in_place(w):
    memory = torch.zeros(2, dtype=DOUBLE)
    return lambda x: w * x + memory.lerp_(x.detach(), 0.2).clone()


@model("eager")
def weight_clamped_through_data(w):
    def f(x):
        w.data.clamp_(0, 0.5)
        return w * x

    return f


@model("eager")
def data_assigned(w):
    def f(x):
        w.data = w.data.clamp(0, 0.5)
        return w * x

    return f


@model("eager")
def result_clamped_through_detach(w):
    def f(x):
        z = w + x
        z.detach().clamp_(-0.2, 0.2)
        return z

    return f


@model()
def detached_copy_changed(w):
    def f(x):
        z = (2 * x).detach()
        z[0] = 1
        return z * w * x

    return f


@model()
def data_as_detach(w):
    return lambda x: (w * x).data * w * x


@model("torch")
def no_grad_after_a_hidden_call(w):
    def f(x):
        offset = torch.full((2,), w[0].detach(), dtype=DOUBLE) + torch.vmap(torch.sin)(x)
        with torch.no_grad():
            scale = 1 + w
        return w / scale * x + offset

    return f


@model("torch")
def view_under_no_grad(w):
    def f(x):
        with torch.no_grad():
            first = w[0]
        return first * w * x

    return f


@model("eager")
def old_style_function(w):
    class Rounded(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.round())
        backward = staticmethod(lambda ctx, gradient: gradient)

    return lambda x: w * Rounded.apply(3 * x)


@model()
def numpy_alias(w):
    array = np.array([0.3, 0.7])
    return lambda x: torch.from_numpy(array) * torch.from_numpy(np.cos(array)) * w * x


@model()
def integer_arithmetic(w):
    return lambda x: w * x + (4 * x).long() // 3 + (x > 0).sum()


@model()
def indexes_in_a_list(w):
    table = torch.arange(16, dtype=DOUBLE).reshape(8, 2).sqrt()

    def f(x):
        i = (3 * x[0] + 3).floor().long().clamp(0, 6)
        return table[[i, i + 1], 1] * w * x

    return f


@model()
def scattered(w):
    return lambda x: torch.select_scatter(x, w[0] * x[0], 0, 1)


@model()
def parametric_relu(w):
    return lambda x: F.prelu(x[None], w)[0]


@model()
def clipped_by_assignment(w):
    def f(x):
        z = w * x
        z[z < 0] = 0
        return z

    return f


@model()
def filled_with_a_weight(w):
    return lambda x: x.masked_fill(x > 0, w[0]) * w + x.masked_fill(x < 0, 0.5)


@model()
def cholesky_factors(w):
    def f(x):
        S = x.outer(x) + w.exp().diag()
        return torch.linalg.cholesky(S) @ x + torch.linalg.cholesky(S, upper=True)[0]

    return f


@model("eager")
def one_hot(w):
    return lambda x: F.one_hot(x.argmax(), 2) * w * x


@model("eager")
def masked_by_the_state(w):
    return lambda x: w * x + x[x > 0].sum()


@model("torch")
def autocast_inside(w):
    def f(x):
        with torch.autocast("cpu"):
            return w * x + (w.detach().float().diag() @ torch.ones(2, 2))[0]

    return f


@refused("keeps .*hidden")
def gru_with_its_own_memory(w):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.hidden = nn.GRUCell(2, 2, dtype=DOUBLE), None

        def forward(self, x):
            self.hidden = self.cell(x, self.hidden)
            return self.hidden

    return Net()


@refused("from the state of an earlier call")
def first_state_kept(w):
    held = {}
    return lambda x: x - held.setdefault("first", x.detach())


@refused("changes")
def schedule_that_starts_level(w):
    gains = iter([w.detach() * (1 + (t > 8)) for t in range(99)])
    return lambda x: next(gains) * x


@refused("each time it is called")
def clock(w):
    time = itertools.count()
    return lambda x: x + torch.tensor(float(next(time)))


@refused("changes")
def numpy_array_advanced(w):
    array = np.zeros(2)
    alias = torch.from_numpy(array)

    def f(x):
        array[:] += 0.1
        return x + alias

    return f


@refused("after its first call")
def buffer_made_and_then_updated(w):
    held = {}
    return lambda x: held.setdefault("sum", torch.zeros(2, dtype=DOUBLE)).add_(1) * x


@refused(r"\.eval\(\)")
def dropout_in_training(w):
    return nn.Dropout()


@refused("each time it is called")
def python_random_numbers(w):
    return lambda x: x + random.random()
