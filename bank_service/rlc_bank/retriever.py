"""Answers queries. Those that wait on one version while it is being searched are answered together next."""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from rlc_bank.cache import IndexCache
from rlc_bank.catalog import Catalog
from rlc_bank.copies import Copies
from rlc_bank.metrics import Metrics
from rlc_bank.records import Version
from rlc_bank.searching import StoreSearch
from rlc_proto.errors import RlcError
from rlc_proto.manifest import Manifest, Settings
from rlc_proto.retrieval import (
    Lookup,
    check_numbers,
)
from rlc_proto.vectors import Floats

_RECHECK_SECONDS = 2.0
_IDLE_SECONDS, _RECHECK_WAIT_SECONDS = 10.0, 0.5
_SCORES_A_SEARCH = 16 << 20
"""Queries times entries in one product, which bounds the memory that a search takes."""
_WORK_ON_THE_LOOP = 2 << 30
"""Multiplications: tens of milliseconds' worth. For a search this short, a thread costs more than it frees."""

_GATHER_SECONDS = 0.002

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Served:
    """A version that hosts are querying, and when it was last seen to exist."""

    version: Version
    manifest: Manifest
    checked: float
    hashes: Collection[str]
    """Its content hash, and any that it had before text was erased from it, which changes no lookup."""
    batch: int = 1
    """How many requests its last search answered."""
    search: StoreSearch | None = None
    """For as long as it is searched in Qdrant."""


@dataclass
class _Request:
    queries: Floats
    settings: Settings
    numbers: Sequence[int]
    reply: asyncio.Future[list[Lookup]]


class Retriever:
    """For use on the event loop only."""

    def __init__(self, catalog: Catalog, cache_bytes: int, metrics: Metrics, copies: Copies | None = None) -> None:
        self._catalog = catalog
        self._metrics = metrics
        self.cache = IndexCache(catalog, cache_bytes, metrics, copies)
        self._served: dict[str, Served] = {}
        self._waiting: dict[Served, list[_Request]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        # Its own threads, so that calls stuck on a Qdrant that is away don't hold up cached versions.
        self._threads = ThreadPoolExecutor(4, "search")

    async def pinned(self, address: str, content_hash: str = "") -> Served | None:
        """The version at a full numbered address, if it is known and has that content, as a rule without the store.

        Another replica may delete it, and a restore may give its number to another. So it is looked up again now and
        then: in the background while hosts keep asking for this very content, and otherwise first.
        """
        served = self._served.get(address)
        if served and content_hash not in ("", *served.hashes):
            return None
        if served and (age := time.monotonic() - served.checked) > _RECHECK_SECONDS:
            served.checked = float("inf")
            self._start(recheck := asyncio.create_task(self._recheck(served)))
            if age > _IDLE_SECONDS or not content_hash:
                await asyncio.wait([recheck], timeout=_RECHECK_WAIT_SECONDS)
        return self._served.get(address)

    async def serve(self, version: Version) -> Served:
        """`version` is what the store has just said of its address."""
        if not (served := self.confirm(version)):
            manifest = await asyncio.to_thread(self._catalog.manifest, version)
            hashes = version.content_hash, *(await asyncio.to_thread(self._catalog.described, version)).former_hashes
            served = self._served[version.address] = Served(version, manifest, time.monotonic(), hashes)
        return served

    def confirm(self, version: Version) -> Served | None:
        """As `serve`, for a version that is being served already. Whatever else had its number is forgotten."""
        served = self._served.get(version.address)
        if served and served.version.manifest_id != version.manifest_id:
            self.forget(served.version)
            return None
        if served:
            served.checked = max(served.checked, time.monotonic())
        return served

    def forget(self, version: Version) -> None:
        served = self._served.get(version.address)
        if served and served.version.manifest_id == version.manifest_id:
            del self._served[version.address]
        self.cache.forget(version)

    def close(self) -> None:
        self.cache.close()
        self._threads.shutdown(wait=False)

    async def lookup(
        self, served: Served, queries: Floats, settings: Settings, numbers: Sequence[int] = ()
    ) -> list[Lookup]:
        if not served.manifest.entries or not len(queries):
            return [Lookup()] * len(queries)
        request = _Request(
            queries, settings, check_numbers(numbers, queries), asyncio.get_running_loop().create_future()
        )
        if served not in self._waiting:
            self._waiting[served] = []
            self._start(asyncio.create_task(self._drain(served)))
        self._waiting[served].append(request)
        return await request.reply

    def _start(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _recheck(self, served: Served) -> None:
        try:
            if not await asyncio.to_thread(self._catalog.is_live, served.version):
                self.forget(served.version)
        except RlcError as error:
            _log.warning(
                "serving from memory", extra={"fields": {"address": served.version.address, "cause": str(error)}}
            )
        finally:
            served.checked = time.monotonic()

    async def _drain(self, served: Served) -> None:
        try:
            while self._waiting[served]:
                await self._gather(served)
                requests, self._waiting[served] = self._waiting[served], []
                served.batch = len(requests)
                try:
                    found = iter(await self._answer(served, requests))
                    for request in requests:
                        lookups = [next(found) for _ in request.queries]
                        if not request.reply.done():  # its host may have left
                            request.reply.set_result(lookups)
                except Exception as error:
                    for request in requests:
                        if not request.reply.done():
                            request.reply.set_exception(error)
        finally:
            del self._waiting[served]

    async def _gather(self, served: Served) -> None:
        """Under load, lets the queue fill for as long as requests keep coming. A lone host never waits."""
        waiting, before = self._waiting[served], 0
        while served.batch > 1 and before < len(waiting) < 2 * served.batch:
            before = len(waiting)
            await asyncio.sleep(_GATHER_SECONDS)

    async def _answer(self, served: Served, requests: list[_Request]) -> list[Lookup]:
        queries = np.concatenate([request.queries for request in requests])
        settings = [request.settings for request in requests for _ in request.queries]
        numbers = [digest for request in requests for digest in request.numbers]
        index = await self.cache.get(served.version, served.manifest)
        served.search = None if index else served.search
        self._metrics.searched(len(queries), cached=index is not None)
        work = served.manifest.key_width * served.manifest.entries * max(len(queries), 8)
        work += served.manifest.width * 64 * sum(own.top_k for own in settings)
        if index and work <= _WORK_ON_THE_LOOP:
            return index.lookup(queries, settings, numbers)
        if not index and not served.search:
            served.search = await asyncio.to_thread(StoreSearch, self._catalog, served.version)
        search = index or served.search
        assert search
        rows = max(1, _SCORES_A_SEARCH // served.manifest.entries)
        found: list[Lookup] = []
        for start in range(0, len(queries), rows):
            part = slice(start, start + rows)
            found += await asyncio.get_running_loop().run_in_executor(
                self._threads if index else None, search.lookup, queries[part], settings[part], numbers[part]
            )
        return found
