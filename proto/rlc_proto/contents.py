"""A version's content: entries, attachments, and the hash that identifies them."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlc_proto.address import check_attachment_name
from rlc_proto.errors import DamagedBank, InvalidInput
from rlc_proto.limits import MAX_ATTACHMENTS, MAX_EVIDENCE_BYTES
from rlc_proto.manifest import Evidence, Manifest
from rlc_proto.skills import Metric, SkillReader, metric_name, skill_files, travel_order
from rlc_proto.vectors import DTYPES, Floats, as_matrix, check_rows, pack

TENSORS = ("keys", "process", "result")
COLUMNS = (*TENSORS, "skills", "guards")
"""The arrays of `Entries`."""

BLOCK_BYTES = 1 << 20
"""The size to aim for in a message or a write: well under gRPC's 4 MiB and Qdrant's 32 MiB."""

GUARD = np.dtype([("reach", "<f4"), ("numbers", "<u8")])
"""Where a taught entry answers: from this cosine on, and to questions with this digest of numbers, or to any for 0.

A checked fix has the reach 1, and the digest of its whole wording.
"""

_ROW_OVERHEAD = 128
_to_json = json.JSONEncoder(sort_keys=True).encode


@dataclass(frozen=True, eq=False)
class Entries:
    """Rows of a bank: three matrices, and evidence for every row or for none. Only the keys may differ in width.

    `skills` holds the number of each row's skill: all 0, unless the version has several. `guards` holds a GUARD for
    each row: zeros, unless it was taught.
    """

    keys: Floats
    process: Floats
    result: Floats
    evidence: Sequence[Evidence] = ()
    skills: NDArray[np.uint32] = field(default_factory=lambda: np.empty(0, np.uint32))
    guards: NDArray[np.void] = field(default_factory=lambda: np.empty(0, GUARD))

    def __post_init__(self) -> None:
        for name in TENSORS:
            object.__setattr__(self, name, as_matrix(getattr(self, name), name))
        if len(self.keys) != len(self.process) or self.process.shape != self.result.shape:
            shapes = ", ".join(f"{name} {list(getattr(self, name).shape)}" for name in TENSORS)
            raise InvalidInput(f"keys, process and result must have one shape, or only keys of another width: {shapes}")
        if not self.evidence:
            object.__setattr__(self, "evidence", [Evidence()] * len(self))
        if len(self.evidence) != len(self):
            raise InvalidInput(f"there are {len(self)} entries but evidence for {len(self.evidence)}")
        object.__setattr__(self, "skills", np.asarray(self.skills if len(self.skills) else [0] * len(self), "<u4"))
        if self.skills.shape != (len(self),):
            raise InvalidInput(f"there are {len(self)} entries but skills for {len(self.skills)}")
        if not len(self.guards):
            object.__setattr__(self, "guards", np.zeros(len(self), GUARD))
        if self.guards.shape != (len(self),):
            raise InvalidInput(f"there are {len(self)} entries but a reach for {len(self.guards)}")

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def join(cls, blocks: Iterable["Entries"], width: int, key_width: int | None = None) -> "Entries":
        """The widths are those of the result if there are no blocks."""
        nothing = np.empty((0, width), np.float32)
        parts = list(blocks) or [cls(np.empty((0, key_width or width), np.float32), nothing, nothing)]
        keys, process, result = (np.concatenate([getattr(part, name) for part in parts]) for name in TENSORS)
        evidence = [item for part in parts for item in part.evidence]
        skills, guards = (np.concatenate([getattr(part, name) for part in parts]) for name in ("skills", "guards"))
        return cls(keys, process, result, evidence, skills, guards)

    def take(self, ids: Iterable[int]) -> "Entries":
        rows = list(ids)
        evidence = [self.evidence[row] for row in rows]
        keys, process, result = (getattr(self, name)[rows] for name in TENSORS)
        return Entries(keys, process, result, evidence, self.skills[rows], self.guards[rows])

    def blocks(self) -> Iterator["Entries"]:
        """Consecutive parts of about BLOCK_BYTES each."""
        start, size, vector_bytes = 0, 0, 4 * self.keys.shape[1] + 8 * self.process.shape[1]
        for row, evidence in enumerate(self.evidence):
            size += _ROW_OVERHEAD + vector_bytes + sum(map(len, vars(evidence).values()))
            if size >= BLOCK_BYTES or row == len(self) - 1:
                yield self.take(range(start, row + 1))
                start, size = row + 1, 0


def evidence_bytes(evidence: Evidence) -> bytes:
    """What is hashed of it. Empty fields are left out, so that a field added to Evidence changes no existing hash."""
    return _to_json({name: text for name, text in vars(evidence).items() if text}).encode()


def guards_of(reach: ArrayLike, numbers: ArrayLike) -> NDArray[np.void]:
    if np.shape(reach) != np.shape(numbers):
        raise InvalidInput(f"there is a reach for {np.size(reach)} entries but numbers for {np.size(numbers)}")
    guards = np.zeros(np.shape(reach), GUARD)
    guards["reach"], guards["numbers"] = reach, np.asarray(numbers, np.uint64)
    return guards


@dataclass(frozen=True)
class Piece:
    """The next bytes of an attachment."""

    name: str
    data: bytes


Part = Entries | Piece
"""Content moves as a stream of these, so that no side need hold a whole bank."""


def pieces(name: str, data: bytes) -> Iterator[Piece]:
    for start in range(0, max(len(data), 1), BLOCK_BYTES):
        yield Piece(name, data[start : start + BLOCK_BYTES])


def in_order(
    manifest: Manifest, entries: Iterable[Entries], attachment: Callable[[str], Iterable[Piece]]
) -> Iterator[Part]:
    """A version's parts as they must travel: its skills' files, its entries, and its other attachments."""
    before, after = travel_order(manifest)
    for name in before:
        yield from attachment(name)
    yield from entries
    for name in after:
        yield from attachment(name)


class Audit:
    """Checks content against its manifest as it streams past, and hashes it."""

    def __init__(self, manifest: Manifest) -> None:
        self.entries = 0
        self._manifest = manifest
        self.columns = {name: hashlib.sha256() for name in (*TENSORS, "evidence")}
        self._skills = SkillReader(manifest)
        self._skill_column = hashlib.sha256(json.dumps([skill.shift for skill in manifest.skills]).encode())
        self._guard_column = hashlib.sha256()
        self._attachments: dict[str, Any] = {}
        self._known_files: dict[str, str] = {}

    @property
    def metrics(self) -> list[Metric]:
        """The skills', once the entries have begun."""
        return self._skills.finish()

    def add(self, part: Part) -> None:
        if isinstance(part, Piece):
            self._attachments.setdefault(self._check_name(part.name), hashlib.sha256()).update(part.data)
            self._skills.add(part.name, part.data)
            return
        manifest, first = self._manifest, self.entries
        self.count(part.skills, part.guards)
        if part.process.shape[1] != manifest.width:
            raise InvalidInput(f"the entries have width {part.process.shape[1]}, the manifest {manifest.width}")
        if part.keys.shape[1] != manifest.key_width:
            raise InvalidInput(f"the keys have width {part.keys.shape[1]}, the manifest {manifest.key_width}")
        for name in TENSORS:
            matrix = getattr(part, name)
            check_rows(matrix, name, allow_zero=name != "keys", first_row=first)
            with np.errstate(over="ignore"):
                if manifest.dtype != "float32" and (matrix.astype(DTYPES[manifest.dtype]) != matrix).any():
                    raise InvalidInput(f"{name} hold values that {manifest.dtype} can't; set dtype to float32")
            self.columns[name].update(pack(matrix))
        for row, evidence in enumerate(part.evidence, first):
            if (size := sum(len(text.encode()) for text in vars(evidence).values())) > MAX_EVIDENCE_BYTES:
                raise InvalidInput(f"the evidence of row {row} has {size} bytes; the limit is {MAX_EVIDENCE_BYTES}")
            self.columns["evidence"].update(evidence_bytes(evidence))

    def add_known_file(self, name: str, sha256: str, metric: Metric | None) -> None:
        """Takes a whole attachment on trust, since it was checked in the same role in another version."""
        self._known_files[self._check_name(name)] = sha256
        self._skills.skip(name, metric)

    def _check_name(self, name: str) -> str:
        if len({name, *self._attachments, *self._known_files}) > MAX_ATTACHMENTS:
            raise InvalidInput(f"a version may have {MAX_ATTACHMENTS} attachments at most")
        return check_attachment_name(name)

    def count(self, skills: NDArray[np.uint32], guards: NDArray[np.void]) -> None:
        """Checks and hashes the next entries' skills and guards. The caller adds the rest of them to `columns`."""
        manifest = self._manifest
        if (highest := int(skills.max(initial=0))) >= max(1, len(self.metrics)):
            raise InvalidInput(f"an entry belongs to skill {highest}, and the manifest lists {len(manifest.skills)}")
        if self.entries + len(skills) > manifest.entries:
            raise DamagedBank(f"there are more entries than the {manifest.entries} that the manifest counts")
        taught = np.array([skill.taught for skill in manifest.skills] or [False])[skills]
        reach, numbers = guards["reach"], guards["numbers"]
        for row in np.flatnonzero(~np.where(taught, (reach > 0) & (reach <= 1), (reach == 0) & (numbers == 0))):
            rule = "it must be above 0, and 1 at most" if taught[row] else "only a taught entry has that, or numbers"
            raise InvalidInput(f"row {self.entries + row} has the reach {reach[row]}; {rule}")
        self._skill_column.update(skills.tobytes())
        self._guard_column.update(guards.tobytes())
        self.entries += len(skills)

    def digests(self) -> dict[str, Any]:
        """Of each part of the content so far. The content hash is the hash of these."""
        digests = {
            "width": self._manifest.width,
            "centre": hashlib.sha256(self._manifest.centre).hexdigest(),
            "attachments": {name: digest.hexdigest() for name, digest in self._attachments.items()} | self._known_files,
            **{name: digest.hexdigest() for name, digest in self.columns.items()},
        }
        if self._manifest.skills:
            digests["skills"] = self._skill_column.hexdigest()
        if self._manifest.taught:
            digests["guards"] = self._guard_column.hexdigest()
        if self._manifest.checked:
            digests["checked"] = [skill.checked for skill in self._manifest.skills]
        if self._manifest.encoder:
            digests["encoder"] = self._manifest.encoder.checksum
        return digests

    @classmethod
    def vouches(cls, manifest: Manifest, entries: Entries, digests: Mapping[str, Any]) -> bool:
        """Whether these are the version's entries. `digests` stand in for its evidence and attachments."""
        audit = cls(manifest)
        for name in TENSORS:
            audit.columns[name].update(np.ascontiguousarray(getattr(entries, name), "<f4").data)
        audit._skill_column.update(entries.skills.tobytes())
        audit._guard_column.update(entries.guards.tobytes())
        others = {name: digests.get(name) for name in ("evidence", "attachments")}
        plain = (manifest.skills or not entries.skills.any()) and (
            manifest.taught or not entries.guards.view(np.uint8).any()
        )
        return bool(plain) and hash_of(audit.digests() | others) == manifest.content_hash

    def finish(self) -> Manifest:
        """The manifest with its content hash and attachment names, if the content was whole."""
        manifest = self._manifest
        if self.entries != manifest.entries:
            raise DamagedBank(f"the content ends after {self.entries} of {manifest.entries} entries")
        self._skills.finish()
        content_hash = hash_of(self.digests())
        if manifest.content_hash not in ("", content_hash):
            raise DamagedBank(
                f"the content's hash is {content_hash[:12]}, but its manifest says {manifest.content_hash[:12]}: "
                "it was damaged or edited (after an edit, clear the manifest's content_hash)"
            )
        return manifest.replace(content_hash=content_hash, attachments=sorted([*self._attachments, *self._known_files]))


def hash_of(digests: Mapping[str, Any]) -> str:
    """The content hash, from the `Audit.digests` of a whole version."""
    return hashlib.sha256(json.dumps(digests, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Contents:
    """A whole version in memory. To change one, use `derive`."""

    manifest: Manifest
    entries: Entries
    attachments: Mapping[str, bytes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        counted = self.manifest.replace(entries=len(self.entries), attachments=sorted(self.attachments))
        object.__setattr__(self, "manifest", counted)

    @classmethod
    def collect(cls, manifest: Manifest, parts: Iterable[Part]) -> "Contents":
        blocks: list[Entries] = []
        files: dict[str, list[bytes]] = {}
        for part in parts:
            if isinstance(part, Piece):
                files.setdefault(part.name, []).append(part.data)
            else:
                blocks.append(part)
        entries = Entries.join(blocks, manifest.width, manifest.key_width)
        return cls(manifest, entries, {name: b"".join(data) for name, data in files.items()})

    def parts(self) -> Iterator[Part]:
        return in_order(self.manifest, self.entries.blocks(), lambda name: pieces(name, self.attachments[name]))

    def metrics(self) -> list[Metric]:
        names = map(metric_name, range(len(self.manifest.skills)))
        return [Metric.from_bytes(self.attachments[name], self.manifest.key_width) for name in names]

    def derive(
        self, entries: Entries | None = None, attachments: Mapping[str, bytes] | None = None, **changes: Any
    ) -> "Contents":
        """An unpublished child, without this version's number, hash, tags and evaluation.

        `attachments` replace all but the files of its skills, which stay unless they are named.
        """
        old = self.manifest
        fresh: dict[str, Any] = {"version": 0, "content_hash": "", "created_at": "", "tags": (), "evaluation": None}
        fresh["parent"] = old.address if old.version else old.parent
        fresh["dtype"] = old.dtype if entries is None else "float32"
        fresh["entries"] = len(self.entries if entries is None else entries)
        manifest = old.replace(**{**fresh, **changes})
        kept = {name: self.attachments[name] for name in skill_files(manifest) if name in self.attachments}
        files = self.attachments if attachments is None else {**kept, **attachments}
        return Contents(manifest, self.entries if entries is None else entries, files)
