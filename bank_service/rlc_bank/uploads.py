"""Content on its way into the store. What a version has in common with its base is referred to, and not stored."""

import dataclasses
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from rlc_bank.courtesy import give_way
from rlc_bank.layout import Ids, Layout, Places, StoredFile, StoredPiece, crowded, spans
from rlc_bank.loading import Gathering
from rlc_bank.outlines import Outlines, StoredOutline, Vectors
from rlc_bank.reading import Description, Reader
from rlc_bank.records import Version
from rlc_bank.stores import Content, Store
from rlc_bank.stores.points import PointBlock
from rlc_proto.contents import TENSORS, Audit, Entries, Piece, evidence_bytes, pieces
from rlc_proto.differences import Change, DigestIndex, KeptEntries, KeptPiece, entry_digests, piece_digest
from rlc_proto.errors import InvalidInput, ServiceUnavailable
from rlc_proto.limits import MAX_ATTACHMENT_BYTES
from rlc_proto.manifest import Manifest
from rlc_proto.skills import metric_name, skill_files

_RENEW_SECONDS = 60.0
_MARKS = 32
"""About how many states of the hash a version keeps. A child hashes only from the last one before its first change."""

_hashing = ThreadPoolExecutor(len(TENSORS), "hash", give_way)
"""The columns are hashed side by side, since after a forgotten entry all that follow it must be hashed again."""


class BaseGone(ServiceUnavailable):
    """Clients send the upload again after this, as after an outage."""

    def __init__(self, address: str) -> None:
        super().__init__(f"the upload's base, {address:.400}, was deleted, changed or found damaged; try again")


@dataclass(frozen=True)
class Base:
    """The version that an upload is compared with. It has the upload's widths."""

    version: Version
    outline: StoredOutline
    vectors: Vectors


def lease(store: Store, content: Content, manifest: Manifest) -> None:
    """Tells other replicas' sweeps to leave a content alone, and later whose log to ask about it."""
    record = {**dataclasses.asdict(content), "renewed": time.time()}
    store.put(f"content/{content.id}", "contents", {**record, "bank": (manifest.model, manifest.layer, manifest.name)})


class Upload:
    """The `gathering` is given the entries that go into its own content."""

    def __init__(
        self,
        reader: Reader,
        outlines: Outlines,
        manifest: Manifest,
        base: Base | None = None,
        gathering: Gathering | None = None,
    ) -> None:
        self.content = Content(uuid.uuid4().hex, manifest.width, manifest.key_width)
        self.borrows = False
        """Whether it uses any point of its base, once it is written."""
        self._reader, self._outlines, self._manifest, self._gathering = reader, outlines, manifest, gathering
        self._given_base, self._audit, self._outline = base, Audit(manifest), StoredOutline()
        self._files = _Files(reader, self._audit, manifest, self.content, base)
        self._index = DigestIndex([row.digest for row in base.outline.rows] if base else [])
        self._sources: list[Ids] = [np.empty(0, np.intp)]
        """For each entry, the id of the base's whose point it uses, or -1 for a point of its own."""
        self._skills, self._guards = [self._outline.skills], [self._outline.guards]
        self._stored, self._renewed = 0, 0.0
        self._places = Places([], *self._sources * 3)

    @property
    def _base(self) -> Base:
        assert self._given_base
        return self._given_base

    def write(self, parts: Iterable[Change]) -> Manifest:
        """Stores the points and the description, and returns the manifest with its content hash."""
        self._renew()
        self._reader.store.write(self.content, self._blocks(parts), bool(self._given_base))
        whole = self._audit.finish().replace(version=0, created_at="", tags=(), evaluation=None)
        outline = self._outline
        outline.files = self._files.stored()
        layout = Layout.of(self._places, outline.files, spans(outline.guards["reach"] > 0))
        self.borrows = bool(layout.points.keys() - {self.content.id})
        self._renew()
        self._reader.write_description(self.content.id, Description(whole, layout, self._audit.digests()), self.borrows)
        self._outlines.remember(self.content.id, outline)
        return whole

    def _blocks(self, parts: Iterable[Change]) -> Iterator[PointBlock]:
        for part in parts:
            self._renew()
            if isinstance(part, Piece | KeptPiece):
                yield from self._files.add(part)
            else:
                self._files.end_skill_file()
                yield from self._add(part) if isinstance(part, Entries) else self._keep(part)
        self._files.end()
        self._audit.finish()
        self._outline.skills, self._outline.guards = np.concatenate(self._skills), np.concatenate(self._guards)
        yield from self._place()

    def _add(self, entries: Entries) -> Iterator[PointBlock]:
        self._audit.add(entries)
        self._mark(self._audit.entries)
        texts = list(map(evidence_bytes, entries.evidence))
        sources = self._usable(self._index.find(digests := entry_digests(entries, texts)), entries.skills)
        self._outline.add(digests, texts)
        self._note(sources, entries.skills, entries.guards)
        yield from self._store(entries.take(np.flatnonzero(sources < 0)))

    def _keep(self, kept: KeptEntries) -> Iterator[PointBlock]:
        base, rows = self._base, slice(kept.first, kept.first + kept.count)
        if rows.stop > len(base.outline.rows):
            raise InvalidInput(f"{base.version.address} has {len(base.outline.rows)} entries, so no {rows.stop - 1}")
        shifted = base.outline.skills[rows].astype(np.int64) + kept.shift
        if shifted.min(initial=0) < 0:
            raise InvalidInput(f"a shift of {kept.shift} gives an entry of {base.version.address} a negative skill")
        ids, skills = np.arange(rows.start, rows.stop), shifted.astype(np.uint32)
        dtypes = "float32", self._reader.manifest(base.version).dtype
        if self._manifest.dtype not in dtypes or (self._usable(ids, skills) < 0).any():
            for block in self._read(ids, skills):
                yield from self._add(block)
            return
        self._hash(range(rows.start, rows.stop))
        self._audit.count(skills, base.outline.guards[rows])
        self._outline.keep(base.outline.rows[rows])
        self._note(ids, skills, base.outline.guards[rows])

    def _hash(self, ids: range) -> None:
        """Adds these entries of the base to the hash's columns."""
        base, columns, done = self._base, self._audit.columns, self._audit.entries
        if not done and not ids.start:
            self._outline.marks = {count: states for count, states in base.outline.marks.items() if count <= len(ids)}
            if done := max(self._outline.marks, default=0):
                columns.update({name: state.copy() for name, state in self._outline.marks[done].items()})
                ids = ids[done:]
        for matrices in base.vectors(ids):
            self._renew()
            block, ids = ids[: len(matrices[0])], ids[len(matrices[0]) :]
            data = (np.ascontiguousarray(matrix, "<f4").data for matrix in matrices)
            jobs = [_hashing.submit(columns[name].update, each) for name, each in zip(TENSORS, data, strict=True)]
            columns["evidence"].update(b"".join(self._outlines.texts(base.version, base.outline, block)))
            for job in jobs:
                job.result()
            self._mark(done := done + len(block))

    def _mark(self, count: int) -> None:
        marks = self._outline.marks
        if count - max(marks, default=0) > self._manifest.entries // _MARKS:
            marks[count] = {name: state.copy() for name, state in self._audit.columns.items()}

    def _usable(self, ids: Ids, skills: NDArray[np.uint32]) -> Ids:
        """These ids of the base's, but -1 where the stored direction would be wrong, since the metric has changed."""
        if not self._given_base or not len(self._base.outline.rows):
            return ids
        ours, theirs = self._spaces
        same = ours[np.minimum(skills, len(ours) - 1)] == theirs[self._base.outline.skills[ids]]
        return np.where(same, ids, -1)

    @cached_property
    def _spaces(self) -> tuple[NDArray[np.str_], NDArray[np.str_]]:
        """For each skill here and in the base, a name for what its directions depend on."""

        def names(manifest: Manifest, hashes: dict[str, str]) -> NDArray[np.str_]:
            metrics = [hashes.get(metric_name(skill), "") for skill in range(len(manifest.skills))]
            return np.array(metrics or [f"centre {piece_digest(manifest.centre).hex()}"])

        base = {name: file.sha256 for name, file in self._base.outline.files.items()}
        ours = self._audit.digests()["attachments"]
        return names(self._manifest, ours), names(self._reader.manifest(self._base.version), base)

    def _note(self, sources: Ids, skills: NDArray[np.uint32], guards: NDArray[np.void]) -> None:
        self._sources.append(sources)
        self._skills.append(skills)
        self._guards.append(guards)

    def _read(self, ids: Ids, skills: NDArray[np.uint32]) -> Iterator[Entries]:
        """These entries of the base, in these skills."""
        for block in self._reader.entries(self._base.version, ids.tolist()):
            self._renew()
            yield dataclasses.replace(block, skills=skills[: len(block)])
            skills = skills[len(block) :]

    def _store(self, entries: Entries) -> Iterator[PointBlock]:
        for block in entries.blocks():
            yield PointBlock.of_entries(self._stored, block, self._manifest.centre_vector, self._audit.metrics)
            self._stored += len(block)
            if self._gathering:
                self._gathering.keep(self.content.id, block)

    def _place(self) -> Iterator[PointBlock]:
        """Settles where each entry lies, and stores anew those that lie in too many small contents."""
        sources, skills = np.concatenate(self._sources), self._outline.skills
        owners, numbers, shifts = np.zeros((3, len(sources)), np.intp)
        contents = [self.content.id]
        numbers[sources < 0] = np.arange(self._stored)
        if len(kept := np.flatnonzero(sources >= 0)):
            theirs = self._reader.described(self._base.version).layout.places(sources[kept])
            contents += theirs.contents
            owners[kept], numbers[kept] = theirs.owners + 1, theirs.numbers
            shifts[kept] = theirs.shifts + skills[kept] - self._base.outline.skills[sources[kept]]
            moved = kept[crowded(theirs)]
            owners[moved], numbers[moved], shifts[moved] = 0, self._stored + np.arange(len(moved)), 0
            yield from chain.from_iterable(map(self._store, self._read(sources[moved], skills[moved])))
        self._places = Places(contents, owners, numbers, shifts)

    def _renew(self) -> None:
        if time.time() - self._renewed > _RENEW_SECONDS:
            self._renewed = time.time()
            lease(self._reader.store, self.content, self._manifest)


class _Files:
    """An upload's attachments. One that is all of a base's attachment is neither read nor hashed again."""

    def __init__(self, reader: Reader, audit: Audit, manifest: Manifest, content: Content, base: Base | None) -> None:
        self._reader, self._audit, self._content, self._base = reader, audit, content, base
        self._skill_files = skill_files(manifest)
        files = base.outline.files.values() if base else ()
        self._known = {piece.digest: piece for file in files for piece in file.pieces}
        self._pieces: dict[str, list[StoredPiece]] = {}
        self._unread: set[str] = set()
        """The attachments that have had only kept pieces, of which the audit has seen none yet."""
        self._ended: set[str] = set()
        self._count = self._size = 0

    def add(self, part: Piece | KeptPiece) -> Iterator[PointBlock]:
        self.end_skill_file(but=part.name)
        if part.name in self._ended:
            raise InvalidInput(f"attachment {part.name} is out of turn")
        self._size += max(len(part.data), 1 << 16) if isinstance(part, Piece) else 1 << 20
        if self._size > MAX_ATTACHMENT_BYTES:
            raise InvalidInput(f"a version's attachments may have {MAX_ATTACHMENT_BYTES} bytes at most")
        if isinstance(part, KeptPiece):
            self._keep(part)
            return
        self._read(part.name)
        self._audit.add(part)
        for piece in pieces(part.name, part.data):
            if (digest := piece_digest(piece.data).hex()) not in self._known:
                self._known[digest] = StoredPiece(self._content.id, self._count, digest)
                yield PointBlock.of_piece(self._count, piece.data)
                self._count += 1
            self._pieces.setdefault(part.name, []).append(self._known[digest])

    def end_skill_file(self, but: str = "") -> None:
        """A skill's file is whole as soon as anything else comes."""
        self._end(self._unread.intersection(self._skill_files) - {but})

    def end(self) -> None:
        self._end(sorted(self._unread))

    def stored(self) -> dict[str, StoredFile]:
        return {name: StoredFile(sha, self._pieces[name]) for name, sha in self._audit.digests()["attachments"].items()}

    def _keep(self, part: KeptPiece) -> None:
        piece = self._known.get(part.digest.hex())
        if not self._base or not piece or piece.content_id == self._content.id:
            raise InvalidInput(f"the upload's base has no piece with the digest {part.digest[:16].hex()}")
        if part.name not in self._pieces:
            self._unread.add(part.name)
        elif part.name not in self._unread:
            self._audit.add(Piece(part.name, self._reader.piece(self._base.version, piece)))
        self._pieces.setdefault(part.name, []).append(piece)

    def _end(self, names: Iterable[str]) -> None:
        for name in names:
            assert self._base
            version, files = self._base.version, self._base.outline.files
            theirs = skill_files(self._reader.manifest(version))
            # A skill's file was checked only if it was one of the same kind: metrics and terms take turns.
            alike: Sequence[str] = (
                theirs[self._skill_files.index(name) % 2 :: 2] if name in self._skill_files else [*files]
            )
            digests = [piece.digest for piece in self._pieces[name]]
            if source := next((n for n in alike if [piece.digest for piece in files[n].pieces] == digests), None):
                is_metric = name in self._skill_files[::2]
                metric = self._reader.metrics(version)[theirs.index(source) // 2] if is_metric else None
                self._audit.add_known_file(name, files[source].sha256, metric)
                self._unread.remove(name)
            self._read(name)
            self._ended.add(name)

    def _read(self, name: str) -> None:
        if self._base and name in self._unread:
            self._unread.remove(name)
            for piece in self._pieces[name]:
                self._audit.add(Piece(name, self._reader.piece(self._base.version, piece)))
