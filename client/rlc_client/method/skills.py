"""A skill's shared terms, laid over a model's blocks."""

from typing import NamedTuple

import torch
from torch import Tensor

from rlc_client.banks.bank import Bank
from rlc_proto.errors import DamagedBank, InvalidInput
from rlc_proto.skills import Terms, terms_name


class Term(NamedTuple):
    """Of one block: `gain` [2], `bias` [2, width], `down` [width, rank] and `up` [rank, width]."""

    gain: Tensor
    bias: Tensor
    down: Tensor
    up: Tensor

    def __call__(self, states: Tensor, values: Tensor, roles: Tensor) -> Tensor:
        """What is added to `states` [tokens, width], before any strength. A role is 0 for process, 1 for result."""
        gain, bias, down, up = (tensor.to(states.device) for tensor in self)
        return gain[roles, None] * values + bias[roles] + states.float() @ down @ up


class Shared:
    """`blocks` counts those from the bank's layer to the model's last.

    A version from a model with another count has its terms spread evenly over them, and those that meet add up.
    """

    def __init__(self, terms: Terms, blocks: int) -> None:
        self.scale: list[float] = terms.scale.tolist()
        gain, bias, down, up = (torch.tensor(getattr(terms, name), device="cpu") for name in Term._fields)
        self.terms: dict[int, Term] = {}
        for block in range(blocks):
            if own := [row for row in range(len(gain)) if row * blocks // len(gain) == block]:
                joined = torch.cat(list(down[own]), dim=1), torch.cat(list(up[own]))
                self.terms[block] = Term(gain[own].sum(dim=0), bias[own].sum(dim=0), *joined)

    def at(self, block: int, device: torch.device) -> Term | None:
        """Counted from the bank's layer. A term moves once, to where that block's states are."""
        term = self.terms.get(block)
        if term and term.gain.device != device:
            term = self.terms[block] = Term(*(tensor.to(device) for tensor in term))
        return term


def load_skills(bank: Bank) -> tuple[Shared, ...]:
    manifest = bank.manifest
    files = [bank.attachment(terms_name(skill)) for skill in range(len(manifest.skills))]
    try:
        terms = [Terms.from_bytes(data, manifest.width) for data in files]
    except InvalidInput as error:
        raise DamagedBank(f"a skill of bank {bank.address} does not load: {error}") from None
    return tuple(Shared(each, manifest.num_layers - manifest.layer) for each in terms)
