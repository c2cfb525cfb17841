import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import difffilter as df
from difffilter.parameters import candidates

CHAIN = [[0.9, 0.1, 0.0], [0.2, 0.5, 0.3], [0.6, 0.4, 0.0]]
FULL = [[4e-6, 1e-3, 0.0], [1e-3, 2.0, -30.0], [0.0, -30.0, 1e4]]
KINDS = {
    "positive": (lambda: df.Positive([1e-15, 3.0]), [1e-15, 3.0]),
    "bounded": (lambda: df.Bounded([[-1.0, 2.0]], bounds=(-3, 2)), [[-1.0, 2.0]]),
    "integer": (lambda: df.Integer(4, bounds=(1, 9)), 4),
    "diagonal": (lambda: df.Diagonal([1, 0, 2, 6], tied=[(2, 3)]), np.diag([1, 0, 2, 6])),
    "covariance": (lambda: df.Covariance(FULL), FULL),
    "stochastic": (lambda: df.Stochastic(CHAIN), CHAIN),
}


def anywhere(parameter, seed, batch=(), reach=1.0):
    """Random coordinates within `reach` of the way from the start to the bounds."""
    share = torch.rand(*batch, len(parameter.lower), generator=torch.Generator().manual_seed(seed)).double()
    return parameter.raw.detach().lerp(parameter.lower.lerp(parameter.upper, share), reach)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tunable_starts_at_its_value_and_survives_copying(kind):
    make, value = KINDS[kind]
    for parameter in (make(), copy.deepcopy(make()), pickle.loads(pickle.dumps(make()))):
        np.testing.assert_allclose(parameter().detach(), value, rtol=1e-12)


@settings(max_examples=25)
@given(st.integers(0, 2**31))
def test_every_point_within_the_bounds_meets_the_constraint(seed):
    parameters = {kind: make() for kind, (make, _) in KINDS.items()}
    with candidates({parameter: anywhere(parameter, seed) for parameter in parameters.values()}):
        value = {kind: parameter() for kind, parameter in parameters.items()}
    assert (value["positive"] > 0).all() and -3 <= value["bounded"].min() <= value["bounded"].max() <= 2
    assert value["integer"].item() in range(1, 10)
    assert value["diagonal"].count_nonzero() == 3
    assert value["diagonal"][3, 3] / value["diagonal"][2, 2] == pytest.approx(3)
    assert torch.linalg.cholesky_ex(value["covariance"]).info == 0
    np.testing.assert_allclose(value["stochastic"].sum(dim=1), 1)
    assert ((value["stochastic"] > 0) == (torch.tensor(CHAIN) > 0)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_natural_values_or_entries_can_be_set_back(kind):
    source, by_value, by_entries = (KINDS[kind][0]() for _ in range(3))
    with candidates({source: anywhere(source, 0, (4, 1), reach=0.3)}):
        value, entries = source(), source.entries()
    by_value.set(value)
    by_entries.set_entries(entries)
    for parameter in (by_value, by_entries):
        torch.testing.assert_close(parameter(), value, rtol=1e-9, atol=0)
    np.testing.assert_allclose(source().detach(), KINDS[kind][1], rtol=1e-12)


@pytest.mark.parametrize("kind", ["positive", "bounded", "diagonal", "covariance", "stochastic"])
def test_gradients_match_finite_differences(kind):
    parameter = KINDS[kind][0]()

    def value(raw):
        with candidates({parameter: raw}):
            return parameter()

    assert torch.autograd.gradcheck(value, anywhere(parameter, 1, reach=0.1).requires_grad_())


def test_an_optimiser_moves_no_frozen_entry_and_no_value_past_its_bound():
    parameter = df.Diagonal([1.0, 1.0], frozen=[0], bounds=(0.5, 2))
    optimiser = torch.optim.SGD(parameter.parameters(), lr=10)
    parameter().sum().backward()
    optimiser.step()
    np.testing.assert_allclose(parameter().diagonal().detach(), [1, 0.5])


def test_tunables_are_found_by_name_or_path_and_a_shared_one_only_once():
    shared = df.Positive(1.0, name="q")
    module = torch.nn.ModuleDict({"a": shared, "b": shared, "R": df.Diagonal([1, 2])})
    assert list(df.tunables(module)) == ["q", "R"] and module["R"].labels("R") == ["R[0,0]", "R[1,1]"]
    module["c"] = df.Positive(2.0, name="q")
    with pytest.raises(df.InputError, match="Two tunables"):
        df.tunables(module)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: df.Positive(0), "above zero"),
        (lambda: df.Positive(1, bounds=(2, 3)), "within bounds"),
        (lambda: df.Positive(1, bounds=(0, 3)), "above zero"),
        (lambda: df.Bounded(1, bounds=3), r"\(low, high\)"),
        (lambda: df.Integer(1.5, bounds=(0, 3)), "whole number"),
        (lambda: df.Diagonal(np.eye(2)), "list of variances"),
        (lambda: df.Diagonal([1, 2], tied=[(0, 2)]), "separate groups"),
        (lambda: df.Diagonal([1, 2], frozen=[2]), "indexes from 0 to 1"),
        (lambda: df.Covariance([[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: df.Stochastic([[0.5, 0.4], [0, 1]]), "sum to 1"),
        (lambda: df.Diagonal([1, 2], tied=True).set(np.eye(2)), "tied ratios"),
        (lambda: df.Integer(1, bounds=(0, 3)).set(1.5), "whole number"),
        (lambda: df.Bounded(1, bounds=(0, 3)).set(4), "within its bounds"),
    ],
)
def test_a_value_that_breaks_its_constraint_is_refused(make, message):
    with pytest.raises(df.InputError, match=message):
        make()
