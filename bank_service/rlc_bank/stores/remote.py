"""A Qdrant server or cluster, through qdrant-client: one collection for the catalog, and one for each width.

Versions of one width share a collection, told apart by a tenant index, because Qdrant wants few collections.
"""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from qdrant_client import QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

from rlc_bank.stores import Content, Full, Payload, Scans
from rlc_bank.stores.bulk import Bulk, Point
from rlc_bank.stores.nodes import Node, Nodes
from rlc_bank.stores.nodes import connect as connect
from rlc_bank.stores.points import DIRECTION, PointBlock, point_id, record_of, record_payload
from rlc_bank.stores.refusals import TooMany
from rlc_bank.stores.remote_rows import RemoteRows
from rlc_bank.stores.rows import Rows, Schema
from rlc_bank.stores.server_collections import Layout as Layout
from rlc_bank.stores.server_collections import cautions, change, ensure
from rlc_bank.stores.votes import AGREED, accepted_in, outcome_in, vote
from rlc_proto.address import check_name
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.vectors import Floats

_READ_BACK_PAUSES = (0.0, 0.05, 0.2, 0.5)
_TRANSFER_RATE_SECONDS, _SEARCH_RATE_SECONDS = 300.0, 1.0
_QUORUM, _MAJORITY, _ALL = map(models.ReadConsistencyType, ("quorum", "majority", "all"))
_REMOVALS_A_REQUEST = 10_000

_T = TypeVar("_T")


class RemoteStore:
    """Through one `client`, or the nodes of one cluster. Writes wait through an outage for `patience` seconds."""

    exclusive = False

    def __init__(
        self, client: QdrantClient | Sequence[Node], layout: Layout | None = None, patience: float = 0.0
    ) -> None:
        self._nodes = Nodes(client if isinstance(client, Sequence) else [Node(client)], patience)
        self._layout = layout or Layout()
        self._catalog = f"{check_name(self._layout.prefix, 'collection prefix')}_catalog"
        self._most = {"scroll": 100, "get": 256, "search": 16, "upsert": 1 << 20, "retrieve": 1 << 20}
        """Items in a request of each kind. They fall to the server's limits as those are met."""
        self._nodes.check_versions()
        ensure(self._nodes, self._layout, self._catalog, {}, "scope", shards=1)

    def cautions(self) -> list[str]:
        """Warnings about collections with too few copies."""
        return cautions(self._nodes, self._layout)

    def insert(self, key: str, scope: str, record: Payload) -> bool:
        """Every try has the same `writer`, so one that took effect unseen is known for ours."""
        payload = record_payload(scope, record)

        def attempt(node: Node) -> bool:
            _upsert(node.client, self._catalog, [(point_id(key), {}, payload)], models.UpdateMode.INSERT_ONLY)
            for pause in _READ_BACK_PAUSES:  # a quorum shows nothing while its copies differ
                time.sleep(pause)
                for point in node.client.retrieve(self._catalog, [point_id(key)], consistency=_QUORUM):
                    return bool(point.payload and point.payload.get("writer") == payload["writer"])
            return False  # a refused write has left another record on one of them

        return self._nodes.write(attempt)

    def agree(self, key: str, scope: str, record: Payload) -> Payload:
        """By a vote, which `votes.py` explains."""
        point = point_id(key)

        def shown(client: QdrantClient) -> Payload:
            return next((found.payload or {} for found in client.retrieve(self._catalog, [point])), {})

        def cast(fields: Payload, node: Node) -> Payload:
            change(node.client.set_payload, self._catalog, fields, [point])
            for pause in _READ_BACK_PAUSES:
                time.sleep(pause)
                if AGREED in (seen := shown(node.client)) or fields.keys() <= seen.keys():
                    return seen
            raise ServiceUnavailable("Qdrant acknowledged a write that it does not show")

        def upsert(payload: Payload, mode: models.UpdateMode) -> None:
            self._nodes.write(lambda node: _upsert(node.client, self._catalog, [(point, {}, payload)], mode))

        try:
            if not (outcome := outcome_in(self._nodes.read_small(shown))):
                upsert({}, models.UpdateMode.INSERT_ONLY)
                outcome = vote(record_payload(scope, record), lambda fields: self._nodes.write(partial(cast, fields)))
            upsert(outcome, models.UpdateMode.UPSERT)
        except Full:  # a record that every copy has already needs no write
            if not (everywhere := self._records([point], _ALL)):
                raise
            return everywhere[point]
        return dict(json.loads(outcome["record"]))

    def proposals(self, key: str) -> list[Payload]:
        points = self._nodes.read_small(lambda client: client.retrieve(self._catalog, [point_id(key)]))
        return [json.loads(each["record"]) for point in points for each in accepted_in(point.payload or {})]

    def put(self, key: str, scope: str, record: Payload) -> None:
        points: list[Point] = [(point_id(key), {}, record_payload(scope, record))]
        self._nodes.write(lambda node: _upsert(node.client, self._catalog, points))

    def get(self, key: str) -> Payload | None:
        return self.get_many([key])[0]

    def get_many(self, keys: Sequence[str]) -> list[Payload | None]:
        found = self._records(ids := [*map(point_id, keys)])
        return [found.get(id) for id in ids]

    def missing(self, keys: Sequence[str], from_most: bool = False) -> list[str]:
        for consistency in [None, _MAJORITY][: 1 + from_most]:
            found = {str(point.id) for point in self._points([*map(point_id, keys)], False, consistency)}
            keys = [key for key in keys if point_id(key) not in found]
        return [*keys]

    def _records(self, ids: Sequence[str], consistency: models.ReadConsistencyType | None = None) -> dict[str, Payload]:
        """By their points' ids. A point that has only votes is no record yet."""
        return {
            str(point.id): record_of(point) for point in self._points(ids, ["record"], consistency) if point.payload
        }

    def _points(self, ids: Sequence[str], fields: list[str] | bool, consistency: Any) -> list[Any]:
        def fetch(some: Sequence[str]) -> list[Any]:
            options = {"with_payload": fields, "consistency": consistency}
            return self._nodes.read_small(lambda client: client.retrieve(self._catalog, some, **options))

        return self._in_batches("get", ids, fetch)

    def scan(self, scope: str) -> list[Payload]:
        return [*self._scan(self._nodes, scope).values()]

    def _scan(self, nodes: Nodes, scope: str) -> dict[str, Payload]:
        """From one copy. Asked for more, Qdrant intersects their pages, and takes a short page for the last."""
        records: dict[str, Payload] = {}
        offset = None

        def page(size: int) -> Any:
            wanted = _only("scope", scope)
            return nodes.read_small(lambda client: client.scroll(self._catalog, wanted, size, offset=offset))

        while True:
            (points, offset), _ = self._within_limit("scroll", self._most["scroll"], page)
            records |= {str(point.id): record_of(point) for point in points}
            if offset is None:
                return records

    def scan_copies(self, scopes: Sequence[str]) -> Scans:
        """A node shows its own copy. Of the copies whose nodes have no URL here, Qdrant tells only if they differ."""

        def view(nodes: Nodes) -> dict[str, Payload]:
            return {id: record for scope in scopes for id, record in self._scan(nodes, scope).items()}

        made = self._nodes.read_small(lambda client: client.get_collection(self._catalog)).config.params
        if (copies := made.replication_factor or 1) == 1:
            return Scans([[*view(self._nodes).values()]])
        views = []
        for node in self._nodes.each_alone():
            with suppress(ServiceUnavailable):
                views.append(view(node))
        read_all = len(views) >= max(copies, len(self._nodes))
        views = views or [view(self._nodes)]
        records = {id: record for each in views for id, record in each.items()}
        try:
            same, compared_all = self._records([*records], _ALL), True
        except ServiceUnavailable:
            same, compared_all = self._records([*records], _QUORUM), False
        disputed = [record for id, record in records.items() if id not in same]
        return Scans([[*each.values()] for each in views], disputed, compared_all, read_all and compared_all)

    def remove(self, key: str) -> None:
        selector = models.PointIdsList(points=[point_id(key)])
        self._nodes.write(lambda node: change(node.client.delete, self._catalog, selector))

    def write(self, content: Content, blocks: Iterable[PointBlock], patch: bool = False) -> None:
        vectors = {
            name: models.VectorParams(size=size, distance=models.Distance.DOT, on_disk=True)
            for name, size in content.widths.items()
        }
        collection = self._collection(content)
        ensure(self._nodes, self._layout, collection, vectors, "content", self._layout.shards)

        def send(points: Sequence[Point], node: Node) -> list[None]:
            if not points[0][1] or node.in_bulk(self._catalog, lambda bulk: bulk.upsert(collection, points)) is None:
                _upsert(node.client, collection, points)
            return []

        for block in blocks:
            points = [
                (
                    point_id(f"{content.id}/{number}"),
                    {name: matrix[row] for name, matrix in block.vectors.items()},
                    {**payload, "content": content.id, "number": number},
                )
                for row, (number, payload) in enumerate(zip(block.ids, block.payloads, strict=True))
            ]
            self._in_batches(
                "upsert", points, lambda some: self._nodes.write(partial(send, some), _TRANSFER_RATE_SECONDS)
            )

    def read(self, content: Content, ids: Sequence[int], vectors: Sequence[str]) -> PointBlock:
        collection = self._collection(content)

        def fetch(wanted: Sequence[str], node: Node) -> list[Any]:
            retrieve = partial(Bulk.retrieve, collection=collection, ids=wanted, names=vectors)
            if vectors and (found := node.in_bulk(self._catalog, retrieve)):
                return found
            try:
                return node.client.retrieve(collection, wanted, with_vectors=list(vectors) or False)
            except (UnexpectedResponse, ValueError):  # the server's refusal, and local mode's
                if node.client.collection_exists(collection):
                    raise
                return []

        wanted = [point_id(f"{content.id}/{number}") for number in set(ids)]
        points = self._in_batches(
            "retrieve", wanted, lambda some: self._nodes.read(partial(fetch, some), _TRANSFER_RATE_SECONDS)
        )
        return PointBlock.of_found(ids, {point.payload["number"]: point for point in points}, vectors)

    def search(self, content: Content, directions: Floats, limit: int) -> list[list[int]]:
        mine = _only("content", content.id)
        requests = [
            models.QueryRequest(query=direction, using=DIRECTION, filter=mine, limit=limit, with_payload=["number"])
            for direction in directions.tolist()
        ]

        def ask(some: Sequence[models.QueryRequest]) -> list[Any]:
            collection = self._collection(content)
            return self._nodes.read(lambda node: node.client.query_batch_points(collection, some), _SEARCH_RATE_SECONDS)

        return [
            [point.payload["number"] for point in reply.points] for reply in self._in_batches("search", requests, ask)
        ]

    def remove_points(self, content: Content, ids: Sequence[int]) -> None:
        def delete(some: Sequence[str]) -> list[None]:
            selector = models.PointIdsList(points=[*some])
            self._nodes.write(lambda node: change(node.client.delete, self._collection(content), selector))
            return []

        for start in range(0, len(ids), _REMOVALS_A_REQUEST):
            points = [point_id(f"{content.id}/{number}") for number in ids[start : start + _REMOVALS_A_REQUEST]]
            self._in_batches("upsert", points, delete)

    def scrub(self, content: Content) -> None:
        """A server's optimiser decides when its files are rewritten."""

    def drop(self, content: Content) -> None:
        collection, selector = self._collection(content), models.FilterSelector(filter=_only("content", content.id))
        if self._nodes.read_small(lambda client: client.collection_exists(collection)):
            self._nodes.write(lambda node: change(node.client.delete, collection, selector))

    def rows(self, schema: Schema) -> Rows:
        return RemoteRows(self._nodes, self._layout, schema)

    def close(self) -> None:
        self._nodes.close()

    def _collection(self, content: Content) -> str:
        keys = f"_keys_{content.key_width}" if content.key_width != content.width else ""
        return f"{self._layout.prefix}_entries_{content.width}{keys}"

    def _in_batches(self, kind: str, items: Sequence[_T], call: Callable[[Sequence[_T]], list[Any]]) -> list[Any]:
        results: list[Any] = []

        def first(size: int) -> list[Any]:
            return call(items[:size])

        while items:
            found, size = self._within_limit(kind, len(items), first)
            results, items = results + found, items[size:]
        return results

    def _within_limit(self, kind: str, wanted: int, call: Callable[[int], _T]) -> tuple[_T, int]:
        """With how many items the server took."""
        while True:
            try:
                return call(size := min(wanted, self._most[kind])), size
            except TooMany as refusal:
                if size == 1 or refusal.asked not in (None, size):
                    raise
                self._most[kind] = min(refusal.most or size // 2, size - 1)


def _upsert(
    client: QdrantClient, collection: str, points: Sequence[Point], mode: models.UpdateMode = models.UpdateMode.UPSERT
) -> None:
    structs = [
        models.PointStruct(id=key, vector={name: row.tolist() for name, row in vectors.items()}, payload=payload)
        for key, vectors, payload in points
    ]
    change(client.upsert, collection, structs, update_mode=mode)


def _only(field: str, value: str) -> models.Filter:
    return models.Filter(must=[models.FieldCondition(key=field, match=models.MatchValue(value=value))])
