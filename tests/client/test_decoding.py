"""The client's tokens equal those of the naive loop in tests/support/models.py."""

import copy

import numpy as np
import pytest
import torch

from rlc_client import Corrector, InvalidInput, LocalBank, ServiceUnavailable
from rlc_client.method.decoder import Decoder, Job
from rlc_client.method.steps import Codec
from rlc_proto.contents import Entries
from tests.support.banks import random_bank
from tests.support.models import (
    QUESTIONS,
    as_steps,
    assert_naive,
    greedy,
    layer_states,
    naive_steps,
    prompt_ids,
    tiny_bank,
    tiny_model,
    tiny_tokenizer,
)


@pytest.mark.parametrize("layer", [0, 2, 4])
def test_tokens_equal_the_naive_loops_alone_batched_and_with_refills(tiny, service, name, layer):
    contents = tiny_bank(layer=layer, settings={"threshold": 0.42})
    expected = [naive_steps(*tiny, contents, question, 48) for question in QUESTIONS]
    assert {ids is None for steps in expected for _, ids in steps[1:]} == {True, False}
    bank = service.open(service.publish(contents, name).address)
    for batch_size in (1, 3, 8):
        assert (
            list(map(as_steps, Corrector(*tiny, bank, batch_size=batch_size, strict=True).solve(QUESTIONS, 48)))
            == expected
        )


@pytest.mark.parametrize("bank", [None, tiny_bank(settings={"threshold": 0.999}), tiny_bank(entries=0)])
def test_without_a_hit_tokens_are_plain_greedy_decoding(tiny, bank):
    model, tokenizer = tiny
    answers = Corrector(*tiny, bank and LocalBank(bank), system_prompt="Hi").solve(QUESTIONS, 40)
    assert [a.token_ids for a in answers] == [greedy(model, prompt_ids(tokenizer, q, "Hi"), 40) for q in QUESTIONS]
    assert not any(answer.interventions for answer in answers)


def test_the_real_model_equals_the_naive_loop_alone_and_in_a_batch(demo, service, name):
    model, tokenizer = demo
    questions = [
        "Write a one-line email to Ada, with a subject.",
        "Write a letter to Tom that only says thanks.",
        "3 + 4?",
    ]
    system_prompt = "Be brief."
    states = layer_states(model, prompt_ids(tokenizer, " ".join(questions), system_prompt), 26)[1:].numpy()
    noise = np.random.default_rng(0).standard_normal((2, *states.shape), np.float32)
    contents = random_bank(width=576, num_layers=30, layer=26, system_prompt=system_prompt, settings={"threshold": 0})
    contents = contents.derive(Entries(states, *(noise * states.std() / 2)))
    bank = service.open(service.publish(contents, name).address)
    corrected = assert_naive(Corrector(model, tokenizer, bank, strict=True), contents, None, questions[:2], 36)
    assert max(len(answer.steps) for answer in corrected) >= 3
    assert as_steps(Corrector(model, tokenizer, bank, strict=True).solve(questions[:1], 36)[0]) == as_steps(
        corrected[0]
    )
    missed = Corrector(model, tokenizer, bank, threshold=1.1).solve(questions, 16)
    assert [a.token_ids for a in missed] == [
        greedy(model, prompt_ids(tokenizer, q, system_prompt), 16) for q in questions
    ]
    assert [a.token_ids for a in missed[:2]] != [a.token_ids[:16] for a in corrected]


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        (["1", "\n", "\n", "2"], ["1\n\n", "2"]),
        (["1", "\n\n", "2"], ["1\n\n", "2"]),
        (["1", ".\n\n", "\n\n", " ", "\n\n", "2", "\n\n"], ["1.\n\n", "\n\n \n\n2\n\n"]),
        (["1", "\n", " ", "\n", "2"], ["1\n \n2"]),
        (["1"] * 513, ["1" * 512, "1"]),
    ],
)
def test_a_step_ends_at_a_blank_line_after_text_or_at_512_tokens(tiny, pieces, expected):
    codec = Codec(*tiny)
    assert (
        list(map(codec.decode, codec.split([token for piece in pieces for token in codec.encode(piece)]))) == expected
    )


def test_an_answer_stops_at_the_end_of_sequence_or_says_that_it_was_cut_off(tiny):
    model = copy.deepcopy(tiny[0])
    (long,) = Corrector(model, tiny[1], None).solve(QUESTIONS[:1], 12)
    model.generation_config.eos_token_id = [1, long.token_ids[5]]
    model.generation_config.repetition_penalty = 5.0
    (short,) = Corrector(model, tiny[1], None).solve(QUESTIONS[:1], 12)
    assert (long.cut_off, short.cut_off) == (True, False)
    assert short.token_ids == long.token_ids[: long.token_ids.index(long.token_ids[5]) + 1]


def test_recorded_states_are_the_models_own(tiny):
    contexts = [prompt_ids(tiny[1], question, "Hi") for question in QUESTIONS]
    for job, answer, states in Decoder(*tiny, 3).run([Job(c, 2 * n) for n, c in enumerate(contexts)], record=[1, 3]):
        for layer in (1, 3):
            torch.testing.assert_close(
                states[layer], layer_states(tiny[0], contexts[job] + answer.token_ids, layer), atol=1e-3, rtol=1e-3
            )


def test_a_failed_lookup_leaves_the_model_as_it_was(tiny):
    class Away(LocalBank):
        def lookup(self, queries, settings):
            raise ServiceUnavailable("gone")

    model = copy.deepcopy(tiny[0]).train()
    hooks, attention = [dict(block._forward_hooks) for block in model.model.layers], model.config._attn_implementation
    with pytest.raises(ServiceUnavailable):
        Corrector(model, tiny[1], Away(tiny_bank()), strict=True).solve(QUESTIONS, 5)
    assert [dict(block._forward_hooks) for block in model.model.layers] == hooks
    assert (model.training, model.config._attn_implementation) == (True, attention)


def test_the_models_context_bounds_prompt_and_answer():
    corrector = Corrector(tiny_model("gpt2", max_position_embeddings=40), tiny_tokenizer(), None, system_prompt="")
    (answer,) = corrector.solve(["7?"], 100)
    assert answer.cut_off
    assert len(corrector.decoder.codec.prompt("7?", "")) + len(answer.token_ids) == 40
    with pytest.raises(InvalidInput, match="context holds 40"):
        corrector.solve(["7" * 40], 1)
