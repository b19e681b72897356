"""Banks of format 3: one lookup by the newest message's text, and a correction of that turn and the whole answer."""

import pytest
import torch

from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.sharing import Target
from tests.support.banks import encoded_bank
from tests.support.models import (
    DEPTH,
    QUESTIONS,
    RECENT,
    assert_naive,
    greedy,
    newest_question,
    prompt_ids,
    recent_model,
    skilled_logits,
    tiny_bank,
    tiny_model,
)

BANK = encoded_bank(tiny_bank(layer=0), QUESTIONS[:3])
EARLIER = [{"role": "user", "content": QUESTIONS[0]}, {"role": "assistant", "content": "7"}]


def user(text):
    return {"role": "user", "content": text}


@pytest.mark.parametrize("batch_size", [1, 3])
def test_tokens_are_the_cache_free_loops_and_a_miss_is_the_plain_model(tiny, batch_size):
    answers = assert_naive(Corrector(*tiny, LocalBank(BANK), batch_size=batch_size), BANK)
    plain = [greedy(tiny[0], prompt_ids(tiny[1], question, "Be brief."), 30) for question in QUESTIONS]
    assert [answer.token_ids == own for answer, own in zip(answers, plain, strict=True)] == [False] * 3 + [True]


@pytest.mark.parametrize("family", RECENT)
def test_recent_families_give_the_cache_free_loops_tokens(tiny, family):
    corrector = Corrector(recent_model(family), tiny[1], LocalBank(BANK))
    assert_naive(corrector, BANK, corrector.decoder.anatomy.blocks, QUESTIONS[2:], budget=12, steps=1)


def test_only_the_newest_turn_is_looked_up_and_corrected(tiny):
    chats = [[*EARLIER, user(QUESTIONS[1])], [*EARLIER, user(QUESTIONS[3])]]
    hit, miss = assert_naive(Corrector(*tiny, LocalBank(BANK)), BANK, questions=chats, steps=1)
    assert hit.steps[0].ids[0] == 1 and not miss.interventions


def test_every_token_is_read_once_and_the_bank_is_asked_once_before_that(tiny):
    events = []

    class Counting(LocalBank):
        def lookup(self, queries, *rest):
            events.append("lookup")
            return super().lookup(queries, *rest)

    corrector = Corrector(*tiny, Counting(BANK), batch_size=1)
    with tiny[0].model.layers[-1].register_forward_pre_hook(lambda _, given: events.append(given[0].shape[1])):
        (answer,) = corrector.solve(QUESTIONS[:1], 30)
    assert len(answer.steps) > 1 and events[0] == "lookup"
    assert sum(events[1:]) == len(prompt_ids(tiny[1], QUESTIONS[0], "Be brief.")) + len(answer.token_ids) - 1


def test_an_outage_gives_the_plain_answer_and_says_so(tiny):
    class Away(LocalBank):
        def lookup(self, *_):
            raise ServiceUnavailable("it is away")

    (answer,) = Corrector(*tiny, Away(BANK)).solve(QUESTIONS[:1], 20)
    assert answer.token_ids == greedy(tiny[0], prompt_ids(tiny[1], QUESTIONS[0], "Be brief."), 20)
    assert answer.unavailable_steps == len(answer.steps)


def test_a_share_to_a_deeper_model_corrects_it_from_its_first_block(tiny, service, name):
    source = service.publish(BANK, name)
    shared = service.share(source.address, Target(model="deeper", num_layers=2 * DEPTH))
    model = tiny_model(num_hidden_layers=2 * DEPTH)
    (answer,) = Corrector(model, tiny[1], service.open(shared.address)).solve(QUESTIONS[:1], 12)
    assert (shared.layer, shared.content_hash) == (0, source.content_hash) and answer.interventions
    assert answer.token_ids != greedy(model, prompt_ids(tiny[1], QUESTIONS[0], "Be brief."), 12)


def test_states_are_refused_as_queries_with_the_way_to_make_some():
    bank = LocalBank(BANK)
    with pytest.raises(InvalidInput, match=r"all-MiniLM-L6-v2.*Bank\.encode"):
        bank.retrieve(BANK.entries.process[:1])
    assert [hit and hit.ids[0] for hit in bank.retrieve(bank.encode(QUESTIONS[2:]))] == [2, None]


def left_padded(tokenizer, questions):
    rows = [torch.tensor(prompt_ids(tokenizer, question, "Be brief.")) for question in questions]
    ids, mask = (torch.nn.utils.rnn.pad_sequence(each, True, 0, "left") for each in (rows, [row >= 0 for row in rows]))
    return {"input_ids": ids, "attention_mask": mask.long()}


@pytest.mark.parametrize("options", [{}, {"output_hidden_states": True}])
@pytest.mark.parametrize("family", ["llama", "gemma4_text", "lfm2"])
def test_attach_gives_solves_tokens_in_our_loop_and_in_transformers_own(tiny, family, options):
    model, inputs = recent_model(family) if family in RECENT else tiny[0], left_padded(tiny[1], QUESTIONS)
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    with corrector.attach() as attached:
        model.generate(**inputs, max_new_tokens=10, **options)
    wanted = corrector.solve(QUESTIONS, 10)
    assert [(a.token_ids, a.interventions) for a in attached.answers] == [
        (a.token_ids, a.interventions) for a in wanted
    ]


def test_prompt_lookup_which_takes_tokens_back_gives_the_greedy_answer(tiny):
    corrector = Corrector(*tiny, LocalBank(BANK))
    with corrector.attach() as attached:
        tiny[0].generate(**left_padded(tiny[1], QUESTIONS[1:2]), max_new_tokens=20, prompt_lookup_num_tokens=3)
    assert attached.answers[0].token_ids == corrector.solve(QUESTIONS[1:2], 20)[0].token_ids


def test_every_beam_has_the_score_that_the_definition_gives_its_tokens(tiny):
    from safetensors.torch import load

    (model, tokenizer), bank, questions = tiny, LocalBank(BANK), QUESTIONS[1:]
    options = {"num_beams": 3, "num_return_sequences": 3, "length_penalty": 0.0, "max_new_tokens": 8}
    with Corrector(model, tokenizer, bank).attach() as attached:
        output = model.generate(
            **left_padded(tokenizer, questions), **options, return_dict_in_generate=True, output_scores=True
        )
    hits, strengths = bank.retrieve(bank.encode(questions)), (0.5, 0.25)
    assert [bool(answer.interventions) for answer in attached.answers] == [True] * 6 + [False] * 3
    for row, answer in enumerate(attached.answers):
        prompt, hit = prompt_ids(tokenizer, questions[row // 3], "Be brief."), hits[row // 3]
        ids, first = prompt + answer.token_ids, newest_question(tokenizer, prompt).start
        terms = load(BANK.attachments[f"skills/{hit.skill}/terms.safetensors"]) if hit else None
        blocks, values = (model.model.layers, (hit.process, hit.result)) if hit else ((), ())
        logits = skilled_logits(model, blocks, ids, len(prompt), terms, values, strengths, first)
        chances = logits[len(prompt) - 1 : -1].log_softmax(dim=1).gather(1, torch.tensor(answer.token_ids)[:, None])
        assert float(output.sequences_scores[row]) == pytest.approx(float(chances.sum()), abs=1e-3)
