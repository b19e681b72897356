"""Small random models, and the method as its definition reads: no cache, no batch, a full pass for every token."""

import copy
import string
from contextlib import ExitStack

import numpy as np
import torch
from safetensors.torch import load
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from rlc_builder.workshop import Workshop
from rlc_client.encoders import encode
from rlc_client.method.decoder import Decoder
from rlc_evaluator.journal import Journal
from rlc_evaluator.runs import ArmRunner
from rlc_proto.skills import terms_name
from tests.support.banks import formula, random_bank, with_skills

WIDTH, DEPTH = 32, 6
QUESTIONS = [
    "What is 2 + 5?",
    "Ada has nine pears and eats two of them. How many are left?",
    "7?",
    "Half of 14 is what",
]
_TEMPLATE = (
    "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
)


def tiny_tokenizer(blank_line="longer"):
    """Bytes, and enough tokens that hold a blank line for a random model to end a step every few.

    A blank line is part of "longer" tokens, or "one" token at most, or always "two". The ids stay the same in number.
    """
    marks = string.ascii_letters + string.punctuation
    endings = {"longer": "ĊĊ", "one": "Ġ", "two": "Ċ"}[blank_line]
    merges = [("Ċ", "Ġ" if blank_line == "two" else "Ċ"), *((mark, endings) for mark in marks)]
    merges += [("Ġ", digit) for digit in "0123456789"]
    tokens = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges)]
    tokenizer = Tokenizer(models.BPE({token: number for number, token in enumerate(tokens)}, merges))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>", chat_template=_TEMPLATE
    )


def tiny_config(family="llama", **changes):
    sizes = {"hidden_size": WIDTH, "intermediate_size": 64, "num_hidden_layers": DEPTH, "num_attention_heads": 4}
    sizes |= {"num_key_value_heads": 2, "head_dim": 8, "vocab_size": len(tiny_tokenizer()), "initializer_range": 0.2}
    return AutoConfig.for_model(family, **sizes | {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1} | changes)


def tiny_model(family="llama", seed=0, **changes):
    config = tiny_config(family, **changes)
    torch.manual_seed(seed)
    return AutoModelForCausalLM.from_config(config).eval()


_LINEAR = {"linear_num_key_heads": 2, "linear_num_value_heads": 2, "linear_key_head_dim": 8, "linear_value_head_dim": 8}
_LONG = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [2.0] * 4, "rope_theta": 1e4}
_MAMBA = {"mamba_n_heads": 4, "mamba_d_head": 16, "mamba_d_state": 8, "mamba_chunk_size": 16}
_GEMMA = {"sliding_window": 9, "num_kv_shared_layers": 2, "layer_types": ["sliding_attention", "full_attention"] * 3}
_GEMMA |= {"hidden_size_per_layer_input": 4, "vocab_size_per_layer_input": 512}
RECENT = {
    "qwen3_5_text": _LINEAR,
    "qwen3_next": {**_LINEAR, "num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 16},
    "gpt_oss": {"num_local_experts": 2, "num_experts_per_tok": 2, "sliding_window": 9},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 3},
    "phi3": {"rope_parameters": _LONG, "original_max_position_embeddings": 50, "max_position_embeddings": 512},
    "gemma2": {"sliding_window": 9, "attn_implementation": "eager", "attn_logit_softcapping": 0.2},
    "granitemoehybrid": {**_MAMBA, "layer_types": ["mamba", "attention"] * 3, "num_local_experts": 0},
    "gemma4_text": {**_GEMMA, "global_head_dim": 8},
    "gemma3n_text": {**_GEMMA, "laurel_rank": 4, "activation_sparsity_pattern": [0.0] * DEPTH},
}
RECURRENT = "qwen3_5_text", "qwen3_next", "lfm2", "granitemoehybrid"


def recent_model(family):
    return tiny_model(family, **copy.deepcopy(RECENT[family]))


def tiny_bank(scale=4.0, **fields):
    defaults = {"entries": 40, "width": WIDTH, "num_layers": DEPTH, "layer": 2, "settings": {"threshold": -1}}
    return random_bank(scale=scale, **{"model": "tiny", "system_prompt": "Be brief.", **defaults, **fields})


def skilled_bank(**fields):
    return with_skills(tiny_bank(**fields))


def workshop(pair, grader, max_new_tokens=24, journal=None, **options):
    return Workshop(Decoder(*pair), ArmRunner(max_new_tokens, grader, journal or Journal()), "Be brief.", **options)


def prompt_ids(tokenizer, question, system_prompt):
    messages = [{"role": "system", "content": system_prompt}, {"role": "user", "content": question}]
    return list(tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False))


def greedy(model, ids, max_new_tokens):
    return model.generate(torch.tensor([ids]), max_new_tokens=max_new_tokens, do_sample=False)[0, len(ids) :].tolist()


@torch.no_grad()
def layer_states(model, ids, layer):
    """[tokens, width], for any block but the last, whose entry transformers has normed already."""
    return model(torch.tensor([ids]), output_hidden_states=True, use_cache=False).hidden_states[layer + 1][0]


def state_in(output):
    """[tokens, width] of a block's output. Gemma 3n has several streams, and the first is its active one."""
    state = output if isinstance(output, torch.Tensor) else output[0]
    return state[0, 0] if state.ndim == 4 else state[0]


@torch.no_grad()
def corrected_logits(model, block, ids, boundary, process, result):
    """[tokens, vocabulary], with `process` on position `boundary` - 1 and `result` on all after it."""

    def add(_module, _inputs, output):
        states = state_in(output)
        states[boundary - 1] += torch.as_tensor(process).to(states.dtype)
        states[boundary:] += torch.as_tensor(result).to(states.dtype)

    with block.register_forward_hook(add):
        return model(torch.tensor([ids]), use_cache=False).logits[0]


@torch.no_grad()
def skilled_logits(model, blocks, ids, boundary, terms, values, strengths, first=None):
    """As `corrected_logits`, with a skill's `terms` at each of `blocks`, the first of which is the bank's layer.

    Process begins at position `first`, if that is given.
    """

    def hook(block):
        def add(_module, _inputs, output):
            states = state_in(output)
            for role, tokens in enumerate((slice(first or boundary - 1, boundary), slice(boundary, None))):
                fixed = terms["gain"][block, role] * torch.as_tensor(values[role]) + terms["bias"][block, role]
                added = fixed + states[tokens].float() @ terms["down"][block] @ terms["up"][block]
                states[tokens] += (strengths[role] * terms["scale"][role] * added).to(states.dtype)

        return add

    with ExitStack() as stack:
        for number, block in enumerate(blocks):
            stack.enter_context(block.register_forward_hook(hook(number)))
        return model(torch.tensor([ids]), use_cache=False).logits[0]


def newest_question(tokenizer, prompt):
    """Its positions, under the tiny tokenizer's template."""
    opening = tokenizer.encode("<s>user\n")
    start = max(at for at in range(len(prompt)) if prompt[at : at + len(opening)] == opening) + len(opening)
    return slice(start, prompt.index(tokenizer.eos_token_id, start))


@torch.no_grad()
def block_states(model, block, ids):
    seen = []
    with block.register_forward_hook(lambda _m, _i, out: seen.append(state_in(out))):
        model(torch.tensor([ids]), use_cache=False)
    return seen[0]


def naive_steps(model, tokenizer, bank, question, max_new_tokens, blocks=None, guess=()):
    """The answer's steps, each as (tokens, the retrieved ids or None). A question may be the prompt's tokens.

    A `guess` at the answer's tokens can't change the result. While it is right, one pass serves a whole step.
    """
    layer, settings = bank.manifest.layer, bank.manifest.settings
    block, *above = list(blocks or model.model.layers)[layer:]
    prompt = prompt_ids(tokenizer, question, bank.manifest.system_prompt) if isinstance(question, str) else question
    context, steps, end = list(prompt), [], len(prompt) + max_new_tokens
    while len(context) < end and not (steps and context[-1] == tokenizer.eos_token_id):
        states = block_states(model, block, prompt if bank.manifest.skills else context).float()
        query, asked = states[-len(steps[-1][0]) :].mean(dim=0) if steps else states[-1], None
        if bank.manifest.skills:
            turn = newest_question(tokenizer, list(prompt))
            query, asked = states[turn].mean(dim=0), tokenizer.decode(prompt[turn])
        span = len(context), None
        if bank.manifest.encoder:  # no step begins anew: the prompt's newest turn and the whole answer are corrected
            query, span = torch.from_numpy(encode(bank.manifest.encoder, [asked])[0]), (len(prompt), turn.start)
        hit = formula(bank, query.numpy(), settings.top_k, settings.threshold, settings.temperature, asked)
        ids, process, result = hit or (None, *np.zeros((2, bank.manifest.width)))
        additions, step, read = (settings.alpha_process * process, settings.alpha_result * result), [], []
        while len(context + step) < end and len(step) < 512 and tokenizer.eos_token_id not in step:
            written = context + step
            if read[: len(written)] != written:
                read = written + list(guess[len(written) - len(prompt) :])
                if hit and bank.manifest.skills:
                    terms = load(bank.attachments[terms_name(bank.entries.skills[ids[0]])])
                    strengths = settings.alpha_process, settings.alpha_result
                    logits = skilled_logits(model, [block, *above], read, span[0], terms, hit[1:], strengths, span[1])
                else:
                    logits = corrected_logits(model, block, read, len(context), *additions)
            step.append(int(logits[len(written) - 1].argmax()))
            if "\n\n" in tokenizer.decode(step, skip_special_tokens=True).lstrip():
                break
        steps.append((step, ids))
        context += step
    return steps


def assert_naive(corrector, contents, blocks=None, questions=QUESTIONS, budget=30, steps=2):
    """The corrector's answers are the naive loop's, one of them over this many `steps` or more. Returns them."""
    answers, codec = corrector.solve(questions, budget), corrector.decoder.codec
    for question, answer in zip(questions, answers, strict=True):
        prompt = codec.prompt(question, corrector.system_prompt)
        model = corrector.decoder.anatomy.model
        assert as_steps(answer) == naive_steps(
            model, codec.tokenizer, contents, prompt, budget, blocks, answer.token_ids
        )
    assert max(answer.interventions for answer in answers) >= steps
    return answers


def as_steps(answer):
    return [(step.token_ids, list(step.ids) or None) for step in answer.steps]
