"""Where a version's entries and attachments lie: in its own content, and in the contents of earlier versions.

A layout names every point directly, so reading a version never goes through its parent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlc_bank.stores import Payload
from rlc_bank.stores.points import FIRST_PIECE
from rlc_proto.differences import stretches

Ids = NDArray[np.intp]

FAN_OUT = 16
"""When a version would read from this many contents of similar size, it stores their entries anew as one."""


class StoredPiece(NamedTuple):
    """Formats 1 to 3 kept no `digest`."""

    content_id: str
    number: int
    digest: str


class StoredFile(NamedTuple):
    """Formats 1 to 3 kept no `sha256`."""

    sha256: str
    pieces: Sequence[StoredPiece]


class Places(NamedTuple):
    """For each of some entries: its content's index in `contents`, its point's id, and what is added to its skill."""

    contents: Sequence[str]
    owners: Ids
    numbers: Ids
    shifts: Ids

    def by_content(self) -> dict[str, Ids]:
        """The positions of each content's entries among these."""
        return {self.contents[owner]: np.flatnonzero(self.owners == owner) for owner in np.unique(self.owners)}


@dataclass(frozen=True, eq=False)
class Layout:
    """Each of `runs` is (index in `contents`, first point, count, shift), and each of `taught` is (start, stop)."""

    contents: Sequence[str]
    runs: Ids
    files: Mapping[str, StoredFile]
    taught: Sequence[Sequence[int]]

    @classmethod
    def of(cls, places: Places, files: Mapping[str, StoredFile], taught: Sequence[Sequence[int]]) -> Self:
        """The first of the places' contents is the version's own, which it holds even if that has no point."""
        used = np.union1d([0], places.owners)
        owners = np.searchsorted(used, places.owners)
        runs = [
            (owners[start], places.numbers[start], stop - start, places.shifts[start])
            for start, stop in stretches(owners, places.numbers - np.arange(len(owners)), places.shifts)
        ]
        return cls([places.contents[owner] for owner in used], np.array(runs, np.intp).reshape(-1, 4), files, taught)

    @classmethod
    def of_record(cls, record: Payload, content_id: str, entries: int) -> Self:
        """From a manifest's record. One without a layout has all its `entries` in the content `content_id`."""
        if stored := record.get("layout"):
            names = stored["contents"]
            files = {
                name: StoredFile(sha256, [StoredPiece(names[owner], *rest) for owner, *rest in pieces])
                for name, (sha256, pieces) in stored["files"].items()
            }
            return cls(names, np.array(stored["runs"], np.intp).reshape(-1, 4), files, stored["taught"])
        files = {
            name: StoredFile("", [StoredPiece(content_id, number, "") for number in numbers])
            for name, numbers in record["pieces"].items()
        }
        runs = np.array([(0, 0, entries, 0)] if entries else [], np.intp).reshape(-1, 4)
        return cls([content_id], runs, files, spans(np.isin(np.arange(entries), record.get("taught", []))))

    def payload(self) -> Payload:
        pieces = (piece for file in self.files.values() for piece in file.pieces)
        names = list(dict.fromkeys([*self.contents, *(piece.content_id for piece in pieces)]))
        files = {
            name: (file.sha256, [(names.index(content_id), *rest) for content_id, *rest in file.pieces])
            for name, file in self.files.items()
        }
        return {"contents": names, "runs": self.runs.ravel().tolist(), "files": files, "taught": self.taught}

    def places(self, ids: ArrayLike | None = None) -> Places:
        """Of these entries, or of all."""
        ends = np.cumsum(self.runs[:, 2])
        wanted = np.arange(ends[-1] if len(ends) else 0) if ids is None else np.asarray(ids, np.intp)
        owners, firsts, counts, shifts = self.runs[at := np.searchsorted(ends, wanted, "right")].T
        return Places(self.contents, owners, firsts + wanted - (ends[at] - counts), shifts)

    def taught_ids(self) -> list[int]:
        return [number for start, stop in self.taught for number in range(start, stop)]

    @cached_property
    def points(self) -> dict[str, int]:
        """For each content, the set of its points that are used, as a bit mask that `point_ids` reads."""
        masks = dict.fromkeys(self.contents, 0)
        for owner, first, count, _ in self.runs.tolist():
            evens = ((1 << 2 * count) - 1) // 3 << 2 * first
            masks[self.contents[owner]] |= evens
        for content_id, number, _ in (piece for file in self.files.values() for piece in file.pieces):
            masks[content_id] = masks.get(content_id, 0) | 2 << 2 * number
        return masks


def point_ids(mask: int) -> list[int]:
    """In a mask, bit 2n stands for entry n of a content, and bit 2n + 1 for its piece n."""
    data = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    bits = np.flatnonzero(np.unpackbits(data, bitorder="little"))
    ids: list[int] = (bits // 2 + bits % 2 * FIRST_PIECE).tolist()
    return ids


def spans(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and stop of each stretch of true values."""
    return [(start, stop) for start, stop in stretches(flags) if flags[start]]


def crowded(places: Places) -> Ids:
    """The positions of the entries to store anew, so that fewer than FAN_OUT contents of each size class remain.

    The classes are the powers of FAN_OUT, so an entry is stored once more each time that its content grows so much.
    """
    counts = np.bincount(places.owners)
    sizes = np.searchsorted(FAN_OUT ** np.arange(7), counts, "right")
    full = np.flatnonzero(np.bincount(sizes) >= FAN_OUT)
    return np.flatnonzero(np.isin(sizes[places.owners], full))
