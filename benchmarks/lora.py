"""LoRA, the rival: rank 16 on all linear layers, trained on a bank's lessons and prompt.

As a command, it writes the merged model to a folder, so that `rlc eval` can test it on any engine.
"""

import json
import math
import random
import time
from collections.abc import Callable, Sequence
from itertools import takewhile

import click
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from transformers import DynamicCache

from rlc_builder.lessons import Lesson, carve, lessons_in
from rlc_builder.recipes.products import CastWeights
from rlc_cli.options.model import Host
from rlc_client import BankClient
from rlc_client.engines.transformers.loading import weights_digest
from rlc_client.folders import cache_folder
from rlc_client.method.corrector import Corrector
from rlc_client.method.decoder import Decoder
from rlc_evaluator.journal import digest
from rlc_evaluator.progress import progress
from rlc_evaluator.runs import ArmRunner, corrector_arm
from rlc_proto.manifest import Manifest

RANK, ALPHA, EPOCHS, BATCH = 16, 32, 3, 8
RATES = 5e-4, 1.5e-3, 3e-3
TRIAL_ROWS = 800
"""The trial of a rate has as many whole epochs as stay within so many rows, and at least one."""
_CALL_STATES = 30_000_000
"""Tokens times blocks times width, in one call. A larger batch is split, since its activations would fill memory."""


def epochs_like(bank: Manifest) -> int:
    """The usual number, unless the bank's fit had fewer."""
    return 1 if bank.origin.get("targets") == "own" else min(EPOCHS, int(bank.origin.get("epochs", EPOCHS)))


def choose_rate(load: Callable[[], Decoder], runner: ArmRunner, lessons: Sequence[Lesson], system_prompt: str) -> float:
    """Of RATES, the one that gets most of a held-out 15% of the lessons right. Of equals, the nearest to the middle."""
    training, held = carve(lessons)
    pairs, right = [(each.problem.question, each.text) for each in training], {}
    epochs = min(EPOCHS, max(1, TRIAL_ROWS // len(pairs)))
    for rate in RATES:
        adapted, _ = with_lora(load(), pairs, system_prompt, rate, epochs)
        arm = corrector_arm("LoRA", Corrector.on(adapted, None, system_prompt=system_prompt))
        right[rate] = sum(each.grade.correct for each in runner.run(arm, [each.problem for each in held]))
        print(f"LoRA at {rate:g}: {right[rate]} of {len(held)} held-out training rows", flush=True)
    return max(RATES, key=lambda rate: (right[rate], rate == RATES[1]))


def with_lora(
    plain: Decoder, lessons: Sequence[tuple[str, str]], system_prompt: str, rate: float, epochs: int = EPOCHS
) -> tuple[Decoder, float]:
    """`plain`'s model, changed in place to fit these (question, text), and the CPU seconds that its training took."""
    model = plain.anatomy.model
    rows = _rows(plain, lessons, system_prompt)
    name = digest(weights_digest(model), rows, RANK, ALPHA, rate, epochs, BATCH)[:16]
    folder = cache_folder("lora") / name
    if (folder / "seconds.json").exists():
        adapted = PeftModel.from_pretrained(model, folder)
    else:
        started = time.process_time()
        _train(adapted := _adapted(plain), rows, plain, rate, epochs)
        adapted.save_pretrained(folder, save_embedding_layers=False)
        (folder / "seconds.json").write_text(json.dumps(time.process_time() - started))
    return _merged(adapted, plain), json.loads((folder / "seconds.json").read_text())


def _rows(plain: Decoder, lessons: Sequence[tuple[str, str]], system_prompt: str) -> list[tuple[list[int], list[int]]]:
    codec = plain.codec
    return [(codec.prompt(q, system_prompt), codec.turn(text)) for q, text in lessons]


def _adapted(plain: Decoder) -> PeftModel:
    torch.manual_seed(0)
    return get_peft_model(plain.anatomy.model, LoraConfig(r=RANK, lora_alpha=ALPHA, target_modules="all-linear"))


def _merged(adapted: PeftModel, plain: Decoder) -> Decoder:
    return Decoder(adapted.merge_and_unload().eval().requires_grad_(False), plain.codec.tokenizer, plain.batch_size)


def _train(
    adapted: PeftModel,
    rows: Sequence[tuple[list[int], list[int]]],
    plain: Decoder,
    rate: float,
    epochs: int = EPOCHS,
) -> None:
    """AdamW with a linear decay, the loss on the answer's tokens. It gets the same fast products as a bank's fit."""
    core = adapted.get_base_model()
    attention = core.config._attn_implementation
    if plain.anatomy.device.type == "cpu":  # where the fused kernel's backward pass is slow in bfloat16
        core.set_attn_implementation("eager")
    weights = [each for each in adapted.parameters() if each.requires_grad]
    optimiser, steps = torch.optim.AdamW(weights, rate, fused=True), epochs * math.ceil(len(rows) / BATCH)
    frozen = (module for name, module in core.named_modules() if "lora_" not in name)
    products = CastWeights(plain.anatomy, frozen)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 1 - step / steps)
    call_tokens = _CALL_STATES // (plain.anatomy.num_layers * plain.anatomy.width)
    with progress("Training LoRA", epochs * len(rows)) as bar:
        for epoch in range(epochs):
            order = random.Random(epoch).sample(list(rows), len(rows))
            for start in range(0, len(order), BATCH):
                batch = sorted(order[start : start + BATCH], key=lambda row: len(row[0]) + len(row[1]))
                optimiser.zero_grad()
                size = max(1, call_tokens // sum(map(len, batch[-1])))
                for first in range(0, len(batch), size):
                    with products.in_use():
                        loss = _loss(core, batch[first : first + size], plain)
                    (loss / sum(len(text) for _, text in batch)).backward()
                torch.nn.utils.clip_grad_norm_(weights, 1.0)
                optimiser.step()
                schedule.step()
                bar.update(len(batch))
    core.set_attn_implementation(attention)


def _loss(core: torch.nn.Module, rows: Sequence[tuple[list[int], list[int]]], plain: Decoder) -> torch.Tensor:
    """The sum over answer tokens. As in a bank's fit, the tokens that all prompts start with are computed once."""
    columns = zip(*(prompt[:-1] for prompt, _ in rows), strict=False)
    device, shared = plain.anatomy.device, len(list(takewhile(lambda column: len(set(column)) == 1, columns)))
    wanted: list[torch.Tensor] = []
    start = core.base_model(torch.tensor([rows[0][0][:shared]], device=device), use_cache=True).cache
    for half in filter(None, (rows[: BATCH // 2], rows[BATCH // 2 :])):  # apart, they need less padding
        cache = DynamicCache()
        for block, layer in enumerate(start.layers):
            cache.update(*(each.expand(len(half), -1, -1, -1) for each in (layer.keys, layer.values)), block)
        ids = pad_sequence([torch.tensor([*prompt[shared:], *text[:-1]]) for prompt, text in half], True)
        states = core.base_model(ids.to(device), cache=cache).last_hidden_state
        wanted += [row[len(p) - shared - 1 :][: len(text)] for row, (p, text) in zip(states, half, strict=True)]
    logits = core.get_output_embeddings()(torch.cat(wanted))
    targets = torch.tensor([token for _, text in rows for token in text], device=device)
    return cross_entropy(logits.float(), targets, reduction="sum")


@click.command()
@click.argument("address")
@click.option("--model", default="demo")
@click.option("--dtype")
@click.option("--rate", type=float, required=True)
@click.option("--out", required=True, help="The folder for the merged model.")
@click.option("--server", default="127.0.0.1:50051", envvar="RLC_SERVER")
def main(address: str, model: str, dtype: str | None, rate: float, out: str, server: str) -> None:
    with BankClient(server) as service:
        bank = service.download(address)
    pairs, manifest = [(each.problem.question, each.text) for each in lessons_in(bank.entries.evidence)], bank.manifest
    plain = Host(model, dtype=dtype).load()
    adapted, seconds = with_lora(plain, pairs, manifest.system_prompt, rate, epochs_like(manifest))
    for part in (adapted.anatomy.model, adapted.codec.tokenizer):
        part.save_pretrained(out)
    print(f"{len(pairs)} lessons, in {seconds / 60:.1f} processor minutes")


if __name__ == "__main__":
    main()
