"""Single operations on whole arrays, against plain torch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.arrays import algebra, machine
from difffilter.engine.arrays.graph import ZERO, ArrayGraph
from difffilter.engine.arrays.program import ArrayProgram
from difffilter.engine.arrays.routines import forward_routines
from difffilter.engine.scalar.graph import Varies

N = 9
EYE = torch.eye(N, dtype=torch.float64)


def positive(A):
    return A @ A.mT + EYE


def rotated(A):
    """Finite at a zero angle only thanks to the guard, which has a product inside it."""
    angle = A[0, 0] - A[0, 0].detach()
    return torch.where(angle == 0, A, (A * angle.sin() / angle) @ A)


FUNCTIONS = {
    "solves": lambda A: torch.linalg.solve(A, A.mT[:, :3]).sum() + torch.linalg.inv(A + 5 * EYE),
    "triangles": lambda A: (
        torch.linalg.solve_triangular(A + 5 * EYE, A, upper=True, left=False)
        + torch.linalg.solve_triangular(A, A.mT, upper=False, unitriangular=True)
    ),
    "cholesky": lambda A: torch.cholesky_inverse(torch.linalg.cholesky(positive(A) + A.triu(1))),
    "statuses": lambda A: (
        A
        + torch.linalg.cholesky_ex(A + 2 * EYE).info
        - torch.linalg.inv_ex(A.detach() * (torch.arange(N) != 4)).info.sign()  # the pivot varies with torch
    ),
    "reductions": lambda A: (
        A.amax(0) * A.logsumexp(1, keepdim=True) + A.norm(dim=1) + A.mean(0) + A[0].cumsum(0)
    ),
    "moves": lambda A: torch.cat([A.flip(0)[:4], A.roll(2, 1).tril()[4:]])[[0, 0, 0, 0, 0, 3, 8, 2, 1]],
    "batches": lambda A: (A.reshape(9, 3, 3) @ A.mT.reshape(9, 3, 3)).reshape(N, N).addmm(A, A, beta=2),
    "a computed index": lambda A: A * A[1][(A[0, 0] > 0).long() + 2],
    "complex numbers": lambda A: (torch.complex(A, A.mT).conj() @ torch.complex(A.sin(), A)).imag,
    "jacobians": lambda A: df.jacobian(
        lambda x: df.jacobian(lambda z: torch.linalg.solve(positive(A * z), z.tanh()), x)[1] @ x, A[0]
    )[1],
}


def scanned(function, A, backend):
    def step(constants, state, inputs):
        return 0.1 * function(state + inputs).tanh(), state

    start = A[0].clone().requires_grad_()
    inputs = A[1:].clone().requires_grad_()
    out = scan(step, (), start, inputs, batch_axes=0, backend=backend)
    return out.state, *torch.autograd.grad(
        (out.state * A[1]).sum() + out.outputs.square().sum(), (start, inputs)
    )


@pytest.fixture
def A(whole):
    return torch.randn(3, N, N, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name, A):
    torch.testing.assert_close(
        scanned(FUNCTIONS[name], A, "fused"), scanned(FUNCTIONS[name], A, "eager"), rtol=1e-9, atol=1e-11
    )


def test_a_branch_not_taken_adds_no_nan(A):
    torch.testing.assert_close(scanned(rotated, A, "fused"), scanned(lambda A: A, A, "eager"))


def test_the_gradient_by_a_constant_of_which_little_is_read(A):
    def gradient(backend):
        M = A[0].clone().requires_grad_()
        out = scan(
            lambda M, s, x: ((s * M.exp()[2] + x).sin(), ()), M, A[1, 0], A[2], batch_axes=0, backend=backend
        )
        return torch.autograd.grad(out.state.sum(), M)

    torch.testing.assert_close(gradient("fused"), gradient("eager"))


def test_states_that_change_places(A):
    def run(backend):
        a, b = (matrix.clone().requires_grad_() for matrix in A[:2])
        out = scan(
            lambda _, s, x: ((s[1], s[0], s[2] + x * s[0]), ()),
            (),
            (a, b, A[2]),
            A,
            batch_axes=0,
            backend=backend,
        )
        return *out.state, *torch.autograd.grad(sum(t.square().sum() for t in out.state), (a, b))

    torch.testing.assert_close(run("fused"), run("eager"))


def arranged(matrix, zero, how):
    """A square matrix's elements, in one of the orders in which steps take them."""
    lower = np.tri(len(matrix), dtype=bool)
    return {
        "plain": matrix,
        "transposed": matrix.T,
        "mirrored": np.where(lower, matrix, matrix.T),
        "upper": np.where(lower, zero, matrix.T),
        "diagonal": np.where(lower & lower.T, matrix, zero),
        "rolled": np.roll(matrix, 3, axis=1),
        "flipped": matrix[::-1, ::-1],
    }[how]


ORDERS = st.sampled_from(["plain", "transposed", "mirrored", "upper", "diagonal", "rolled", "flipped"])


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
@settings(max_examples=20)
@given(sizes=st.tuples(*[st.integers(1, 37)] * 3), orders=st.tuples(ORDERS, ORDERS, ORDERS))
def test_products_of_any_shape_and_order_at_any_width(vector_bytes, sizes, orders):
    def factors(matrix, zero):
        rows, inner, columns = sizes
        return arranged(matrix, zero, orders[0])[:rows, :inner], arranged(matrix, zero, orders[1])[
            :inner, :columns
        ]

    def finished(product, zero):
        return arranged(product[: min(product.shape), : min(product.shape)], zero, orders[2])

    graph, matrix = ArrayGraph(), np.random.default_rng(0).normal(size=(37, 37))
    source = graph.input(matrix.shape, Varies.BY_STEP)
    cells = finished(algebra.product(graph, *factors(source.cells, ZERO)), ZERO)
    found = torch.empty(1, cells.size, dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine.jit, "vector_bytes", lambda: vector_bytes)
        built = machine.Machine(
            forward_routines(ArrayProgram(graph, [], [], [source], [], [cells])), found.dtype
        )
    built.stepper({("input", 0): torch.from_numpy(matrix).reshape(1, -1), ("output", 0): found})()
    np.testing.assert_allclose(
        found.reshape(cells.shape), finished(np.matmul(*factors(matrix, 0)), 0), atol=1e-12
    )
