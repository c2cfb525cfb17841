"""Complex arithmetic in a step, against plain torch and NumPy."""

import numpy as np
import pytest
import torch
from engine.samplewise import at_each
from torch import linalg

import difffilter as df

generator = torch.Generator().manual_seed(0)
Y = torch.randn(2, 2, dtype=torch.complex128, generator=generator, requires_grad=True)


def written_in_place(z):
    out = torch.zeros(3, dtype=z.dtype) * z[0]
    out[0] = z[1].conj()
    out[1:] += z
    out.imag[2] = z.real[0]
    out[1] = z.imag[0]
    return out.mul_(2j)


GROUPS = {
    "arithmetic": lambda z: [
        z * (Y @ z).conj(),
        (1 - 2j) * z.real + 3j - z / z.flip(0) + 1 / z - z / 2 + z.real / (2 + 1j) + (1j - z),
        torch.stack([z**2, z**-3, z**0.7, 2**z, z ** z.flip(0), z.square(), -z, z.reciprocal()]),
        torch.stack([z.abs(), z.angle(), z.conj().imag, z.conj().imag * z.real, z.sgn(), z.detach() * z]),
        torch.polar(z.real.exp(), z.imag) + torch.exp(1j * z.real) + z.real.to(z.dtype) + z.conj_physical(),
        torch.view_as_complex(torch.view_as_real(z).flip(-1)),
    ],
    "elementary": lambda z: [
        z.exp(),
        z.log(),
        z.sqrt(),
        z.sin(),
        z.cos(),
        z.tan(),
        z.sinh(),
        z.cosh(),
        z.tanh(),
    ],
    "arrays": lambda z: [
        torch.stack([z.sum(), z.mean(), z.prod(), z @ z, z.vdot(Y[0]), linalg.norm(z), (Y * z).trace()]),
        Y.mH @ z.diag() @ Y.T + z.outer(z.conj()).tril() + torch.einsum("ij,j->ij", Y, z),
        torch.cat([z, z.real, z[[1, 1]], z.cumsum(0), torch.where(z.real > 0, z, 1j), Y[z.real.argmax()]]),
        torch.nn.functional.linear(z[None], Y, z),
    ],
    "solves": lambda z: [linalg.solve(Y, z), linalg.solve(Y, z[:, None]), linalg.inv(Y) * z],
    "in place": lambda z: [written_in_place(z.sin())],
}


@pytest.mark.parametrize(("group", "backend"), [(g, b) for g in GROUPS for b in ("fused", "torch")])
def test_values_jacobians_and_their_gradients_match_plain_torch(group, backend):
    def function(x):
        z = torch.cat([each.flatten() for each in GROUPS[group](torch.complex(x[:2], x[2:]))])
        return torch.cat([z.real, z.imag])

    x = torch.randn(2, 2, 4, dtype=torch.float64, generator=generator, requires_grad=True)
    found = [each[1, -1] for each in at_each(lambda x: df.jacobian(function, x), x, backend).outputs]
    expected = [function(x[1, -1]), torch.autograd.functional.jacobian(function, x[1, -1], create_graph=True)]
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-11)
    weights = [torch.randn(each.shape, dtype=torch.float64, generator=generator) for each in expected]
    gradients = [torch.autograd.grad(both, [x, Y], weights, allow_unused=True) for both in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("backend", ["eager", "torch", "fused"])
def test_power_flow_filter_equals_the_one_written_with_conductance_and_susceptance(backend):
    admittance = np.array([[1 - 5j, -1 + 5j], [-1 + 5j, 2 - 6j]])
    G, B = torch.tensor(admittance.real), torch.tensor(admittance.imag)

    def with_phasors(angle):
        V = torch.exp(1j * angle)
        S = V * (torch.from_numpy(admittance) @ V).conj()
        return torch.cat([S.real, S.imag])

    def without(angle):
        c, s = (angle[:, None] - angle).cos(), (angle[:, None] - angle).sin()
        return torch.cat([(G * c + B * s).sum(1), (G * s - B * c).sum(1)])

    y, results = np.random.default_rng(0).normal(size=(2, 4 if backend == "eager" else 18, 4)), []
    for h, own_backend in ((with_phasors, backend), (without, "fused")):
        Q = df.Diagonal([0.01, 0.02])
        flt = df.ExtendedKalmanFilter(f=lambda x: x, h=h, Q=Q, R=np.eye(4), x0=[0.1, 0.2], P0=np.eye(2) / 9)
        out = flt(y, backend=own_backend)
        results.append((out.mean, torch.autograd.grad(out.log_likelihood.sum(), Q.raw)))
    torch.testing.assert_close(*results)


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(df.CompileError, match="fft"):
        at_each(lambda x: torch.fft.fft(x).abs(), torch.ones(1, 4), batch_axes=0)
