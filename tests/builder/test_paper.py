"""The paper's recipe against its equations, computed again here from whole forward passes."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.spatial.distance import jensenshannon

from rlc_builder.build import Recipe, build
from rlc_builder.feedback import teacher_arm
from rlc_builder.recipes.paper import guiding
from rlc_builder.recipes.paper.recipe import build_paper
from rlc_builder.recipes.paper.uncertainty import positions, uncertainty, uncertainty_layers
from rlc_builder.teachers import Guidance
from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_client.method.decoder import Decoder
from rlc_evaluator.grading import Grade
from rlc_evaluator.journal import Journal
from rlc_evaluator.problems import Problem
from tests.support.models import QUESTIONS, greedy, layer_states, prompt_ids, tiny_bank, tiny_model, workshop

PROBLEMS = [Problem(question, str(number)) for number, question in enumerate(QUESTIONS)]
BUDGET = 30


class Coach:
    """Says one thing about each step or, if `persistent`, something new every time."""

    name = "coach"

    def __init__(self, persistent=False):
        self.asked, self._persistent = [], persistent

    def check(self, problems):
        pass

    def advise(self, consultations):
        self.asked += consultations
        return [Guidance("", f"try {len(each.earlier) * self._persistent}", "", 5) for each in consultations]


class Marks:
    """Problem 0 is right from the start, 1 never is, and the rest are once they differ from the plain answer."""

    def __init__(self, tiny, questions=QUESTIONS):
        self._plain = [
            answer.text for answer in Corrector(*tiny, None, system_prompt="Be brief.").solve(questions, BUDGET)
        ]

    def grade(self, output, gold):
        return Grade(gold == "0" or (gold != "1" and output not in self._plain), None)


def naive_uncertainty(model, ids, start, end):
    with torch.no_grad():
        output = model(torch.tensor([ids]), output_hidden_states=True)
        depth = model.config.num_hidden_layers
        read_off = [output.hidden_states[layer + 1][0] for layer in {max(0, depth - back) for back in (4, 8, 12)}]
        early = [model.lm_head(model.model.norm(states)).softmax(-1) for states in read_off]
    final = output.logits[0].softmax(-1)
    return np.mean([jensenshannon(final[at], each[at]) ** 2 for each in early for at in range(start - 1, end)])


def naive_repairs(tiny, codec, question, threshold, layer):
    """(key, process, result) of each uncertain step, and the final tokens."""
    model, tokenizer = tiny
    prompt = prompt_ids(tokenizer, question, "Be brief.")
    noted = prompt_ids(tokenizer, guiding._NOTE.format(question=question, guidance="Next step: try 0"), "Be brief.")
    done, previous, entries = [], 1, []
    while len(done) < BUDGET and tokenizer.eos_token_id not in done:
        start, step = len(prompt + done), codec.split(greedy(model, prompt + done, BUDGET - len(done)))[0]
        if naive_uncertainty(model, prompt + done + step, start, start + len(step)) > threshold:
            old = layer_states(model, prompt + done + step, layer)
            step = codec.split(greedy(model, noted + done, BUDGET - len(done)))[0]
            process = layer_states(model, noted + done, layer)[-1] - old[start - 1]
            result = layer_states(model, prompt + done + step, layer)[start:].mean(0) - old[start:].mean(0)
            entries.append(torch.stack([old[start - previous : start].mean(0), process, result]).numpy())
        done, previous = done + step, len(step)
    return entries, done


def test_uncertainty_is_the_mean_divergence_of_blocks_4_8_and_12_from_the_end(tiny):
    model, ids = tiny_model(num_hidden_layers=14), list(range(5, 30))
    decoder = Decoder(model, tiny[1])
    assert uncertainty_layers(14) == [2, 6, 10, 13]
    (outcome,) = decoder.states([ids], uncertainty_layers(14))
    assert uncertainty(decoder.anatomy, outcome.states, 10, 25) == pytest.approx(
        naive_uncertainty(model, ids, 10, 25), rel=1e-3
    )


def test_long_steps_are_strided_down_to_32_positions():
    assert list(positions(10, 41)) == list(range(9, 41))
    assert all(16 < len(positions(10, 10 + length)) <= 32 for length in range(32, 513))


def test_entries_are_the_papers_and_only_of_trajectories_that_were_wrong_and_end_right(tiny):
    shop, coach = workshop(tiny, Marks(tiny), BUDGET), Coach()
    bank = build_paper(shop, PROBLEMS, coach, layer=2, quantile=0.3)
    threshold = float(bank.manifest.origin["uncertainty_threshold"])
    repaired = {q: naive_repairs(tiny, shop.decoder.codec, q, threshold, 2) for q in QUESTIONS[2:]}
    expected = [entry for entries, _ in repaired.values() for entry in entries]
    assert len(expected) > 2
    built = np.stack([bank.entries.keys, bank.entries.process, bank.entries.result], axis=1)
    np.testing.assert_allclose(built, expected, atol=2e-3)
    assert {each.problem.question for each in coach.asked} == set(QUESTIONS[1:])
    for item in bank.entries.evidence:
        assert item.prefix + item.corrected_step + item.continuation == shop.decoder.codec.decode(
            repaired[item.problem][1]
        )
        assert item.guidance == "Next step: try 0"


def test_a_step_that_stays_uncertain_goes_back_once_with_the_earlier_advice(tiny):
    coach = Coach(persistent=True)
    bank = build_paper(workshop(tiny, Marks(tiny), BUDGET), PROBLEMS[2:3], coach, 2, threshold=0.0)
    assert [len(each.earlier) for each in coach.asked] == [0, 1] * len(bank.entries)
    assert {item.guidance for item in bank.entries.evidence} == {"Next step: try 1"}
    assert bank.entries.evidence[0].bad_step == coach.asked[0].candidate


def test_a_finished_problem_is_not_worked_again(tiny):
    journal, coach = Journal(), Coach()
    first = build_paper(workshop(tiny, Marks(tiny), BUDGET, journal), PROBLEMS, Coach(), 2)
    again = build_paper(workshop(tiny, Marks(tiny), BUDGET, journal), PROBLEMS, coach, 2)
    assert len(first.entries)
    assert (coach.asked, again.entries.process.tobytes()) == ([], first.entries.process.tobytes())


def test_values_can_be_fitted_to_the_corrected_trajectories(tiny):
    questions = [f"What is {number} + 2?" for number in range(10)]
    shop = workshop(tiny, Marks(tiny, questions), BUDGET)
    recipe = Recipe(layers=[2], epochs=1, targets="corrected", uncertainty_threshold=0.0)
    bank = build(shop, [Problem(question, "7") for question in questions], Coach(), recipe)
    assert (bank.manifest.origin["recipe"], bank.manifest.origin["lessons"]) == ("best", "10")
    assert {item.guidance for item in bank.entries.evidence if not item.prefix} == {"Next step: try 0"}


def test_the_teacher_arm_asks_exactly_where_the_bank_would_step_in(tiny, grader):
    shop, coach = workshop(tiny, grader, BUDGET), Coach()
    corrector = Corrector(*tiny, LocalBank(tiny_bank()), threshold=0.42)
    attempts = shop.runner.run(teacher_arm(shop, corrector, coach), PROBLEMS)
    steps = [step for each in attempts for step in each.answer.steps]
    assert 0 < len(coach.asked) == sum(step.best_similarity >= 0.42 for step in steps) < len(steps)
    assert sum(each.teacher_tokens for each in attempts) == 5 * len(coach.asked)
    assert max(len(each.answer.token_ids) for each in attempts) == BUDGET

    never = Corrector(*tiny, LocalBank(tiny_bank()), threshold=2)
    unasked = shop.runner.run(teacher_arm(shop, never, coach), PROBLEMS)
    for ours, theirs in zip(unasked, never.solve(QUESTIONS, BUDGET), strict=True):
        assert dataclasses.replace(ours.answer, steps=[]) == dataclasses.replace(theirs, steps=[])
        assert [s.best_similarity for s in ours.answer.steps] == pytest.approx(
            [s.best_similarity for s in theirs.steps], abs=1e-4
        )


def test_in_the_papers_order_guidance_follows_the_steps_and_an_extension_keeps_that(tiny):
    shop, codec = workshop(tiny, Marks(tiny), BUDGET), Decoder(*tiny).codec
    context = guiding.guided_context(dataclasses.replace(shop, guidance="after"), "7?", codec.encode("a\n\n"), "Halve.")
    assert tiny[1].decode(context).endswith("7?</s><s>assistant\na\n\nA private hint for the next step:\nHalve.\n\n")

    def built(problems, guidance, parent=None):
        return build(shop, problems, Coach(), Recipe("paper", [2], uncertainty_threshold=0, guidance=guidance), parent)

    usual, papers = (built(PROBLEMS[:3], guidance) for guidance in (None, "after"))
    assert [bank.manifest.origin["guidance"] for bank in (usual, papers)] == ["before", "after"]
    assert not np.allclose(usual.entries.process[0], papers.entries.process[0])
    assert built(PROBLEMS[3:], None, papers).manifest.origin["guidance"] == "after"
    with pytest.raises(InvalidInput, match="built with --guidance after"):
        built(PROBLEMS[3:], "before", papers)
