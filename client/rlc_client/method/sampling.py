"""Drawing a token from logits, where greedy decoding is not wanted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rlc_client.engines.transformers.devices import indices
from rlc_proto.errors import InvalidInput

_COLDEST = 1e-5


@dataclass(frozen=True)
class Sampling:
    """As in the OpenAI API: a temperature of 0 is greedy, and the penalties count the answer's own tokens.

    A `top_k` of 0 is no limit. With a seed, an answer does not depend on the draws for other rows of its batch.
    """

    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    seed: int | None = None

    def __post_init__(self) -> None:
        ranges = {"temperature": (0, 100), "top_p": (0, 1), "top_k": (0, math.inf)}
        for name, (least, most) in (ranges | {"presence_penalty": (-2, 2), "frequency_penalty": (-2, 2)}).items():
            if not least <= (value := getattr(self, name)) <= most:
                raise InvalidInput(f"{name} is {value}; it must lie between {least} and {most}")

    def generator(self, device: torch.device) -> torch.Generator | None:
        return None if self.seed is None else torch.Generator(device).manual_seed(self.seed % 2**63)

    def draw(self, logits: Tensor, written: Sequence[int], generator: torch.Generator | None) -> Tensor:
        """[vocabulary] -> one token, left on the device."""
        scores = logits.float()
        if written and (self.presence_penalty or self.frequency_penalty):
            counts = torch.zeros_like(scores).index_add_(
                0, indices(written, scores.device), scores.new_ones(len(written))
            )
            scores = scores - self.frequency_penalty * counts - self.presence_penalty * (counts > 0)
        if self.temperature < _COLDEST:
            return scores.argmax()
        scores, tokens = scores / self.temperature, None
        if self.top_k or self.top_p < 1:
            scores, tokens = scores.topk(min(self.top_k or len(scores), len(scores)))
        chances = scores.softmax(dim=0)
        if self.top_p < 1:
            chances[1:] *= chances.cumsum(dim=0)[:-1] < self.top_p
        # The winner of an exponential race: torch.multinomial's distribution, without its checks on the host.
        choice = (chances / torch.empty_like(chances).exponential_(generator=generator).clamp_min(1e-20)).argmax()
        return choice if tokens is None else tokens.gather(0, choice[None])[0]
