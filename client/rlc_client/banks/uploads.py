"""One try at sending a version to a service."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence

from rlc_client.banks.connection import Connection
from rlc_proto import wire
from rlc_proto.address import check_name
from rlc_proto.contents import Entries, Part
from rlc_proto.differences import Change, Outline
from rlc_proto.manifest import Manifest
from rlc_proto.v1 import bank_pb2 as pb


def upload_header(
    manifest: Manifest, tags: Sequence[str], upload_id: str, expect: Mapping[str, int] | None
) -> pb.UploadHeader:
    check_name(manifest.name)
    message = manifest.to_message(pb.Manifest)
    return pb.UploadHeader(manifest=message, tags=tags, upload_id=upload_id or uuid.uuid4().hex, expect=expect)


def in_blocks(parts: Iterable[Part]) -> Iterator[Part]:
    for part in parts:
        yield from part.blocks() if isinstance(part, Entries) else [part]


def send(connection: Connection, header: pb.UploadHeader, parts: Iterable[Change], base: Outline | None) -> Manifest:
    """Returns the new version's manifest. `base` is the version that the parts refer to, if any do."""
    header.base, header.base_hash = (base.address, base.content_hash) if base else ("", "")
    # gRPC would swallow an error of `parts`. So a message that the service must refuse goes in place of the
    # commit, which also waits for it to clean up.
    failures: list[Exception] = []

    def requests() -> Iterator[pb.UploadRequest]:
        if any(skill.checked for skill in header.manifest.skills):
            yield pb.UploadRequest(fixes_header=header)
        elif header.manifest.HasField("encoder"):
            yield pb.UploadRequest(encoder_header=header)
        elif header.manifest.skills or header.expect:
            yield pb.UploadRequest(skills_header=header)
        else:
            yield pb.UploadRequest(header=header)
        try:
            for part in parts:
                yield pb.UploadRequest(**wire.part_fields(part))
        except Exception as error:
            failures.append(error)
            yield pb.UploadRequest()
        else:
            yield pb.UploadRequest(commit=pb.UploadCommit())

    with connection.translating():
        call = connection.stub.Upload.future(requests(), metadata=connection.metadata)
        try:
            return Manifest.from_message(call.result().manifest)
        except Exception:
            if failures:
                raise failures[0] from None
            raise
        finally:
            call.cancel()
