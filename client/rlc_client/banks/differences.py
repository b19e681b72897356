"""Asking a service what it has already, so that only what differs travels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import grpc
import numpy as np

from rlc_client.banks.connection import Connection
from rlc_proto import wire
from rlc_proto.contents import Entries
from rlc_proto.differences import Change, KeptPiece, Outline, split_digests
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import FORMAT, Evidence, Manifest
from rlc_proto.skills import metric_name, terms_name, travel_order
from rlc_proto.v1 import bank_pb2 as pb


def fetch_outline(connection: Connection, addresses: Sequence[str], manifest: Manifest) -> Outline | None:
    """That of the first of these versions with the manifest's widths. None if there is none, or the service is old."""
    for address in addresses:
        request = pb.GetOutlineRequest(address=address, width=manifest.width, key_width=manifest.key_width)
        with connection.translating():
            try:
                return _outline(list(connection.stub.GetOutline(request, metadata=connection.metadata)))
            except grpc.RpcError as error:
                if error.code().name not in ("NOT_FOUND", "INVALID_ARGUMENT", "PERMISSION_DENIED", "UNIMPLEMENTED"):
                    raise
    return None


def _outline(responses: Sequence[pb.GetOutlineResponse]) -> Outline:
    first, digests = responses[0], split_digests(b"".join(each.digests for each in responses))
    skills = np.concatenate([np.array(each.skills, np.uint32) for each in responses])
    files = {name: split_digests(data) for name, data in first.attachments.items()}
    return Outline(first.address, first.content_hash, digests, skills, files)


def fetch_entries(connection: Connection, manifest: Manifest, ids: list[int]) -> list[Entries]:
    if not ids:
        return []
    request = pb.DownloadRequest(address=manifest.address, format=FORMAT, ids=ids)
    with connection.translating():
        _, *responses = connection.stub.Download(request, metadata=connection.metadata)
    parts = (wire.part_from_message(each, manifest.width, manifest.key_width) for each in responses)
    return [part for part in parts if isinstance(part, Entries)]


def fetch_evidence_of(connection: Connection, address: str, questions: Sequence[str]) -> dict[int, Evidence]:
    if not questions:
        return {}
    request = pb.GetEvidenceRequest(address=address, questions=questions)
    found: dict[int, Evidence] = {}
    with connection.translating():
        for response in connection.stub.GetEvidence(request, metadata=connection.metadata):
            if len(response.ids) != len(response.evidence):
                raise InvalidInput("the bank service is too old to find entries by their question; upgrade it")
            found.update(zip(response.ids, map(wire.evidence_from_message, response.evidence), strict=True))
    return found


@dataclass(frozen=True)
class Remainder:
    """A version without its entries `gone`, made from its outline alone. A skill goes with its last entry."""

    parent: Manifest
    outline: Outline
    gone: Sequence[int]

    def manifest(self) -> Manifest:
        """It is unpublished, and has no hash."""
        fresh = {"version": 0, "content_hash": "", "created_at": "", "tags": (), "evaluation": None}
        skills = [self.parent.skills[number] for number in self._skills()]
        entries = self.parent.entries - len(set(self.gone))
        return self.parent.replace(**fresh, parent=self.parent.address, skills=skills, entries=entries)

    def changes(self) -> Iterator[Change]:
        skills, ids = self._skills(), np.delete(np.arange(self.parent.entries), list(self.gone))
        for new, old in enumerate(skills):
            for name in (metric_name, terms_name):
                yield from (KeptPiece(name(new), digest) for digest in self.outline.files[name(old)])
        yield from self.outline.kept(ids, np.searchsorted(skills, self.outline.skills[ids]).astype(np.uint32))
        for file in travel_order(self.parent)[1]:
            yield from (KeptPiece(file, digest) for digest in self.outline.files[file])

    def _skills(self) -> list[int]:
        emptied = np.setdiff1d(self.outline.skills, np.delete(self.outline.skills, list(self.gone)))
        return [number for number in range(len(self.parent.skills)) if number not in emptied]
