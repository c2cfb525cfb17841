"""Adding errors to states that hold quaternions, against SciPy's rotations."""

import numpy as np
import pytest
import torch
from filters.small_models import assert_close, tensor
from scipy.spatial.transform import Rotation

from difffilter.filters.state_spaces import Attitudes

SPACE = Attitudes(angles=[5], quaternions=[1, 6])  # x = [a, q, angle, p, b]; the error has 9 entries
SIZES = [0, 1e-9, 1e-3, 3e-3, 0.3, 1.5]


def drawn(size):
    rng = np.random.default_rng(0)
    return SPACE.canonical(tensor(rng.normal(size=(5, 11)))), tensor(rng.uniform(-size, size, (5, 9)))


def rotations(q):
    return Rotation.from_quat(q.numpy(), scalar_first=True)


@pytest.mark.parametrize("size", SIZES)
def test_an_error_turns_the_body_and_minus_finds_it_whatever_the_sign(size):
    x, error = drawn(size)
    moved = SPACE.plus(x, error)
    for q, r in ((slice(1, 5), slice(1, 4)), (slice(6, 10), slice(5, 8))):
        expected = rotations(x[:, q]) * Rotation.from_rotvec(error[:, r].numpy())
        assert_close(rotations(moved[:, q]).as_matrix(), expected.as_matrix(), 1e-14)
    moved[:, 1:5] *= -3
    moved[:, 5] += 2 * np.pi
    torch.testing.assert_close(SPACE.minus(moved, x), error, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", SIZES)
def test_transport_is_the_derivative_of_a_change_of_origin(size):
    x, step = (rows[0] for rows in drawn(size))
    J = torch.func.jacrev(lambda d: SPACE.minus(SPACE.plus(x, d), SPACE.plus(x, step)))(step)
    assert_close(SPACE.transport(step), J, 1e-12)
    assert_close(SPACE.transport(step, back=True), J.inverse(), 1e-12)


def test_entries_of_the_state_map_to_entries_of_the_error():
    assert SPACE.error_indexes(range(11)) == list(range(SPACE.error_size(11)))
    assert SPACE.error_indexes([10, 7, 8, 5]) == [8, 5, 6, 7, 4]
