"""The interacting multiple model estimator."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from difffilter.errors import InputError
from difffilter.filters.covariance_forms import Full, SquareRoot
from difffilter.filters.diffuse import Diffuse
from difffilter.filters.gaussian import GaussianFilter
from difffilter.filters.kalman_type import KalmanType
from difffilter.filters.linearization import tangent
from difffilter.filters.mixtures import (
    Moments,
    impossible,
    log_of,
    mixing_weights,
    mixture,
    normalize,
    recast,
    selection,
)
from difffilter.filters.plan import Outputs, State
from difffilter.filters.smoothing import ROUNDING, Smoothable, step_back
from difffilter.filters.state_spaces import StateSpace, state_space

_FULL = Full()


class IMM(Smoothable):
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
        self.state_quaternions = _common_quaternions(modes, self.states)
        _check_modes(self.modes)

    def initial_state(self) -> State:
        _check_modes(self.modes)  # a value may have been assigned since
        modes = [mode.initial_state() for mode in self.modes]
        if self.initial is None:
            x, _ = self.modes[0]._moments(modes[0])
            return {"modes": modes, "log_probabilities": x.new_full((len(modes),), 1 / len(modes)).log()}
        if not isinstance(self.initial, Tensor):
            raise InputError("initial describes the first sample alone, so it cannot be PerStep.")
        return {"modes": modes, "log_probabilities": log_of(self.initial)}

    def _correct(self, state: State, y: Tensor, u: Tensor | None) -> tuple[State, Outputs]:
        """mu_j is proportional to c_j times mode j's likelihood, where c is the predicted probability."""
        corrected = [mode._correct(own, y, u) for mode, own in zip(self.modes, state["modes"], strict=True)]
        modes, outputs = [own for own, _ in corrected], [output for _, output in corrected]
        likelihoods = torch.stack([output["log_likelihood"] for output in outputs])
        log_c = state["log_probabilities"]
        mu, log_mu, log_likelihood = normalize(log_c + likelihoods)
        gating = {}
        if all("rejected" in output for output in outputs):  # an outlier says nothing about the mode either
            gating["rejected"], costs = _common_outliers(outputs)
            mu, log_mu, _ = normalize(log_c + (likelihoods + costs))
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
        weights, log_c = mixing_weights(self.transition, state["log_probabilities"])
        form = self._mixing_form()
        moments = [_read(mode, own, form) for mode, own in zip(self.modes, state["modes"], strict=True)]
        modes = []
        for j, (mode, own) in enumerate(zip(self.modes, state["modes"], strict=True)):
            start = mixture(weights[:, j], self._as_mode(j, moments, form), state_space(mode), form)
            modes.append(mode._predict(_written(mode, own, start, form), u))
        return {"modes": modes, "log_probabilities": log_c}

    def _last_smoothed(self, filtered: State) -> State:
        if not all(isinstance(mode, GaussianFilter) for mode in self.modes):
            raise InputError(
                "An IMM smooths only if its modes are linear, extended, unscented or DAE filters."
            )
        modes = [mode._last_smoothed(own) for mode, own in zip(self.modes, filtered["modes"], strict=True)]
        return filtered | {"modes": modes}

    def _smoothed(self, filtered: State, later: State, u: Tensor | None) -> State:
        """Kim's smoother (Journal of Econometrics 60, 1994), which takes each pair of modes in turn.

        Mode i, followed by mode j, has the probability p_ij mu_i / c_j times the smoothed one of j. Its
        estimate is that of mode i, smoothed through the model of j. Each mode is then a mixture over j.
        """
        form, log_mu = self._mixing_form(), filtered["log_probabilities"]
        moments = [_read(mode, own, form) for mode, own in zip(self.modes, filtered["modes"], strict=True)]
        pairs: list[list[Moments]] = [[] for _ in self.modes]
        staying = []  # rounding is followed where a mode follows itself
        for j, mode in enumerate(self.modes):
            for i, start in enumerate(self._as_mode(j, moments, form)):
                pair = mode._smoothed(_written(mode, filtered["modes"][j], start, form), later["modes"][j], u)
                pairs[i].append(self._informed(i, moments[i], j, _read(mode, pair, form), form))
                if i == j:
                    staying.append(pair)

        _, log_weights, _ = normalize(log_of(self.transition) + log_mu[:, None])
        weights, _, log_smoothed = normalize((log_weights + later["log_probabilities"]).mT)
        modes = []
        for i, (mode, own) in enumerate(zip(self.modes, staying, strict=True)):
            state = _written(mode, own, mixture(weights[:, i], pairs[i], state_space(mode), form), form)
            modes.append(state | {ROUNDING: weights[i, i].detach() * own[ROUNDING]})
        return {"modes": modes, "log_probabilities": log_smoothed.clamp(min=impossible(log_smoothed))}

    def _smoothed_series(self, state: State) -> Outputs:
        return super()._smoothed_series(state) | {"mode_probabilities": state["log_probabilities"].exp()}

    def _informed(self, i: int, own: Moments, j: int, news: Moments, form: Full) -> Moments:
        """Mode i's estimate, given a better one of mode j's states. The others follow by regression."""
        if self.states[i] == self.states[j]:
            return news
        (x, P), whole, space = own, state_space(self), state_space(self.modes[i])
        pick = selection(whole.error_indexes(self.states[j]), whole.error_indexes(self.states[i]), x)
        shared = pick.sum(dim=1).diag()
        news = recast(news, self.states[j], self.states[i], whole, form, filler=own)
        change, P, _ = step_back(form, space, tangent(x, x, shared, P), torch.zeros_like(shared), *news)
        return space.plus(x, change), form.transport(space.transport(change), P)

    def _mixing_form(self) -> Full:
        roots = all(isinstance(m, GaussianFilter) and isinstance(m._form, SquareRoot) for m in self.modes)
        return SquareRoot() if roots else _FULL

    def _as_mode(self, j: int, moments: Sequence[Moments], form: Full) -> list[Moments]:
        """Each mode's moments, as those of mode j's states."""
        return [
            recast(source, places, self.states[j], state_space(self), form, filler=moments[j])
            for source, places in zip(moments, self.states, strict=True)
        ]

    def _moments(self, state: State) -> Moments:
        return self._blend(state["log_probabilities"].exp(), state["modes"])

    def _constrained(self, state: State) -> State:
        pairs = zip(self.modes, state["modes"], strict=True)
        return state | {"modes": [mode._constrained(own) for mode, own in pairs]}

    def _add_noise(self, state: State, Q: Tensor) -> State:
        parts = zip(
            self.modes, state["modes"], map(state_space(self).error_indexes, self.states), strict=True
        )
        return {**state, "modes": [mode._add_noise(own, Q[places][:, places]) for mode, own, places in parts]}

    def _blend(self, mu: Tensor, modes: Sequence[State]) -> Moments:
        whole, space = list(range(self.state_size)), state_space(self)
        parts = [
            recast(mode._moments(own), places, whole, space, _FULL)
            for mode, own, places in zip(self.modes, modes, self.states, strict=True)
        ]
        return mixture(mu, parts, space, _FULL)

    def _blended_innovation(self, c: Tensor, outputs: Sequence[Outputs]) -> Outputs:
        """The innovation against the mixture of the modes' predictions, with that mixture's covariance."""
        observed = ~outputs[0]["innovation"].isnan()
        both = observed[:, None] & observed
        unit = torch.eye(len(observed), dtype=c.dtype, device=c.device)
        parts = [
            (o["innovation"].where(observed, 0), o["innovation_covariance"].where(both, unit))
            for o in outputs
        ]
        e, S = mixture(c, parts, StateSpace(getattr(self.modes[0], "measurement_angles", ())), _FULL)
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


def _common_quaternions(modes: Sequence[KalmanType], states: list[list[int]]) -> tuple[int, ...]:
    found = [
        sorted(places[start : start + 4] for start in state_space(mode).quaternions)
        for mode, places in zip(modes, states, strict=True)
    ]
    starts = tuple(places[0] for places in found[0])
    if any(own != [list(range(start, start + 4)) for start in starts] for own in found):
        raise InputError(
            "Every mode must have the same state_quaternions, and `states` must put each in the same four "
            "places in a row."
        )
    return starts


def _check_modes(modes: nn.Module) -> None:
    for part in modes.modules():
        if isinstance(part, Diffuse):
            raise InputError(
                "A mode of an IMM cannot have a diffuse start, as diffuse likelihoods of different models do "
                "not compare. Give the modes a wide P0, and square_root=True."
            )
        if isinstance(part, GaussianFilter) and part.cross_covariance is not None:
            raise InputError(
                "A mode of an IMM cannot have a cross_covariance, as the mode may change between the two "
                "noises. Make the noise that they share a state."
            )


def _common_outliers(outputs: Sequence[Outputs]) -> tuple[Tensor, Tensor]:
    """What every mode rejects, and what that has cost each mode."""
    if len({output["rejected"].shape for output in outputs}) > 1:
        raise InputError("The modes' gates differ in their sensors; expected the same sensors in each.")
    rejected = torch.stack([output["rejected"] for output in outputs]).all(dim=0)
    return rejected, torch.stack([torch.where(rejected, o["outlier_cost"], 0).sum() for o in outputs])


def _read(mode: Any, state: State, form: Full) -> Moments:
    """With the covariance in `form`, which is the mode's own if it is the square root."""
    return mode._moments(state) if form is _FULL else mode._read(state)


def _written(mode: Any, state: State, moments: Moments, form: Full) -> State:
    return mode._with_moments(state, *moments) if form is _FULL else mode._write(state, *moments)
