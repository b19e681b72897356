"""What every fit does alike: epochs of small batches at a falling pace, with a checkpoint after each."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rlc_builder.lessons import Reading
from rlc_builder.workshop import Workshop
from rlc_client.engines.transformers.devices import trim_heap
from rlc_evaluator.progress import progress
from rlc_proto.errors import RlcError

LESSONS_A_BATCH = 8
TOKENS_A_CALL = 1024
_BATCHES_A_TRIM = 16


def in_calls(readings: Sequence[Reading], numbers: Sequence[int]) -> Iterator[list[int]]:
    """These numbers of readings, in groups that one call can hold."""
    group: list[int] = []
    for at, number in enumerate(numbers):
        group.append(number)
        if sum(len(readings[each].ids) for each in group) >= TOKENS_A_CALL or at == len(numbers) - 1:
            yield group
            group = []


def check_finite(gradient: Tensor) -> None:
    if not gradient.isfinite().all():
        raise RlcError("the model's gradients overflow; load it with --dtype bfloat16 or float32")


class Descent(ABC):
    """Every rank holds all parameters and takes the same optimiser steps; each runs the model for its own lessons.

    `name` is a digest of all that the result depends on.
    """

    _optimisers: Mapping[str, torch.optim.Optimizer]
    """Each has one parameter."""

    def __init__(self, shop: Workshop, name: str, count: int, epochs: int) -> None:
        self._shop, self._name, self._count, self._epochs = shop, name, count, epochs
        self._tallies: dict[str, Tensor] = {}
        """Sums over an epoch, which are kept with its checkpoint."""

    def train(self, label: str) -> None:
        """Goes on from the last epoch that every rank has a checkpoint of."""
        saved = [epoch for epoch in range(1, self._epochs + 1) if f"{self._name}-{epoch}" in self._shop.scratch]
        done = min(self._shop.team.gather(max(saved, default=0)))
        if done:
            self._restore(self._shop.scratch.get(f"{self._name}-{done}"))
        count, batches = self._count, math.ceil(self._count / LESSONS_A_BATCH)
        with progress(label, self._epochs * count, done * count) as bar:
            for epoch in range(done, self._epochs):
                order, loss = random.Random(epoch).sample(range(count), count), 0.0
                self._begin_epoch(epoch)
                for batch in range(batches):
                    numbers = order[batch * LESSONS_A_BATCH : (batch + 1) * LESSONS_A_BATCH]
                    left = 1 - (epoch * batches + batch) / (self._epochs * batches)
                    loss += self._step(numbers, pace=min(1.0, 2 * left))
                    bar.set_postfix_str(f"loss {loss / min(count, (batch + 1) * LESSONS_A_BATCH):.2f}", refresh=False)
                    bar.update(len(numbers))
                    if not batch % _BATCHES_A_TRIM:
                        trim_heap()
                self._shop.scratch.put(f"{self._name}-{epoch + 1}", self._checkpoint())
                self._shop.team.gather(None)  # until every rank has that one, a rerun needs the one before
                self._shop.scratch.discard(f"{self._name}-{epoch}")

    def _begin_epoch(self, epoch: int) -> None:
        for tally in self._tallies.values():
            tally.zero_()

    @abstractmethod
    def _step(self, numbers: Sequence[int], pace: float) -> float:
        """One optimiser step on these lessons. Returns their loss."""

    def _pull(self, gradient: Tensor) -> Tensor:
        """Sums this rank's gradient with the others', in place, and returns it at unit length.

        So each batch pulls equally hard: the first, before the form of the answers is learnt, would drown the rest.
        """
        check_finite(self._shop.team.sum(gradient))
        unit: Tensor = gradient / gradient.norm().clamp_min(1e-12)
        return unit

    def _descend(self, rates: Mapping[str, float]) -> None:
        for name, optimiser in self._optimisers.items():
            optimiser.param_groups[0]["lr"] = rates[name]
            optimiser.step()

    def _checkpoint(self) -> dict[str, Tensor]:
        tensors = dict(self._tallies)
        for name, optimiser in self._optimisers.items():
            tensors[name] = optimiser.param_groups[0]["params"][0]
            tensors |= {f"{name}.{k}": torch.as_tensor(v) for k, v in optimiser.state_dict()["state"][0].items()}
        return tensors

    @torch.no_grad()
    def _restore(self, tensors: dict[str, Tensor]) -> None:
        for name, tally in self._tallies.items():
            tally.copy_(tensors[name])
        for name, optimiser in self._optimisers.items():
            optimiser.param_groups[0]["params"][0].copy_(tensors[name])
            state: dict[str, Any] = {k: tensors[f"{name}.{k}"].clone() for k in ("step", "exp_avg", "exp_avg_sq")}
            if isinstance(optimiser, torch.optim.SparseAdam):
                state["step"] = int(state["step"])
            optimiser.load_state_dict({**optimiser.state_dict(), "state": {0: state}})
