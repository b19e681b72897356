"""How entries, attachments and records are laid out as Qdrant points, the same in both stores."""

import base64
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlc_bank.courtesy import on_one_core
from rlc_proto.contents import GUARD, TENSORS, Entries
from rlc_proto.differences import entry_digests
from rlc_proto.errors import DamagedBank
from rlc_proto.manifest import Evidence
from rlc_proto.retrieval import directions, skill_directions
from rlc_proto.skills import Metric
from rlc_proto.vectors import Floats

DIRECTION = "direction"
VECTORS = (*TENSORS, DIRECTION)
"""All use the Dot distance, because Cosine would normalise what is stored. Only `direction` is searched."""

FIRST_PIECE = 1 << 32
"""Entries have the ids from 0; the pieces of attachments, which have no vectors, those from here."""


@dataclass(frozen=True)
class PointBlock:
    ids: Sequence[int]
    vectors: Mapping[str, Floats]
    payloads: Sequence[dict[str, Any]]

    @classmethod
    def of_entries(
        cls, first: int, entries: Entries, centre: Floats | None, metrics: Sequence[Metric] = ()
    ) -> "PointBlock":
        """With the `metrics` of a version's skills, each direction is in that of its entry's skill."""
        vectors = {name: getattr(entries, name) for name in TENSORS}
        vectors[DIRECTION] = directions(entries.keys, centre).astype(np.float32)
        for skill, metric in enumerate(metrics):
            rows = entries.skills == skill
            with on_one_core():
                vectors[DIRECTION][rows] = padded_directions(entries.keys[rows], metric)
        payloads: list[dict[str, Any]] = [
            {"evidence": {name: text for name, text in item if text}, "digest": digest.hex()}
            for item, digest in zip(entries.evidence, entry_digests(entries), strict=True)
        ]
        for row in np.flatnonzero(entries.skills):
            payloads[row]["skill"] = int(entries.skills[row])
        for row in np.flatnonzero(entries.guards["reach"]):  # as text, since Qdrant's integers are signed
            payloads[row]["guard"] = entries.guards[row].tobytes().hex()
        return cls(range(first, first + len(entries)), vectors, payloads)

    @classmethod
    def of_piece(cls, number: int, data: bytes) -> "PointBlock":
        return cls([FIRST_PIECE + number], {}, [{"data": base64.b64encode(data).decode()}])

    @classmethod
    def of_found(cls, ids: Sequence[int], found: Mapping[int, Any], vectors: Sequence[str]) -> "PointBlock":
        """From either library's records, which come in any order."""
        if missing := [number for number in ids if number not in found]:
            raise DamagedBank(f"point {missing[0]} of this version is gone from Qdrant: deleted just now, or damaged")
        matrices = {name: np.array([found[number].vector[name] for number in ids], np.float32) for name in vectors}
        return cls(ids, matrices, [found[number].payload for number in ids])

    def evidence(self) -> list[Evidence]:
        return [Evidence(**payload["evidence"]) for payload in self.payloads]

    def entries(self) -> Entries:
        keys, process, result = (self.vectors[name] for name in TENSORS)
        entries = Entries(keys, process, result, self.evidence(), self.skills(), self.guards())
        for number, stored, found in zip(self.ids, self.digests(), entry_digests(entries), strict=True):
            if stored not in (b"", found):
                raise DamagedBank(f"entry {number} of this version is damaged in Qdrant: it has another hash")
        return entries

    def digests(self) -> list[bytes]:
        """Empty for an entry that formats 1 to 3 stored."""
        return [bytes.fromhex(payload.get("digest", "")) for payload in self.payloads]

    def guards(self) -> NDArray[np.void]:
        guards = bytes.fromhex("".join(payload.get("guard", "00" * GUARD.itemsize) for payload in self.payloads))
        return np.frombuffer(guards, GUARD)

    def skills(self) -> NDArray[np.uint32]:
        return np.array([payload.get("skill", 0) for payload in self.payloads], np.uint32)

    def piece(self) -> bytes:
        return base64.b64decode(self.payloads[0]["data"])


def padded_directions(states: Floats, metric: Metric) -> Floats:
    """[n, width] -> directions in a skill's metric, filled up with zeros to [n, width], as a collection wants them."""
    unit = skill_directions(states, metric).astype(np.float32)
    return np.pad(unit, ((0, 0), (0, states.shape[1] - unit.shape[1])))


def point_id(key: str) -> str:
    """Qdrant's ids are numbers or UUIDs."""
    return str(uuid.uuid5(uuid.NAMESPACE_URL, f"rlc-bank:{key}"))


def record_payload(scope: str, record: dict[str, Any]) -> dict[str, str]:
    """`writer` is how a conditional write learns whether it won: Qdrant does not say."""
    return {"scope": scope, "record": json.dumps(record), "writer": uuid.uuid4().hex}


def record_of(point: Any) -> dict[str, Any]:
    record: dict[str, Any] = json.loads(point.payload["record"])
    return record
