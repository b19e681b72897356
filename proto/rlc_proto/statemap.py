"""The map file: linear maps from one model's states to another's, and what they make of a bank."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from rlc_proto import tensorfile
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Entries, Part, in_order, pieces
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Record
from rlc_proto.sharing import Target, descendant
from rlc_proto.skills import Metric, Terms, metric_name, skill_files
from rlc_proto.vectors import Floats, pack

FORMAT = "rlc-map"

_TENSORS = ("keys", "offset", "values", "similarities")
_BACK = ("keys_back", "offset_back", "values_back")


class MapHeader(Record):
    """`source` is the version that the map was calibrated on. `target` has the other model's shape, prompt, probe."""

    source: Manifest
    target: Manifest
    summary: str = ""


def carry_threshold(threshold: float, similarities: Floats) -> float:
    """The threshold that the same share of queries reaches, from [2, queries]: best cosines before and after.

    Beyond the cosines seen, it keeps its distance from the nearest of them.
    """
    if not similarities.size or not -1 < threshold <= 1:  # always or never, on purpose
        return threshold
    before, after = np.sort(similarities.astype(np.float64), axis=1)
    inside = float(np.clip(threshold, before[0], before[-1]))
    return min(1.0, float(np.interp(inside, before, after)) + threshold - inside)


@dataclass(frozen=True, eq=False)
class StateMap:
    """A key becomes `key @ keys + offset`. Process and result are differences of states: `value @ values`.

    `similarities` [2, queries] holds the best cosines of the same queries in the source bank and the mapped one.
    A skill's metric and terms read states, so for a version with skills `back` holds the three that lead the other way.
    Keys that come from an encoder are no model's states, and stay as they are.
    """

    header: MapHeader
    keys: Floats
    offset: Floats
    values: Floats
    similarities: Floats
    back: tuple[Floats, ...] = ()

    def __post_init__(self) -> None:
        matrix = self.header.source.width, self.header.target.width
        shapes = [matrix, matrix[1:], matrix, (2, self.similarities.size // 2), matrix[::-1], matrix[:1], matrix[::-1]]
        for (name, tensor), shape in zip(self._tensors().items(), shapes, strict=False):
            if tensor.shape != shape:
                raise InvalidInput(f"the map's tensor {name!r} has the shape {list(tensor.shape)}, not {list(shape)}")

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        found, text = tensorfile.decode_all(FORMAT, data)
        header = MapHeader.from_json(text)
        named = tensorfile.named(found, _TENSORS + (_BACK if header.source.skills else ()))
        keys, offset, values, similarities, *back = (tensor.astype(np.float32, copy=False) for tensor in named)
        return cls(header, keys, offset, values, similarities, tuple(back))

    def to_bytes(self) -> bytes:
        return tensorfile.encode(FORMAT, self._tensors(), self.header.model_dump_json())

    def _tensors(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in _TENSORS} | dict(zip(_BACK, self.back, strict=False))

    def entries(self, block: Entries) -> Entries:
        keys = block.keys if self.header.source.encoder else block.keys @ self.keys + self.offset
        process, result = block.process @ self.values, block.result @ self.values
        return dataclasses.replace(block, keys=keys, process=process, result=result)

    def parts(self, source: Manifest, entries: Iterable[Entries], attachment: Callable[[str], bytes]) -> Iterator[Part]:
        """Of the mapped version. Of the attachments, only the skills' files come along."""
        return in_order(
            source.replace(attachments=skill_files(source)),
            map(self.entries, entries),
            lambda name: pieces(name, self._skill_file(source, name, attachment(name))),
        )

    def _skill_file(self, source: Manifest, name: str, data: bytes) -> bytes:
        keys_back, offset_back, values_back = self.back
        if name in map(metric_name, range(len(source.skills))):
            if source.encoder:
                return data
            metric = Metric.from_bytes(data, source.width)
            kept = slice(self.header.target.width)  # no rank is above the width, and the first directions say most
            matrix, offset = metric.matrix[:, kept], metric.offset[kept]
            return Metric(keys_back @ matrix, offset_back @ matrix + offset).to_bytes()
        terms = Terms.from_bytes(data, source.width)
        bias, down, up = terms.bias @ self.values, values_back @ terms.down, terms.up @ self.values
        return dataclasses.replace(terms, bias=bias, down=down, up=up).to_bytes()

    def manifest(self, source: Manifest, target: Target) -> Manifest:
        """Of the mapped version."""
        self._check(source, target)
        centre, threshold = source.centre_vector, carry_threshold(source.settings.threshold, self.similarities)
        return descendant(
            source,
            target.replace(origin={"alignment": self.header.summary, **target.origin}),
            "align",
            self.header.target,
            centre=b"" if centre is None else pack(centre @ self.keys + self.offset),
            settings=source.settings.replace(threshold=threshold),
        )

    def _check(self, source: Manifest, target: Target) -> None:
        fitted, side = self.header.source, self.header.target
        if (source.model, source.layer, source.width) != (fitted.model, fitted.layer, fitted.width):
            raise InvalidInput(
                f"the map leads from {fitted.model}/{fitted.layer} (width {fitted.width}), "
                f"not from {source.model}/{source.layer} (width {source.width})"
            )
        if (bool(source.centre), min(source.format, 3)) != (bool(fitted.centre), min(fitted.format, 3)):
            differs = "has an encoder" if source.encoder or fitted.encoder else "has skills"
            differs = "is centred" if source.format == fitted.format else differs
            raise InvalidInput(
                f"the map's threshold was calibrated on {fitted.address}, and only one of that and {source.address} "
                f"{differs}; "
                "make a map for this bank with `rlc transfer --save-map`"
            )
        layer = side.layer if target.layer is None else resolve_layer(target.layer, side.num_layers)
        given = target.num_layers or side.num_layers, target.width or side.width, layer
        if given != (side.num_layers, side.width, side.layer):
            raise InvalidInput(
                f"the map leads to block {side.layer} of {side.num_layers} in {side.model} (width {side.width}), "
                f"not to block {layer} of {given[0]} (width {given[1]})"
            )
