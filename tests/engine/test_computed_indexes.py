"""Reading and searching arrays at indexes that depend on the state, against plain torch."""

import math

import pytest
import torch
from engine.samplewise import at_each

import difffilter as df

generator = torch.Generator().manual_seed(0)
KNOTS = torch.tensor([-1.5, -1, -0.2, -0.2, 0, 0.4, 1, 2], dtype=torch.float64)
TABLE = torch.randn(5, 4, 3, dtype=torch.float64, generator=generator, requires_grad=True)
CLASSES = torch.tensor([2, 0, 1, 1, 2])


def reads(x, table):
    i, j = (x * 2).floor().long().clamp(-5, 4), (x > 0).long() + x.argmax()
    found = [
        table[i],
        table[i[0]],
        table[i[0], j[1]],
        table[:, j[0], 1:],
        table[..., x.argmin()],
        table[i, :, CLASSES[i]],
        table[:, j, [0, 2, 1]],
        table[i[:, None], j],
        table[i[0]][j[2]],
        table.index_select(1, j),
        table.gather(1, j.expand(2, 2, 3)),
        x[x.argmax()],
    ]
    return torch.cat([each.flatten() for each in found]) * x[0]


def searches(x):
    found = [
        torch.searchsorted(KNOTS, x),
        torch.searchsorted(KNOTS, x, side="right"),
        torch.searchsorted(KNOTS[:3], x, right=True),
        torch.searchsorted(KNOTS.view(2, 4), x.repeat(2, 1)),
        torch.searchsorted(KNOTS.flip(0), x, sorter=torch.arange(7, -1, -1)),
        torch.searchsorted(KNOTS + x[0].nan_to_num(0, 0, 0), x),
        torch.bucketize(x, KNOTS),
        torch.bucketize(x, KNOTS, right=True),
    ]
    return torch.cat([each.flatten() for each in found]).double()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("varying", [False, True])
def test_reads_and_their_gradients(backend, varying):
    def function(x):
        return reads(x, TABLE + x[2] if varying else TABLE)

    x = torch.randn(3, 17, 3, dtype=torch.float64, generator=generator, requires_grad=True)
    found = at_each(function, x, backend).outputs
    expected = torch.stack([function(sample) for sample in x.flatten(0, 1)]).view_as(found)
    torch.testing.assert_close(found, expected)
    weights = torch.randn(found.shape, dtype=torch.float64, generator=generator)
    torch.testing.assert_close(
        *(torch.autograd.grad(each, [x, TABLE], weights) for each in (found, expected))
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_searches(backend):
    values = torch.cat([KNOTS, KNOTS + 0.1, torch.tensor([-9, math.nan, math.inf, -math.inf])])
    x = torch.stack([values, values.roll(1), values.roll(7)], dim=-1).repeat(2, 1, 1)
    expected = torch.stack([searches(sample) for sample in x[0]])
    assert torch.equal(at_each(searches, x, backend).outputs[1], expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_index_out_of_range_ends_its_own_run_and_no_other(dtype):
    """Even if nothing but a comparison reads the entry."""
    indexes = [0, 7, -8, 8, -9, 1e9, -1e30, math.inf, -math.inf, math.nan]
    x = torch.tensor([[[0.0], [index], [1.0]] for index in indexes], dtype=dtype)
    table = KNOTS.to(dtype).clone().requires_grad_()
    result = at_each(lambda x: [table.take(x.long()), torch.where(table[x.long()[0]] > 0, 1.0, 2.0)], x)
    assert result.diverged.tolist() == [False] * 3 + [True] * 7
    assert result.outputs[0][:3, 1, 0].tolist() == [-1.5, 2, -1.5]
    assert result.outputs[1][3:, 1].isnan().all()
    assert torch.autograd.grad(result.outputs[0].nansum(), table)[0].tolist() == [5, 3, 0, 0, 0, 0, 0, 1]


def test_jacobian_by_a_table():
    x = torch.tensor([[[1.0], [6.0]]], dtype=torch.float64)
    found = at_each(lambda x: df.jacobian(lambda table: table.square()[x.long()], KNOTS)[1], x).outputs
    torch.testing.assert_close(found[0, :, 0], (2 * KNOTS).diag()[[1, 6]])


def test_writing_through_a_computed_index_is_refused():
    def function(x):
        rows = x.outer(x)
        rows[x.argmax()].mul_(2)
        return rows

    with pytest.raises(df.CompileError, match="in place"):
        at_each(function, KNOTS[None, None, :2])
