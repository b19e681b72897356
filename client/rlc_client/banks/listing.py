"""Listing versions page by page, so that no call outlasts its timeout however many there are."""

from collections.abc import Iterator

from rlc_client.banks.replicas import Replicas
from rlc_proto.address import check_name, listing_position
from rlc_proto.manifest import Manifest
from rlc_proto.v1 import bank_pb2 as pb

PAGE = 500


def list_versions(replicas: Replicas, model: str, name: str, after: str, limit: int | None) -> Iterator[Manifest]:
    """An earlier release sends all versions in one page, so the filters are applied here too. It may exceed `limit`."""
    start, left = listing_position(after), PAGE if limit is None else limit
    request = pb.ListVersionsRequest(model=model, name=name and check_name(name), after=after)
    while left > 0:
        connection, more, request.limit = replicas.pick(), False, min(left, PAGE)
        with connection.translating():
            for reply in connection.stub.ListVersions(
                request, metadata=connection.metadata, timeout=connection.timeout
            ):
                found, more = Manifest.from_message(reply.manifest), reply.more
                if name in ("", found.name) and (found.model, found.layer, found.name, found.version) > start:
                    left -= limit is not None
                    yield found
        if not more:
            return
        request.after = found.address
