"""Entries and lookups as protobuf messages, and back."""

from typing import Any

import numpy as np

from rlc_proto.contents import TENSORS, Entries, Part, Piece, guards_of
from rlc_proto.differences import Change, KeptEntries, KeptPiece
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence
from rlc_proto.retrieval import Correction, Lookup
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.vectors import pack, unpack

DEFAULT_TARGET = "127.0.0.1:50051"
SERVICE_NAME = pb.DESCRIPTOR.services_by_name["BankService"].full_name

MESSAGE_OPTIONS = [("grpc.max_send_message_length", 64 << 20), ("grpc.max_receive_message_length", 64 << 20)]
"""Blocks are far smaller; the headroom is for a single entry with long evidence."""


def evidence_to_message(evidence: Evidence) -> pb.Evidence:
    return pb.Evidence(**dict(evidence))


def evidence_from_message(message: pb.Evidence) -> Evidence:
    return Evidence(**{name: getattr(message, name) for name in Evidence.model_fields})


def part_fields(part: Change) -> dict[str, Any]:
    """The fields of an UploadRequest or DownloadResponse that carries `part`."""
    if isinstance(part, KeptEntries):
        return {"kept_entries": pb.KeptEntries(first=part.first, count=part.count, shift=part.shift)}
    if isinstance(part, KeptPiece):
        return {"kept_piece": pb.KeptPiece(name=part.name, digest=part.digest)}
    if isinstance(part, Piece):
        return {"attachment": pb.AttachmentPiece(name=part.name, data=part.data)}
    evidence = map(evidence_to_message, part.evidence)
    block = pb.EntryBlock(keys=pack(part.keys), process=pack(part.process), result=pack(part.result), evidence=evidence)
    if part.skills.any():
        block.skills.extend(part.skills.tolist())
    if part.guards["reach"].any():
        block.reach.extend(part.guards["reach"].tolist())
        block.numbers.extend(part.guards["numbers"].tolist())
    return {"entries": block}


def part_from_message(
    message: pb.UploadRequest | pb.DownloadResponse, width: int, key_width: int | None = None
) -> Part:
    if message.HasField("attachment"):
        return Piece(message.attachment.name, message.attachment.data)
    if not message.HasField("entries"):
        raise InvalidInput("every message after the first must carry entries or an attachment")
    widths = zip(TENSORS, (key_width or width, width, width), strict=True)
    keys, process, result = (unpack(getattr(message.entries, name), own, name) for name, own in widths)
    evidence = [evidence_from_message(item) for item in message.entries.evidence]
    guards = guards_of(message.entries.reach, message.entries.numbers)
    return Entries(keys, process, result, evidence, np.array(message.entries.skills, np.uint32), guards)


def change_from_message(message: pb.UploadRequest, width: int, key_width: int) -> Change:
    if message.HasField("kept_entries"):
        return KeptEntries(message.kept_entries.first, message.kept_entries.count, message.kept_entries.shift)
    if message.HasField("kept_piece"):
        return KeptPiece(message.kept_piece.name, message.kept_piece.digest)
    return part_from_message(message, width, key_width)


def lookup_to_message(lookup: Lookup) -> pb.Lookup:
    found = lookup.correction
    if found is None:
        return pb.Lookup(best_similarity=lookup.best_similarity)
    return pb.Lookup(
        best_similarity=lookup.best_similarity,
        ids=found.ids,
        similarities=found.similarities,
        process=pack(found.process),
        result=pack(found.result),
        skill=found.skill,
    )


def lookup_from_message(message: pb.Lookup, width: int) -> Lookup:
    best = message.best_similarity if message.HasField("best_similarity") else None
    if not message.ids:
        return Lookup(best)
    process, result = (unpack(data, width)[0].copy() for data in (message.process, message.result))
    return Lookup(best, Correction(process, result, tuple(message.ids), tuple(message.similarities), message.skill))
