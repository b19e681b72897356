"""The few operations that the method needs of an engine's arrays, so that states can stay where they are computed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlc_proto.vectors import Floats

Array = Any
"""An engine's own kind of array. It has a `device`, and indexes and multiplies as numpy's do."""


class Arrays:
    """For numpy. An engine with arrays of another kind overrides every method."""

    def place(self, values: NDArray[Any], like: Array) -> Array:
        return values

    def near(self, array: Array, like: Array) -> Array:
        """On the device of `like`."""
        return array

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts)

    def take(self, hidden: Array, rows: Array) -> Array:
        """These rows of a block's output, in float32. `rows` is an array, which gives a copy, or a slice."""
        return hidden[rows]

    def add(self, hidden: Array, rows: Array, added: Array) -> Array:
        """The output with `added`, a vector or one for each, on these rows. It may be changed in place."""
        hidden[rows] += added
        return hidden

    def means(self, groups: Sequence[Sequence[Array]]) -> Floats:
        """[groups, width], of groups of states [width]."""
        return np.stack([np.mean(group, axis=0) for group in groups])


class Constant:
    """Values that are copied to each device once."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.values = values
        self._placed: dict[object, Array] = {}

    def beside(self, hidden: Array, arrays: Arrays) -> Array:
        if (placed := self._placed.get(hidden.device)) is None:
            placed = self._placed[hidden.device] = arrays.place(self.values, hidden)
        return placed
