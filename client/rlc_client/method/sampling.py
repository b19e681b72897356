"""How a token is drawn, where greedy decoding is not wanted. Each engine draws with its own sampler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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

    @property
    def greedy(self) -> bool:
        return self.temperature < _COLDEST

    def generator(self, device: Any) -> Any:
        """For `draw`."""
        from rlc_client.engines.transformers.drawing import generator

        return generator(self, device)

    def draw(self, logits: Any, written: Sequence[int], generator: Any) -> Any:
        """A token from a tensor of logits [vocabulary], for callers of `Batch.predict`."""
        from rlc_client.engines.transformers.drawing import draw

        return draw(self, logits, written, generator)
