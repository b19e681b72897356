"""A Qdrant server or cluster, through qdrant-client: one collection for the catalog, and one for each width.

Versions of one width share a collection, told apart by a tenant index, because Qdrant wants few collections.
"""

import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from qdrant_client import QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

from rlc_bank.stores import Content, Payload
from rlc_bank.stores.points import DIRECTION, VECTORS, PointBlock, point_id, record_of, record_payload
from rlc_proto.address import check_name
from rlc_proto.errors import Exhausted, InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.vectors import Floats

_TIMEOUT = 60
_SEARCHES_A_CALL = 16
_READ_BACK_PAUSES = (0.0, 0.05, 0.2, 0.5)


@dataclass(frozen=True)
class Layout:
    """How new collections are made. Existing ones keep what they were made with."""

    prefix: str = "rlc"
    shards: int = 1
    replicas: int = 1


def connect(url: str, api_key: str | None = None, ca_file: Path | None = None) -> QdrantClient:
    """Over REST, so that the URL's scheme and port are the only ones used."""
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
    except ValueError:
        valid = False
    if not valid:
        raise InvalidInput("the Qdrant URL must look like http://HOST:6333 or https://HOST, with no password in it")
    options: dict[str, Any] = {}
    if ca_file:
        options["verify"] = ssl.create_default_context(cafile=ca_file)
    port = 443 if parts.scheme == "https" else 6333
    return QdrantClient(url=url, port=port, api_key=api_key, timeout=_TIMEOUT, check_compatibility=False, **options)


class RemoteStore:
    exclusive = False

    def __init__(self, client: QdrantClient, layout: Layout | None = None) -> None:
        self._client = client
        self._layout = layout or Layout()
        self._catalog = f"{check_name(self._layout.prefix, 'collection prefix')}_catalog"
        with _faults():
            self._ensure(self._catalog, {}, "scope", shards=1)

    def _ensure(self, collection: str, vectors: dict[str, models.VectorParams], tenant: str, shards: int) -> None:
        client = self._client
        if not client.collection_exists(collection):
            try:
                client.create_collection(
                    collection,
                    vectors_config=vectors,
                    # No graph: every search is exact without asking for it, which strict mode may forbid.
                    hnsw_config=models.HnswConfigDiff(m=0, payload_m=0),
                    shard_number=shards,
                    replication_factor=self._layout.replicas,
                    # A majority, so that the quorum that reads an insert back includes a copy that took it.
                    write_consistency_factor=self._layout.replicas // 2 + 1,
                )
            except Exception:
                if not client.collection_exists(collection):  # or else another replica was quicker
                    raise
        if tenant not in client.get_collection(collection).payload_schema:
            index = models.KeywordIndexParams(type=models.KeywordIndexType.KEYWORD, is_tenant=True)
            client.create_payload_index(collection, tenant, index, wait=True)

    def insert(self, key: str, scope: str, record: Payload) -> bool:
        writer = self._upsert(key, scope, record, models.UpdateMode.INSERT_ONLY)
        for pause in _READ_BACK_PAUSES:  # a quorum shows nothing while its copies differ
            time.sleep(pause)
            if point := self._record_point(key, models.ReadConsistencyType.QUORUM):
                return bool(point.payload["writer"] == writer)
        raise ServiceUnavailable("Qdrant acknowledged a write that it does not show")

    def put(self, key: str, scope: str, record: Payload) -> None:
        self._upsert(key, scope, record, models.UpdateMode.UPSERT)

    def _upsert(self, key: str, scope: str, record: Payload, mode: models.UpdateMode) -> str:
        payload = record_payload(scope, record)
        point = models.PointStruct(id=point_id(key), vector={}, payload=payload)
        _change(self._client.upsert, self._catalog, [point], update_mode=mode)
        return payload["writer"]

    def get(self, key: str) -> Payload | None:
        point = self._record_point(key)
        return None if point is None else record_of(point)

    def _record_point(self, key: str, consistency: models.ReadConsistencyType | None = None) -> Any:
        with _faults():
            points = self._client.retrieve(self._catalog, [point_id(key)], consistency=consistency)
        return points[0] if points else None

    def scan(self, scope: str) -> list[Payload]:
        """From one copy. Asked for more, Qdrant intersects their pages, and takes a short page for the last."""
        records: list[Payload] = []
        offset = None
        while True:
            with _faults():
                points, offset = self._client.scroll(self._catalog, _only("scope", scope), 100, offset=offset)
            records.extend(map(record_of, points))
            if offset is None:
                return records

    def remove(self, key: str) -> None:
        _change(self._client.delete, self._catalog, models.PointIdsList(points=[point_id(key)]))

    def write(self, content: Content, blocks: Iterable[PointBlock]) -> None:
        vector = models.VectorParams(size=content.width, distance=models.Distance.DOT, on_disk=True)
        with _faults():
            self._ensure(self._collection(content), dict.fromkeys(VECTORS, vector), "content", self._layout.shards)
        for block in blocks:
            points = [
                models.PointStruct(
                    id=point_id(f"{content.id}/{number}"),
                    vector={name: matrix[row].tolist() for name, matrix in block.vectors.items()},
                    payload={**payload, "content": content.id, "number": number},
                )
                for row, (number, payload) in enumerate(zip(block.ids, block.payloads, strict=True))
            ]
            _change(self._client.upsert, self._collection(content), points)

    def read(self, content: Content, ids: Sequence[int], vectors: Sequence[str]) -> PointBlock:
        collection = self._collection(content)
        wanted = [point_id(f"{content.id}/{number}") for number in set(ids)]
        with _faults():
            try:
                points: list[Any] = self._client.retrieve(collection, wanted, with_vectors=list(vectors) or False)
            except (UnexpectedResponse, ValueError):  # the server's refusal, and local mode's
                if self._client.collection_exists(collection):
                    raise
                points = []
        return PointBlock.of_found(ids, {point.payload["number"]: point for point in points}, vectors)

    def search(self, content: Content, directions: Floats, limit: int) -> list[list[int]]:
        mine = _only("content", content.id)
        requests = [
            models.QueryRequest(query=direction, using=DIRECTION, filter=mine, limit=limit, with_payload=["number"])
            for direction in directions.tolist()
        ]
        replies: list[Any] = []
        for start in range(0, len(requests), _SEARCHES_A_CALL):
            with _faults():
                replies += self._client.query_batch_points(
                    self._collection(content), requests[start : start + _SEARCHES_A_CALL]
                )
        return [[point.payload["number"] for point in reply.points] for reply in replies]

    def drop(self, content: Content) -> None:
        collection = self._collection(content)
        with _faults():
            if self._client.collection_exists(collection):
                _change(self._client.delete, collection, models.FilterSelector(filter=_only("content", content.id)))

    def close(self) -> None:
        self._client.close()

    def _collection(self, content: Content) -> str:
        return f"{self._layout.prefix}_entries_{content.width}"


def _change(write: Callable[..., models.UpdateResult], *arguments: Any, **options: Any) -> None:
    """Strong ordering sends all writes through one leader, which a conditional write needs on replicated shards."""
    with _faults():
        status = write(*arguments, wait=True, ordering=models.WriteOrdering.STRONG, **options).status
    if status != models.UpdateStatus.COMPLETED:  # a wait that times out is still a 200
        raise ServiceUnavailable(f"Qdrant did not finish a write: its status is {status.value}")


def _only(field: str, value: str) -> models.Filter:
    return models.Filter(must=[models.FieldCondition(key=field, match=models.MatchValue(value=value))])


@contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except RlcError:
        raise
    except Exception as error:  # the client's errors have no common root
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        kind = Exhausted if "no space left" in cause.lower() else ServiceUnavailable
        raise kind(f"Qdrant can't be reached or refuses: {cause}") from None
