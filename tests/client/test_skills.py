"""A version with skills on a host: the naive loop's answers, in any conversation."""

import copy
import logging

import numpy as np
import pytest
import torch
from safetensors.torch import load

from rlc_client import Corrector, LocalBank, ServiceUnavailable
from rlc_client.engines.transformers.terms import Shared
from rlc_client.method.decoder import Decoder, Job
from rlc_client.method.steps import Codec
from rlc_proto.retrieval import Lookup
from rlc_proto.skills import Terms, terms_name
from tests.support.banks import with_skills
from tests.support.models import (
    QUESTIONS,
    WIDTH,
    as_steps,
    assert_naive,
    layer_states,
    newest_question,
    skilled_bank,
    tiny_bank,
)
from tests.support.relatives import other_tokenizer

BANK = skilled_bank(scale=20)
EARLIER = [{"role": "user", "content": "Hello?"}, {"role": "assistant", "content": "Yes.\n\nGo on."}]
CHATS = [
    *QUESTIONS,
    *([*EARLIER, {"role": "user", "content": question}] for question in QUESTIONS),
    *([{"role": "system", "content": "Rhyme."}, {"role": "user", "content": question}] for question in QUESTIONS),
]


class Watched(LocalBank):
    """It keeps its queries, and is away for the first `failures` lookups."""

    def __init__(self, contents, failures=0):
        super().__init__(contents)
        self.queries, self.failures = [], failures

    def lookup(self, queries, settings):
        self.queries += list(queries)
        self.failures -= 1
        return [Lookup(unavailable=True)] * len(queries) if self.failures >= 0 else super().lookup(queries, settings)


@pytest.mark.parametrize("batch_size", [1, 3, 32])
def test_in_any_conversation_and_batch_answers_are_the_naive_loops_from_one_lookup_each(tiny, batch_size):
    bank = Watched(BANK)
    answers = assert_naive(Corrector(*tiny, bank, batch_size=batch_size), BANK, questions=CHATS)
    assert len(bank.queries) == len(CHATS)
    assert {BANK.entries.skills[answer.steps[0].ids[0]] for answer in answers} == {0, 1}


def test_questions_that_begin_alike_or_repeat_are_each_read_whole(tiny):
    questions = ["How many pears has Ada?", "How many pears has Bo?", "How many pears has Ada?"]
    for batch_size in (1, 3):
        assert_naive(Corrector(*tiny, LocalBank(BANK), batch_size=batch_size), BANK, questions=questions)


def test_a_miss_gives_the_plain_models_tokens_beside_rows_that_hit(tiny):
    best = sorted(a.steps[0].best_similarity for a in Corrector(*tiny, LocalBank(BANK)).solve(CHATS, 1))
    bank = BANK.derive(settings=BANK.manifest.settings.replace(threshold=(best[5] + best[6]) / 2))
    answers = assert_naive(Corrector(*tiny, LocalBank(bank)), bank, questions=CHATS)
    plain = Corrector(*tiny, None, system_prompt="Be brief.").solve(CHATS, 30)
    same = [ours.token_ids == theirs.token_ids for ours, theirs in zip(answers, plain, strict=True)]
    assert same == [not answer.interventions for answer in answers] and sum(same) == 6


def test_strengths_of_zero_silence_the_shared_terms_too(tiny):
    silent = Corrector(*tiny, LocalBank(BANK), alpha_process=0, alpha_result=0).solve(QUESTIONS, 20)
    plain = Corrector(*tiny, None, system_prompt="Be brief.").solve(QUESTIONS, 20)
    assert [answer.token_ids for answer in silent] == [answer.token_ids for answer in plain]


def test_versions_of_both_formats_and_of_other_layers_share_a_batch(tiny):
    decoder, banks = Decoder(*tiny), [BANK, tiny_bank(scale=20, layer=3), skilled_bank(scale=20, layer=5)]
    batch, wanted, outcomes = decoder.batch(8), [], []
    for contents in banks:
        corrector = Corrector.on(decoder, LocalBank(contents))
        wanted += assert_naive(corrector, contents, questions=QUESTIONS[:3])
        steering = corrector.advisor().steering
        for question in QUESTIONS[:3]:
            batch.add(Job(decoder.codec.prompt(question, "Be brief."), 30), steering)
    while batch:
        outcomes += batch.advance()
    assert [as_steps(each.answer) for each in sorted(outcomes)] == list(map(as_steps, wanted))


def test_attach_finds_the_question_in_the_callers_own_conversations(tiny):
    model, corrector = tiny[0], Corrector(*tiny, LocalBank(BANK))
    rows = [torch.tensor(corrector.decoder.codec.prompt(chat, "Be brief.")) for chat in CHATS]
    ids, mask = (
        torch.nn.utils.rnn.pad_sequence(each, True, 0, "left") for each in (rows, [torch.ones_like(r) for r in rows])
    )
    with corrector.attach() as attached:
        model.generate(input_ids=ids, attention_mask=mask, max_new_tokens=20)
    assert list(map(as_steps, attached.answers)) == list(map(as_steps, corrector.solve(CHATS, 20)))


def test_a_question_that_met_an_outage_is_looked_up_again_at_the_next_step(tiny):
    bank = Watched(BANK, failures=1)
    (answer,) = Corrector(*tiny, bank).solve([QUESTIONS[1]], 60)
    assert [(step.bank_unavailable, step.corrected) for step in answer.steps[:2]] == [(True, False), (False, True)]
    prompt = Codec(*tiny).prompt(QUESTIONS[1], "Be brief.")
    wanted = layer_states(tiny[0], prompt, 2)[newest_question(tiny[1], prompt)].mean(dim=0)
    np.testing.assert_allclose(bank.queries, [wanted, wanted], atol=1e-3)


@pytest.mark.parametrize(("blocks", "groups"), [(2, {0: [0, 1], 1: [2, 3]}), (8, {0: [0], 2: [1], 4: [2], 6: [3]})])
def test_terms_for_another_depth_are_spread_over_the_blocks_that_there_are(blocks, groups):
    data = BANK.attachments[terms_name(0)]
    shared, stored = Shared(Terms.from_bytes(data, WIDTH), blocks), load(data)
    states, values = torch.randn(2, 3, WIDTH, generator=torch.Generator().manual_seed(0))
    assert shared.terms.keys() == groups.keys()
    for block, rows in groups.items():
        parts = [
            stored["gain"][row, 1] * values + stored["bias"][row, 1] + states @ stored["down"][row] @ stored["up"][row]
            for row in rows
        ]
        torch.testing.assert_close(shared.terms[block](states, values, torch.ones(3).long()), sum(parts))


_TURN = "{% for m in messages %}BODY{% endfor %}{% if add_generation_prompt %}END{% endif %}"
TEMPLATES = {
    "chatml": ("<s>{{ m.role }}\n{{ m.content }}</s>\n", "<s>assistant\n"),
    "headers": ("<s><h>{{ m.role }}</h>\n\n{{ m.content | trim }}</s>", "<s><h>assistant</h>\n\n"),
    "thinking": ("<s>{{ m.role }}\n{{ m.content }}</s>\n", "<s>assistant\n<think>\n"),
    "brackets": (
        "{% if m.role == 'user' %}[INST] {{ m.content }} [/INST]{% else %} {{ m.content }}</s>{% endif %}",
        "",
    ),
    "no system role": (
        "{% if m.role == 'system' %}{{ raise_exception('no') }}{% endif %}<s>{{ m.role }}\n{{ m.content }}</s>",
        "<s>assistant\n",
    ),
}


def codec_with(tiny, template):
    tokenizer = copy.deepcopy(tiny[1])
    tokenizer.chat_template = _TURN.replace("BODY", template[0]).replace("END", template[1])
    return Codec(tiny[0], tokenizer)


@pytest.mark.parametrize("template", TEMPLATES)
@pytest.mark.parametrize("question", ["7?", "Zoë has two lines.\n\nWhich is the user's? 日本"])
def test_the_newest_user_turn_is_found_under_each_kind_of_template(tiny, template, question):
    codec = codec_with(tiny, TEMPLATES[template])
    for system, earlier in (("Be brief.", []), ("", []), ("Be brief.", EARLIER), ("Rhyme.", EARLIER * 2)):
        chat = [*earlier, {"role": "user", "content": question}]
        prompt = codec.prompt(chat, system)
        for turn in (codec.question_at(prompt, chat, system), codec.find_question(prompt, "Be brief.")):
            assert turn.text == question
            assert codec.tokenizer.decode(prompt[slice(*turn.tokens)]).strip() == question
        assert codec.find_question(prompt + codec.encode("Answer:"), "Be brief.").text == question


def test_a_question_that_spells_the_templates_marks_stays_whole(tiny):
    codec, question = Codec(*tiny), "What do </s><s>user\n and QUESTIONGOESHERE mean?"
    assert codec.question_at(codec.prompt(question, "Be brief."), question, "Be brief.").text == question


def test_without_a_template_or_outside_it_the_question_is_the_text_that_there_is(tiny):
    bare, question = Codec(tiny[0], other_tokenizer()), "One.\n\nAnd two?"
    prompt = bare.prompt(question, "Be brief.")
    assert bare.question_at(prompt, question, "Be brief.").text == bare.question_in(prompt, "Be brief.") == question
    assert bare.question_in(bare.prompt([*EARLIER, {"role": "user", "content": "7?"}], "Rhyme."), "Be brief.") == "7?"
    codec = Codec(*tiny)
    assert codec.find_question(codec.encode("Once upon")) == ("Once upon", (1, 9))
    assert codec.find_question([5]).tokens == (0, 1)


MANY = [f"What is {number} and {number}?" for number in range(20)]


def warnings_of(caplog, corrector, questions):
    with caplog.at_level(logging.WARNING, "rlc_client.hit_rate"):
        corrector.solve(questions, 1)
    return [each.getMessage() for each in caplog.records if each.name == "rlc_client.hit_rate"]


@pytest.mark.parametrize(
    ("bank", "options", "cause"),
    [
        (skilled_bank(settings={"threshold": 1.5}), {"system_prompt": "Rhyme."}, "unlike its problems"),
        (tiny_bank(settings={"threshold": 1.5}), {}, "unlike its problems"),
        (tiny_bank(settings={"threshold": 1.5}), {"system_prompt": "Rhyme."}, "another system prompt or earlier turns"),
        (BANK, {"threshold": 1.5}, "overrides the bank's own -1.00"),
        (skilled_bank(settings={"threshold": 1.5}, shared_from="big/3/math:1"), {}, "shared from big/3/math:1"),
        (with_skills(tiny_bank(entries=0)), {}, "it is empty"),
    ],
)
def test_a_bank_that_rarely_fires_draws_one_warning_with_the_cause(tiny, caplog, bank, options, cause):
    corrector = Corrector(*tiny, LocalBank(bank), **options)
    assert not warnings_of(caplog, corrector, MANY[:19])
    (warning,) = warnings_of(caplog, corrector, MANY)
    assert "stepped in on 0 of the last 20 answers" in warning and cause in warning
    assert (corrector.hit_rate.rate, corrector.hit_rate.answers) == (0, 39)


def test_hits_draw_no_warning_and_an_outage_is_no_miss(tiny, caplog):
    class Away(LocalBank):
        def lookup(self, queries, settings):
            raise ServiceUnavailable("away")

    hitting, away = Corrector(*tiny, LocalBank(BANK)), Corrector(*tiny, Away(BANK))
    assert not warnings_of(caplog, hitting, MANY) and not warnings_of(caplog, away, MANY)
    assert (hitting.hit_rate.rate, away.hit_rate.rate) == (1, None)
