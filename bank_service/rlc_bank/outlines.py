"""What the service remembers of a version's entries, so that it can take a child without reading their vectors."""

import json
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlc_bank.layout import StoredFile, StoredPiece
from rlc_bank.reading import Reader
from rlc_bank.records import Version
from rlc_proto.contents import GUARD, TENSORS, Audit, Entries, Piece, evidence_bytes
from rlc_proto.differences import entry_digests, piece_digest
from rlc_proto.manifest import Evidence
from rlc_proto.questions import questions_of, same_question
from rlc_proto.vectors import Floats

Vectors = Callable[[Sequence[int]], Iterator[Sequence[Floats]]]
"""Ids -> those entries' keys, process and result, block by block."""

_TEXT_BYTES = 32 << 20
"""An outline holds so much evidence at most. The rest is read again when it is needed."""
_OUTLINES, _ENTRIES = 4, 500_000
"""How many outlines are kept, and how many entries all but the newest may have between them."""


@dataclass(slots=True, eq=False)
class Row:
    """One entry, as all the versions that have it share it. `questions` holds the hashes of its questions' keys."""

    digest: bytes
    text: bytes | None
    questions: tuple[int, ...] | None = None


@dataclass(eq=False)
class StoredOutline:
    """`marks` holds the states of the content hash's columns after some numbers of entries, to go on from.

    `digests` are those that the content hash is made of, for a version whose description lacks them.
    """

    rows: list[Row] = field(default_factory=list)
    skills: NDArray[np.uint32] = field(default_factory=lambda: np.empty(0, np.uint32))
    guards: NDArray[np.void] = field(default_factory=lambda: np.empty(0, GUARD))
    files: Mapping[str, StoredFile] = field(default_factory=dict)
    marks: dict[int, Mapping[str, Any]] = field(default_factory=dict)
    digests: Mapping[str, Any] = field(default_factory=dict)
    text_bytes: int = 0

    def add(self, digests: Sequence[bytes], texts: Sequence[bytes]) -> None:
        self.text_bytes += sum(map(len, texts))
        room = self.text_bytes <= _TEXT_BYTES
        self.rows += (Row(digest, text if room else None) for digest, text in zip(digests, texts, strict=True))

    def keep(self, rows: Sequence[Row]) -> None:
        self.text_bytes += sum(len(row.text or b"") for row in rows)
        self.rows += rows


class Outlines:
    """Those of the last few versions that were published or built on."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._known: OrderedDict[str, StoredOutline] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, version: Version, vectors: Vectors | None = None) -> StoredOutline:
        """Entries that formats 1 to 3 stored have no digest, which is then made from their `vectors`."""
        with self._lock:
            outline = self._known.get(version.content_id)
        if not outline:
            digests = self._reader.described(version).digests
            outline = self._scan(version, vectors or self.stored(version)) if digests else self._read_whole(version)
        self.remember(version.content_id, outline)
        return outline

    def needs_vectors(self, version: Version) -> bool:
        """Whether `get` would use the version's `vectors`."""
        described = self._reader.described(version)
        if version.content_id in self._known or not described.digests:
            return False
        firsts = [int(ids[0]) for ids in described.layout.places().by_content().values()]
        return not all(all(block.digests()) for block in self._reader.points(version, firsts, ()))

    def remember(self, content_id: str, outline: StoredOutline) -> None:
        with self._lock:
            self._known.pop(content_id, None)
            while len(self._known) >= _OUTLINES or sum(len(each.rows) for each in self._known.values()) > _ENTRIES:
                self._known.popitem(last=False)
            self._known[content_id] = outline

    def clear(self) -> None:
        with self._lock:
            self._known.clear()

    def stored(self, version: Version) -> Vectors:
        """The vectors of a version that is not in memory."""
        return lambda ids: ([getattr(block, name) for name in TENSORS] for block in self._reader.entries(version, ids))

    def texts(self, version: Version, outline: StoredOutline, ids: Sequence[int]) -> list[bytes]:
        """The `evidence_bytes` of these entries."""
        lacking = [number for number in ids if outline.rows[number].text is None]
        read = (evidence_bytes(item) for block in self._reader.evidence(version, lacking) for item in block)
        return [outline.rows[number].text or next(read) for number in ids]

    def asking(self, version: Version, questions: Collection[str]) -> list[int]:
        """The ids of the entries that came from any of these questions."""
        outline, wanted = self.get(version), {hash(same_question(question)) for question in questions}
        unknown = [number for number, row in enumerate(outline.rows) if row.questions is None]
        for start in range(0, len(unknown), 64):
            for number, text in zip(ids := unknown[start : start + 64], self.texts(version, outline, ids), strict=True):
                asked = questions_of(Evidence(**json.loads(text)))
                outline.rows[number].questions = tuple(hash(same_question(question)) for question in asked)
        return [number for number, row in enumerate(outline.rows) if not wanted.isdisjoint(row.questions or ())]

    def _scan(self, version: Version, vectors: Vectors) -> StoredOutline:
        outline = StoredOutline(files=self._reader.described(version).layout.files)
        skills, guards = [outline.skills], [outline.guards]
        for block in self._reader.points(version, None, ()):
            texts, digests = list(map(evidence_bytes, block.evidence())), block.digests()
            if not all(digests):
                keys, process, result = map(np.concatenate, zip(*vectors(block.ids), strict=True))
                digests = entry_digests(Entries(keys, process, result, guards=block.guards()), texts)
            outline.add(digests, texts)
            skills.append(block.skills())
            guards.append(block.guards())
        outline.skills, outline.guards = np.concatenate(skills), np.concatenate(guards)
        return outline

    def _read_whole(self, version: Version) -> StoredOutline:
        """For a version of formats 1 to 3. DamagedBank unless it has its content hash."""
        described, outline = self._reader.described(version), StoredOutline()
        audit, skills, guards = Audit(described.manifest), [outline.skills], [outline.guards]
        pieces: dict[str, list[StoredPiece]] = {}
        for part in self._reader.parts(version):
            audit.add(part)
            if isinstance(part, Piece):
                own = pieces.setdefault(part.name, [])
                stored = described.layout.files[part.name].pieces[len(own)]
                own.append(stored._replace(digest=piece_digest(part.data).hex()))
            else:
                texts = list(map(evidence_bytes, part.evidence))
                outline.add(entry_digests(part, texts), texts)
                skills.append(part.skills)
                guards.append(part.guards)
        audit.finish()
        outline.digests = audit.digests()
        outline.files = {name: StoredFile(sha, pieces[name]) for name, sha in outline.digests["attachments"].items()}
        outline.skills, outline.guards = np.concatenate(skills), np.concatenate(guards)
        return outline
