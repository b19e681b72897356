"""Models to move a bank to."""

import copy
from contextlib import contextmanager

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from rlc_builder.recipes import abstention
from rlc_builder.recipes.skills import draft
from rlc_builder.teaching import reach
from rlc_builder.transfer import texts


@contextmanager
def few_everyday_prompts(count=8):
    prompts = sorted(abstention.everyday_prompts(), key=len)[:count]
    questions = draft.everyday_questions()[::8]
    with pytest.MonkeyPatch.context() as patch:
        for module in (draft, reach):
            patch.setattr(module, "everyday_questions", lambda: questions)
        for module in (abstention, texts):
            patch.setattr(module, "everyday_prompts", lambda: prompts)
            patch.setattr(module, "ANSWER_TOKENS", count)
        yield


def named(model, name):
    model.name_or_path = name
    return model


@torch.no_grad()
def rotated(llama):
    """The same function, with the residual stream in other coordinates. The norms' weights must all be one."""
    model, width = copy.deepcopy(llama), llama.config.hidden_size
    turn = torch.linalg.qr(torch.randn(width, width, generator=torch.Generator().manual_seed(0))).Q
    for name, weights in model.named_parameters():
        if "o_proj" in name or "down_proj" in name:
            weights.copy_(turn.T @ weights)
        elif "norm" not in name:
            weights.copy_(weights @ turn)
    return named(model, "rotated")


def other_tokenizer():
    """Other ids and merges than the tiny one's, a blank line in two tokens, and no chat template."""
    merges = [("h", "e"), ("i", "n"), ("e", "r"), ("Ġ", "t"), ("Ġ", "a"), ("o", "w")]
    tokens = ["<s>", "</s>", *map("".join, merges), *sorted(pre_tokenizers.ByteLevel.alphabet(), reverse=True)]
    tokenizer = Tokenizer(models.BPE({token: number for number, token in enumerate(tokens)}, merges))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>")
