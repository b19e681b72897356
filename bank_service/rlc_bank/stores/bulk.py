"""Vectors to and from a Qdrant node's gRPC port, as bytes. As JSON or Python lists they cost ten times as much."""

from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import grpc
import numpy as np
from qdrant_client import grpc as qdrant
from qdrant_client.conversions.conversion import grpc_to_payload, payload_to_grpc

from rlc_bank.stores import Payload
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.loopback import proxy_options
from rlc_proto.vectors import Floats, pack
from rlc_proto.wire import MESSAGE_OPTIONS

Point = tuple[str, dict[str, Floats], Payload]
"""Its id, named vectors and payload."""

_TIMEOUT = 60


class Bulk:
    """Failures are gRPC's own errors."""

    def __init__(self, target: str, tls: bool, api_key: str | None, ca_file: str | Path | None) -> None:
        self.target = target
        options = [*MESSAGE_OPTIONS, *proxy_options(target)]
        credentials = grpc.ssl_channel_credentials(Path(ca_file).read_bytes() if ca_file else None)
        self._channel = (
            grpc.secure_channel(target, credentials, options) if tls else grpc.insecure_channel(target, options)
        )
        self._points: Any = qdrant.PointsStub(self._channel)  # type: ignore[no-untyped-call]
        self._metadata = [("api-key", api_key)] if api_key else []

    def upsert(self, collection: str, points: Sequence[Point]) -> int:
        """Returns how many it wrote."""
        ordering = qdrant.WriteOrdering(type=qdrant.WriteOrderingType.Strong)
        request = qdrant.UpsertPoints(collection_name=collection, wait=True, ordering=ordering)
        for key, vectors, payload in points:
            point = request.points.add(id=qdrant.PointId(uuid=key), payload=payload_to_grpc(payload))
            for name, vector in vectors.items():
                point.vectors.vectors.vectors[name].dense.MergeFromString(_field_one(pack(vector)))
        status = self._points.Upsert(request, metadata=self._metadata, timeout=_TIMEOUT).result.status
        if status != qdrant.UpdateStatus.Completed:
            raise ServiceUnavailable(f"Qdrant did not finish a write: its status is {qdrant.UpdateStatus.Name(status)}")
        return len(points)

    def retrieve(
        self, collection: str, ids: Sequence[str], names: Sequence[str], timeout: float = _TIMEOUT
    ) -> list[Any]:
        """Records with `vector` and `payload`, as qdrant-client's have."""
        request = qdrant.GetPoints(collection_name=collection, ids=[qdrant.PointId(uuid=key) for key in ids])
        request.with_payload.enable = True
        if names:
            request.with_vectors.include.names.extend(names)
        return [
            SimpleNamespace(
                vector={name: _floats(vector) for name, vector in point.vectors.vectors.vectors.items()},
                payload=grpc_to_payload(point.payload),
            )
            for point in self._points.Get(request, metadata=self._metadata, timeout=timeout).result
        ]

    def close(self) -> None:
        self._channel.close()


def _field_one(data: bytes) -> bytes:
    """A message whose first field holds this: the tag, the length in groups of seven bits, and the data."""
    groups = [len(data) >> shift & 0x7F for shift in range(0, len(data).bit_length(), 7)]
    return bytes([0x0A, *(group | 0x80 for group in groups[:-1]), groups[-1]]) + data


def _floats(vector: Any) -> Floats:
    if not vector.HasField("dense"):  # the older field
        return np.array(vector.data, np.float32)
    vector.dense.DiscardUnknownFields()
    data = vector.dense.SerializeToString()
    return np.frombuffer(data, "<f4", offset=len(data) - 4 * len(vector.dense.data))
