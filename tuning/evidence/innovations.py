"""Is the model wrong? If it is right, each channel's z = e / sqrt(S) is white noise from N(0, 1)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from difffilter import Filter, InputError, Runs
from difffilter._lab import Outputs, Sample
from tuning.evidence.series import series_of
from tuning.evidence.words import listed, rounded
from tuning.objective.intervals import TAIL, Interval

FALSE_ALARMS = 0.05  # of a right model, over all the tests of all the channels
MOST_LAGS = 20
FEWEST_SAMPLES = 20
# With very many samples, a harmless mismatch would be significant. A fault must also be this large.
LEAST_BIAS, LEAST_CORRELATION, LEAST_KURTOSIS = 0.02, 0.03, 3.1
LEAST_FACTOR = 2.0  # of the variance, either way
RARELY = 1e-4  # the level of the variance's test, which so adds next to nothing to the false alarms
BIASED, CORRELATED, HEAVY_TAILS, WRONG_SIZE = FAULTS = "biased", "correlated", "heavy tails", "wrong size"
QUANTILES = 41


@dataclass(frozen=True)
class Channel:
    """One channel's standardised innovations. Each p is the chance that a right model looks as bad."""

    name: str
    samples: int
    bias: Interval  # their mean, in units of their own standard deviation
    bias_p: float
    autocorrelation: tuple[float, ...]  # at lags of 1, 2, ... measured samples
    noise: tuple[float, ...]  # the autocorrelation of white noise is within this, 95 times in 100
    whiteness_p: float
    kurtosis: float  # 3 for a Gaussian
    tails_p: float | None  # None for a mixture of modes, which expects heavy tails
    variance: float  # over that which the filter expects
    quantiles: tuple[tuple[float, float], ...]  # a Gaussian's, and theirs
    faults: tuple[str, ...]  # of "biased", "correlated", "heavy tails" and "wrong size"


@dataclass(frozen=True, repr=False)
class Innovations:
    """Tests of bias, whiteness, tails and size. A right model passes them all 95 times in 100, or more."""

    channels: tuple[Channel, ...]  # those with at least 20 measured samples

    @property
    def passed(self) -> bool:
        return not any(channel.faults for channel in self.channels)

    @property
    def advice(self) -> str:
        """One sentence, on the fault that most likely causes the others."""
        having = {f: [c for c in self.channels if f in c.faults] for f in FAULTS}

        def of(fault: str) -> str:
            return f"The innovations of {listed([channel.name for channel in having[fault]])}"

        kurtosis = max((channel.kurtosis for channel in having[HEAVY_TAILS]), default=0)
        if having[BIASED]:
            bias = max((channel.bias.value for channel in having[BIASED]), key=abs)
            return (
                f"{of(BIASED)} are biased, by {bias:.2g} standard deviations: add a state for an offset or a "
                "drift, or look for an input that the model lacks."
            )
        if kurtosis > (4 if having[CORRELATED] else 0):  # outliers also pull the next innovations
            return (
                f"{of(HEAVY_TAILS)} have heavy tails (kurtosis {kurtosis:.3g}, against 3): reject outliers "
                "with gate=, follow jumps with an IMM, or let R follow a noise whose size changes."
            )
        if having[CORRELATED]:
            return (
                f"{of(CORRELATED)} are correlated in time: if fitting Q and R by the loss nll does not cure "
                "that, add a state for the dynamics that the model lacks, or for coloured noise."
            )
        if having[WRONG_SIZE]:
            sizes = listed([f"{rounded(channel.variance)} times" for channel in having[WRONG_SIZE]])
            return (
                f"{of(WRONG_SIZE)} have {sizes} the variance that the filter expects: fit Q and R by the "
                "loss nll, with an entry of R for each channel."
            )
        return "The innovations show no bias, correlation or heavy tails."

    def __repr__(self) -> str:
        return self.advice


def check_innovations(filter: Filter, runs: Runs, *, skip: int = 0) -> Innovations:
    """Test a filter's model against measurements alone: each channel's bias, whiteness, tails and size.

    The first `skip` samples of each run are left out, for a filter that starts far from the truth.
    """
    if not isinstance(filter, Filter) or not isinstance(runs, Runs):
        raise InputError("Expected a filter and difffilter.Runs(y=...), in that order.")
    if not isinstance(skip, int) or skip < 0:
        raise InputError(f"skip is {skip!r}; expected a whole number of samples, 0 or more.")
    series, failed = series_of(filter, runs, standardised)
    if not series:
        raise InputError("This filter has no noise model, so its innovations cannot be tested.")
    if failed.ndim != 1:
        raise InputError("The filter holds a batch of values; expected one value of each.")
    if failed.any():
        raise InputError(f"{int(failed.sum())} of {len(runs)} runs diverge. Mend that, or leave them out.")
    found = innovations_of(series, torch.arange(runs.y.shape[1])[:, None] >= skip)
    if found is None:
        raise InputError(
            f"No channel has the {FEWEST_SAMPLES} measured samples that the tests need, with innovations "
            "that vary."
        )
    return found


def standardised(outputs: Outputs, sample: Sample) -> Outputs:
    """One sample's z, which is NaN where it does not count. Nothing, if there is no noise model."""
    if not {"innovation", "innovation_covariance"} <= outputs.keys():
        return {}
    variance = outputs["innovation_covariance"].diagonal()
    counts = (variance > 0) & (variance < torch.inf)
    if "rejected" in outputs:  # the gate has dealt with those
        counts = counts & (outputs["rejected"] == 0)
    z = (outputs["innovation"] / variance.sqrt()).where(counts, torch.nan)
    return {"z of mixture" if "mode_probabilities" in outputs else "z": z}


def innovations_of(series: Mapping[str, Tensor], counts: Tensor) -> Innovations | None:
    """From the series of `standardised`, (runs, time, m), where `counts`. None with too few samples."""
    mixture = "z of mixture" in series
    z = series.get("z of mixture" if mixture else "z")
    if z is None:
        return None
    values = z.cpu().double().where(counts.cpu(), torch.nan).numpy()
    usable = [
        (f"y{number}", own)
        for number, own in enumerate(np.moveaxis(values, -1, 0), 1)
        if np.isfinite(own).sum() >= FEWEST_SAMPLES and np.ptp(own[np.isfinite(own)]) > 0
    ]
    if not usable:
        return None
    level = FALSE_ALARMS / (len(usable) * (2 if mixture else 3))  # Bonferroni
    return Innovations(tuple(_channel(name, own, level, mixture) for name, own in usable))


def _channel(name: str, values: np.ndarray, level: float, mixture: bool) -> Channel:
    """`values` is (runs, time). Gaps are closed up, as a right model's innovations are white in any case."""
    measured = np.isfinite(values)
    run, z = measured.nonzero()[0], values[measured]
    largest = float(np.abs(z).max())
    z = z / largest  # so that no power overflows
    size = float(z.var(ddof=1)) * largest * largest
    n, bias, z = len(z), float(z.mean() / z.std(ddof=1)), (z - z.mean()) / z.std()

    correlation, variance = _autocorrelation(z, run)
    ljung_box = float((correlation**2 / variance).sum())
    whiteness_p = float(special.chdtrc(len(correlation), ljung_box)) if len(correlation) else 1.0
    # Correlated samples say less about their mean.
    error = math.sqrt((max(1 + 2 * correlation.sum(), 1) if whiteness_p < level else 1) / n)
    bias_p = 2 * float(special.stdtr(n - 1, -abs(bias) / error))
    half = float(special.stdtrit(n - 1, 1 - TAIL)) * error
    kurtosis = float((z**4).mean())
    tails_p = None if mixture else _tails_p(kurtosis, n)
    below = float(special.chdtr(n - 1, (n - 1) * size))
    size_p = 1.0 if mixture else 2 * min(below, 1 - below)

    faults = {
        BIASED: bias_p < level and abs(bias) > LEAST_BIAS,
        CORRELATED: whiteness_p < level and np.abs(correlation).max() > LEAST_CORRELATION,
        HEAVY_TAILS: tails_p is not None and tails_p < level and kurtosis > LEAST_KURTOSIS,
        WRONG_SIZE: size_p < RARELY and not 1 / LEAST_FACTOR <= size <= LEAST_FACTOR,
    }
    gaussian = special.ndtri(1 - 1 / (n + 1)) * np.linspace(-1, 1, QUANTILES)
    theirs = np.quantile(z, special.ndtr(gaussian), method="weibull") + bias
    return Channel(
        name=name,
        samples=n,
        bias=Interval(bias, bias - half, bias + half),
        bias_p=bias_p,
        autocorrelation=tuple(correlation.tolist()),
        noise=tuple((special.ndtri(1 - TAIL) * np.sqrt(variance)).tolist()),
        whiteness_p=whiteness_p,
        kurtosis=kurtosis,
        tails_p=tails_p,
        variance=size,
        quantiles=tuple(zip(gaussian.tolist(), theirs.tolist(), strict=True)),
        faults=tuple(fault for fault, found in faults.items() if found),
    )


def _autocorrelation(z: np.ndarray, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each lag, over the pairs within a run, and its variance if z is white. z has unit variance."""
    n, correlation, variance = len(z), [], []
    for lag in range(1, min(MOST_LAGS, n // 10) + 1):
        paired = run[lag:] == run[:-lag]
        if (pairs := int(paired.sum())) < FEWEST_SAMPLES // 2:
            break
        correlation.append((z[lag:] * z[:-lag])[paired].sum() / pairs)
        variance.append(n / (n + 2) / pairs)
    return np.array(correlation), np.array(variance)


def _tails_p(kurtosis: float, n: int) -> float:
    """The chance that n Gaussian samples have a greater kurtosis, after Anscombe and Glynn (1983).

    `scipy.stats` has this test, but importing it would add a second to every tuning.
    """
    mean, variance = 3 * (n - 1) / (n + 1), 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    scaled = 1 + (kurtosis - mean) * math.sqrt(2 / (variance * (a - 4)))
    if scaled <= 0:  # far lighter tails than a Gaussian's
        return 1.0
    normal = (1 - 2 / (9 * a) - ((1 - 2 / a) / scaled) ** (1 / 3)) / math.sqrt(2 / (9 * a))
    return float(special.ndtr(-normal))
