"""Holds one shard of rows for `embedded_rows.py`, until its standard input closes or a call fails.

Arguments: the shard's folder, and its schema as JSON. Each line of standard input is a call, as the JSON of
[method, arguments], and each line of standard output is a call's result. It imports nothing of ours, to stay small.
"""

import base64
import json
import shutil
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import qdrant_edge as edge
from filelock import FileLock

_INDEXED_FROM = 2000
"""So many new rows become a segment with compact indexes and, if they have vectors, a graph."""
_LARGEST_SEGMENT = 16_000
"""Rows. No call is answered while a segment is built, so this bounds the wait."""
_LOOK_EVERY = 250
"""After so many changes, the engine is asked whether anything is to be built."""
_FLUSH_SECONDS = 2.0
"""A flush waits for the disk many times, so calls share one. A removal alone is flushed before it returns."""
_SPARE_BYTES = 1 << 30
"""Building copies segments, so it is put off on a disk with less room than this."""

_Json = dict[str, Any]


class Shard:
    def __init__(self, folder: Path, schema: _Json) -> None:
        self._folder, self._width, self._changes = folder, schema["width"], 0
        if not folder.exists():
            _create(folder, schema)
        self._shard, self._flushed = edge.EdgeShard.load(str(folder)), True

    def put(self, ids: list[str], payloads: list[_Json], vectors: str) -> None:
        rows = self._vectors(vectors) if self._width else [[0.0]] * len(ids)
        points = [edge.Point(*point) for point in zip(ids, rows, payloads, strict=True)]
        self._change(edge.UpdateOperation.upsert_points(points), len(ids))

    def update(self, id: str, fields: _Json) -> None:
        if self._shard.retrieve([id], False, False):
            self._change(edge.UpdateOperation.set_payload([id], fields), 1)

    def remove(self, ids: list[str]) -> None:
        self._change(edge.UpdateOperation.delete_points([*ids]), len(ids))
        self.flush()

    def get(self, ids: list[str]) -> _Json:
        return {str(point.id): point.payload for point in self._shard.retrieve([*set(ids)], True, False)}

    def ordered(self, where: _Json, limit: int, oldest_first: bool) -> list[Any]:
        order = edge.OrderBy("at", edge.Direction.Asc if oldest_first else edge.Direction.Desc)
        points, _ = self._shard.scroll(edge.ScrollRequest(None, limit, _filter(**where), True, False, order))
        return [point.payload for point in points]

    def nearest(self, vectors: str, where: _Json, limit: int, breadth: int) -> list[Any]:
        options: _Json = {"filter": _filter(**where), "with_payload": True, "params": edge.SearchParams(breadth)}
        requests = [
            edge.QueryRequest(limit, query=edge.Query.Nearest(row), **options) for row in self._vectors(vectors)
        ]
        found = self._shard.query_batch(edge.QueryBatchRequest(requests))
        return [[(hit.payload, hit.score) for hit in hits] for hits in found]

    def count(self) -> int:
        return self._shard.count(edge.CountRequest())

    def tidy(self) -> None:
        """Indexes new rows, and frees the space of removed ones."""
        if self._changes >= _LOOK_EVERY and shutil.disk_usage(self._folder).free > _SPARE_BYTES:
            self._changes = 0
            self.flush()
            self._shard.optimize()

    def flush(self) -> None:
        if not self._flushed:
            self._shard.flush()
            self._flushed = True

    def close(self) -> None:
        self.flush()
        self._shard.close()

    def _change(self, operation: edge.UpdateOperation, rows: int) -> None:
        self._shard.update(operation)
        self._changes, self._flushed = self._changes + rows, False

    def _vectors(self, packed: str) -> list[list[float]]:
        floats: Any = memoryview(base64.b64decode(packed)).cast("f")
        return [floats[start : start + self._width].tolist() for start in range(0, len(floats), self._width)]


def _create(folder: Path, schema: _Json) -> None:
    """The engine sizes segments by their vectors, so rows without any get one of a single zero."""
    width, draft = schema["width"] or 1, folder.with_suffix(".partial")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    indexed_from, largest = (4 * width * rows // 1024 for rows in (_INDEXED_FROM, _LARGEST_SEGMENT))
    config = edge.EdgeConfig(
        vectors=edge.EdgeVectorParams(width, edge.Distance.Dot),
        hnsw_config=edge.HnswIndexConfig(**schema["graph"] | ({} if schema["width"] else {"payload_m": 0})),
        optimizers=edge.EdgeOptimizersConfig(
            indexing_threshold=indexed_from, max_segment_size=largest, default_segment_number=8
        ),
        max_search_threads=1,
    )
    shard = edge.EdgeShard.create(str(draft), config)
    indexes: _Json = {"at": edge.IntegerIndexParams(lookup=False, range=True)}
    indexes |= dict.fromkeys(schema["keywords"], edge.PayloadSchemaType.Keyword)
    if schema["words"]:
        indexes["words"] = edge.TextIndexParams(tokenizer=edge.TokenizerType.Whitespace)
    for name, kind in indexes.items():
        shard.update(edge.UpdateOperation.create_field_index(name, kind))
    shard.flush()
    shard.close()
    draft.rename(folder)


def _filter(among: dict[str, list[str]], words: str, since: int, before: int | None) -> edge.Filter:
    must: list[Any] = [edge.FieldCondition(name, match=edge.MatchAny(values)) for name, values in among.items()]
    if words:
        must.append(edge.FieldCondition("words", match=edge.MatchText(words)))
    if since or before is not None:
        must.append(edge.FieldCondition("at", range=edge.RangeFloat(gte=since, lt=before)))
    return edge.Filter(must=must)


def _keep_flushing(shard: Shard, turn: threading.Lock, ended: threading.Event) -> None:
    while not ended.wait(_FLUSH_SECONDS):
        with turn:
            shard.flush()


def main() -> None:
    folder = Path(sys.argv[1])
    folder.parent.mkdir(mode=0o700, exist_ok=True)  # it holds users' text
    with FileLock(folder.with_suffix(".lock")):  # the process of a service that was killed may still be at work
        shard, turn, ended = Shard(folder, json.loads(sys.argv[2])), threading.Lock(), threading.Event()
        threading.Thread(target=_keep_flushing, args=(shard, turn, ended), daemon=True).start()
        while (line := sys.stdin.buffer.readline()).endswith(b"\n"):
            method, arguments = json.loads(line)
            with turn:
                result = json.dumps(getattr(shard, method)(**arguments))
                with suppress(BrokenPipeError):  # the service was killed, and what it was promised must be flushed
                    print(result, flush=True)
                shard.tidy()
        ended.set()
        with turn:
            shard.close()


if __name__ == "__main__":
    main()
