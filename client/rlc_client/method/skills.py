"""A skill's shared terms, laid over a model's blocks."""

import numpy as np

from rlc_client.banks.bank import Bank
from rlc_client.method.arrays import Constant
from rlc_proto.errors import DamagedBank, InvalidInput
from rlc_proto.skills import Terms, terms_name


class SharedTerms:
    """`blocks` counts those from the bank's layer to the model's last.

    A version from a model with another count has its terms spread evenly over them, and those that meet add up.
    """

    def __init__(self, terms: Terms, blocks: int) -> None:
        self.scale: list[float] = terms.scale.tolist()
        self.gain = np.zeros((blocks, 2), np.float32)
        self.bias = np.zeros((blocks, *terms.bias.shape[1:]), np.float32)
        self.low_rank: dict[int, tuple[Constant, Constant]] = {}
        """Down [width, rank] and up [rank, width], for each block that has terms."""
        for block in range(blocks):
            if own := [row for row in range(len(terms.gain)) if row * blocks // len(terms.gain) == block]:
                self.gain[block], self.bias[block] = terms.gain[own].sum(axis=0), terms.bias[own].sum(axis=0)
                self.low_rank[block] = Constant(np.hstack([*terms.down[own]])), Constant(np.vstack([*terms.up[own]]))


def load_skills(bank: Bank) -> tuple[SharedTerms, ...]:
    return tuple(SharedTerms(terms, bank.manifest.num_layers - bank.manifest.layer) for terms in stored_terms(bank))


def stored_terms(bank: Bank) -> list[Terms]:
    manifest = bank.manifest
    files = [bank.attachment(terms_name(skill)) for skill in range(len(manifest.skills))]
    try:
        return [Terms.from_bytes(data, manifest.width) for data in files]
    except InvalidInput as error:
        raise DamagedBank(f"a skill of bank {bank.address} does not load: {error}") from None
