"""What is fitted for a skill: its entries' values, and the terms that they share at every block from the layer on."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rlc_client.engines.transformers.terms import Term
from rlc_proto.skills import Terms

RANK = 8
GAIN = 0.2


class Form(NamedTuple):
    """The rank of `down` and `up`, and their rates before those are scaled to the model's shape."""

    rank: int
    down_rate: float
    up_rate: float


STEP_FORM = Form(RANK, 0.01, 0.0045)
TURN_FORM = Form(32, 0.01, 0.0045)
"""For corrections that cover the whole turn."""


class Parameters(nn.Module):
    """All are in units of each block's own states, so that one set of rates suits any model.

    `states` [blocks, tokens, width] is a sample of those that will be corrected.
    """

    def __init__(self, states: Tensor, features: int, form: Form = STEP_FORM) -> None:
        super().__init__()
        self._form = form
        blocks, _, width = states.shape
        self._mean, spread = states.mean(dim=1), states.std(dim=1, correction=0)
        self._unit = spread.median(dim=1).values.clamp_min(1e-6)
        self._spread = spread + 0.1 * self._unit[:, None]
        seeded = torch.Generator().manual_seed(0)
        self.values = nn.Parameter(torch.zeros(features, 2 * width))
        self.gain = nn.Parameter(torch.full((blocks, 2), GAIN))
        self.bias = nn.Parameter(torch.zeros(blocks, 2, width))
        self.down = nn.Parameter(torch.randn(blocks, width, form.rank, generator=seeded) / width**0.5)
        self.up = nn.Parameter(torch.zeros(blocks, form.rank, width))

    def values_of(self, features: Tensor) -> Tensor:
        """[n, features] -> [process; result], [n, 2 width]. Linear, so it commutes with a lookup's weighted mean."""
        return features @ self.values * self._unit[0]

    def rates(self) -> dict[str, float]:
        """Adam moves every number alike, so a rate falls with how many of its numbers add up in one state."""
        blocks, width = self.down.shape[:2]
        spread = blocks**-0.5
        return {
            "values": 1.0 / blocks,
            "gain": 0.005,
            "bias": 0.024 * spread,
            "down": self._form.down_rate * width**-0.5,
            "up": self._form.up_rate * spread,
        }

    def terms(self) -> dict[int, Term]:
        """For each block from the layer on, as they act on raw states."""
        return {block: Term(*term) for block, term in enumerate(zip(*self._raw(), strict=True))}

    @torch.no_grad()
    def stored(self) -> Terms:
        return Terms(torch.ones(2).numpy(), *(tensor.numpy() for tensor in self._raw()))

    def _raw(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        unit = self._unit[:, None, None]
        down, up = self.down / self._spread[:, :, None], self.up * unit
        return self.gain * unit[:, 0] / unit[0, 0], self.bias * unit - self._mean[:, None] @ down @ up, down, up
