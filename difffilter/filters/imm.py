"""The interacting multiple model estimator."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from difffilter.errors import InputError
from difffilter.filters.angles import mean_and_deviations
from difffilter.filters.covariance_forms import Full, SquareRoot
from difffilter.filters.gaussian import GaussianFilter
from difffilter.filters.kalman_type import KalmanType
from difffilter.filters.plan import Outputs, State

Moments = tuple[Tensor, Tensor]  # a mean, and a covariance in some form

_FULL = Full()


class IMM(KalmanType):
    """Blends Kalman-type filters, one for each mode of a Markov chain.

    `transition[i, j]` is the probability of going from mode i to mode j, and `initial` holds the modes'
    probabilities at the first sample (equal by default). Probabilities are carried as logarithms.

    Modes may differ in size. `states[j]` lists where mode j's states stand in the blended state; by default
    they come first. When a mode is mixed, it keeps its own estimate of the states that another mode lacks.
    In the blended output, a mode counts a state that it lacks as exactly zero.
    """

    def __init__(
        self,
        modes: Sequence[KalmanType],
        transition: Any,
        initial: Any = None,
        *,
        states: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(modes, Sequence) or not modes or not all(isinstance(m, KalmanType) for m in modes):
            raise InputError("modes must be a list of one or more Kalman-type filters.")
        if transition is None:
            raise InputError(f"transition is None; expected shape (..., {len(modes)}, {len(modes)}).")
        self.modes: Any = nn.ModuleList(modes)
        self.declare("transition", transition, (len(modes), len(modes)), kind="probabilities")
        self.declare("initial", initial, (len(modes),), kind="probabilities")
        self.measurement_size = _common_size(
            "measurements", {mode.measurement_size for mode in modes} - {None}
        )
        inputs = {mode.input_size for mode in modes}
        self.input_size = 0 if inputs == {0} else _common_size("inputs", inputs - {None, 0})

        sizes = [mode.state_size for mode in modes]
        self.states = _state_indexes([range(size) for size in sizes] if states is None else states, sizes)
        self.state_size = 1 + max(map(max, self.states))
        angles = {
            places[i] for mode, places in zip(modes, self.states, strict=True) for i in mode.state_angles
        }
        self.state_angles = tuple(sorted(angles))

    def initial_state(self) -> State:
        modes = [mode.initial_state() for mode in self.modes]
        if self.initial is None:
            x, _ = self.modes[0]._moments(modes[0])
            return {"modes": modes, "log_probabilities": x.new_full((len(modes),), 1 / len(modes)).log()}
        if not isinstance(self.initial, Tensor):
            raise InputError("initial describes the first sample alone, so it cannot be PerStep.")
        return {"modes": modes, "log_probabilities": _log(self.initial)}

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """mu_j is proportional to c_j times mode j's likelihood, where c is the predicted probability."""
        corrected = [mode._correct(own, y, u) for mode, own in zip(self.modes, state["modes"], strict=True)]
        modes, outputs = [own for own, _ in corrected], [output for _, output in corrected]
        likelihoods = torch.stack([output["log_likelihood"] for output in outputs])
        log_c = state["log_probabilities"]
        mu, log_mu, log_likelihood = _normalize(log_c + likelihoods)
        gating = {}
        if all("rejected" in output for output in outputs):  # an outlier says nothing about the mode either
            gating["rejected"] = rejected = torch.stack([output["rejected"] for output in outputs]).all()
            mu = torch.where(rejected, log_c.exp(), mu)
            log_mu = torch.where(rejected, log_c, log_mu)
        x, P = self._blend(mu, modes)
        observed = outputs[0]["observed"]
        return {"modes": modes, "log_probabilities": log_mu}, {
            "mean": x,
            "covariance": P,
            "log_likelihood": torch.where(observed > 0, log_likelihood, 0),
            "mode_probabilities": mu,
            "observed": observed,
            **gating,
            **self._blended_innovation(log_c.exp(), outputs),
        }

    def _predict(self, state: State, u: Tensor | None) -> State:
        """c_j = sum_i p_ij mu_i, and mode j starts from the mixture with weights p_ij mu_i / c_j."""
        weights, _, log_c = _normalize(_log(self.transition) + state["log_probabilities"][:, None])
        pairs = list(zip(self.modes, state["modes"], strict=True))
        roots = all(isinstance(m, GaussianFilter) and isinstance(m._form, SquareRoot) for m in self.modes)
        form = SquareRoot() if roots else _FULL
        moments = [mode._read(own) if roots else mode._moments(own) for mode, own in pairs]
        modes = []
        for j, (mode, own) in enumerate(pairs):
            sources = [
                _map_states(source, places, self.states[j], moments[j], form)
                for source, places in zip(moments, self.states, strict=True)
            ]
            write = mode._write if roots else mode._with_moments
            modes.append(
                mode._predict(write(own, *_mixture(weights[:, j], sources, mode.state_angles, form)), u)
            )
        return {"modes": modes, "log_probabilities": log_c.clamp(min=_impossible(log_c))}

    def _moments(self, state: State) -> Moments:
        return self._blend(state["log_probabilities"].exp(), state["modes"])

    def _add_noise(self, state: State, Q: Tensor) -> State:
        parts = zip(self.modes, state["modes"], self.states, strict=True)
        return {**state, "modes": [mode._add_noise(own, Q[places][:, places]) for mode, own, places in parts]}

    def _blend(self, mu: Tensor, modes: Sequence[State]) -> Moments:
        whole = list(range(self.state_size))
        parts = zip(self.modes, modes, self.states, strict=True)
        return _mixture(
            mu,
            [_map_states(mode._moments(own), places, whole) for mode, own, places in parts],
            self.state_angles,
        )

    def _blended_innovation(self, c: Tensor, outputs: Sequence[Outputs]) -> Outputs:
        """The innovation against the mixture of the modes' predictions, with that mixture's covariance."""
        observed = ~outputs[0]["innovation"].isnan()
        both = observed[:, None] & observed
        unit = torch.eye(len(observed), dtype=c.dtype, device=c.device)
        parts = [
            (o["innovation"].where(observed, 0), o["innovation_covariance"].where(both, unit))
            for o in outputs
        ]
        e, S = _mixture(c, parts, getattr(self.modes[0], "measurement_angles", ()))
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(S)[0], e[:, None], upper=False)
        return {
            "innovation": e.where(observed, torch.nan),
            "innovation_covariance": S.where(both, torch.nan),
            "nis": whitened.square().sum(),
        }


def _state_indexes(states: Sequence[Sequence[int]], sizes: list[int]) -> list[list[int]]:
    try:
        places = [list(map(operator.index, own)) for own in states]
    except TypeError:
        places = []
    used = {place for own in places for place in own}
    distinct = all(len(set(own)) == len(own) for own in places)
    if list(map(len, places)) != sizes or not distinct or used != set(range(len(used))):
        raise InputError(f"states must give the modes {sizes} distinct places, counted from 0 without a gap.")
    return places


def _common_size(what: str, sizes: set[Any]) -> int | None:
    if len(sizes) > 1:
        raise InputError(f"The modes take {sorted(sizes)} {what}; expected the same number in each.")
    return next(iter(sizes), None)


def _impossible(like: Tensor) -> float:
    """Stands for log 0. Being finite, it leaves no NaN in values or gradients."""
    return torch.finfo(like.dtype).min / 8


def _log(probabilities: Tensor) -> Tensor:
    zero = probabilities == 0
    return torch.where(zero, _impossible(probabilities), torch.where(zero, 1, probabilities).log())


def _normalize(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along the first axis: the probabilities, their logarithms, and the logarithm of the total weight."""
    largest = log_weights.detach().amax(dim=0)
    weights = (log_weights - largest).exp()
    total = weights.sum(dim=0)
    return weights * total.reciprocal(), log_weights - largest - total.log(), largest + total.log()


def _mixture(weights: Tensor, parts: Sequence[Moments], angles: Sequence[int], form: Full = _FULL) -> Moments:
    """x = sum w_i x_i,  P = sum w_i (P_i + (x_i - x)(x_i - x)'). Centred like this, it is safe in float32."""
    x, deviations = mean_and_deviations(weights, torch.stack([mean for mean, _ in parts]), angles)
    return x, form.mix(weights, [P for _, P in parts], deviations)


def _map_states(
    moments: Moments, source: list[int], target: list[int], filler: Moments | None = None, form: Full = _FULL
) -> Moments:
    """Moments of the states `source` as those of `target`; those it lacks come from `filler`, or are 0."""
    if source == target:
        return moments
    x, P = moments
    pick = torch.tensor([[s == t for s in source] for t in target], dtype=x.dtype, device=x.device)
    x, P = pick @ x, form.transform(pick, P)
    if filler is None:
        return x, P
    lacking = 1 - pick.sum(dim=1)
    return x + lacking * filler[0], form.add(P, form.transform(lacking.diag(), filler[1]))
