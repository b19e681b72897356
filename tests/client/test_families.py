"""One meaning for every model: the naive loop's, whatever the family, wrapper, placement or tokenizer."""

import copy

import pytest
import torch
from accelerate.utils import send_to_device
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoModelForCausalLM, Gemma3Config, Gemma3ForConditionalGeneration

from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_client.engines.transformers import attention
from rlc_client.engines.transformers.runners import PackedRunner, SingleRunner, StackedRunner, UncachedRunner
from rlc_client.method.steps import Codec
from tests.support.banks import formula
from tests.support.models import (
    DEPTH,
    QUESTIONS,
    RECENT,
    RECURRENT,
    WIDTH,
    as_steps,
    assert_naive,
    block_states,
    corrected_logits,
    naive_steps,
    prompt_ids,
    recent_model,
    skilled_bank,
    tiny_bank,
    tiny_config,
    tiny_model,
    tiny_tokenizer,
)

BANK = tiny_bank(scale=20)
_HYBRID = {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2, "use_mamba_kernels": False}
PACKED, STACKED, UNCACHED = PackedRunner.path, StackedRunner.path, UncachedRunner.path
FAMILIES = {
    "llama": ({}, PACKED),
    "qwen2": ({}, PACKED),
    "qwen3": ({}, PACKED),
    "mistral": ({"sliding_window": 9}, PACKED),
    "gemma3_text": ({"sliding_window": 9}, PACKED),
    "phi3": ({}, PACKED),
    "gpt2": ({}, PACKED),
    "mixtral": ({"num_local_experts": 4}, PACKED),
    "gemma2": ({"sliding_window": 9}, PACKED),  # under SDPA, it has no soft cap
    "bloom": ({}, STACKED),  # its blocks return tuples
    "jamba": (_HYBRID, STACKED),
    "llama4_text": (
        {"attention_chunk_size": 16, "num_local_experts": 2, "intermediate_size_mlp": 64},
        SingleRunner.path,
    ),
    "recurrent_gemma": ({"attention_window_size": 9, "tie_word_embeddings": False}, UNCACHED),  # it returns no cache
}


def blocks_of(model):
    return model.transformer.h if hasattr(model, "transformer") else model.model.layers


def generated(corrector, model, question, budget):
    ids = torch.tensor([prompt_ids(tiny_tokenizer(), question, "Be brief.")])
    with corrector.attach():
        return model.generate(input_ids=ids, max_new_tokens=budget, do_sample=False)[0, ids.shape[1] :].tolist()


def check(model, blocks, path=PACKED):
    for bank, steps in ((BANK, 2), (skilled_bank(scale=20), 1)):  # random terms keep some families in one step
        corrector = Corrector(model, tiny_tokenizer(), LocalBank(bank))
        answers = assert_naive(corrector, bank, blocks, QUESTIONS, 30, steps)
        assert generated(corrector, model, QUESTIONS[0], 30) == answers[0].token_ids
    assert corrector.decoder.engine.path == path


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_keeps_the_meaning_in_solve_and_in_generate(family):
    changes, path = FAMILIES[family]
    model = tiny_model(family, **changes)
    check(model, blocks_of(model), path)


@pytest.mark.parametrize("family", RECENT)
def test_a_recent_family_is_batched_and_keeps_the_meaning(family):
    model, rows = recent_model(family), []
    model.register_forward_hook(lambda _module, _inputs, output: rows.append(output.logits.shape[:2].numel()))
    for bank in (BANK, skilled_bank(scale=20, layer=4)):
        corrector = Corrector(model, tiny_tokenizer(), LocalBank(bank), batch_size=3)
        rows.clear()
        answers = corrector.solve(QUESTIONS, 24)
        assert 3 in rows and corrector.decoder.engine.path == (STACKED if family in RECURRENT else PACKED)
        for question, answer in zip(QUESTIONS, answers, strict=True):
            guess = () if family == "phi3" else answer.token_ids  # a longer pass would have other positions
            assert as_steps(answer) == naive_steps(model, tiny_tokenizer(), bank, question, 24, None, guess)


def test_a_window_that_only_the_cache_keeps_is_found():
    model = tiny_model("moshi", sliding_window=20, ffn_dim=64)
    check(model, blocks_of(model), UNCACHED)


@pytest.mark.parametrize("family", FAMILIES)
def test_in_bfloat16_every_token_is_the_naive_loops_up_to_rounding(family):
    model, tokenizer = tiny_model(family, **FAMILIES[family][0]).to(torch.bfloat16), tiny_tokenizer()
    bank, block = tiny_bank(scale=20, settings={"threshold": -1, "top_k": 40}), blocks_of(model)[2]
    (answer,) = Corrector(model, tokenizer, LocalBank(bank)).solve(QUESTIONS[:1], 20)
    context, before, shortfall = prompt_ids(tokenizer, QUESTIONS[0], "Be brief."), 1, {0: [], 1: []}
    for step in answer.steps:
        query = block_states(model, block, context)[-before:].float().mean(dim=0)
        _, process, result = formula(bank, query.numpy(), 40, -1, 0.1)
        for on, gaps in shortfall.items():
            logits = corrected_logits(
                model, block, context + step.token_ids, len(context), on * process / 2, on * result / 4
            )
            logits = logits[len(context) - 1 : -1].float()
            gaps.append((logits.max(dim=1).values - logits[range(len(logits)), step.token_ids]) / logits.std())
        context, before = context + step.token_ids, len(step.token_ids)
    assert torch.cat(shortfall[1]).mean() < 0.05 < 0.1 < torch.cat(shortfall[0]).mean()


@pytest.mark.parametrize("layer", [2, 4])
def test_a_model_that_trims_its_last_blocks_to_one_token_is_still_read_whole(layer):
    model, bank = recent_model("gemma4_text"), skilled_bank(scale=20, layer=layer)
    corrector = Corrector(model, tiny_tokenizer(), LocalBank(bank))
    assert_naive(corrector, bank, questions=QUESTIONS[:2], steps=1)
    (outcome,) = corrector.decoder.states([[3, 1, 4, 1]], [DEPTH - 1])
    assert corrector.decoder.anatomy.trims and len(outcome.states[DEPTH - 1]) == 4


def test_accelerates_hook_leaves_the_choice_of_logits_fit_for_the_last_device():
    """It moves every tensor among the arguments to the first device, here one that nothing else is on."""
    model = tiny_model()

    def move(_module, arguments, options):
        return arguments, options | {"logits_to_keep": send_to_device(options.get("logits_to_keep", 0), "meta")}

    model.register_forward_pre_hook(move, with_kwargs=True)
    corrector = Corrector(model, tiny_tokenizer(), LocalBank(BANK))
    assert_naive(corrector, BANK, questions=QUESTIONS[:2])
    assert corrector.decoder.packs


def test_a_long_prompt_does_not_pad_the_short_ones_beside_it(tiny, monkeypatch):
    scores, attend, questions = [], attention._attention, ["7" * 300, *QUESTIONS]
    expected = Corrector(*tiny, LocalBank(BANK), batch_size=1).solve(questions, 4)

    def counted(queries, keys, *rest, **options):
        scores.append(len(queries) * queries.shape[2] * keys.shape[2])
        return attend(queries, keys, *rest, **options)

    monkeypatch.setattr(attention, "_MOST_SCORES", 340**2)
    monkeypatch.setattr(attention, "_attention", counted)
    answers = Corrector(*tiny, LocalBank(BANK)).solve(questions, 4)
    assert [each.token_ids for each in answers] == [each.token_ids for each in expected] and max(scores) <= 340**2


def test_the_multimodal_wrapper_is_corrected_in_its_text_blocks_and_refuses_images():
    vision = {"hidden_size": WIDTH, "intermediate_size": 16, "num_hidden_layers": DEPTH, "num_attention_heads": 2}
    config = Gemma3Config(
        text_config=tiny_config("gemma3_text", sliding_window=9),
        vision_config=vision | {"image_size": 8, "patch_size": 4},
        mm_tokens_per_image=4,
        image_token_index=2,
    )
    torch.manual_seed(0)
    model = Gemma3ForConditionalGeneration(config).eval()
    model.generation_config.eos_token_id = 1
    check(model, model.model.language_model.layers)
    with Corrector(model, tiny_tokenizer(), LocalBank(BANK)).attach(), pytest.raises(InvalidInput, match="text alone"):
        model.generate(torch.tensor([[0, 2, 2, 2, 2]]), pixel_values=torch.zeros(1, 3, 8, 8), max_new_tokens=2)


def test_a_peft_model_is_corrected_with_its_adapter_and_left_in_its_modes():
    lora = LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False, lora_dropout=0.5)
    model = get_peft_model(tiny_model(), lora)
    modes = [module.training for module in model.modules()]
    untouched = Corrector(model, tiny_tokenizer(), LocalBank(BANK)).solve(QUESTIONS[:1], 24)
    assert [module.training for module in model.modules()] == modes
    check(model.eval(), model.base_model.model.model.layers)
    assert untouched == Corrector(model, tiny_tokenizer(), LocalBank(BANK)).solve(QUESTIONS[:1], 24)
    assert untouched != Corrector(tiny_model(), tiny_tokenizer(), LocalBank(BANK)).solve(QUESTIONS[:1], 24)


def test_offloaded_blocks_give_the_same_answers_and_stay_offloaded(tiny, tiny_folder, tmp_path):
    places = {"model.embed_tokens": "disk", "model.rotary_emb": "cpu", "model.norm": "cpu", "lm_head": "cpu"}
    places |= {f"model.layers.{number}": "cpu" if number in (0, 4) else "disk" for number in range(DEPTH)}
    model = AutoModelForCausalLM.from_pretrained(tiny_folder, device_map=places, offload_folder=tmp_path)
    corrector = Corrector(model, tiny[1], LocalBank(BANK))
    wanted = assert_naive(Corrector(*tiny, LocalBank(BANK)), BANK, None, QUESTIONS[:2], 16)
    assert [answer.token_ids for answer in corrector.solve(QUESTIONS[:2], 16)] == [each.token_ids for each in wanted]
    assert generated(corrector, model, QUESTIONS[0], 8) == wanted[0].token_ids[:8]
    assert corrector.decoder.packs
    assert all(weights.is_meta for number in (1, 2, 5) for weights in model.model.layers[number].parameters())


@pytest.mark.parametrize(("blank_line", "spelling"), [("one", ["\n\n"]), ("two", ["\n", "\n"]), ("longer", ["a\n\n"])])
def test_steps_end_alike_however_the_tokenizer_spells_a_blank_line(blank_line, spelling):
    model, tokenizer = tiny_model(), tiny_tokenizer(blank_line)
    ids = tokenizer.encode("".join(spelling))
    assert [tokenizer.decode(token) for token in ids] == spelling
    model.lm_head.bias = torch.nn.Parameter(torch.zeros(len(tokenizer)).index_fill(0, torch.tensor(ids), 3.0))
    answers = assert_naive(Corrector(model, tokenizer, LocalBank(tiny_bank())), tiny_bank(), budget=40)
    assert any(step.token_ids[-len(ids) :] == ids for answer in answers for step in answer.steps[:-1])


def test_a_model_without_a_chat_template_gets_its_turns_as_paragraphs(tiny):
    tokenizer = copy.deepcopy(tiny[1])
    tokenizer.chat_template = None
    corrector = Corrector(tiny[0], tokenizer, LocalBank(BANK))
    assert tokenizer.decode(corrector.decoder.codec.prompt("7?", "Be brief.")) == "Be brief.\n\n7?\n\n"
    assert_naive(corrector, BANK)


def test_a_template_without_a_system_role_gets_that_text_in_the_users_turn(tiny):
    tokenizer = copy.deepcopy(tiny[1])
    refusal = "{% if messages[0].role == 'system' %}{{ raise_exception('no system role') }}{% endif %}"
    tokenizer.chat_template = refusal + tokenizer.chat_template
    assert tokenizer.decode(Codec(tiny[0], tokenizer).prompt("7?", "Hi")) == "<s>user\nHi\n\n7?</s><s>assistant\n"


def test_what_has_no_steps_to_correct_is_refused_by_name(tiny):
    prompted = get_peft_model(tiny_model(), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))
    for model, cause in ((prompted, "learned prompt"), (tiny[0].model, "LlamaModel is not"), ("demo", "str is not")):
        with pytest.raises(InvalidInput, match=cause):
            Corrector(model, tiny[1], None)
    with pytest.raises(InvalidInput, match="XLMWithLMHeadModel"):
        Corrector(tiny_model("xlm"), tiny[1], None)
