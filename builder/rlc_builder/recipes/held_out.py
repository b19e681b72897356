"""Scores candidate banks on lessons that they were not fitted to."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
import torch

from rlc_builder.lessons import Reader, Reading
from rlc_builder.recipes.likelihood import Likelihood
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Evidence, Settings
from rlc_proto.retrieval import ALWAYS, Index, SkillIndex, index_of
from rlc_proto.vectors import Floats

_MARGIN = 0.001
_T = TypeVar("_T")


class HeldOut(ABC):
    """Likelihood is the measure for most choices: it costs a fraction of decoding, and is far less noisy."""

    def __init__(self, reader: Reader, likelihood: Likelihood, readings: Sequence[Reading]) -> None:
        self.readings = readings
        self._team = reader.shop.team
        self._likelihood = likelihood
        keys, self._evidence = self._read(reader, readings)
        self.keys: Floats = keys.numpy()
        self._indexed: tuple[tuple[object, ...], Index | SkillIndex] | None = None

    @abstractmethod
    def _read(self, reader: Reader, readings: Sequence[Reading]) -> tuple[torch.Tensor, list[Evidence]]:
        """The keys, and the evidence of each."""

    @property
    @abstractmethod
    def first(self) -> np.typing.NDArray[np.bool_]:
        """Which keys are those of a first step."""

    def _index(self, bank: Contents) -> Index | SkillIndex:
        """The last one is kept: tuning tries many settings on the same entries."""
        made_of = bank.entries, bank.manifest.centre, bank.manifest.skills
        if not self._indexed or self._indexed[0] != made_of:
            self._indexed = made_of, index_of(bank)
        return self._indexed[1]

    def retrieve(self, bank: Contents, settings: Settings | None = None) -> tuple[Entries, Floats]:
        """For each key, what the bank would add if it had no threshold, and the best similarity."""
        always = (settings or bank.manifest.settings).replace(threshold=ALWAYS)
        lookups = self._index(bank).lookup(self.keys, always)
        found = [lookup.correction for lookup in lookups if lookup.correction]
        process, result = np.stack([c.process for c in found]), np.stack([c.result for c in found])
        entries = Entries(self.keys, process, result, self._evidence, np.array([c.skill for c in found], np.uint32))
        return entries, np.array([lookup.best_similarity for lookup in lookups], np.float32)

    @abstractmethod
    def loss(self, bank: Contents, settings: Settings | None = None) -> float:
        """The negative log-likelihood of a lesson, on average, corrected whatever the threshold."""


def clearly_best(candidates: Iterable[_T], loss: Callable[[_T], float], margin: float = _MARGIN) -> _T:
    """The first, unless a later one's loss is clearly lower.

    Rounding moves a loss by about a tenth of the usual margin, and differs between machines and numbers of ranks.
    """
    best, least = None, math.inf
    for candidate in candidates:
        if (own := loss(candidate)) < (1 - margin) * least or best is None:
            best, least = candidate, own
    assert best is not None
    return best
