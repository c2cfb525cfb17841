"""What can be measured of a filter: terms that are summed over samples and runs, and a value from the totals.

Sums add up across chunks of runs and across workers, so no series is stored and memory stays flat.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from difffilter import InputError, Quantity, Runs
from difffilter._lab import Outputs, Sample, StateSpace


class Measure:
    size: int  # of the terms
    relative = False  # above zero and judged by ratios, so that optimisers work on its logarithm

    def signals(self, runs: Runs) -> dict[str, Tensor]:
        """The series, (runs or 1, time, k), that `terms` reads from its sample."""
        return {}

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        """For one sample of one run, (size,)."""
        raise NotImplementedError

    def rescaled(self, sums: Tensor, runs: Runs) -> Tensor:
        """The sums of each run, (..., runs, spans, size), as they are to be pooled."""
        return sums

    def value(self, totals: Tensor) -> Tensor:
        """From totals of shape (..., size). NaN if nothing was counted."""
        raise NotImplementedError

    def cost_scale(self, cost: float) -> float:
        """A change in the optimiser's cost that would be large. Small changes are judged against it."""
        return 1.0


class Truth:
    """Some states of the truth, in which NaN is unknown. A quaternion is one state, at its first entry."""

    def __init__(self, quantities: Sequence[Quantity], space: StateSpace) -> None:
        self._space = space
        self.states = sorted({self.whole(state) for quantity in quantities for state in quantity.states})
        self._entries = [
            range(state, state + (4 if state in space.quaternions else 1)) for state in self.states
        ]
        self._read = [entry for entries in self._entries for entry in entries]
        self.error_indexes = space.error_indexes(self.states)  # in the covariance
        self._widths = [len(space.error_indexes([state])) for state in self.states]

    def whole(self, entry: int) -> int:
        """The state that an entry of the mean belongs to."""
        start = self._space.quaternion_at(entry)
        return entry if start is None else start

    def signals(self, runs: Runs) -> dict[str, Tensor]:
        if runs.truth is None or runs.truth.shape[-1] <= self._read[-1]:
            found = "no truth" if runs.truth is None else f"the truth of {runs.truth.shape[-1]} states"
            raise InputError(f"The states {self._read}, counted from 0, are scored; the runs hold {found}.")
        return {f"truth {entry}": runs.truth[..., entry : entry + 1] for entry in self._read}

    def errors(self, outputs: Outputs, sample: Sample) -> tuple[Tensor, Tensor]:
        """Truth minus estimate at `error_indexes`, zero where the truth is unknown, and where it is known."""
        mean = outputs["mean"]
        if len(mean) <= self._read[-1]:
            raise InputError(
                f"The states {self._read}, counted from 0, are scored; the filter has only {len(mean)}."
            )
        truth, flags = list(mean.unbind()), []
        for entries, width in zip(self._entries, self._widths, strict=True):
            given = torch.cat([sample[f"truth {entry}"] for entry in entries])
            present = ~given.isnan().any()
            truth[entries.start : entries.stop] = given.where(
                present, mean[entries.start : entries.stop]
            ).unbind()
            flags += [present] * width
        errors, known = self._space.minus(torch.stack(truth), mean), torch.stack(flags)
        return torch.stack([errors[index] for index in self.error_indexes]).where(known, 0), known

    def distances(self, outputs: Outputs, sample: Sample, power: int) -> tuple[Tensor, Tensor]:
        """Each state's |error| ^ power, and where it is known. A quaternion's error is the rotation angle."""
        errors, known = self.errors(outputs, sample)
        if len(errors) == len(self.states):
            return errors.square() if power == 2 else errors.abs(), known
        squares = torch.stack([part.sum() for part in errors.square().split(self._widths)])
        known = torch.stack([part[0] for part in known.split(self._widths)])
        if power == 2:
            return squares, known
        return squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt().where(known, 0), known


class Errors(Measure):
    """The sum over quantities of weight * scale * (RMSE or MAE, pooled over the quantity's states)."""

    relative = True

    def __init__(self, quantities: Sequence[Quantity], metric: str, space: StateSpace) -> None:
        self.quantities, self.truth = quantities, Truth(quantities, space)
        self.power = 2 if metric == "rmse" else 1
        self.size = 2 * len(self.truth.states)

    def signals(self, runs: Runs) -> dict[str, Tensor]:
        return self.truth.signals(runs)

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        distances, known = self.truth.distances(outputs, sample, self.power)
        return torch.cat([distances, known.to(distances.dtype)])

    def rescaled(self, sums: Tensor, runs: Runs) -> Tensor:
        if runs.error_scale is None:
            return sums
        scale = runs.error_scale[..., self.truth.states].abs() ** self.power
        return sums / torch.cat([scale, torch.ones_like(scale)], dim=-1)

    def of_quantity(self, quantity: Quantity, totals: Tensor) -> Tensor:
        places = [
            self.truth.states.index(state) for state in dict.fromkeys(map(self.truth.whole, quantity.states))
        ]
        errors, counts = (half[..., places].sum(dim=-1) for half in totals.chunk(2, dim=-1))
        pooled = (errors / counts).clamp(min=torch.finfo(totals.dtype).tiny)  # the root has no slope at zero
        return quantity.scale * pooled ** (1 / self.power)

    def value(self, totals: Tensor) -> Tensor:
        parts = [q.weight * self.of_quantity(q, totals) for q in self.quantities if q.weight]
        return sum(parts, totals.new_zeros(totals.shape[:-1]))


class SteadyOrTransient(Measure):
    """Errors in the samples just after a jump, or in all the others."""

    relative = True

    def __init__(self, errors: Errors, transient: bool) -> None:
        self._errors, self._transient, self.size = errors, transient, errors.size

    def signals(self, runs: Runs) -> dict[str, Tensor]:
        if runs.transient is None:
            raise InputError(
                "These runs do not mark the samples after a jump. Choose a scenario that has jumps, or "
                "give Runs(transient=...)."
            )
        return {**self._errors.signals(runs), "transient": runs.transient}

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        after = sample["transient"] > 0
        return self._errors.terms(outputs, sample).where(after if self._transient else ~after, 0)

    def rescaled(self, sums: Tensor, runs: Runs) -> Tensor:
        return self._errors.rescaled(sums, runs)

    def value(self, totals: Tensor) -> Tensor:
        return self._errors.value(totals)


def _require(outputs: Outputs, name: str, loss: str) -> None:
    if name not in outputs:
        raise InputError(
            f"The loss {loss} needs the filter's {name}, and this filter has no noise model to give one. "
            "Tune it against truth, with the loss rmse or mae."
        )


class Likelihood(Measure):
    """The negative log-likelihood of the innovations, in nats a measured sample."""

    size = 2

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        _require(outputs, "log_likelihood", "nll")
        nll = -outputs["log_likelihood"].reshape(())
        return torch.stack([nll, (~sample["y"].isnan()).any().to(nll.dtype)])

    def cost_scale(self, cost: float) -> float:
        return 0.2  # most of the likelihood is measurement noise, which no tuning removes

    def value(self, totals: Tensor) -> Tensor:
        return totals[..., 0] / totals[..., 1]


class ChiSquare(Measure):
    """A statistic q that is chi-square with d degrees of freedom if the filter is consistent.

    As a loss it is log(sum q / sum d)^2 + log(sum (q - d)^2 / sum 2d)^2, which is zero when both the mean
    and the variance of q are right. Unless `required`, a filter without the statistic counts no samples.
    """

    size = 3
    name: str
    needs: str

    def __init__(self, required: bool) -> None:
        self._required = required

    def _statistic(self, outputs: Outputs, sample: Sample) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def terms(self, outputs: Outputs, sample: Sample) -> Tensor:
        if self._required:
            _require(outputs, self.needs, self.name)
        elif self.needs not in outputs:
            return outputs["mean"].new_zeros(self.size)
        q, d = self._statistic(outputs, sample)
        terms = torch.stack([q, d.to(q.dtype), (q - d).square()])
        # A singular covariance has no such statistic, but that does not make the run a failure.
        return terms if self._required else terms.where(terms[2] < torch.inf, 0)

    @staticmethod
    def ratio(totals: Tensor) -> Tensor:
        """The mean of q for each degree of freedom: 1 if consistent, more if overconfident."""
        return totals[..., 0] / totals[..., 1]

    def value(self, totals: Tensor) -> Tensor:
        return self.ratio(totals).log().square() + (totals[..., 2] / (2 * totals[..., 1])).log().square()


class NIS(ChiSquare):
    """e' inv(S) e of the innovation e, over the channels that were measured."""

    name = needs = "nis"

    def _statistic(self, outputs: Outputs, sample: Sample) -> tuple[Tensor, Tensor]:
        nis = outputs["nis"].reshape(())
        return nis, outputs.get("observed", (~sample["y"].isnan()).sum()).to(nis.dtype)


class NEES(ChiSquare):
    """e' inv(P) e of the error e in the states whose truth is known."""

    name, needs = "nees", "covariance"

    def __init__(self, truth: Truth, required: bool) -> None:
        super().__init__(required)
        self._truth = truth

    def signals(self, runs: Runs) -> dict[str, Tensor]:
        return self._truth.signals(runs)

    def _statistic(self, outputs: Outputs, sample: Sample) -> tuple[Tensor, Tensor]:
        errors, known = self._truth.errors(outputs, sample)
        P, states = outputs["covariance"], self._truth.error_indexes
        if len(P) <= states[-1]:  # the covariance leaves some of these states out
            return errors.new_full((), torch.nan), errors.new_zeros(())
        P = torch.stack([torch.stack([P[i, j] for j in states]) for i in states])
        known = known & (P.diagonal() < torch.inf)  # not yet so after a diffuse start
        known = known & (~known | (P.diagonal() > 0)).all()  # a variance of zero would spoil the gradient
        errors = errors.where(known, 0)
        P = P.where(known[:, None] & known, torch.eye(len(P), dtype=P.dtype, device=P.device))
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(P)[0], errors[:, None], upper=False)
        return whitened.square().sum(), known.to(P.dtype).sum()
