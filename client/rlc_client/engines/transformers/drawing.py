"""Drawing a token from logits that stay on their device."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from rlc_client.engines.transformers.devices import indices


class SamplingOptions(Protocol):
    """What is read of a `Sampling`."""

    @property
    def temperature(self) -> float: ...
    @property
    def top_p(self) -> float: ...
    @property
    def top_k(self) -> int: ...
    @property
    def presence_penalty(self) -> float: ...
    @property
    def frequency_penalty(self) -> float: ...
    @property
    def seed(self) -> int | None: ...
    @property
    def greedy(self) -> bool: ...


def generator(sampling: SamplingOptions, device: torch.device) -> torch.Generator | None:
    return None if sampling.seed is None else torch.Generator(device).manual_seed(sampling.seed % 2**63)


def draw(
    sampling: SamplingOptions, logits: Tensor, written: Sequence[int], generator: torch.Generator | None
) -> Tensor:
    """[vocabulary] -> one token, left on the device."""
    scores = logits.float()
    if written and (sampling.presence_penalty or sampling.frequency_penalty):
        counts = torch.zeros_like(scores).index_add_(0, indices(written, scores.device), scores.new_ones(len(written)))
        scores = scores - sampling.frequency_penalty * counts - sampling.presence_penalty * (counts > 0)
    if sampling.greedy:
        return scores.argmax()
    scores, tokens = scores / sampling.temperature, None
    if sampling.top_k or sampling.top_p < 1:
        scores, tokens = scores.topk(min(sampling.top_k or len(scores), len(scores)))
    chances = scores.softmax(dim=0)
    if sampling.top_p < 1:
        chances[1:] *= chances.cumsum(dim=0)[:-1] < sampling.top_p
    # The winner of an exponential race: torch.multinomial's distribution, without its checks on the host.
    choice = (chances / torch.empty_like(chances).exponential_(generator=generator).clamp_min(1e-20)).argmax()
    return choice if tokens is None else tokens.gather(0, choice[None])[0]
