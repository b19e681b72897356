"""What travels from the API server to the workers: each skill's terms once, and a small ticket with each request."""

import hashlib
from typing import Any, NamedTuple, Self

import numpy as np
from safetensors.numpy import load, save

from rlc_client.method.skills import SharedTerms
from rlc_proto.retrieval import Correction
from rlc_proto.vectors import Floats

KEY = "rlc_ticket"
"""Its name among the `extra_args` of vLLM's sampling parameters."""
BIAS_COLUMNS = 2


class Skill(NamedTuple):
    """Shared terms, laid over all the model's blocks. Those below the bank's layer get zeros.

    `gain` is [blocks, 2], and `down` and `up` are [blocks, columns, width]. The first two columns of `up` are the
    biases of the two roles, and the others are the low-rank term's.
    """

    gain: Floats
    down: Floats
    up: Floats

    @classmethod
    def of(cls, shared: SharedTerms, layer: int) -> Self:
        blocks, _, width = shared.bias.shape
        gain = np.zeros((layer + blocks, 2), np.float32)
        down, up = np.zeros((2, layer + blocks, columns_of(shared), width), np.float32)
        gain[layer:], up[layer:, :BIAS_COLUMNS] = shared.gain, shared.bias
        for block, (own_down, own_up) in shared.low_rank.items():
            columns = slice(BIAS_COLUMNS, BIAS_COLUMNS + len(own_up.values))
            down[layer + block, columns], up[layer + block, columns] = own_down.values.T, own_up.values
        return cls(gain, down, up)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(**load(data))

    def to_bytes(self) -> bytes:
        return save(self._asdict())


def columns_of(shared: SharedTerms) -> int:
    """How many columns of a worker's buffers this skill takes."""
    return BIAS_COLUMNS + max((len(up.values) for _, up in shared.low_rank.values()), default=0)


def packed(shared: SharedTerms, layer: int) -> tuple[str, bytes]:
    """A skill's key and its bytes. Versions that have a skill in common get the same key for it."""
    data = Skill.of(shared, layer).to_bytes()
    return hashlib.sha256(data).hexdigest(), data


class Ticket(NamedTuple):
    """One request's correction. Positions `first` to `start` get role 0, and all later ones role 1.

    `values` are process and result, [2, width] in float32. Equal corrections have equal `digest`s.
    """

    digest: str
    first: int
    start: int
    skill: str
    columns: int
    strengths: tuple[float, float]
    values: bytes

    @classmethod
    def of(
        cls, hit: Correction, alphas: tuple[float, float], shared: SharedTerms, skill: str, first: int, start: int
    ) -> Self:
        strengths = alphas[0] * shared.scale[0], alphas[1] * shared.scale[1]
        values = np.array([hit.process, hit.result], np.float32).tobytes()
        digest = hashlib.sha256(repr((first, start, skill, strengths)).encode() + values).hexdigest()
        return cls(digest, first, start, skill, columns_of(shared), strengths, values)


def ticket_in(parameters: Any) -> Ticket | None:
    """Of a request's sampling parameters. On its way between processes, a ticket becomes a plain list."""
    fields = parameters.extra_args.get(KEY) if parameters and parameters.extra_args else None
    return Ticket(*fields) if fields else None
