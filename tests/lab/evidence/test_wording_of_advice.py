"""The advice on evidence that is given, with no tuning."""

from tuning.evidence.advice import Judge
from tuning.evidence.evaluation import Comparison, Consistency, Evaluation
from tuning.objective.intervals import Interval


def about(value, share=0.01):
    return Interval(value, value - share * abs(value), value + share * abs(value))


def compared(loss=1.0, before=2.0, nis=1.0, share=0.01):
    verdict = "consistent" if abs(nis - 1) < max(share, 0.1) else "overconfident" if nis > 1 else "cautious"
    check = Consistency(about(nis, share), (1 - share, 1 + share), verdict)
    baseline, tuned = (Evaluation(10, 0, about(each), None, {}, None, check) for each in (before, loss))
    return Comparison(baseline, tuned, about(loss - before), None, {})


def judge(tuned_on, others=(), loss="nll", consistent=False):
    return Judge(tuned_on, dict(others), None, loss, {"loss": ""}, consistent, refitted=False)


def test_too_few_samples_are_not_said_to_confirm_a_covariance():
    assert "too few to confirm" in judge({"a": compared(nis=1.5, share=0.6)}).advice().reason
    assert "fits the innovations" in judge({"a": compared(nis=1.05)}).advice().reason


def test_of_several_scenarios_the_worst_figure_is_quoted():
    assert "NIS is 0.92 at worst" in judge({"a": compared(), "b": compared(nis=0.92)}).advice().reason


def test_harm_from_a_vain_search_for_consistency_is_put_down_to_it():
    advice = judge({"a": compared(loss=3.0, nis=0.04)}, consistent=True).advice()
    assert advice.use == "nothing" and "No consistent filter" in advice.reason
    assert "without --consistent" in advice.reason


def test_the_long_remedy_is_given_once_and_every_warning_names_the_option():
    both = judge({"a": compared(nis=0.5), "b": compared(nis=3.0)}, consistent=True).consistency_warnings()
    assert ["one by one" in each for each in both] == [True, False]
    assert all("--consistent" in each for each in both)


def test_a_consistency_loss_near_zero_does_not_make_every_other_scenario_far_worse():
    others = {"like": compared(loss=1e-3), "unlike": compared(loss=5.0)}
    assert judge({"a": compared(loss=1e-5)}, others, "nis").advice().not_on == ("unlike",)
