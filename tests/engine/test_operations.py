"""Every supported operation, on each back end, against plain torch called one run at a time."""

import pytest
import torch
import torch.nn.functional as nnf
from torch import linalg

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.stepped.loop import RECORD_ABOVE

generator = torch.Generator().manual_seed(0)
A = torch.randn(3, 3, dtype=torch.float64, generator=generator)
ORDER = torch.tensor([2, 0, 0])
MASK = torch.tensor([True, False, True])
with torch.random.fork_rng():
    torch.manual_seed(0)
    NETWORK = torch.nn.Sequential(
        torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2), torch.nn.Softplus()
    ).double()


def general(x):
    return A + x.outer(x.roll(1))


def definite(x):
    return A @ A.T + x.outer(x) + torch.eye(3, dtype=x.dtype)


def written_in_place(x):
    out = torch.zeros_like(x)
    out[0] = x[1] * x[2]
    out[1:] += x[:2].sin()
    out[2] *= 3
    copy = x.clone()
    copy[1] = 2.0
    return out + copy


GROUPS = {
    "arithmetic": [
        lambda x: (2 - x) * x / (3 + x * x) + torch.add(x, x.flip(0), alpha=2) - 1 / (x + 9),
        lambda x: torch.stack(
            [x**2, x**3, (x + 9) ** -2, (x + 9) ** 0.5, (x + 9) ** 1.7, 2**x, (x + 9) ** x]
        ),
        lambda x: torch.stack([x % 0.7, x % -0.7, x.fmod(0.7), x.floor(), x.ceil(), x.round(), x.frac()]),
        lambda x: torch.stack([x.square(), (x + 9).rsqrt(), x.lerp(x.roll(1), 0.3), x.addcmul(x, x)]),
        lambda x: x * torch.div(x.detach(), 0.3, rounding_mode="floor") + x.long() + x.detach() * x,
    ],
    "elementary": [
        lambda x: torch.stack([x.sin(), x.cos(), x.tan(), x.atan(), (x / 9).asin(), (x / 9).acos()]),
        lambda x: torch.stack([x.sinh(), x.cosh(), x.tanh(), x.asinh(), (x + 9).acosh(), (x / 9).atanh()]),
        lambda x: torch.stack([x.exp(), x.expm1(), x.exp2(), x.erf(), x.erfc(), x.sigmoid()]),
        lambda x: torch.stack([(x + 9).log(), (x / 9).log1p(), (x + 9).log2(), (x + 9).log10()]),
        lambda x: torch.stack([x.atan2(x.roll(1)), x.hypot(x.roll(1)), x.logaddexp(x.roll(1)), x.deg2rad()]),
    ],
    "choices": [
        lambda x: torch.stack([x.abs(), x.sign() * x, x.relu(), x.clamp(-0.5, 0.5), x.clamp(min=x[0] - 1)]),
        lambda x: torch.where((x > 0) & ~(x >= 1) | (x < -1), x * x, 0.5) + x.masked_fill(MASK, 2.0),
        lambda x: torch.stack([x.maximum(x.roll(1)), x.minimum(-x), x.nan_to_num(), x * (x > 0).any()]),
        lambda x: torch.stack([x.max(), x.min(), x.outer(x).amax(), (x > -1).all() * x[0]]),
    ],
    "rearranging": [
        lambda x: torch.cat(
            [x[ORDER], x[[1]], x[MASK.nonzero()[:, 0]], x[::2], x.repeat(2), nnf.pad(x, (1, 2))]
        ),
        lambda x: x.diag() + general(x).tril() + general(x).T.triu(1) + general(x).diagonal().diag_embed(),
        lambda x: torch.block_diag(general(x)[:2, :2], x[None]).flatten(),
        lambda x: torch.stack([*x.unbind(), *x.split(1)[0], *x.chunk(3)[2], x.gather(0, ORDER)[0]]),
        lambda x: general(x).permute(1, 0).reshape(-1)[None].expand(2, -1).squeeze().movedim(0, 1),
    ],
    "in place": [written_in_place],
    "reductions": [
        lambda x: torch.stack(
            [x.sum(), x.mean(), x.prod(), x.norm(), x.abs().sum(), x.logsumexp(0), x.var()]
        ),
        lambda x: torch.stack(
            [x.cumsum(0), x.cumprod(0), x.softmax(0), x.log_softmax(0), general(x).sum(-1)]
        ),
        lambda x: (
            general(x).mean(0, keepdim=True) + linalg.vector_norm(general(x), dim=1) + general(x).trace()
        ),
    ],
    "products": [
        lambda x: A @ x + x @ general(x) + (general(x) @ A)[0] + x @ x + linalg.cross(x, A[0]),
        lambda x: torch.einsum("ij,j,k->ik", A, x, x) + linalg.matrix_power(general(x), 2),
        lambda x: torch.kron(x, x[:2]),
    ],
    "solves": [
        lambda x: linalg.solve(general(x), x) + linalg.solve(general(x), A)[1] + linalg.inv(general(x))[0],
        lambda x: torch.stack([linalg.det(general(x)), linalg.slogdet(general(x))[1]]),
    ],
    "cholesky": [
        lambda x: linalg.cholesky(definite(x)) + torch.cholesky_solve(A, linalg.cholesky(definite(x))),
        lambda x: linalg.solve_triangular(definite(x).triu(), general(x), upper=True),
    ],
    "networks": [
        NETWORK,
        lambda x: torch.stack([nnf.silu(x), nnf.gelu(x), nnf.elu(x), nnf.leaky_relu(x), nnf.hardtanh(x)]),
        lambda x: nnf.layer_norm(x, (3,)) + nnf.normalize(x, dim=0),
    ],
}


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("group", GROUPS)
def test_values_jacobians_and_their_gradients_match_plain_torch(group, backend):
    def function(x):
        return torch.cat([part(x).flatten() for part in GROUPS[group]])

    def step(constants, state, x):
        return state, df.jacobian(function, x)

    draw = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(1)}
    x = torch.randn(2, RECORD_ABOVE + 1, 3, **draw).requires_grad_()
    found = scan(step, (), x.new_zeros(1), x, batch_axes=1, backend=backend).outputs
    checked = x[:, [0, -1]].flatten(0, 1)
    expected = (
        torch.stack([function(point) for point in checked]),
        torch.stack([torch.autograd.functional.jacobian(function, p, create_graph=True) for p in checked]),
    )
    found = [series[:, [0, -1]].flatten(0, 1) for series in found]
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-11)

    weights = [torch.randn(series.shape, **draw) for series in expected]
    leaves = [x, *NETWORK.parameters()]
    gradients = [
        torch.autograd.grad(both, leaves, weights, materialize_grads=True) for both in (found, expected)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-8, atol=1e-9)


def test_derivatives_at_kinks_are_those_of_torch():
    def function(x):
        return torch.stack([x.abs(), x.relu(), x.maximum(x.flip(0)), x.norm() + x, x.max() + x, x**2])

    x = torch.zeros(1, 2, dtype=torch.float64)
    step = lambda constants, state, x: (state, df.jacobian(function, x)[1])  # noqa: E731
    found = scan(step, (), x[0], x, batch_axes=0, backend="fused").outputs[0]
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(function, x[0]))
