"""A skill's shared terms as tensors, in the form in which they are fitted."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from rlc_client.method.skills import SharedTerms
from rlc_proto.skills import Terms


class Term(NamedTuple):
    """Of one block: `gain` [2], `bias` [2, width], `down` [width, rank] and `up` [rank, width]."""

    gain: Tensor
    bias: Tensor
    down: Tensor
    up: Tensor

    def __call__(self, states: Tensor, values: Tensor, roles: Tensor) -> Tensor:
        """What is added to `states` [tokens, width], before any strength. A role is 0 for process, 1 for result."""
        gain, bias, down, up = (tensor.to(states.device) for tensor in self)
        chosen = one_hot(roles, 2).float()  # the gradient of a product is far quicker than that of an index
        return (
            torch.cat([states.float() @ down, chosen], dim=1) @ torch.cat([up, bias]) + chosen @ gain[:, None] * values
        )


class Shared(SharedTerms):
    def __init__(self, terms: Terms, blocks: int) -> None:
        super().__init__(terms, blocks)
        self.terms = {
            block: Term(*map(torch.from_numpy, (self.gain[block], self.bias[block], down.values, up.values)))
            for block, (down, up) in self.low_rank.items()
        }

    def at(self, block: int, device: torch.device) -> Term | None:
        """Counted from the bank's layer. A term moves once, to where that block's states are."""
        term = self.terms.get(block)
        if term and term.gain.device != device:
            term = self.terms[block] = Term(*(tensor.to(device) for tensor in term))
        return term
