import copy
import threading

import pytest
import torch
from transformers import GenerationConfig, TextIteratorStreamer, pipeline

from rlc_client import Corrector, InvalidInput, LocalBank, load_model
from tests.support.models import QUESTIONS, as_steps, greedy, prompt_ids, tiny_bank, tiny_model

BANK = tiny_bank(scale=20)


@pytest.fixture
def corrector(tiny):
    return Corrector(*tiny, LocalBank(BANK))


def padded(tokenizer, questions=QUESTIONS, side="left"):
    rows = [torch.tensor(prompt_ids(tokenizer, question, "Be brief.")) for question in questions]
    columns = {"input_ids": (rows, 1), "attention_mask": ([torch.ones_like(row) for row in rows], 0)}
    return {name: torch.nn.utils.rnn.pad_sequence(each, True, pad, side) for name, (each, pad) in columns.items()}


def new_tokens(output, inputs):
    rows = output[:, inputs["input_ids"].shape[1] :].tolist()
    return [row[: row.index(1) + 1] if 1 in row else row for row in rows]


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("family", ["llama", "gpt2", "bloom"])
def test_a_padded_batch_gives_solves_tokens_and_steps(tiny, family, side):
    model, inputs = tiny_model(family), padded(tiny[1], side=side)
    corrector = Corrector(model, tiny[1], LocalBank(BANK), batch_size=2)
    wanted = corrector.solve(QUESTIONS, 16)
    with corrector.attach() as attached:
        output = model.generate(**inputs, max_new_tokens=16)
    assert new_tokens(output, inputs) == [answer.token_ids for answer in wanted]
    assert list(map(as_steps, attached.answers)) == list(map(as_steps, wanted))


@pytest.mark.parametrize(
    "options",
    [
        {"do_sample": True, "top_k": 20, "temperature": 0.7, "num_return_sequences": 2},
        {"repetition_penalty": 1.8, "min_new_tokens": 5, "eos_token_id": list(range(1, 60))},
        {"generation_config": GenerationConfig(no_repeat_ngram_size=1, max_new_tokens=12)},
        {"stop_strings": ["\n\n"]},
    ],
)
def test_without_a_hit_the_callers_settings_give_what_they_give_unattached(tiny, options):
    def call():
        torch.manual_seed(3)
        asked = {"max_new_tokens": 12, "return_dict_in_generate": True, "output_scores": True, "output_logits": True}
        return tiny[0].generate(**padded(tiny[1]), **asked, tokenizer=tiny[1], **options)

    plain = call()
    with Corrector(*tiny, LocalBank(BANK), threshold=2).attach():
        ours = call()
    assert ours.sequences.tolist() == plain.sequences.tolist()
    assert len(ours.scores) == len(ours.logits) == len(plain.scores)
    torch.testing.assert_close(
        (ours.scores[0], ours.logits[0]), (plain.scores[0], plain.logits[0]), atol=1e-3, rtol=1e-3
    )


def test_sampling_draws_from_the_corrected_distribution(tiny, corrector):
    inputs = padded(tiny[1])
    with corrector.attach() as attached:
        narrow = tiny[0].generate(**inputs, max_new_tokens=12, do_sample=True, top_k=1)
        wide = tiny[0].generate(**inputs, max_new_tokens=12, do_sample=True, temperature=2.0)
    assert (
        new_tokens(narrow, inputs) == [a.token_ids for a in corrector.solve(QUESTIONS, 12)] != new_tokens(wide, inputs)
    )
    assert all(step.corrected for answer in attached.answers for step in answer.steps)


def test_greedy_decoding_ignores_an_inherited_penalty_and_keeps_one_that_is_asked_for(tiny, caplog):
    model, inputs = copy.deepcopy(tiny[0]), padded(tiny[1])
    model.generation_config.update(repetition_penalty=9.0, do_sample=True)
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    with corrector.attach():
        inherited = model.generate(**inputs, max_new_tokens=16, do_sample=False)
        asked = model.generate(**inputs, max_new_tokens=16, do_sample=False, repetition_penalty=9.0)
    assert (
        new_tokens(inherited, inputs)
        == [a.token_ids for a in corrector.solve(QUESTIONS, 16)]
        != new_tokens(asked, inputs)
    )
    assert caplog.text.count("ignores the model's own repetition_penalty") == 1


def test_a_streamer_in_a_thread_and_a_pipeline_give_solves_text(tiny):
    model, tokenizer = copy.deepcopy(tiny)
    corrector = Corrector(model, tokenizer, LocalBank(BANK))
    (answer,) = corrector.solve(QUESTIONS[:1], 20)
    streamer = TextIteratorStreamer(tokenizer, skip_prompt=True, timeout=60, skip_special_tokens=True)
    chat = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": QUESTIONS[0]}]
    write = pipeline("text-generation", model, tokenizer=tokenizer)
    with corrector.attach():
        options = {**padded(tokenizer, QUESTIONS[:1]), "max_new_tokens": 20, "streamer": streamer}
        threading.Thread(target=model.generate, kwargs=options).start()
        assert "".join(streamer) == (text := tokenizer.decode(answer.token_ids))
        assert write(chat, max_new_tokens=20, do_sample=False)[0]["generated_text"][-1]["content"] == text


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"num_beams": 2}, "beam search"),
        ({"generation_config": GenerationConfig(num_beams=3)}, "beam search"),
        ({"prompt_lookup_num_tokens": 3}, "prompt lookup"),
        ({"assistant_model": object()}, "assisted"),
        ({"guidance_scale": 1.5}, "guidance"),
        ({"output_hidden_states": True}, "hidden states"),
        ({"inputs_embeds": torch.zeros(1, 2, 32)}, "embeddings"),
        ({"cache": object()}, "own cache"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(tiny, corrector, options, name):
    with corrector.attach(), pytest.raises(InvalidInput, match=name):
        tiny[0].generate(**padded(tiny[1]), max_new_tokens=2, **options)


def test_nothing_is_left_after_the_block_or_an_exception_in_mid_pass(tiny):
    class Broken(LocalBank):
        def lookup(self, queries, settings):
            raise KeyboardInterrupt

    model, prompt = tiny[0], prompt_ids(tiny[1], "7?", "")

    def state():
        hooks = [(dict(m._forward_hooks), dict(m._forward_pre_hooks), set(vars(m))) for m in model.modules()]
        return hooks, model.config._attn_implementation, greedy(model, prompt, 8)

    state()  # transformers adds attributes of its own on a first call
    corrector, broken = Corrector(*tiny, LocalBank(BANK)), Corrector(*tiny, Broken(BANK))
    before = state()
    with corrector.attach():
        assert greedy(model, prompt, 8) != before[2]
        with pytest.raises(InvalidInput, match="attached to this model already"), broken.attach():
            pass
    assert state() == before
    with pytest.raises(KeyboardInterrupt), broken.attach():
        greedy(model, prompt, 8)
    assert state() == before


@pytest.mark.parametrize("system_prompt", ["Be brief.", "Another."])
def test_a_router_is_shown_the_question_without_its_template(tiny, corrector, system_prompt):
    prompt = prompt_ids(tiny[1], QUESTIONS[1], system_prompt)
    assert corrector.decoder.codec.question_in(prompt, "Be brief.") == QUESTIONS[1]


def test_a_bound_on_the_cache_never_holds_back_a_row_of_the_callers_batch(tiny, tiny_folder):
    model, tokenizer = load_model(tiny_folder, cache_tokens=150)
    tokenizer.pad_token = tokenizer.eos_token
    corrector = Corrector(model, tokenizer, LocalBank(tiny_bank(scale=20)))
    prompts = [prompt_ids(tokenizer, question, "Be brief.") for question in QUESTIONS]
    with corrector.attach() as attached:
        inputs = tokenizer.pad({"input_ids": prompts}, padding_side="left", return_tensors="pt")
        output = model.generate(**inputs, max_new_tokens=12)
    expected = [answer.token_ids for answer in corrector.solve(QUESTIONS, 12)]
    assert [answer.token_ids for answer in attached.answers] == expected
    assert output[:, -12:].tolist() == [ids + [tokenizer.eos_token_id] * (12 - len(ids)) for ids in expected]


def test_the_cache_stays_within_its_bound(tiny_folder):
    corrector = Corrector(*load_model(tiny_folder, cache_tokens=200), LocalBank(tiny_bank(scale=20)))
    batch, sizes = corrector.decoder.batch(8), []
    for question in QUESTIONS * 2:
        batch.add(corrector.job(question, 30, "Be brief."), corrector.advisor().steering)
    batch.share()
    while batch:
        batch.advance()
        sizes += [len(buffer) * buffer.shape[2] for buffer in batch._runner.cache.buffers.values()]
    assert 150 < max(sizes) <= 200
