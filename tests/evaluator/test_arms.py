import dataclasses
from html.parser import HTMLParser
from unittest.mock import Mock

import numpy as np
import pytest

from rlc_builder.lessons import Frame
from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_client.method.steps import Answer, Step
from rlc_evaluator.arms import Arms, _Scrambled
from rlc_evaluator.comparison import Comparison, run_arms
from rlc_evaluator.grading import Grade
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem
from rlc_evaluator.report import render_report
from rlc_evaluator.runs import Arm, ArmAnswer, ArmRunner, Attempt, corrector_arm
from rlc_proto.contents import Entries
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.manifest import Evidence
from tests.support.commands import eventually
from tests.support.models import QUESTIONS, as_steps, naive_steps, skilled_bank, tiny_bank, tiny_model

PROBLEMS = [Problem(question, "7") for question in QUESTIONS]


def with_values(bank, change):
    return bank.derive(Entries(bank.entries.keys, change(bank.entries.process), change(bank.entries.result)))


@pytest.mark.parametrize(
    ("arm", "equivalent"),
    [
        ("bank", tiny_bank()),
        ("native", tiny_bank(entries=0)),
        ("prefill-only", tiny_bank(settings={"threshold": -1, "alpha_result": 0})),
        ("decode-only", tiny_bank(settings={"threshold": -1, "alpha_process": 0})),
        ("mean-value", with_values(tiny_bank(), lambda values: np.tile(values.mean(axis=0), (40, 1)))),
        ("shuffled-values", with_values(tiny_bank(), lambda values: values[np.random.default_rng(0).permutation(40)])),
    ],
)
def test_each_arm_is_the_method_with_one_thing_changed(tiny, grader, arm, equivalent):
    made = Arms(Corrector(*tiny, LocalBank(tiny_bank()))).make(arm)
    attempts = ArmRunner(20, grader, Journal()).run(made, PROBLEMS[:2])
    assert [as_steps(each.answer) for each in attempts] == [
        naive_steps(*tiny, equivalent, q, 20) for q in QUESTIONS[:2]
    ]


def test_the_bank_is_downloaded_once_for_all_arms_that_alter_its_values(tiny):
    bank = LocalBank(tiny_bank())
    bank.download = Mock(wraps=bank.download)
    arms = Arms(Corrector(*tiny, bank))
    assert arms.make("mean-value").identity != arms.make("shuffled-values").identity
    bank.download.assert_called_once()


def test_a_bank_that_goes_away_stops_the_run_instead_of_passing_for_the_plain_model(tiny, grader):
    bank = LocalBank(tiny_bank())
    bank.lookup = Mock(side_effect=ServiceUnavailable("gone"))
    with pytest.raises(ServiceUnavailable):
        ArmRunner(3, grader, Journal()).run(Arms(Corrector(*tiny, bank)).make("bank"), PROBLEMS)


def test_a_run_that_waits_long_for_an_answer_says_why(grader, monkeypatch, caplog, capsys):
    def solve(_problems, _budget):
        eventually(lambda: "may run to 4,096 tokens (--max-new-tokens)" in capsys.readouterr().err)
        yield ArmAnswer(0, Answer("7", [], [], False))

    monkeypatch.setattr("rlc_evaluator.progress._QUIET_SECONDS", 0.05)
    caplog.set_level("INFO", "rlc_evaluator")
    (attempt,) = ArmRunner(4096, grader, Journal()).run(Arm("slow", [], solve), PROBLEMS[:1])
    assert attempt.grade.correct and "may run to" not in capsys.readouterr().err.splitlines()[-1]


def test_random_vectors_have_the_length_of_the_real_correction():
    bank, queries = LocalBank(tiny_bank()), tiny_bank(seed=1).entries.keys
    for real, fake in zip(bank.retrieve(queries), _Scrambled(bank).retrieve(queries), strict=True):
        for ours, theirs in ((real.process, fake.process), (real.result, fake.result)):
            assert np.linalg.norm(ours) == pytest.approx(np.linalg.norm(theirs), rel=1e-5)
            assert abs(ours @ theirs) < 0.7 * (ours @ ours)


def test_few_shot_text_never_holds_a_test_problem(tiny):
    corrector, examples = Corrector(*tiny, None), [Problem("seen", "1", "1 = 1"), Problem("new", "2", "1 + 1 = 2")]
    shots = Arms(corrector, [Problem("SEEN ", "1")], examples)._shots()
    assert [turn["content"] for turn in shots] == ["new", "1 + 1 = 2\n\nThe answer is \\boxed{2}."]
    with pytest.raises(InvalidInput, match="--examples"):
        Arms(corrector, examples, examples).make("few-shot")


def test_a_stopped_run_goes_on_where_it_was(tiny, grader, tmp_path):
    arm, asked = corrector_arm("native", Corrector(*tiny, None, batch_size=1)), []

    def two_then_stop(problems, budget):
        asked.append(len(problems))
        yield from arm.solve(problems[:2], budget)
        if len(problems) > 2:
            raise KeyboardInterrupt

    def run():
        return ArmRunner(9, grader, Journal(tmp_path / "j")).run(
            dataclasses.replace(arm, solve=two_then_stop), PROBLEMS
        )

    with pytest.raises(KeyboardInterrupt):
        run()
    assert run() == run()
    assert asked == [4, 2]


def test_whatever_changes_an_answer_changes_the_cache_key(tiny):
    bank = LocalBank(tiny_bank())
    correctors = [
        Corrector(*tiny, bank),
        Corrector(*tiny, bank, top_k=1),
        Corrector(*tiny, bank, system_prompt="Other"),
        Corrector(*tiny, LocalBank(tiny_bank(seed=1))),
        Corrector(*tiny, LocalBank(tiny_bank(layer=1))),
        Corrector(tiny_model(seed=1), tiny[1], bank),
    ]
    assert len({str(corrector_arm("bank", each).identity) for each in correctors}) == len(correctors)


def test_test_problems_in_the_evidence_get_a_warning(tiny, grader):
    bank = LocalBank(tiny_bank())
    arms = [Arms(Corrector(*tiny, bank)).make(name) for name in ("native", "bank")]
    problems = [Problem("Problem 0.3  ✓", "7"), *PROBLEMS]
    comparison = run_arms(ArmRunner(3, grader, Journal()), arms, problems, bank, "p", "tiny")
    assert "1 of 5 test problems occur in the bank's evidence" in comparison.warnings[0]
    assert "1 of 5" in comparison.evaluation().verdict
    assert [comparison.summary("bank")[name] for name in ("cut_off", "tokens", "bank_rate")] == [5, 3, 1]


def test_in_the_report_all_text_stays_text():
    nasty = '</title></div><script>alert(1)</script><img src=x onerror="x">{{ 7 * 7 }}'
    bank = tiny_bank().derive(Entries(*np.ones((3, 1, 32)), [Evidence(problem=nasty, guidance=f"advice {nasty}")]))
    answer = Answer(nasty, [1], [Step(nasty, [1], 0.9, (0,), (0.9,))], False)
    right, wrong = (Attempt(Problem(nasty, nasty), answer, Grade(correct, nasty), 1.0) for correct in (True, False))
    comparison = Comparison(nasty, nasty, nasty, 9, {"native": [wrong, right], "bank": [right, wrong]}, {"bank": nasty})
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed(render_report(comparison, LocalBank(bank), 0.8))
    assert not {"script", "img", "src", "href", "onerror"} & set(tags)
    assert {"Rescued: 1", "Destroyed: 1", "threshold 0.800", f"advice {nasty}"} <= set(texts)


def test_shared_only_adds_the_terms_to_every_answer_and_nothing_that_is_retrieved(tiny, grader):
    bank = skilled_bank(scale=20, settings={"threshold": 2})
    zeros = np.zeros_like(bank.entries.keys)
    entries = dataclasses.replace(bank.entries, process=zeros, result=zeros)
    equivalent = bank.derive(entries, settings=bank.manifest.settings.replace(threshold=-2))
    attempts = ArmRunner(20, grader, Journal()).run(
        Arms(Corrector(*tiny, LocalBank(bank))).make("shared-only"), PROBLEMS
    )
    assert [as_steps(each.answer) for each in attempts] == [naive_steps(*tiny, equivalent, q, 20) for q in QUESTIONS]
    with pytest.raises(InvalidInput, match="has no skills"):
        Arms(Corrector(*tiny, LocalBank(tiny_bank()))).make("shared-only")


@pytest.mark.parametrize("bank", [tiny_bank(), skilled_bank()], ids=["stepwise", "skills"])
def test_retrieved_examples_are_the_banks_nearest_untested_problems_as_earlier_turns(tiny, grader, bank):
    (found,) = Corrector(*tiny, LocalBank(bank), top_k=5).solve(QUESTIONS[:1], 1)
    tested, *nearest = (bank.entries.evidence[number] for number in found.steps[0].ids)
    arms = Arms(Corrector(*tiny, LocalBank(bank)), [PROBLEMS[0], Problem(tested.problem, "7")])
    (attempt,) = ArmRunner(12, grader, Journal()).run(arms.make("retrieved-examples"), PROBLEMS[:1])
    exchanges = tuple((item.problem, item.corrected_step) for item in reversed(nearest))
    (wanted,) = Corrector(*tiny, None, system_prompt="Be brief.").solve(
        [Frame("", exchanges).messages(QUESTIONS[0])], 12
    )
    assert attempt.answer.token_ids == wanted.token_ids
