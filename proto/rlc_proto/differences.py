"""A version as its difference from an earlier one, its *base*.

Entries and pieces of attachments are matched by quick digests, which are no part of the content hash.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128, xxh3_128_digest

from rlc_proto.contents import TENSORS, Entries, Part, Piece, evidence_bytes, pieces
from rlc_proto.manifest import Manifest

DIGEST_BYTES = 16


@dataclass(frozen=True)
class KeptEntries:
    """The next `count` entries are the base's from `first` on, with `shift` added to their skills' numbers."""

    first: int
    count: int
    shift: int = 0


@dataclass(frozen=True)
class KeptPiece:
    """The next bytes of the attachment `name` are the piece that has this digest in any of the base's attachments."""

    name: str
    digest: bytes


Change = Part | KeptEntries | KeptPiece
"""A part of a version, or a reference to a part of its base."""


def entry_digests(entries: Entries, texts: Iterable[bytes] | None = None) -> list[bytes]:
    """One for each entry, over all of it but its skill's number. `texts` are the `evidence_bytes`, if at hand."""
    columns = [np.ascontiguousarray(getattr(entries, name)) for name in (*TENSORS, "guards")]
    columns[-1] = columns[-1].view(np.uint8).reshape(len(entries), entries.guards.itemsize)
    digests = []
    for text, *rows in zip(map(evidence_bytes, entries.evidence) if texts is None else texts, *columns, strict=True):
        digest = xxh3_128(text)
        for row in rows:
            digest.update(row)
        digests.append(digest.digest())
    return digests


def piece_digest(data: bytes) -> bytes:
    return xxh3_128_digest(data)


def split_digests(data: bytes) -> list[bytes]:
    return [data[start : start + DIGEST_BYTES] for start in range(0, len(data), DIGEST_BYTES)]


def likely_bases(manifest: Manifest, tags: Sequence[str]) -> list[str]:
    """The addresses to try as a new version's base, best first: its parent, its tags' holders, and the latest."""
    bank = f"{manifest.model}/{manifest.layer}/{manifest.name}"
    return [*filter(None, [manifest.parent]), *(f"{bank}:{tag}" for tag in tags[:4]), bank]


class DigestIndex:
    """Finds entries among those that have these digests."""

    def __init__(self, digests: Sequence[bytes]) -> None:
        self._digests, self._next = digests, 0
        self._first = dict(zip(reversed(digests), range(len(digests) - 1, -1, -1), strict=True))

    def find(self, digests: Iterable[bytes]) -> NDArray[np.intp]:
        """The id of each, or -1. Of equal entries it takes the one after the last found, so that runs stay long."""
        found = []
        for digest in digests:
            follows = self._next < len(self._digests) and self._digests[self._next] == digest
            found.append(number := self._next if follows else self._first.get(digest, -1))
            if number >= 0:
                self._next = number + 1
        return np.array(found, np.intp)


@dataclass(frozen=True, eq=False)
class Outline:
    """A version without its content: each entry's digest and skill, and the digests of each attachment's pieces."""

    address: str
    content_hash: str
    digests: Sequence[bytes]
    skills: NDArray[np.uint32]
    files: Mapping[str, Sequence[bytes]]

    @cached_property
    def _pieces(self) -> set[bytes]:
        return {digest for digests in self.files.values() for digest in digests}

    def changes(self, parts: Iterable[Part]) -> Iterator[Change]:
        """These parts, with a reference in place of whatever this version has too."""
        return _joined(self._changes(parts))

    def kept(self, ids: NDArray[np.intp], skills: NDArray[np.uint32]) -> Iterator[KeptEntries]:
        """References to these entries, which are to belong to these skills."""
        shifts = skills.astype(np.intp) - self.skills[ids]
        for start, stop in stretches(ids - np.arange(len(ids)), shifts):
            yield KeptEntries(int(ids[start]), stop - start, int(shifts[start]))

    def _changes(self, parts: Iterable[Part]) -> Iterator[Change]:
        index = DigestIndex(self.digests)
        for part in parts:
            if isinstance(part, Piece):
                for piece in pieces(part.name, part.data):
                    digest = piece_digest(piece.data)
                    yield KeptPiece(piece.name, digest) if digest in self._pieces else piece
                continue
            ids = index.find(entry_digests(part))
            for start, stop in stretches(ids < 0):
                if ids[start] < 0:
                    yield from part.take(range(start, stop)).blocks()
                else:
                    yield from self.kept(ids[start:stop], part.skills[start:stop])


def stretches(*columns: NDArray[np.generic]) -> Iterator[tuple[int, int]]:
    """The start and stop of each longest stretch in which none of these equally long columns changes its value."""
    if count := len(columns[0]):
        edges = np.flatnonzero(np.any([column[1:] != column[:-1] for column in columns], axis=0)) + 1
        yield from zip([0, *edges.tolist()], [*edges.tolist(), count], strict=True)


def _joined(changes: Iterable[Change], most: int = 4096) -> Iterator[Change]:
    """Joins runs that a block's end has cut. A long one is still sent now and then, so that the stream never idles."""
    for _, group in groupby(changes, type):
        run: KeptEntries | None = None
        for change in group:
            if not isinstance(change, KeptEntries):
                yield change
            elif run and run.count < most and (run.first + run.count, run.shift) == (change.first, change.shift):
                run = KeptEntries(run.first, run.count + change.count, run.shift)
            else:
                yield from [run] if run else ()
                run = change
        yield from [run] if run else ()
