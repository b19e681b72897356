"""What a Corrector promises besides its tokens holds on each engine."""

import gc
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from safetensors.numpy import save

from rlc_client import Corrector, InvalidInput, LocalBank, ModelMismatch, Sampling, ServiceUnavailable
from rlc_client.encoders import encode
from rlc_client.method import routers
from rlc_client.method.decoder import Decoder, Job
from rlc_client.method.reply_format import ReplyFormat
from rlc_proto.manifest import Probe
from tests.engines.support import BUDGET, QUESTIONS, as_steps, encoded, only_on, skilled, stepwise
from tests.support.banks import as_checked, with_taught
from tests.support.commands import eventually

BANK = stepwise()


@pytest.fixture(scope="module")
def pair(reference):
    with reference.loaded() as loaded:
        yield loaded


@pytest.fixture(scope="module")
def corrector(pair):
    return Corrector(*pair, LocalBank(BANK))


@pytest.fixture(scope="module")
def answers(corrector):
    return corrector.solve(QUESTIONS, BUDGET)


@pytest.fixture(scope="module")
def plain(pair):
    return Corrector(*pair, None, system_prompt="Be brief.").solve(QUESTIONS, BUDGET)


def tokens(answers):
    return [answer.token_ids for answer in answers]


class Flaky(LocalBank):
    away = False

    def lookup(self, queries, settings):
        if self.away:
            raise ServiceUnavailable("the bank is gone")
        return super().lookup(queries, settings)


@pytest.mark.parametrize("sampling", [None, Sampling(1.5, top_k=20, seed=3)])
def test_a_schema_holds_for_its_own_rows_and_no_other(corrector, answers, sampling):
    schema = {"type": "object", "properties": {"a": {"enum": ["x\n", 7]}, "b": {"type": "boolean"}}, "required": ["a"]}
    for answer in corrector.solve(QUESTIONS, 150, schema=schema, sampling=sampling):
        value = json.loads(answer.text)
        assert value.pop("a") in ("x\n", 7) and value in ({}, {"b": True}, {"b": False}) and answer.interventions
    jobs, advisor = [corrector.job(each, BUDGET, "Be brief.") for each in QUESTIONS[:2]], corrector.advisor()
    constraint = ReplyFormat({"const": 7}).constraint(corrector.decoder.codec, jobs[0].context)
    outcomes = dict(
        each[:2] for each in corrector.decoder.run([replace(jobs[0], constraint=constraint), jobs[1]], advisor.steering)
    )
    assert (outcomes[0].text.strip(), outcomes[1].token_ids) == ("7", answers[1].token_ids)


def test_prompts_that_are_read_in_turns_give_the_same_answers(corrector, answers):
    batch, advisor, outcomes = corrector.decoder.batch(4), corrector.advisor(), []
    batch.interleave(7)
    for question in QUESTIONS:
        batch.add(corrector.job(question, BUDGET, "Be brief."), advisor.steering)
    while batch:
        outcomes += batch.advance()
    assert [outcome.answer.token_ids for outcome in sorted(outcomes, key=lambda each: each.job)] == tokens(answers)


def test_a_miss_gives_the_plain_models_tokens(pair, plain, answers):
    for contents in (BANK, skilled()):
        assert tokens(Corrector(*pair, LocalBank(contents), threshold=2).solve(QUESTIONS, BUDGET)) == tokens(plain)
    assert tokens(plain) != tokens(answers)


def test_streams_that_take_turns_or_are_dropped_give_solves_answers(corrector, answers):
    dropped, first, second = (corrector.stream(QUESTIONS[number], BUDGET) for number in (2, 0, 1))
    next(dropped)
    del dropped
    gc.collect()
    pieces = [(next(first, ""), next(second, "")) for _ in range(BUDGET + 1)]
    assert ["".join(own) for own in zip(*pieces, strict=True)] == [answer.text for answer in answers[:2]]
    assert list(map(as_steps, (first.answer, second.answer))) == list(map(as_steps, answers[:2]))


def test_threads_that_share_a_model_do_not_see_each_others_corrections(pair, corrector, answers, plain):
    other = Corrector(*pair, None, system_prompt="Be brief.")
    with ThreadPoolExecutor(2) as pool:
        got = list(pool.map(lambda own: tokens(own.solve(QUESTIONS, BUDGET)), (corrector, other)))
    assert got == [tokens(answers), tokens(plain)]


def test_a_seeded_answer_is_the_same_alone_and_in_a_batch(corrector, answers):
    together = corrector.solve(QUESTIONS, BUDGET, sampling=Sampling(seed=3))
    assert tokens(corrector.solve(QUESTIONS[1:2], BUDGET, sampling=Sampling(seed=3))) == tokens(together[1:2])
    assert tokens(answers) != tokens(together) != tokens(corrector.solve(QUESTIONS, BUDGET, sampling=Sampling(seed=4)))
    assert all(answer.interventions == len(answer.steps) for answer in together)


@pytest.mark.parametrize("sampling", [Sampling(0), Sampling(5, top_k=1), Sampling(2, top_p=0)])
def test_sampling_that_leaves_no_choice_is_greedy(corrector, answers, sampling):
    assert tokens(corrector.solve(QUESTIONS, BUDGET, sampling=sampling)) == tokens(answers)


def test_tokens_are_drawn_from_the_corrected_logits_at_the_temperature(corrector):
    context, seen = corrector.job("7?", 1, "Be brief.").context, []
    jobs = [Job(context, 1, observe=lambda logits: seen.append(np.array(logits.tolist())))]
    jobs += [Job(context, 1, sampling=Sampling(0.5, top_k=3, seed=seed)) for seed in range(300)]
    drawn = Counter(each.answer.token_ids[0] for each in corrector.decoder.run(jobs, corrector.advisor().steering))
    best = np.argsort(-seen[0])[:3]
    chances = np.exp(2 * seen[0][best]) / np.exp(2 * seen[0][best]).sum()
    assert set(drawn) <= set(best)
    np.testing.assert_allclose([drawn[token] / len(jobs) for token in best], chances, atol=0.1)


def test_penalties_count_every_token_of_the_answer_and_no_other(corrector):
    seen, sampling = [], Sampling(0, presence_penalty=0.5, frequency_penalty=1.5)
    job = corrector.job("7?", BUDGET, "Be brief.", sampling=sampling, observe=lambda each: seen.append(each.tolist()))
    (outcome,) = corrector.decoder.run([job], corrector.advisor().steering)
    written, counts = outcome.answer.token_ids, np.zeros(len(seen[0]))
    for token, logits in zip(written, seen, strict=True):
        assert token == np.argmax(logits - 1.5 * counts - 0.5 * (counts > 0))
        counts[token] += 1
    assert written != np.argmax(seen, axis=1).tolist() and len(outcome.answer.steps) > 2


@pytest.mark.parametrize("contents", [BANK, skilled()], ids=["stepwise", "skills"])
def test_while_the_bank_is_away_steps_go_uncorrected_and_correction_resumes_in_mid_answer(pair, plain, contents):
    corrector = Corrector(*pair, bank := Flaky(contents))
    bank.away = True
    during = corrector.solve(QUESTIONS, BUDGET)
    assert tokens(during) == tokens(plain) and all(each.unavailable_steps == len(each.steps) for each in during)
    stream = corrector.stream(QUESTIONS[max(range(4), key=lambda n: len(plain[n].steps))], BUDGET)
    next(stream)
    bank.away = False
    eventually(lambda: corrector.solve(["7?"], 1)[0].interventions)
    list(stream)
    assert stream.answer.steps[0].bank_unavailable and stream.answer.steps[-1].corrected


def test_a_strict_lookup_that_fails_leaves_the_engine_fit_for_use(pair, answers):
    corrector = Corrector(*pair, bank := Flaky(BANK), strict=True)
    bank.away = True
    with pytest.raises(ServiceUnavailable, match="gone"):
        corrector.solve(QUESTIONS, BUDGET)
    bank.away = False
    assert tokens(corrector.solve(QUESTIONS, BUDGET)) == tokens(answers)


def test_a_followed_tag_moves_between_answers_from_one_format_to_the_other(pair, service, name, answers):
    service.publish(BANK, name, tags=["prod"])
    corrector = Corrector(*pair, service.open(f"{name}:prod", follow=True), strict=True)
    under_way = corrector.stream(QUESTIONS[0], BUDGET)
    next(under_way)
    service.publish(skilled(), name, tags=["prod"])
    expected = Corrector(*pair, LocalBank(skilled())).solve(QUESTIONS, BUDGET)
    assert tokens(corrector.solve(QUESTIONS, BUDGET)) == tokens(expected) != tokens(answers)
    list(under_way)
    assert under_way.answer.token_ids == answers[0].token_ids


def test_a_taught_fix_answers_its_own_question_alone(pair, publish):
    contents = with_taught(skilled(), QUESTIONS[:1])
    contents.entries.keys[-1] = Decoder(*pair).first_queries(QUESTIONS[:1], "Be brief.", 2, True)[0]
    fixed, other = Corrector(*pair, publish(contents), strict=True).solve([QUESTIONS[0], "What is 2 + 6?"], 4)
    assert fixed.steps[0].ids == (len(contents.entries) - 1,) != other.steps[0].ids


def test_a_checked_fix_gives_the_tokens_of_the_same_entry_unchecked(pair, publish):
    contents = with_taught(encoded(), [asked := "What is the code of door 12?"])
    contents.entries.keys[-1] = encode(contents.manifest.encoder, [asked])[0]
    questions = [asked, f"Hi! {asked}", asked.replace("door", "safe")]
    expected = Corrector(*pair, publish(contents), strict=True).solve(questions[:1], 4)
    answers = Corrector(*pair, publish(as_checked(contents)), strict=True).solve(questions, 4)
    assert tokens(answers[:1]) == tokens(expected) and [each.fixes for each in answers] == [("f0",), ("f0",), ()]


def test_a_linear_router_decides_for_each_problem(pair, publish, answers, plain):
    first, second = Decoder(*pair).first_queries(QUESTIONS[:2], "Be brief.", 2, False)
    weights = save({"weight": first - second, "bias": np.array([-(first - second) @ (first + second) / 2])})
    routed = Corrector(*pair, publish(stepwise(attachments={routers.LINEAR: weights}))).solve(QUESTIONS[:2], BUDGET)
    assert routed[0].bank_probability > 0.5 > routed[1].bank_probability
    assert tokens(routed) == [answers[0].token_ids, plain[1].token_ids]


def test_the_probe_that_transformers_took_passes_and_that_of_other_weights_does_not(pair, reference):
    def probed(seed):
        text, states = reference("probe", seed, 2)
        return LocalBank(stepwise(probe=Probe(text=text, states=bytes.fromhex(states))))

    assert Corrector(*pair, probed(0)).solve(["7?"], 1)[0].interventions
    with pytest.raises(ModelMismatch, match="other weights"):
        Corrector(*pair, probed(1))
    with pytest.raises(ModelMismatch, match="width 8, this model 128"):
        Corrector(*pair, LocalBank(stepwise(width=8)))


def test_the_models_context_bounds_prompt_and_answer(corrector):
    (answer,) = corrector.solve(["7" * 475], 100)
    assert answer.cut_off and len(corrector.job("7" * 475, 1, "Be brief.").context) + len(answer.token_ids) == 512
    with pytest.raises(InvalidInput, match="context holds 512"):
        corrector.solve(["7" * 512], 1)


@only_on("vllm", "llama.cpp")
def test_what_needs_transformers_says_so(corrector):
    for call in (corrector.attach, lambda: corrector.decoder.anatomy, lambda: corrector.decoder.batch(1, [2])):
        with pytest.raises(InvalidInput, match="transformers"):
            call()
