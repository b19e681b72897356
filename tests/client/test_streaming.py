import random
from collections import Counter

import pytest
import torch

from rlc_client import Corrector, InvalidInput, LocalBank, Sampling
from rlc_client.method.decoder import Job
from rlc_client.method.steps import Codec
from rlc_client.method.streaming import Spool
from tests.support.models import QUESTIONS, as_steps, tiny_bank


@pytest.fixture
def corrector(tiny):
    return Corrector(*tiny, LocalBank(tiny_bank(scale=20)))


def test_a_stream_of_chat_messages_adds_up_to_solves_answer_and_runs_only_when_asked(tiny, corrector):
    (wanted,), passes = corrector.solve(QUESTIONS[:1], 30), []
    stream = corrector.stream([{"role": "user", "content": QUESTIONS[0]}], 30)
    with tiny[0].register_forward_hook(lambda *_: passes.append(1)):
        first = next(stream)
    assert 0 < len(passes) < 10
    assert stream.answer is None
    assert first + "".join(stream) == wanted.text
    assert as_steps(stream.answer) == as_steps(wanted)


def test_a_spool_gives_whole_characters_and_nothing_from_a_stop_string_on(tiny):
    codec, rng = Codec(*tiny), random.Random(0)
    for _ in range(200):
        text, *stops = ("".join(rng.choices("ab é∑🙂\n", k=length)) for length in (24, 2, 3))
        spool = Spool(codec.decode, stops)
        pieces = [*map(spool.push, codec.encode(text)), spool.flush()]
        ids = codec.encode(text)
        growing = (codec.decode(ids[: count + 1]) for count in range(len(ids)))
        seen = next((so_far for so_far in growing if any(stop in so_far for stop in stops)), text)
        ends = [seen.find(stop) for stop in stops if stop in seen]
        assert "".join(pieces) == text[: min(ends, default=None)]
        assert spool.stopped == bool(ends)


def test_a_seed_gives_one_answer_alone_and_in_company(corrector):
    def drawn(questions, seed):
        return corrector.solve(questions, 16, sampling=Sampling(1.5, seed=seed))[0].token_ids

    assert drawn(QUESTIONS[:1], 1) == drawn(QUESTIONS, 1) != drawn(QUESTIONS[:1], 2)


@pytest.mark.parametrize(
    ("options", "written", "shares"),
    [
        ({}, [], [0.5, 0.3, 0.15, 0.05]),
        ({"temperature": 0.5}, [], [0.685, 0.247, 0.062, 0.007]),
        ({"top_p": 0.7}, [], [0.625, 0.375, 0, 0]),
        ({"top_k": 3}, [], [0.526, 0.316, 0.158, 0]),
        ({"top_p": 0}, [], [1, 0, 0, 0]),
        ({"temperature": 0, "frequency_penalty": 0.3}, [0, 0], [0, 1, 0, 0]),
        ({"temperature": 0, "presence_penalty": 0.3}, [0, 0], [1, 0, 0, 0]),
    ],
)
def test_tokens_are_drawn_in_the_right_shares(options, written, shares):
    sampling, logits = Sampling(seed=0, **options), torch.tensor([0.5, 0.3, 0.15, 0.05]).log()
    generator = sampling.generator(logits.device)
    counts = Counter(int(sampling.draw(logits, written, generator)) for _ in range(1500))
    assert [counts[token] / 1500 for token in range(4)] == pytest.approx(shares, abs=0.035)


def test_bad_sampling_settings_and_questions_are_refused_before_the_stream_starts(corrector):
    with pytest.raises(InvalidInput, match="top_p is nan"):
        Sampling(top_p=float("nan"))
    with pytest.raises(InvalidInput, match="empty"):
        corrector.stream(" ")


def test_rows_that_join_and_leave_at_random_get_the_answers_that_they_get_alone(corrector):
    decoder, rng, advisor = corrector.decoder, random.Random(0), corrector.advisor()
    contexts = [decoder.codec.prompt(question, "Be brief.") for question in QUESTIONS]
    cases = [(context, steering) for context in contexts for steering in (None, advisor.steering)]
    alone = [next(decoder.run([Job(context, 12)], steering)).answer.token_ids for context, steering in cases]
    batch, asked, outcomes = decoder.batch(3), {}, []
    while len(asked) < 30 or batch:
        if len(asked) < 30 and (not batch or rng.random() < 0.4):
            context, steering = cases[case := rng.randrange(len(cases))]
            asked[batch.add(Job(context, 12), steering)] = case
        outcomes += batch.advance()
        if batch.running and rng.random() < 0.1:
            outcomes.append(batch.stop(rng.choice(batch.running)))
    assert sorted(outcome.job for outcome in outcomes) == list(range(30))
    assert all(answer.token_ids == alone[asked[job]][: len(answer.token_ids)] for job, answer, _ in outcomes)
    assert sum(len(answer.token_ids) == 12 for _, answer, _ in outcomes) > 10


def test_an_observer_sees_raw_logits_and_may_end_its_job_before_a_token(corrector):
    seen, decoder = [], corrector.decoder

    def observe(logits):
        seen.append(int(logits.argmax()))
        return len(seen) == 5

    (outcome,) = decoder.run([Job(decoder.codec.prompt("7?", ""), 12, observe=observe)])
    assert outcome.answer.token_ids == seen[:4] == [token for step in outcome.answer.steps for token in step.token_ids]
