"""One meaning for every model: the naive loop's, whatever the family, wrapper, placement or tokenizer."""

import copy

import pytest
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from transformers import AutoModelForCausalLM, Gemma3Config, Gemma3ForConditionalGeneration

from rlc_client import Corrector, InvalidInput, LocalBank
from rlc_client.method.steps import Codec
from tests.support.banks import formula
from tests.support.models import (
    DEPTH,
    QUESTIONS,
    WIDTH,
    assert_naive,
    block_states,
    corrected_logits,
    prompt_ids,
    skilled_bank,
    tiny_bank,
    tiny_config,
    tiny_model,
    tiny_tokenizer,
)

BANK = tiny_bank(scale=20)
_HYBRID = {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 2, "use_mamba_kernels": False}
FAMILIES = {
    "llama": ({}, True),
    "qwen2": ({}, True),
    "qwen3": ({}, True),
    "mistral": ({"sliding_window": 9}, True),
    "gemma3_text": ({"sliding_window": 9}, True),
    "phi3": ({}, True),
    "gpt2": ({}, True),
    "mixtral": ({"num_local_experts": 4}, True),
    "gemma2": ({"sliding_window": 9, "attn_implementation": "eager"}, False),
    "bloom": ({}, False),  # its blocks return tuples
    "jamba": (_HYBRID, False),
    "recurrent_gemma": ({"attention_window_size": 9, "tie_word_embeddings": False}, False),  # it returns no cache
}


def blocks_of(model):
    return model.transformer.h if hasattr(model, "transformer") else model.model.layers


def generated(corrector, model, question, budget):
    ids = torch.tensor([prompt_ids(tiny_tokenizer(), question, "Be brief.")])
    with corrector.attach():
        return model.generate(input_ids=ids, max_new_tokens=budget, do_sample=False)[0, ids.shape[1] :].tolist()


def check(model, blocks, packs=True):
    for bank, steps in ((BANK, 2), (skilled_bank(scale=20), 1)):  # random terms keep some families in one step
        corrector = Corrector(model, tiny_tokenizer(), LocalBank(bank))
        answers = assert_naive(corrector, bank, blocks, QUESTIONS, 30, steps)
        assert generated(corrector, model, QUESTIONS[0], 30) == answers[0].token_ids
    assert corrector.decoder.packs == packs


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_keeps_the_meaning_in_solve_and_in_generate(family):
    changes, packs = FAMILIES[family]
    model = tiny_model(family, **changes)
    check(model, blocks_of(model), packs)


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
