"""GPU kernels against the CPU's: interpreted everywhere, and on the real thing where there is one."""

import math
import subprocess

import numpy as np
import pytest
import released_models
import torch
from engine import test_unequal_kernel as unequal
from engine import test_vector_math as elementary
from engine.cuda.comparing import assert_same_as_on_the_cpu, launching_on
from engine.cuda.stand_in import StandIn, from_wheel

import difffilter as df
from difffilter.engine import scan
from difffilter.engine.cuda import library

BUILT_IN = [(system, name) for system in df.systems.names() for name in df.systems.get(system).filters]
KINDS = ["kf-inputs", "kf-square-root", "ekf-integrator", "ukf-angles", "dae", "subclass"]  # besides those
both_precisions = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(len(shape)))


def means_and_likelihood(flt, y, u=None):
    out = flt(y, u, backend="fused")
    return out.mean, out.log_likelihood


def means(flt, y, u=None):
    return [flt(y, u, backend="fused").mean]


def pendulum(dtype=torch.float64):
    return released_models.nonlinear(df.ExtendedKalmanFilter).to(dtype)


@both_precisions
@pytest.mark.parametrize(
    ("batch", "steps"), [((2,), 1), ((1,), 129), ((31,), 64), ((32,), 2), ((33,), 65), ((3, 99), 3)]
)
def test_batches_that_do_and_do_not_fill_a_warp(gpu, batch, steps, dtype):
    y = randn(*batch, steps, 1, dtype=dtype).requires_grad_()
    assert_same_as_on_the_cpu(gpu, means_and_likelihood, pendulum(dtype), y)


def test_strided_and_broadcast_data_with_gaps_and_a_run_that_diverges(gpu):
    y = randn(1, 70, 10).permute(2, 1, 0)[::2].clone(memory_format=torch.preserve_format)
    y[1, 3:9], y[2, 5] = math.nan, 1e308

    def work(flt, y):
        return means_and_likelihood(flt, y[:, ::2].expand(2, -1, -1, -1))

    mean, _, *gradients = assert_same_as_on_the_cpu(gpu, work, pendulum(), y.requires_grad_())
    assert mean[0, 1].isfinite().all()
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_runs_of_unequal_length(gpu):
    lengths = np.random.default_rng(0).integers(1, 20, 140)
    lengths[[3, 77]] = 130, 64

    def work(flt, y):
        return [flt(list(y.split(lengths.tolist())), backend="fused").log_likelihood]

    assert_same_as_on_the_cpu(gpu, work, pendulum(), randn(lengths.sum(), 1).requires_grad_())


def test_fixed_indexes_that_lie_on_the_device(gpu):
    def step(_, x, u):
        order = torch.tensor([2, 0, 1], device=x.device)
        return x[[1, 2, 0]] / 2 + u.index_select(0, order), x.gather(0, order)

    def work(u):
        return scan(step, (), u[:, 0], u, batch_axes=1, backend="fused")[:2]

    assert_same_as_on_the_cpu(gpu, work, randn(2, 3, 3))


def test_smoothing(gpu):
    assert_same_as_on_the_cpu(
        gpu, lambda flt, y: [flt.smooth(y, backend="fused").mean], pendulum(), randn(3, 5, 1)
    )


@pytest.mark.parametrize("name", KINDS)
def test_other_kinds_of_filter(gpu, name):
    flt = released_models.build(name)
    inputs = 1 if name == "dae" else flt.input_size
    y = 1 + 0.1 * randn(3, released_models.STEPS, flt.measurement_size or 1)
    u = 0.1 * randn(3, released_models.STEPS, inputs) if inputs else None
    assert all(t.isfinite().all() for t in assert_same_as_on_the_cpu(gpu, means, flt, y, u))


@pytest.mark.parametrize(("system", "name"), BUILT_IN)
def test_every_filter_of_every_system(gpu, system, name):
    runs = df.systems.get(system).for_filter(name).simulate(runs=2)
    y, u = (None if series is None else series[:, :8].clone() for series in (runs.y, runs.u))
    flt = df.systems.get(system).filter(name)
    if isinstance(gpu, StandIn) and (system == "ship-dc" or name.endswith("tracker")):
        flt.requires_grad_(False)  # their adjoints take long to compile, and are left to a real GPU
    found = assert_same_as_on_the_cpu(gpu, means, flt, y, u)
    assert all(tensor.isfinite().all() for tensor in found)


@both_precisions
def test_elementary_functions_over_their_whole_range(gpu, dtype):
    rng = np.random.default_rng(0)
    special = np.array(np.meshgrid(elementary.SPECIAL, elementary.SPECIAL)).reshape(2, -1)
    wide = rng.choice([-1, 1], (2, 300)) * 10 ** rng.uniform(-300, 300, (2, 300))
    x = torch.tensor(np.concatenate([special, wide, rng.normal(0, 3, (2, 300))], axis=1).T).to(dtype)[:, None]

    def evaluated(x):
        outputs = scan(elementary.step, (), x.new_zeros(1), x, batch_axes=1, backend="fused").outputs
        return {name: values.cpu() for name, values in outputs.items()}

    with launching_on(gpu):
        found = evaluated(x.to(gpu.device))
    limits = torch.finfo(dtype)
    torch.testing.assert_close(found, evaluated(x), rtol=8 * limits.eps, atol=limits.tiny, equal_nan=True)


def operations(x, table):
    z = torch.complex(x[0], x[1])
    rotated = (z * (1j * x[2]).exp() / (2 + z.abs())).conj()
    looked_up = table[x.argmax()] * table[(x[0].abs() * 2).long().clamp(max=3)]
    return looked_up + torch.linalg.matrix_exp(x[:2].outer(x[1:]))[0].sum() * rotated.real + rotated.imag * x


def with_operations(table, start, u):
    def step(table, x, u):
        return (operations(x, table) + u).tanh(), x

    return scan(step, table, start, u, batch_axes=1, backend="fused")[:2]


def operands(dtype):
    return [randn(*shape, dtype=dtype).requires_grad_() for shape in ((1, 4, 3), (35, 3), (35, 4, 3))]


@both_precisions
def test_tables_complex_numbers_and_the_matrix_exponential(gpu, dtype):
    assert_same_as_on_the_cpu(gpu, with_operations, *operands(dtype))


@pytest.fixture(scope="module")
def emitted(stand_in_library):
    """Forward and adjoint kernels of a filter and of every kind of operation."""
    codes, load = [], StandIn.load
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "PATH", stand_in_library)
        patch.setattr(
            StandIn, "load", lambda self, code, *rest: codes.append(code) or load(self, code, *rest)
        )
        with launching_on(StandIn(0)):
            y = randn(3, 1).requires_grad_()
            sum(means_and_likelihood(pendulum(), y)).sum().backward()
            lengths = unequal.LENGTHS
            start = [tensor.requires_grad_() for tensor in unequal.operands(lengths, [0.3])]
            unequal.together(unequal.step, lengths, *start)[0][2].sum().backward()
            with_operations(*operands(torch.float32))[0].sum().backward()
            scan(elementary.step, (), y.new_zeros(1), randn(1, 1, 2), batch_axes=1, backend="fused")
    assert len(codes) == 7
    return codes


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_nvidias_assembler_takes_the_kernels(emitted, architecture, tmp_path):
    ptxas = from_wheel("nvidia-cuda-nvcc", "ptxas") or pytest.skip("needs nvidia-cuda-nvcc")
    for code in emitted:
        (tmp_path / "kernel.ptx").write_bytes(code)
        command = [ptxas, "--warning-as-error", f"-arch={architecture}", "kernel.ptx", "-o", "kernel.cubin"]
        assembled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert assembled.returncode == 0, assembled.stderr
