"""Rows on a Qdrant server: a collection for each kind, which the server indexes by itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qdrant_client import models

from rlc_bank.stores.nodes import Nodes
from rlc_bank.stores.points import point_id
from rlc_bank.stores.refusals import TooMany
from rlc_bank.stores.rows import AT, GRAPH, SEARCH_BREADTH, WORDS, Fields, Schema, Where
from rlc_bank.stores.server_collections import Layout, change, ensure_indexed
from rlc_proto.vectors import Floats

_VECTOR = "key"


class RemoteRows:
    def __init__(self, nodes: Nodes, layout: Layout, schema: Schema) -> None:
        self._nodes, self._layout, self._schema = nodes, layout, schema
        self._name, self._made, self._seen = f"{layout.prefix}_{schema.name}", False, False

    def put(self, rows: Mapping[str, Fields], vectors: Floats | None = None) -> None:
        if rows and not self._made:
            self._make()
        named = [{}] * len(rows) if vectors is None else [{_VECTOR: row} for row in vectors.tolist()]
        points = [
            models.PointStruct(id=point_id(key), vector=vector, payload=fields)
            for (key, fields), vector in zip(rows.items(), named, strict=True)
        ]
        _halving(points, lambda some: self._write("upsert", some))

    def update(self, key: str, fields: Fields) -> None:
        if self._exists():  # by a filter, since a missing id would be an error
            self._write("set_payload", fields, models.Filter(must=[models.HasIdCondition(has_id=[point_id(key)])]))

    def get(self, keys: Sequence[str]) -> list[Fields | None]:
        ids = [*map(point_id, keys)]
        points = _halving([*set(ids)], lambda some: self._read("retrieve", some)) if self._exists() else []
        found = {str(point.id): point.payload for point in points}
        return [found.get(id) for id in ids]

    def ordered(self, where: Where, limit: int, oldest_first: bool = False) -> list[Fields]:
        if not self._exists():
            return []
        order = models.OrderBy(key=AT, direction=models.Direction.ASC if oldest_first else models.Direction.DESC)
        return [point.payload for point in self._read("scroll", _filter(where), limit, order_by=order)[0]]

    def nearest(self, vectors: Floats, where: Where, limit: int) -> list[list[tuple[Fields, float]]]:
        if not self._exists():
            return [[] for _ in vectors]
        options: Fields = {"using": _VECTOR, "filter": _filter(where), "limit": limit, "with_payload": True}
        params = models.SearchParams(hnsw_ef=SEARCH_BREADTH)
        requests = [models.QueryRequest(query=row, params=params, **options) for row in vectors.tolist()]
        replies = _halving(requests, lambda some: self._read("query_batch_points", some))
        return [[(point.payload, point.score) for point in reply.points] for reply in replies]

    def count(self) -> int:
        return int(self._read("count").count) if self._exists() else 0

    def remove(self, keys: Sequence[str]) -> None:
        if self._exists():
            _halving([*map(point_id, keys)], lambda some: self._write("delete", models.PointIdsList(points=[*some])))

    def _exists(self) -> bool:
        """Its index of time is made last, so a collection that another replica is still making counts as empty."""
        if not self._seen and self._read("collection_exists"):
            self._seen = AT in self._read("get_collection").payload_schema or bool(self._read("count").count)
        return self._seen

    def _make(self) -> None:
        schema = self._schema
        indexes: dict[str, Any] = dict.fromkeys(schema.keywords, models.PayloadSchemaType.KEYWORD)
        if schema.words:
            indexes[WORDS] = models.TextIndexParams(
                type=models.TextIndexType.TEXT, tokenizer=models.TokenizerType.WHITESPACE
            )
        indexes[AT] = models.IntegerIndexParams(type=models.IntegerIndexType.INTEGER, lookup=False, range=True)
        vectors = (
            {_VECTOR: models.VectorParams(size=schema.width, distance=models.Distance.DOT)} if schema.width else {}
        )
        graph = models.HnswConfigDiff.model_validate(GRAPH)
        ensure_indexed(self._nodes, self._layout, self._name, vectors, indexes, self._layout.shards, graph)
        self._made = self._seen = True

    def _read(self, method: str, *arguments: Any, **options: Any) -> Any:
        return self._nodes.read(lambda node: getattr(node.client, method)(self._name, *arguments, **options))

    def _write(self, method: str, *arguments: Any) -> list[None]:
        self._nodes.write(lambda node: change(getattr(node.client, method), self._name, *arguments))
        return []


def _halving(items: Sequence[Any], call: Callable[[Sequence[Any]], list[Any]]) -> list[Any]:
    """Splits a request that is too large for the server."""
    try:
        return call(items) if items else []
    except TooMany:
        if not (half := len(items) // 2):
            raise
        return _halving(items[:half], call) + _halving(items[half:], call)


def _filter(where: Where) -> models.Filter:
    among = where.among.items()
    must: list[Any] = [models.FieldCondition(key=name, match=models.MatchAny(any=[*values])) for name, values in among]
    if where.words:
        must.append(models.FieldCondition(key=WORDS, match=models.MatchText(text=where.words)))
    if where.since or where.before is not None:
        must.append(models.FieldCondition(key=AT, range=models.Range(gte=where.since, lt=where.before)))
    return models.Filter(must=must)
