"""Reading a version out of the store, as a whole, from wherever its layout says that the points lie."""

import hashlib
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from rlc_bank.layout import Layout, StoredPiece
from rlc_bank.records import Version
from rlc_bank.stores import Content, Payload, Store
from rlc_bank.stores.points import FIRST_PIECE, PointBlock
from rlc_proto.contents import BLOCK_BYTES, TENSORS, Entries, Part, Piece, in_order
from rlc_proto.differences import piece_digest
from rlc_proto.errors import BankNotFound, DamagedBank, InvalidInput
from rlc_proto.manifest import Evidence, Manifest, Probe
from rlc_proto.skills import Metric, metric_name

_POINTS_A_READ = 100
_LAYOUTS = 1 << 16
"""Of so many versions it remembers which points they use, since each deletion asks that of all in its bank."""

_T = TypeVar("_T")


@lru_cache(maxsize=256)
def _shared(value: _T) -> _T:
    """An equal value that was seen lately, so that successive versions hold it once."""
    return value


@dataclass(frozen=True, eq=False)
class Description:
    """What the catalog holds of a version besides its number. It never changes.

    `digests` are those that the content hash is made of, or empty in formats 1 to 3. `former_hashes` are the content
    hashes that the version had before text was erased from it.
    """

    manifest: Manifest
    layout: Layout
    digests: Mapping[str, Any] = field(default_factory=dict)
    former_hashes: Sequence[str] = ()

    def content(self, content_id: str) -> Content:
        return Content(content_id, self.manifest.width, self.manifest.key_width)


class Reader:
    """It holds no state but what it has read of immutable records."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._described = lru_cache(maxsize=64)(self._read_description)
        self._probe = lru_cache(maxsize=16)(self._read_probe)
        self._used: dict[tuple[str, str], Mapping[str, int]] = {}
        self._metrics: WeakValueDictionary[str, Metric] = WeakValueDictionary()
        self._recent_metrics: deque[list[Metric]] = deque(maxlen=2)
        self._metrics_lock = threading.Lock()

    def described(self, version: Version) -> Description:
        return self._described(version.manifest_id, version.content_id)

    def manifest(self, version: Version) -> Manifest:
        """What never changes about a version: no tags, no evaluation."""
        stored = self.described(version).manifest
        return stored.model_copy(update={"version": version.number, "created_at": version.created_at})

    def write_description(self, manifest_id: str, described: Description, derived: bool = False) -> None:
        """A probe is larger than an entry and seldom changes, so `derived` versions share one record of it."""
        record: Payload = {"layout": described.layout.payload(), "digests": described.digests}
        record["former_hashes"] = described.former_hashes
        manifest = described.manifest
        if derived and manifest.probe:
            text = manifest.probe.model_dump_json()
            record["probe"] = key = f"probe/{hashlib.sha256(text.encode()).hexdigest()}"
            if not self.store.get(key):
                self.store.put(key, "probes", {"probe": text})
            manifest = manifest.model_copy(update={"probe": None})
        self.store.put(f"manifest/{manifest_id}", "manifests", {"manifest": manifest.model_dump_json(), **record})

    def _record(self, key: str) -> Payload:
        if not (record := self.store.get(key)):
            raise DamagedBank("this version's manifest is gone from Qdrant: deleted just now, or damaged")
        return record

    def _read_description(self, manifest_id: str, content_id: str) -> Description:
        record = self._record(f"manifest/{manifest_id}")
        manifest = Manifest.from_json(record["manifest"])
        if "probe" in record:
            manifest = manifest.model_copy(update={"probe": self._probe(record["probe"])})
        layout = Layout.of_record(record, content_id, manifest.entries)
        return Description(manifest, layout, record.get("digests", {}), record.get("former_hashes", ()))

    def _read_probe(self, key: str) -> Probe:
        return Probe.from_json(self._record(key)["probe"])

    def points_used(self, holders: Sequence[tuple[str, str]]) -> Iterator[Mapping[str, int] | None]:
        """For each manifest id and content id, the `Layout.points`, or None if the manifest's record is not there."""
        for start in range(0, len(holders), _POINTS_A_READ):
            found = {holder: self._used.get(holder) for holder in holders[start : start + _POINTS_A_READ]}
            lacking = [holder for holder, points in found.items() if points is None]
            records = self.store.get_many([f"manifest/{manifest_id}" for manifest_id, _ in lacking]) if lacking else []
            if len(self._used) > _LAYOUTS:
                self._used = {}
            for holder, record in zip(lacking, records, strict=True):
                if record:
                    entries = 0 if "layout" in record else Manifest.from_json(record["manifest"]).entries
                    points = Layout.of_record(record, holder[1], entries).points
                    found[holder] = self._used[holder] = {_shared(key): _shared(mask) for key, mask in points.items()}
            yield from found.values()

    def points(self, version: Version, ids: Sequence[int] | None, vectors: Sequence[str]) -> Iterator[PointBlock]:
        """These entries, or all, under their ids and skills in this version."""
        described = self.described(version)
        manifest = described.manifest
        if ids is not None and len(ids) and max(ids) >= manifest.entries:
            raise InvalidInput(f"bank {version.address} has {manifest.entries} entries, so no entry {max(ids)}")
        wanted = range(manifest.entries) if ids is None else ids
        size = 4 * sum(described.content("").widths[name] for name in vectors)
        rows = min(_POINTS_A_READ, max(1, BLOCK_BYTES // max(size, 1)))
        return (self._block(described, wanted[at : at + rows], vectors) for at in range(0, len(wanted), rows))

    def _block(self, described: Description, ids: Sequence[int], vectors: Sequence[str]) -> PointBlock:
        places, widths = described.layout.places(ids), described.content("").widths
        matrices = {name: np.empty((len(ids), widths[name]), np.float32) for name in vectors}
        payloads: list[Payload] = [{}] * len(ids)
        for content_id, rows in places.by_content().items():
            found = self.store.read(described.content(content_id), places.numbers[rows].tolist(), vectors)
            for name in vectors:
                matrices[name][rows] = found.vectors[name]
            for row, shift, payload in zip(rows.tolist(), places.shifts[rows].tolist(), found.payloads, strict=True):
                payloads[row] = {**payload, "skill": payload.get("skill", 0) + shift} if shift else payload
        return PointBlock(ids, matrices, payloads)

    def entries(self, version: Version, ids: Sequence[int] | None = None) -> Iterator[Entries]:
        return (block.entries() for block in self.points(version, ids, TENSORS))

    def evidence(self, version: Version, ids: Sequence[int] | None) -> Iterator[list[Evidence]]:
        """In lists that are short enough for one message, however long the evidence is."""
        blocks = (block.evidence() for block in self.points(version, ids, ()))
        return (block[at : at + 32] for block in blocks for at in range(0, len(block), 32))

    def attachment(self, version: Version, name: str) -> Iterator[Piece]:
        if not (file := self.described(version).layout.files.get(name)):
            raise BankNotFound(f"bank {version.address} has no attachment {name[:200]!r}")
        for piece in file.pieces:
            yield Piece(name, self.piece(version, piece))

    def piece(self, version: Version, piece: StoredPiece) -> bytes:
        content = self.described(version).content(piece.content_id)
        data = self.store.read(content, [FIRST_PIECE + piece.number], ()).piece()
        if piece.digest and piece.digest != piece_digest(data).hex():
            raise DamagedBank(f"an attachment of {version.address} is damaged in Qdrant: a piece has another hash")
        return data

    def parts(self, version: Version) -> Iterator[Part]:
        blocks = (block for entries in self.entries(version) for block in entries.blocks())
        return in_order(self.manifest(version), blocks, partial(self.attachment, version))

    def file(self, version: Version, name: str) -> bytes:
        """An attachment that is small enough to hold."""
        return b"".join(piece.data for piece in self.attachment(version, name))

    def metrics(self, version: Version) -> list[Metric]:
        """Versions that have the same file get the same object, for as long as any of them holds it."""
        described, found = self.described(version), []
        for name in map(metric_name, range(len(described.manifest.skills))):
            key = described.layout.files[name].sha256 or f"{version.content_id}/{name}"
            with self._metrics_lock:
                metric = self._metrics.get(key)
            metric = metric or Metric.from_bytes(self.file(version, name), described.manifest.key_width)
            with self._metrics_lock:
                found.append(self._metrics.setdefault(key, metric))
        self._recent_metrics.append(found)
        return found
