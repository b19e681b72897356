"""What `rlc check` finds out about a model, on the hardware at hand. It needs no bank and no problems."""

import copy
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rlc_builder.recipes.gradients import gradient_fault
from rlc_builder.recipes.skills.parameters import TURN_FORM
from rlc_client.engines.transformers.devices import indices
from rlc_client.engines.transformers.engine import TransformersEngine
from rlc_client.method.batch import Batch
from rlc_client.method.decoder import Decoder
from rlc_client.method.jobs import Job, Steering
from rlc_client.method.skills import SharedTerms
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.skills import Terms
from rlc_proto.vectors import Floats

_QUESTIONS = "Ada has 14 pears and gives 6 to Tom. How many are left?", "What is 17 * 23?"
_SHORT_STEP, _USUAL_STEP = 5, 40


@dataclass(frozen=True)
class Findings:
    """`error` is how far our logits are from the definition's, as a share of the difference that corrections make.

    `cost` is the time of decoding one row with a bank of the default recipe, over that without, lookups aside.
    """

    path: str
    reason: str
    error: float
    tolerance: float
    gradient_fault: str
    cost: float
    tokens_a_second: float

    @property
    def exact(self) -> bool:
        return self.error <= self.tolerance


def check_model(decoder: Decoder) -> Findings:
    anatomy, engine = decoder.anatomy, decoder.engine
    assert isinstance(engine, TransformersEngine)
    prompts = [decoder.codec.prompt(question, "") for question in _QUESTIONS]
    tolerance = 0.01 if anatomy.dtype == torch.float32 and anatomy.device.type == "cpu" else 0.25
    error, fault = _error(decoder, prompts), gradient_fault(anatomy)
    return Findings(engine.path, engine.reason, error, tolerance, fault, *_cost(decoder, prompts[0]))


def _batch(decoder: Decoder, size: int, step_tokens: int) -> Batch:
    codec = copy.copy(decoder.codec)
    codec.ends_step = lambda step: len(step) == step_tokens  # type: ignore[method-assign]
    return Batch(decoder.engine.runner(), codec, size)


def _always(values: Floats) -> list[Lookup]:
    return [Lookup(1.0, Correction(values[0], values[1], (0,), (1.0,)))]


def _error(decoder: Decoder, prompts: list[list[int]]) -> float:
    """Three steps of two rows in one batch, against a pass of the model's own over a clean context for each step."""
    anatomy, layer = decoder.anatomy, (decoder.engine.num_layers - 1) // 2
    state = decoder.means(prompts[:1], [(len(prompts[0]) - 1, len(prompts[0]))], layer)
    values = float(state.std()) * np.random.default_rng(0).standard_normal((2, anatomy.width), np.float32)
    steering = Steering(layer, lambda jobs, _: _always(values) * len(jobs), 1, 1)
    batch, seen = _batch(decoder, len(prompts), _SHORT_STEP), [list[Tensor]() for _ in prompts]
    for prompt, own in zip(prompts, seen, strict=True):
        batch.add(Job(prompt, 3 * _SHORT_STEP, ignore_eos=True, observe=own.append), steering)

    @torch.no_grad()
    def defined(context: list[int], step: list[int], strength: int) -> Tensor:
        added = torch.from_numpy(strength * np.array([values[0], *[values[1]] * (len(step) - 1)]))

        def add(hidden: Tensor) -> Tensor:
            return torch.cat([hidden[: -len(step)], hidden[-len(step) :] + added.to(hidden)])

        with anatomy.evaluating(), anatomy.editing({layer: add}):
            output = anatomy.model(input_ids=indices([context + step[:-1]], anatomy.device), use_cache=False)
        logits: Tensor = output.logits[0, -len(step) :].float()
        return logits

    errors = []
    while batch:
        for job, answer, _ in batch.advance():
            context = list(prompts[job])
            for step, ours in zip(answer.steps, torch.stack(seen[job]).float().split(_SHORT_STEP), strict=True):
                wanted, plain = (defined(context, step.token_ids, strength) for strength in (1, 0))
                errors.append(float((ours - wanted).norm() / (plain - wanted).norm()))
                context += step.token_ids
    return float(np.max(errors))


def _cost(decoder: Decoder, prompt: list[int]) -> tuple[float, float]:
    """The two take turns token by token."""
    depth, width = decoder.engine.num_layers, decoder.engine.width
    tokens, nothing = _USUAL_STEP + 1, np.zeros((2, width), np.float32)
    skill = SharedTerms(Terms.zeros(depth, width, TURN_FORM.rank), depth)
    steering = Steering(0, lambda *_: _always(nothing), 1, 1, (skill,), encode=lambda _: nothing[:1])
    batches, seconds = [_batch(decoder, 1, _USUAL_STEP) for _ in range(2)], [0.0, 0.0]
    for batch, own in zip(batches, (None, steering), strict=True):
        batch.add(Job(prompt, tokens, ignore_eos=True), own)
    for _ in range(tokens):
        for number, batch in enumerate(batches):
            started = time.perf_counter()
            batch.advance()
            seconds[number] += time.perf_counter() - started
    return seconds[1] / seconds[0], tokens / seconds[0]
