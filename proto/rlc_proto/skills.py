"""A skill's two files: the metric in which its keys are compared, and the terms that its entries share.

They travel as a version's first attachments, so that whoever reads a stream has the metrics before the entries.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import save

from rlc_proto import tensorfile
from rlc_proto.errors import InvalidInput
from rlc_proto.limits import MAX_SKILL_FILE_BYTES
from rlc_proto.manifest import Manifest
from rlc_proto.vectors import Floats


@dataclass(frozen=True, eq=False)
class _File:
    def to_bytes(self) -> bytes:
        """Without metadata, whose order safetensors leaves to chance: equal tensors give equal content hashes."""
        return save({field.name: np.ascontiguousarray(getattr(self, field.name), np.float32) for field in fields(self)})

    @classmethod
    def _parse(cls, data: bytes, shapes: Mapping[str, tuple[int | str, ...]]) -> Self:
        """A size that is given as a word must be the same wherever it stands."""
        sizes: dict[int | str, int] = {}
        tensors = tensorfile.named(tensorfile.load(data, "a safetensors"), tuple(shapes))
        for (name, shape), tensor in zip(shapes.items(), tensors, strict=True):
            pairs = zip(shape, tensor.shape, strict=False)
            wanted = tuple(size if isinstance(size, int) else sizes.setdefault(size, found) for size, found in pairs)
            if tensor.dtype != np.float32 or tensor.ndim != len(shape) or tensor.shape != wanted or not tensor.size:
                described = ", ".join(str(sizes.get(size) or size) for size in shape)
                raise InvalidInput(
                    f"its tensor {name!r} is {tensor.dtype} {list(tensor.shape)}, not float32 [{described}]"
                )
        return cls(*tensors)


@dataclass(frozen=True, eq=False)
class Metric(_File):
    """Keys and queries are compared as `key @ matrix + offset`, with a matrix [key width, rank]."""

    matrix: Floats
    offset: Floats

    @classmethod
    def from_bytes(cls, data: bytes, width: int) -> Self:
        metric = cls._parse(data, {"matrix": (width, "rank"), "offset": ("rank",)})
        if len(metric.offset) > width:
            raise InvalidInput(f"its rank, {len(metric.offset)}, is above the bank's width, {width}")
        return metric

    def project(self, states: Floats) -> NDArray[np.float64]:
        """[n, width] -> [n, rank]."""
        projected: NDArray[np.float64] = states.astype(np.float64) @ self._precise + self.offset
        return projected

    @cached_property
    def _precise(self) -> NDArray[np.float64]:
        return self.matrix.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Terms(_File):
    """What is added to the state h of a corrected token, at block i from the version's layer:

        alpha[k] * scale[k] * (gain[i, k] * value[k] + bias[i, k] + h @ down[i] @ up[i])

    k is 0 for the context's tokens, which get the retrieved process vector, and 1 for the answer's, which get result.
    """

    scale: Floats
    gain: Floats
    bias: Floats
    down: Floats
    up: Floats

    @classmethod
    def from_bytes(cls, data: bytes, width: int) -> Self:
        shapes: dict[str, tuple[int | str, ...]] = {"scale": (2,), "gain": ("blocks", 2), "bias": ("blocks", 2, width)}
        return cls._parse(data, {**shapes, "down": ("blocks", width, "rank"), "up": ("blocks", "rank", width)})

    @classmethod
    def zeros(cls, blocks: int, width: int, rank: int) -> Self:
        """They add nothing, at the full cost."""
        shapes = (2,), (blocks, 2), (blocks, 2, width), (blocks, width, rank), (blocks, rank, width)
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))


def metric_name(skill: int) -> str:
    return f"skills/{skill}/metric.safetensors"


def terms_name(skill: int) -> str:
    return f"skills/{skill}/terms.safetensors"


def skill_files(manifest: Manifest) -> list[str]:
    """The names of those that this version must have, in the order in which they travel."""
    return [name(skill) for skill in range(len(manifest.skills)) for name in (metric_name, terms_name)]


def travel_order(manifest: Manifest) -> tuple[list[str], list[str]]:
    """The attachments that come before the entries, and those that come after."""
    first = skill_files(manifest)
    return [name for name in first if name in manifest.attachments], [n for n in manifest.attachments if n not in first]


class SkillReader:
    """Checks the skills' files as their pieces stream past. It keeps the metrics, and one file's bytes at a time."""

    def __init__(self, manifest: Manifest) -> None:
        self._width, self._key_width = manifest.width, manifest.key_width
        self._names = skill_files(manifest)
        self._metrics: list[Metric] = []
        self._whole = 0
        self._data: bytearray | None = None

    def add(self, name: str, data: bytes) -> None:
        if not self._begin(name):
            return
        self._data = self._data or bytearray()
        self._data += data
        if len(self._data) > MAX_SKILL_FILE_BYTES:
            raise InvalidInput(f"attachment {name} may have {MAX_SKILL_FILE_BYTES} bytes at most")

    def skip(self, name: str, metric: Metric | None) -> None:
        """Passes over a whole file that is known to be valid. If it is a metric's, that `metric` is given."""
        if self._begin(name):
            self._metrics += [metric] if metric else []
            self._whole += 1

    def _begin(self, name: str) -> bool:
        """Returns whether this is a skill's file."""
        if name not in self._names:
            return False
        if self._data is not None and name != self._names[self._whole]:
            self._close()
        if self._names.index(name) != self._whole:
            raise InvalidInput(f"attachment {name} is out of turn, or one before it is missing")
        return True

    def finish(self) -> list[Metric]:
        if self._data is not None:
            self._close()
        if self._whole < len(self._names):
            raise InvalidInput(f"attachment {self._names[self._whole]} is missing; it must come before the entries")
        return self._metrics

    def _close(self) -> None:
        name, data, self._data = self._names[self._whole], bytes(self._data or b""), None
        try:
            if name == metric_name(len(self._metrics)):
                self._metrics.append(Metric.from_bytes(data, self._key_width))
            else:
                Terms.from_bytes(data, self._width)
        except InvalidInput as error:
            raise InvalidInput(f"attachment {name}: {error}") from None
        self._whole += 1
