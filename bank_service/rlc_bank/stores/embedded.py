"""Qdrant's engine in this process (Qdrant Edge): one shard for the catalog, and one for each version's content."""

import json
import os
import shutil
import subprocess
import sys
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import qdrant_edge as edge
from filelock import FileLock, Timeout

from rlc_bank.stores import Content, Full, Payload, Scans
from rlc_bank.stores.points import DIRECTION, PointBlock, point_id, record_of, record_payload
from rlc_proto.errors import Conflict, DamagedBank, InvalidInput, RlcError, ServiceUnavailable, first_line
from rlc_proto.vectors import Floats

RESERVE_BYTES = 64 << 20
"""Uploads leave this much of the disk free: the engine writes through mapped files, where a full disk is fatal."""

_OPEN_SHARDS = 16


class FolderInUse(Conflict):
    """Another process has the data folder open."""


class EmbeddedStore:
    exclusive = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._owner = FileLock(folder / "lock", thread_local=False)
        try:
            (folder / "versions").mkdir(parents=True, exist_ok=True)
            self._owner.acquire(timeout=0)
        except Timeout:
            raise FolderInUse(f"data folder {folder} is in use by another bank service") from None
        except OSError as error:
            raise InvalidInput(f"can't use {folder} as the data folder: {error.strerror}") from None
        self._lock = threading.Lock()
        self._shards: OrderedDict[Path, edge.EdgeShard] = OrderedDict()
        self._catalog = folder / "catalog"
        if not self._catalog.exists():
            try:
                self._create_catalog()
            except Exception as error:
                self._owner.release()
                raise self._fault(error) from None

    def _create_catalog(self) -> None:
        draft = self._folder / "catalog.partial"
        shutil.rmtree(draft, ignore_errors=True)
        self._require_space(0)
        config = edge.EdgeConfig(vectors=edge.EdgeVectorParams(1, edge.Distance.Dot), max_search_threads=1)
        shard = edge.EdgeShard.create(str(draft), config)
        shard.update(edge.UpdateOperation.create_field_index("scope", edge.PayloadSchemaType.Keyword))
        shard.flush()
        shard.close()
        draft.rename(self._catalog)

    def insert(self, key: str, scope: str, record: Payload) -> bool:
        with self._shard(self._catalog) as shard:
            if shard.retrieve([point_id(key)], False, False):
                return False
            self._upsert(shard, key, scope, record)
            return True

    def agree(self, key: str, scope: str, record: Payload) -> Payload:
        return record if self.insert(key, scope, record) else self.get(key) or {}

    def put(self, key: str, scope: str, record: Payload) -> None:
        with self._shard(self._catalog) as shard:
            self._upsert(shard, key, scope, record)

    def _upsert(self, shard: edge.EdgeShard, key: str, scope: str, record: Payload) -> None:
        self._require_space(0, reserve=RESERVE_BYTES // 8)  # less, so that a full service can still delete
        shard.update(edge.UpdateOperation.upsert_points([edge.Point(point_id(key), {}, record_payload(scope, record))]))
        shard.flush()

    def get(self, key: str) -> Payload | None:
        return self.get_many([key])[0]

    def get_many(self, keys: Sequence[str]) -> list[Payload | None]:
        ids = [*map(point_id, keys)]
        with self._shard(self._catalog) as shard:
            found = {str(point.id): point for point in shard.retrieve([*ids], True, False)}
        return [record_of(found[id]) if id in found else None for id in ids]

    def scan(self, scope: str) -> list[Payload]:
        wanted = edge.Filter(must=[edge.FieldCondition("scope", match=edge.MatchValue(scope))])
        records: list[Payload] = []
        offset = None
        while True:
            with self._shard(self._catalog) as shard:
                points, offset = shard.scroll(edge.ScrollRequest(offset, 256, wanted, with_payload=True))
            records.extend(map(record_of, points))
            if offset is None:
                return records

    def scan_copies(self, scopes: Sequence[str]) -> Scans:
        return Scans([[record for scope in scopes for record in self.scan(scope)]])

    def remove(self, key: str) -> None:
        with self._shard(self._catalog) as shard:
            shard.update(edge.UpdateOperation.delete_points([point_id(key)]))
            shard.flush()

    def write(self, content: Content, blocks: Iterable[PointBlock]) -> None:
        self._require_space(0)
        command = [sys.executable, "-P", str(Path(__file__).with_name("edge_writer.py")), str(os.getpid())]
        writer = subprocess.Popen(
            [*command, str(self._path(content)), json.dumps(content.widths)],
            stdin=subprocess.PIPE,
            stderr=subprocess.PIPE,
            process_group=0,  # Ctrl-C at the terminal is for the service, which lets uploads finish
        )
        assert writer.stdin
        try:
            with suppress(BrokenPipeError):  # the writer has died; its exit is reported below
                for block in blocks:
                    line = json.dumps({"ids": [*block.ids], "payloads": block.payloads, "vectors": [*block.vectors]})
                    self._require_space(len(line) + sum(matrix.nbytes for matrix in block.vectors.values()))
                    writer.stdin.write(line.encode() + b"\n")
                    writer.stdin.writelines(matrix.tobytes() for matrix in block.vectors.values())
        except BaseException:
            writer.kill()
            writer.communicate()
            raise
        complaint = writer.communicate(b"\n")[1].decode(errors="replace").strip().rpartition("\n")[2]
        if writer.returncode:
            self._require_space(0)
            raise self._fault(Exception(complaint or f"its writer ended with status {writer.returncode}"))

    def read(self, content: Content, ids: Sequence[int], vectors: Sequence[str]) -> PointBlock:
        with self._shard(self._path(content)) as shard:
            points = shard.retrieve(list(set(ids)), True, list(vectors) or False)
        return PointBlock.of_found(ids, {int(point.id): point for point in points}, vectors)

    def search(self, content: Content, directions: Floats, limit: int) -> list[list[int]]:
        exact = edge.SearchParams(exact=True)
        queries = [edge.Query.Nearest(direction, DIRECTION) for direction in directions.tolist()]
        batch = edge.QueryBatchRequest([edge.QueryRequest(limit, query=query, params=exact) for query in queries])
        with self._shard(self._path(content)) as shard:
            return [[int(hit.id) for hit in hits] for hits in shard.query_batch(batch)]

    def drop(self, content: Content) -> None:
        path = self._path(content)
        with self._lock:
            self._close(path)
        shutil.rmtree(path, ignore_errors=True)
        if path.exists():
            raise ServiceUnavailable(f"can't remove {path}")

    def close(self) -> None:
        with self._lock:
            for path in list(self._shards):
                self._close(path)
            self._owner.release()

    def _path(self, content: Content) -> Path:
        return self._folder / "versions" / content.id

    @contextmanager
    def _shard(self, path: Path) -> Iterator[edge.EdgeShard]:
        with self._lock:
            if not self._owner.is_locked:
                raise ServiceUnavailable("the bank service is shutting down")
            try:
                if path not in self._shards:
                    if not path.exists():
                        raise DamagedBank("this version's entries are gone from the data folder")
                    if len(self._shards) >= _OPEN_SHARDS:
                        self._close(next(iter(self._shards)))
                    self._shards[path] = edge.EdgeShard.load(str(path))
                self._shards.move_to_end(path)
                yield self._shards[path]
            except RlcError:
                raise
            except Exception as error:  # Edge raises nothing narrower
                # A failed write may still be in the log. Loading anew shows now what a restart would show.
                self._close(path)
                raise self._fault(error) from None

    def _close(self, path: Path) -> None:
        if shard := self._shards.pop(path, None):
            with suppress(Exception):  # all that was acknowledged is flushed already
                shard.close()

    def _require_space(self, size: int, reserve: int = RESERVE_BYTES) -> None:
        if (free := shutil.disk_usage(self._folder).free) < size + reserve:
            raise Full(f"the data folder's disk is full ({free >> 20} MiB free); delete versions or make room")

    def _fault(self, error: Exception) -> RlcError:
        if isinstance(error, RlcError):
            return error
        kind = Full if "space" in str(error).lower() else ServiceUnavailable
        return kind(f"embedded Qdrant failed in {self._folder}: {first_line(error)}")
