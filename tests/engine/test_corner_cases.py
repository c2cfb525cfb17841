"""Kinks, ties, overflow and integers on the fused back end: what plain torch gives, or a refusal."""

import itertools
import math

import pytest
import torch
import torch.nn.functional as nnf
from engine.samplewise import at_each
from scipy.linalg import expm, expm_frechet
from torch import linalg

import difffilter as df
from difffilter.engine.peeking import pure


def fused(function, points):
    return at_each(function, points, batch_axes=0).outputs


def pairs(*values):
    return torch.tensor(list(itertools.product(values, repeat=2)), dtype=torch.float64)


def joined(*parts):
    return torch.cat([part.flatten().double() for part in parts])


def test_values_and_gradients_at_kinks():
    activations = (
        nnf.relu6,
        nnf.hardtanh,
        nnf.hardsigmoid,
        nnf.leaky_relu,
        nnf.elu,
        nnf.selu,
        nnf.softshrink,
    )

    def others(x):
        a, b = x
        return (
            *(activation(x) for activation in activations),
            x.std(),
            *torch.std_mean(x),
            a.copysign(b),
            a.dist(b),
        )

    def function(x):
        a, b = x
        return joined(*others(x), a.fmax(b), a.fmin(b), a.clamp(min=b))

    def twin(x):  # At a tie, the first argument takes the gradient. From 2.14 on, torch shares it.
        a, b = x
        return joined(*others(x), a.where(a >= b, b), a.where(a <= b, b), a.where(a >= b, b))

    points = pairs(0, 0.5, 1, -1, 3, -3, 6, 800).requires_grad_()
    found, expected = fused(function, points), torch.stack([twin(x) for x in points])
    torch.testing.assert_close(found, expected)
    weights = torch.rand(found.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(*(torch.autograd.grad(each, points, weights) for each in (found, expected)))


def test_extreme_values():
    keeps_nan = nnf.softshrink(torch.tensor(math.nan).double()).isnan().item()  # torch 2.5 gives zero

    def shrink(x):
        return nnf.softshrink(x if keeps_nan else torch.where(x.isnan(), 0, x))

    def function(x):
        a, b = x
        floor = torch.div(a.clamp(-9, 9), b.clamp(-9, 9), rounding_mode="floor")
        return joined(a.hypot(b), a.clamp(max=b), a.xlogy(b), floor, x.signbit(), shrink(x), x.argmax())

    points = pairs(0, -0.0, 2, -1e200, 1e-200, math.inf, math.nan)
    expected = torch.stack([function(x) for x in points])
    torch.testing.assert_close(fused(function, points), expected, rtol=1e-13, atol=0, equal_nan=True)


def test_powers_of_two_and_ten_have_whole_logarithms():
    k = torch.arange(-20, 21, dtype=torch.float64)
    function = lambda x: joined(x[0].log2(), x[1].log10(), x[2].exp2())  # noqa: E731
    found = fused(function, torch.stack([2**k, 10**k, k], dim=1))
    assert torch.equal(found, torch.stack([k, k, 2**k], dim=1))


def test_integers_wrap_as_their_type_does():
    def function(x):
        i = x.long()
        narrow = [i.to(dtype) for dtype in (torch.uint8, torch.int8, torch.int16, torch.int32)]
        others = (
            i.masked_fill(x > 0, 2.7),
            x.detach().sum(dtype=torch.int64),
            (x > 0) + (x > 1),
            (x > 0).sum(),
        )
        return joined(*(part for n in narrow for part in (n, n - 1, -n, n * n, n.sum())), *others)

    points = pairs(0, 1.9, -128, 127, 300.5, -70_000)
    assert torch.equal(fused(function, points), torch.stack([function(x) for x in points]))


def test_a_product_of_integers_that_outgrows_the_digits_is_nan():
    found = fused(lambda x: x.long() * x.long() % 10, torch.tensor([[1001.0]] * 50 + [[100_001.0]]))
    assert found[0] == 1
    assert found[-1].isnan()


def test_statuses_of_factorizations():
    def function(x):
        A = x.diag() + x.flip(0).diag().flip(0).tril(-1)
        singular = linalg.inv_ex(A).info > 0, linalg.solve_ex(A, x).info > 0  # torch 2.5 names another pivot
        return joined(linalg.cholesky_ex(A).info, *singular)

    points = pairs(0, 1, -1, 4)
    assert torch.equal(fused(function, points), torch.stack([function(x) for x in points]))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: nnf.embedding(torch.tensor(0), x[None], padding_idx=0), "padding_idx"),
        (
            lambda x: nnf.embedding(torch.tensor([0, 0]), x[None], scale_grad_by_freq=True),
            "scale_grad_by_freq",
        ),
        (lambda x: x.long() * 6364136223846793005, r"past 2\^53"),
    ],
)
def test_refusal_names_the_construct(function, name):
    with pytest.raises(df.CompileError, match=name):
        fused(function, pairs(1.0))


def test_matrix_exponential_and_its_gradient_equal_scipy_until_it_fails_visibly():
    matrices = [
        [0, 1, -142129e-4, 0],
        [0.3, -2, 1, 0.1],
        [-1e6, 1e6, 0, -0.5],
        [-50, 0, 1, -40],
        [0, 0, 0, 0],
    ]
    A = torch.tensor([*matrices * 10, [-1e9, 0, 0, 1]], dtype=torch.float64).view(-1, 2, 2).requires_grad_()
    found = fused(linalg.matrix_exp, A)
    assert found[-1].isnan().all()
    weights = torch.tensor([[1.0, 2.0], [-3.0, 0.5]], dtype=torch.float64)
    (gradients,) = torch.autograd.grad((found[:-1] * weights).sum(), A)
    for matrix, F, gradient in zip(A.detach()[:-1].numpy(), found, gradients, strict=False):
        torch.testing.assert_close(F, torch.tensor(expm(matrix)), rtol=1e-9, atol=1e-30)
        expected = torch.tensor(expm_frechet(matrix.T, weights.numpy())[1])
        torch.testing.assert_close(gradient, expected, rtol=1e-8, atol=1e-30)


def test_a_pure_function_is_traced_anew_for_other_arguments():
    @pure
    def scaled(x, options):
        return x * options["factor"] - options["offset"]

    points, offset = pairs(1.0, 2.0), torch.tensor(1.0)
    for factor in (2, 3, 2):
        offset += 1
        found = fused(lambda x: scaled(x, {"factor": factor, "offset": offset}), points)  # noqa: B023
        assert torch.equal(found, points * factor - offset)
