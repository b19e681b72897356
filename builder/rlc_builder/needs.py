"""What a build will take, by arithmetic, from a model's config and tokenizer. It reads no weights."""

import math
import os
import random
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from rlc_builder.recipes.descent import LESSONS_A_BATCH, TOKENS_A_CALL
from rlc_builder.recipes.interface import DECODING_COST, BuildOptions, Workload
from rlc_builder.recipes.products import fast_products_on, has_bfloat16
from rlc_builder.recipes.registry import recipe_named
from rlc_builder.reproduction.estimate import REPAIRING, SOLVING
from rlc_builder.scratch import STATES_BYTES, bytes_in
from rlc_client.engines.transformers.attention import SPARE_SHARE
from rlc_client.engines.transformers.devices import free_bytes
from rlc_client.method.batch import common_beginning
from rlc_client.method.decoder import BATCH_SIZE
from rlc_client.method.steps import Codec
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.errors import InvalidInput

_SAMPLE = 200
_PROCESS_BYTES = 10**9
_ABLE_PARAMETERS = 3e8
_KEPT_STATES, _KEPT_INNER = 8, 1.5
"""In a fit, a block keeps so many states of a token, and so many numbers for each row of its weights."""
_PEAK_SHARE = 0.45
"""Of a large matrix product's speed, what a build gets on an accelerator."""
_EVEN_WIDTH = 700
"""At this width, a CPU spends half of a build in matrix products. The wider the model, the larger their share."""


class Shape(NamedTuple):
    """`active` counts the parameters that a token goes through, and `head` those of them that make its logits.

    `cached` counts the numbers that the attention cache holds for a token.
    """

    depth: int
    width: int
    active: float
    head: int
    weight_bytes: int
    dtype: torch.dtype
    device: torch.device
    cached: int = 0

    @classmethod
    def of(cls, model: Any, dtype: torch.dtype, device: torch.device) -> "Shape":
        config, sizes = model.config.get_text_config(), {name: each.numel() for name, each in model.named_parameters()}
        experts = getattr(config, "num_local_experts", None) or getattr(config, "num_experts", None) or 1
        share = min(1, (getattr(config, "num_experts_per_tok", None) or experts) / experts)
        head = config.vocab_size * config.hidden_size
        used = [(name, size) for name, size in sizes.items() if "embed" not in name and "lm_head" not in name]
        active = head + sum(size * share if ".experts." in name else size for name, size in used)
        packed = getattr(model.config, "quantization_config", None)
        bits = (
            8 * dtype.itemsize if not isinstance(packed, dict) else packed.get("bits", 4 if "4" in str(packed) else 8)
        )
        weights = sum(sizes.values()) * bits // 8
        heads = getattr(config, "num_attention_heads", None) or 1
        head_width = getattr(config, "head_dim", None) or config.hidden_size // heads
        cached = 2 * config.num_hidden_layers * (getattr(config, "num_key_value_heads", None) or heads) * head_width
        return cls(config.num_hidden_layers, config.hidden_size, active, head, weights, dtype, device, cached)

    @classmethod
    def configured(cls, model: Any, device: str | None, dtype: str | None) -> "Shape":
        """As `load_model` would place it."""
        best = torch.accelerator.current_accelerator(check_available=True) or "cpu"
        where = torch.device(best if device in (None, "auto") else device)
        usual = torch.float32 if where.type == "cpu" else model.config.dtype or torch.bfloat16
        return cls.of(model, getattr(torch, dtype) if dtype else usual, where)

    def decoding_cost(self) -> float:
        """Of a written token, in tokens that are read. Where products are slow, they outweigh a step's other work."""
        return DECODING_COST / (2 if self.device.type == "cpu" and not has_bfloat16(self.device) else 1)

    def speed(self) -> float:
        """Operations a second, as a matrix product on its device suggests.

        On a CPU, the product is short and is tried often, so that other work is unlikely to interrupt the fastest try.
        """
        if self.device.type == "cpu":
            rows, side, share = 512 * torch.get_num_threads(), 512, self.width / (self.width + _EVEN_WIDTH)
        else:
            rows, side, share = 4096, 4096, _PEAK_SHARE
        matrix, times = torch.ones(rows, side, dtype=self.dtype, device=self.device), []
        for _ in range(16):
            started = time.perf_counter()
            with fast_products_on(self.device, self.dtype):  # as in a fit
                float((matrix @ matrix[:side])[0, 0])
            times.append(time.perf_counter() - started)
        return share * 2 * rows * side**2 / min(times)


@dataclass(frozen=True)
class Needs:
    """Sizes are in bytes. `memory` is one rank's main memory besides the weights, and the rest is of all ranks.

    With less disk than `disk`, down to `least_disk`, a build keeps fewer states and takes longer. `working` is what
    each rank takes on the model's device for attention caches and a fit's activations; with less, it uses smaller
    batches.
    """

    entries: int
    bank: int
    memory: int
    disk: int
    least_disk: int
    operations: float
    teacher_calls: int
    teacher_input_tokens: int
    teacher_output_tokens: int
    working: int = 0


def estimate_needs(
    shape: Shape,
    codec: Codec,
    problems: Sequence[Problem],
    task: Task,
    recipe: BuildOptions,
    paid: bool,
    max_new_tokens: int,
    ranks: int = 1,
    batch_size: int = BATCH_SIZE,
    own_answers: bool = False,
) -> Needs:
    """A `paid` teacher is one behind an API.

    For the paper's loop, all of the model's answers are taken to be wrong. Otherwise its size says whether it is taken
    to be able to work such problems out. If a trial chooses the lessons, it is taken to choose the given solutions,
    or with `own_answers` the model's own.
    """
    count, sample = len(problems), random.Random(0).sample(problems, min(len(problems), _SAMPLE))
    reasoned = [task.kind_of(problem.answer) in REASONED for problem in sample]
    answers = [codec.turn(task.wanted_text(problem)) for problem in sample]
    lengths = [SOLVING[2] if paid and asked else len(ids) for asked, ids in zip(reasoned, answers, strict=True)]
    prompts = [codec.prompt(problem.asked, "") for problem in sample]
    prompt = sum(map(len, prompts)) / len(sample)
    question = prompt - len(common_beginning(prompts))  # which the model reads only once
    answer, steps = sum(lengths) / len(sample), sum(len(codec.split(ids)) for ids in answers) / len(sample)
    steps, written = max(steps, answer / 50), min(max_new_tokens, 2 * SOLVING[2])

    repairs = (chosen := recipe_named(recipe.name)).repairs(recipe)
    rates = REPAIRING if repairs else (1, prompt + 80, SOLVING[2])
    asked = paid * count * (1 if repairs else sum(reasoned) / len(sample))
    teacher = round(asked * rates[0]), round(asked * rates[0] * rates[1]), round(asked * rates[2])
    cost = shape.decoding_cost()
    tokens = count * (4 * cost * written + REPAIRING[0] * (question + written)) if repairs else 0

    able = sum(reasoned) / len(sample) * (shape.active >= _ABLE_PARAMETERS)
    has_trial = recipe.targets == "auto" and "skills" in chosen.format_fields()
    self_taught = own_answers if has_trial else recipe.targets == "own"
    head = shape.head / shape.active
    work = Workload(count, question, answer, steps, written, shape.depth, shape.width, head, able, self_taught, cost)
    own = chosen.sizes(work, recipe)
    states = round(min(own.states * shape.width * shape.dtype.itemsize, STATES_BYTES))
    bank, least = 12 * shape.width * own.entries, ranks * own.checkpoints
    operations = 2 * shape.active * (tokens + own.tokens)
    decoding = min(batch_size, count) * (max(map(len, prompts)) + written) * (1 + SPARE_SHARE) * shape.cached
    lesson = question + max(answer, self_taught * able * written / 2)
    kept = _KEPT_STATES * shape.depth * shape.width + _KEPT_INNER * (shape.active - shape.head) / shape.width
    fitting = min(LESSONS_A_BATCH * lesson, TOKENS_A_CALL + lesson) * kept
    working = round(max(decoding, fitting) * shape.dtype.itemsize)
    return Needs(own.entries, bank, own.memory + _PROCESS_BYTES, least + states, least, operations, *teacher, working)


def room_for_states(folder: Path, ranks: int) -> float:
    """What one rank may keep in its scratch `folder`: its share of the limit, or of half of the free disk."""
    return min(STATES_BYTES / ranks, bytes_in(folder) + shutil.disk_usage(folder.parent).free / 2 / ranks)


def check_room(needs: Needs, scratch: Path, data: Path | None) -> None:
    """With the model loaded. `data` is the folder that the bank will be stored in, if that is on this machine."""
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    wanted = [
        ("main memory", neighbours * (needs.memory - _PROCESS_BYTES), free_bytes(torch.device("cpu")), "fewer ranks"),
        (f"disk in {scratch}", 2 * needs.least_disk, shutil.disk_usage(scratch).free, "another RLC_CACHE"),
        (f"disk in {data}", 2 * needs.bank, shutil.disk_usage(data).free if data else math.inf, "another --data"),
    ]
    for what, size, free, remedy in wanted:
        if size > free:
            raise InvalidInput(
                f"this build needs about {size / 1e9:.1f} GB of {what}, and {free / 1e9:.1f} GB are free; "
                f"use {remedy} or a lower --limit, or try anyway with --force"
            )
