"""Bringing a version into memory: from chunks that are there already, its upload, local copies, and the store."""

from collections.abc import Callable, Iterable

import numpy as np

from rlc_bank.copies import Copies
from rlc_bank.layout import Ids
from rlc_bank.reading import Description, Reader
from rlc_bank.records import Version
from rlc_bank.tables import CachedVersion, Chunk, blank_entries, fill
from rlc_proto.contents import COLUMNS, Entries
from rlc_proto.manifest import Manifest, cached_size

_VIEW_BYTES = 64
"""For each entry: what a version that shares its chunks needs for itself."""
_WORTH_A_COPY = 16
"""A content gets a local copy if it has at least one in so many of a version's entries."""


def chunk_bytes(manifest: Manifest, entries: int) -> int:
    return cached_size(entries, manifest.width, manifest.key_width)


class Gathering:
    """The entries that an upload stores, kept so that its first lookup is a warm one.

    It grows as far as `reserve` grants it so many bytes in all, and is given up otherwise.
    """

    def __init__(self, manifest: Manifest, reserve: Callable[[int], bool]) -> None:
        self._manifest, self._reserve, self._filled = manifest, reserve, 0
        self._content_id = ""
        self._entries: Entries | None = blank_entries(manifest, 0)

    def keep(self, content_id: str, block: Entries) -> None:
        self._content_id = content_id
        start, self._filled = self._filled, self._filled + len(block)
        if self._entries is not None and self._filled > len(self._entries):
            room = min(2 * self._filled, self._manifest.entries)
            self._entries = _resized(self._entries, room) if self._reserve(chunk_bytes(self._manifest, room)) else None
        if self._entries is not None:
            fill(self._entries, slice(start, self._filled), block)

    def chunk(self, content_id: str) -> Chunk | None:
        """None if it was given up, or if the upload was a retry, whose version has another content."""
        if self._entries is None or content_id != self._content_id:
            return None
        return Chunk(content_id, np.arange(self._filled), _resized(self._entries, self._filled))


def _resized(entries: Entries, count: int) -> Entries:
    """In place, so that a large upload is never held twice. Nothing else may have a view of them."""
    keys, process, result, skills, guards = columns = [getattr(entries, name) for name in COLUMNS]
    for column in columns:
        column.resize((count, *column.shape[1:]), refcheck=False)
    return Entries(keys, process, result, (), skills, guards)


class Load:
    """A plan to load one version. It shares each of the `known` chunks of which it uses at least half.

    `uploaded` holds the version's own content, if it was just published here.
    """

    def __init__(
        self, version: Version, described: Description, known: Iterable[Chunk], uploaded: Chunk | None
    ) -> None:
        self._version, self._manifest, self._places = version, described.manifest, described.layout.places()
        self._owners, self._rows = np.zeros((2, self._manifest.entries), np.intp)
        self._missing, self._to_copy = self._places.by_content(), list[Chunk]()
        self.chunks: list[Chunk] = []
        for chunk in known:
            if (ids := self._missing.get(chunk.content_id)) is not None:
                rows = chunk.rows(self._places.numbers[ids])
                if 2 * len(np.unique(rows[rows >= 0])) >= len(chunk.numbers):
                    self._use(chunk)
        self.view_bytes = _VIEW_BYTES * self._manifest.entries if self.chunks else 0
        if uploaded:
            self._use(uploaded)
            self._to_copy.append(uploaded)
        self.missing_bytes = chunk_bytes(self._manifest, sum(map(len, self._missing.values())))

    def is_local(self, copies: Copies | None) -> bool:
        """Whether little or nothing has to come from Qdrant."""
        far = sum(len(ids) for content_id, ids in self._missing.items() if not (copies and copies.has(content_id)))
        return _WORTH_A_COPY * far < self._manifest.entries

    def run(self, reader: Reader, copies: Copies | None, stop: Callable[[], bool]) -> CachedVersion:
        for content_id in list(self._missing):
            much = _WORTH_A_COPY * len(self._missing[content_id]) >= self._manifest.entries
            copy = copies.read(content_id, self._manifest) if copies and much else None
            self._use(self._read(reader, content_id, copy, stop))
        metrics = reader.metrics(self._version)
        return CachedVersion(self._manifest, metrics, self.chunks, self._owners, self._rows, self._places.shifts)

    def worth_copying(self) -> list[Chunk]:
        """Those of the chunks that it has made which no local copy had."""
        return [chunk for chunk in self._to_copy if _WORTH_A_COPY * len(chunk.numbers) >= self._manifest.entries]

    def _use(self, chunk: Chunk) -> None:
        ids = self._missing.pop(chunk.content_id)
        found = (rows := chunk.rows(self._places.numbers[ids])) >= 0
        self._owners[ids[found]], self._rows[ids[found]] = len(self.chunks), rows[found]
        self.chunks.append(chunk)
        if not found.all():
            self._missing[chunk.content_id] = ids[~found]

    def _read(self, reader: Reader, content_id: str, copy: Chunk | None, stop: Callable[[], bool]) -> Chunk:
        numbers, first = np.unique(self._places.numbers[self._missing[content_id]], return_index=True)
        ids: Ids = self._missing[content_id][first]
        rows = copy.rows(numbers) if copy else np.full(len(numbers), -1)
        if copy and (rows >= 0).all():
            return Chunk(content_id, numbers, _thinned(copy.entries, rows))
        chunk, lacking = (
            Chunk(content_id, numbers, blank_entries(self._manifest, len(numbers))),
            np.flatnonzero(rows < 0),
        )
        if copy:
            fill(chunk.entries, np.flatnonzero(rows >= 0), _thinned(copy.entries, rows[rows >= 0]))
        if not copy or _WORTH_A_COPY * len(lacking) > len(copy.numbers):
            self._to_copy.append(chunk)
        for block in reader.entries(self._version, ids[lacking].tolist()):
            if stop():
                raise InterruptedError("the service is shutting down")
            at, lacking = lacking[: len(block)], lacking[len(block) :]
            fill(chunk.entries, at, block)
            chunk.entries.skills[at] = block.skills - self._places.shifts[ids[at]]
        return chunk


def _thinned(entries: Entries, rows: Ids) -> Entries:
    """Only these rows, which ascend, moved up in place."""
    for start in range(int((rows == np.arange(len(rows))).sum()), len(rows), 256):
        part = rows[start : start + 256]
        fill(entries, slice(start, start + len(part)), entries.take(part))
    return _resized(entries, len(rows))
