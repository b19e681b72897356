"""Qdrant's engine in this process (Qdrant Edge): one shard for the catalog, and a shard or a patch for each content."""

import json
import os
import shutil
import subprocess
import sys
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import qdrant_edge as edge
from filelock import FileLock, Timeout

from rlc_bank.stores import Content, Full, Payload, Scans, patches
from rlc_bank.stores.embedded_rows import EmbeddedRows
from rlc_bank.stores.points import DIRECTION, FIRST_PIECE, VECTORS, PointBlock, point_id, record_of, record_payload
from rlc_bank.stores.rows import Rows, Schema
from rlc_proto.contents import BLOCK_BYTES
from rlc_proto.errors import Conflict, DamagedBank, InvalidInput, RlcError, ServiceUnavailable, first_line
from rlc_proto.vectors import Floats

RESERVE_BYTES = 64 << 20
"""Uploads leave this much of the disk free: the engine writes through mapped files, where a full disk is fatal."""

_OPEN_SHARDS = 16
_REMOVED = "removed"
"""A file in a shard's folder, with about how many bytes its removed points still take."""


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
        self._lock, self._rewriting = threading.Lock(), threading.Lock()
        _undo_rewrites(folder / "versions")
        self._shards: OrderedDict[Path, edge.EdgeShard] = OrderedDict()
        self._rows: dict[str, EmbeddedRows] = {}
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

    def proposals(self, key: str) -> list[Payload]:
        return []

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

    def missing(self, keys: Sequence[str], from_most: bool = False) -> list[str]:
        with self._shard(self._catalog) as shard:
            found = {str(point.id) for point in shard.retrieve([*map(point_id, keys)], False, False)}
        return [key for key in keys if point_id(key) not in found]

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

    def write(self, content: Content, blocks: Iterable[PointBlock], patch: bool = False) -> None:
        self._require_space(0)
        rest, first, size = iter(blocks), list[PointBlock](), 0
        while patch and size <= patches.PATCH_BYTES:
            if (block := next(rest, None)) is None:
                self._require_space(size)
                return self._write_patch(self._path(content), first) if first else None
            first.append(block)
            size += len(json.dumps(block.payloads)) + sum(matrix.nbytes for matrix in block.vectors.values())
        return self._write_shard(self._path(content), content, chain(first, rest))

    def _write_patch(self, path: Path, blocks: Sequence[PointBlock]) -> None:
        try:
            patches.write(path, blocks)
        except OSError as error:
            raise self._fault(error) from None

    def _write_shard(self, path: Path, content: Content, blocks: Iterable[PointBlock]) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("edge_writer.py")), str(os.getpid())]
        writer = subprocess.Popen(
            [*command, str(path), json.dumps(content.widths)],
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
        if (path := self._path(content)).is_file():
            return PointBlock.of_found(ids, patches.read(path, ids, vectors), vectors)
        with self._shard(path) as shard:
            points = shard.retrieve(list(set(ids)), True, list(vectors) or False)
        return PointBlock.of_found(ids, {int(point.id): point for point in points}, vectors)

    def search(self, content: Content, directions: Floats, limit: int) -> list[list[int]]:
        if (path := self._path(content)).is_file():
            return patches.search(path, directions, limit)
        exact = edge.SearchParams(exact=True)
        queries = [edge.Query.Nearest(direction, DIRECTION) for direction in directions.tolist()]
        batch = edge.QueryBatchRequest([edge.QueryRequest(limit, query=query, params=exact) for query in queries])
        with self._shard(path) as shard:
            return [[int(hit.id) for hit in hits] for hits in shard.query_batch(batch)]

    def remove_points(self, content: Content, ids: Sequence[int]) -> None:
        """A shard keeps their space, so it is written anew once that is more than half of it."""
        path, entry_bytes = self._path(content), 4 * sum(content.widths.values())
        with self._rewriting:
            if path.is_file():
                if len(kept := sorted(set(had := patches.ids(path)) - set(ids))) < len(had):
                    self._write_patch(path, [*self._blocks(content, kept)])
            elif path.exists():
                with self._shard(path) as shard:
                    found = [int(point.id) for point in shard.retrieve([*ids], False, False)]
                    removed = _removed_bytes(path) + sum(entry_bytes if n < FIRST_PIECE else BLOCK_BYTES for n in found)
                    (path / _REMOVED).write_text(str(removed), encoding="ascii")
                    shard.update(edge.UpdateOperation.delete_points([*found]))
                    shard.flush()
                    left = shard.info().points_count * entry_bytes
                if removed > left:
                    with suppress(Full):  # it only would have saved space
                        self._rewrite(content)

    def scrub(self, content: Content) -> None:
        with self._rewriting:
            if (self._path(content) / _REMOVED).exists():
                self._rewrite(content)

    def _rewrite(self, content: Content) -> None:
        path, ids, offset = self._path(content), list[int](), None
        while True:
            with self._shard(path) as shard:
                points, offset = shard.scroll(edge.ScrollRequest(offset, 4096, None, with_payload=False))
            ids += [int(point.id) for point in points]
            if offset is None:
                break
        new, old = path.with_suffix(".partial"), path.with_suffix(".old")
        try:
            self._write_shard(new, content, self._blocks(content, sorted(ids)))
            with self._lock:
                self._close(path)
                path.rename(old)
                new.rename(path)
            patches.sync(path.parent)
            shutil.rmtree(old)
        except OSError as error:
            raise self._fault(error) from None
        finally:
            shutil.rmtree(new, ignore_errors=True)

    def _blocks(self, content: Content, ids: Sequence[int]) -> Iterator[PointBlock]:
        entries, rows = [n for n in ids if n < FIRST_PIECE], 1 + BLOCK_BYTES // (4 * sum(content.widths.values()))
        yield from (self.read(content, entries[at : at + rows], VECTORS) for at in range(0, len(entries), rows))
        yield from (self.read(content, [number], ()) for number in ids if number >= FIRST_PIECE)

    def drop(self, content: Content) -> None:
        path = self._path(content)
        with self._rewriting:
            with self._lock:
                self._close(path)
            for each in (path.with_suffix(".partial"), path):
                _remove(each)
        if path.exists():
            raise ServiceUnavailable(f"can't remove {path}")

    def rows(self, schema: Schema) -> Rows:
        made = EmbeddedRows(self._folder / "rows" / schema.name, schema, self._require_space, self._fault)
        return self._rows.setdefault(schema.name, made)

    def close(self) -> None:
        for rows in [*self._rows.values()]:
            rows.close()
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


def _undo_rewrites(versions: Path) -> None:
    """Clears up after a crash, which may have come between the two renamings of a rewrite."""
    for path in [*versions.glob("*.old"), *versions.glob("*.partial")]:
        if path.suffix == ".old" and not path.with_suffix("").exists():
            path.rename(path.with_suffix(""))
        else:
            _remove(path)


def _removed_bytes(shard: Path) -> int:
    try:
        return int((shard / _REMOVED).read_text(encoding="ascii"))
    except (FileNotFoundError, ValueError):
        return 0


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
