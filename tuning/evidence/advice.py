"""What to do with a tuned filter: use it, use its estimates alone, or do not use it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tuning.data.sources import in_words
from tuning.evidence.evaluation import Comparison, Consistency, Evaluation
from tuning.evidence.innovations import Innovations
from tuning.evidence.words import listed, rounded
from tuning.objective.consistency import TOLERANCE

FAR_WORSE = 3.0  # times the error
FAR_WORSE_BY = {"nll": 2.0, "nis": math.log(FAR_WORSE) ** 2}  # these losses may be near zero, so no ratios
HARMLESS = 0.01  # a rise by this share of an error, or by these nats a sample
LOST_BIAS, LOST_CORRELATION = 1.0, 0.9  # of innovations: the filter does not follow its measurements
OPTION = "--consistent (consistent=True)"


@dataclass(frozen=True)
class Advice:
    use: str  # "all", "estimates" or "nothing"
    headline: str
    reason: str
    not_on: tuple[str, ...]  # the scenarios on which the filter is far worse than on those it was tuned on

    def __str__(self) -> str:
        return f"{self.headline} {self.reason}"


@dataclass(frozen=True)
class Judge:
    """Words the evidence of one tuning."""

    tuned_on: Mapping[str, Comparison]
    others: Mapping[str, Comparison]
    innovations: Innovations | None
    loss: str
    units: Mapping[str, str]
    consistent: bool  # whether tuning sought an honest covariance
    refitted: bool

    def advice(self) -> Advice:
        not_on = tuple(self.far_worse())
        if reason := self._unusable():
            return Advice("nothing", "Do not use it.", reason, not_on)
        scenarios = f"the scenario{'s' * (len(not_on) > 1)} {listed([f'`{name}`' for name in not_on])}"
        if reason := self._covariance_unusable():
            limit = f" Use neither on {scenarios}." if not_on else ""
            return Advice("estimates", f"Use the estimates, but not the covariance.{limit}", reason, not_on)
        headline = f"Use it, but not on {scenarios}." if not_on else "Use it."
        return Advice("all", headline, self._covariance_usable(), not_on)

    def far_worse(self) -> dict[str, str]:
        """A sentence for each other scenario that is far worse than the worst that was tuned on."""
        sentences, own = {}, [comparison.tuned for comparison in self.tuned_on.values()]
        for name, comparison in self.others.items():
            other, where = comparison.tuned, in_words(name)
            key = "score" if all(each.score for each in (other, *own)) else "loss"
            value, usual = getattr(other, key).value, max(getattr(each, key).value for each in own)
            figure = (
                f"its {'score' if key == 'score' else self.loss} is {value:.4g} {self.units[key]}".rstrip()
            )
            if other.diverged and not any(each.diverged for each in own):
                sentences[name] = f"On {where}, {other.diverged} of {other.runs} runs diverge."
            elif key == "loss" and self.loss in FAR_WORSE_BY:
                if value > usual + FAR_WORSE_BY[self.loss]:
                    sentences[name] = f"On {where} it is far worse: {figure}."
            elif value > FAR_WORSE * usual > 0:
                sentences[name] = f"On {where} it is {rounded(value / usual)} times worse: {figure}."
        return sentences

    def consistency_warnings(self) -> list[str]:
        warnings: list[str] = []
        for name, comparison in self.tuned_on.items():
            checks, where = _checks(comparison.tuned), f" on {in_words(name)}" * (len(self.tuned_on) > 1)
            for too_large, kind, verb in ((True, "overconfident", "under"), (False, "too cautious", "over")):
                off = {
                    key: check
                    for key, check in checks.items()
                    if (check.verdict != "consistent" or not honest(key, check))
                    and (check.ratio.value > 1) == too_large
                }
                if off:
                    a_little = "a little " * all(honest(key, check) for key, check in off.items())
                    warnings.append(
                        f"The tuned filter is {a_little}{kind}{where}: {_ratios(off)} what it should be, "
                        f"so its covariance {verb}states its errors. {self._remedy(off, warnings)}"
                    )
        return warnings

    def _remedy(self, off: Mapping[str, Consistency], earlier: Sequence[str]) -> str:
        if not self.consistent:
            return f"If you rely on the covariance, tune with {OPTION}."
        if all(honest(name, check) for name, check in off.items()):
            allowed = [f"{name} within a factor of {TOLERANCE[name.lower()]:g}" for name in off]
            return f"That is within what {OPTION} allows: {listed(allowed)}."
        apart = "tune the scenarios one by one, " * (len(self.tuned_on) > 1)
        remedy = (
            f"Even {OPTION} found no consistent filter: {apart}free more of Q and R, widen their bounds, or "
            "mend the model. Without that option, the estimates may be better."
        )
        return f"{OPTION} did not cure that either." if any(remedy in each for each in earlier) else remedy

    def _all_checks(self) -> list[tuple[str, Consistency]]:
        """Of every scenario that was tuned on. A dict of them keeps the one that is furthest from 1."""
        checks = [pair for each in self.tuned_on.values() for pair in _checks(each.tuned).items()]
        return sorted(checks, key=lambda pair: (pair[0], abs(math.log(pair[1].ratio.value or math.ulp(0)))))

    def _dishonest(self) -> dict[str, Consistency]:
        return {name: check for name, check in self._all_checks() if not honest(name, check)}

    def _covariance_usable(self) -> str:
        worst = dict(self._all_checks())
        figures = listed([f"{name} is {rounded(check.ratio.value)}" for name, check in worst.items()])
        figures += " at worst" * (len(self.tuned_on) > 1) + ", where 1 is ideal."
        if not all(_tolerable(name, check) for name, check in worst.items()):
            return f"The unseen data are too few to confirm or refute its covariance: {figures}"
        if "NEES" in worst:
            return f"Its covariance is close enough to its errors: {figures}"
        return f"Its covariance fits the innovations: {figures} No truth confirms it."

    def _unusable(self) -> str | None:
        for name, comparison in self.tuned_on.items():
            tuned = comparison.tuned
            if tuned.diverged:
                return f"{tuned.diverged} of {tuned.runs} runs of {in_words(name)} diverge."
            if not math.isfinite(tuned.loss.value):
                return "No held-out sample could be scored, so nothing speaks for it."
        paid_for_honesty = self.consistent and not self._dishonest()
        if not (self.refitted or paid_for_honesty) and all(map(self._harmed, self.tuned_on.values())):
            if self.consistent:
                return (
                    "No consistent filter was found for this model, and the search for one left it worse "
                    f"than the starting values. Keep those, or tune without {OPTION}."
                )
            return "On unseen data it is worse than the starting values, so keep those."
        for channel in self._witnesses().channels:
            slow = channel.autocorrelation and channel.autocorrelation[0] > LOST_CORRELATION
            if channel.faults and (slow or abs(channel.bias.value) > LOST_BIAS):
                return f"It does not follow the measurements of {channel.name}, so the model is wrong."
        return None

    def _harmed(self, comparison: Comparison) -> bool:
        scale = 1 if self.loss == "nll" else abs(comparison.baseline.loss.value)
        mended = comparison.baseline.diverged > 0  # the two figures then cover different runs
        return (
            not mended and comparison.loss_change.low > 0 and comparison.loss_change.value > HARMLESS * scale
        )

    def _covariance_unusable(self) -> str | None:
        if not all(_checks(comparison.tuned) for comparison in self.tuned_on.values()):
            return "This filter has no noise model, so it gives no covariance that could be checked."
        if off := self._dishonest():
            found = "No consistent filter was found for this model: " * self.consistent
            return f"{found}{_ratios(off)} what it should be{', at worst' * (len(self.tuned_on) > 1)}."
        if not self._witnesses().passed:
            return "Its innovations show that the model is wrong, so the covariance may be wrong too."
        return None

    def _witnesses(self) -> Innovations:
        """The innovations decide only where there is no truth, which would be better evidence."""
        with_truth = all(comparison.tuned.score for comparison in self.tuned_on.values())
        return Innovations(()) if with_truth or self.innovations is None else self.innovations


def honest(name: str, check: Consistency) -> bool:
    """Within the tolerance, or on too few samples to be clearly outside it."""
    most, ratio = TOLERANCE[name.lower()], check.ratio
    unclear = check.verdict == "consistent" and ratio.low <= most and ratio.high >= 1 / most
    return unclear or _tolerable(name, check)


def _tolerable(name: str, check: Consistency) -> bool:
    most = TOLERANCE[name.lower()]
    return 1 / most <= check.ratio.value <= most


def _checks(evaluation: Evaluation) -> dict[str, Consistency]:
    return {name: check for name, check in (("NEES", evaluation.nees), ("NIS", evaluation.nis)) if check}


def _ratios(checks: Mapping[str, Consistency]) -> str:
    return listed([f"{name} is {rounded(check.ratio.value)} times" for name, check in checks.items()])
