"""The versions that are kept in memory. They never change, so nothing here is ever out of date."""

import asyncio
import logging
import math
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from rlc_bank.catalog import Catalog
from rlc_bank.copies import Copies, blank_entries
from rlc_bank.courtesy import give_way, on_one_core
from rlc_bank.metrics import Metrics
from rlc_bank.records import Version
from rlc_proto.contents import COLUMNS, Audit, Entries, Part
from rlc_proto.manifest import Manifest
from rlc_proto.retrieval import Index, SkillIndex
from rlc_proto.skills import Metric

_IN_USE_SECONDS = 10.0
"""A version used this recently is not evicted, or two that don't fit together would be loaded in turn for ever."""

_QUICK_LOAD_SECONDS = 0.25
_COPY_LOAD_SECONDS = 10.0
"""Lookups wait so long for a local copy. A search of a cold Qdrant would be no quicker, and would slow other banks."""

_AnyIndex = Index | SkillIndex
_log = logging.getLogger(__name__)


@dataclass
class _Slot:
    """A version that no host has asked for yet was `used` infinitely long ago."""

    size: int
    loading: asyncio.Future[_AnyIndex]
    used: float = -math.inf
    awaited_until: float = 0.0


class Gathering:
    """The vectors of a version whose parts stream past, on their way into the store or out of it."""

    def __init__(self, manifest: Manifest) -> None:
        self.audit, self.entries = Audit(manifest), blank_entries(manifest)
        self.key = uuid.uuid4().hex
        self._manifest, self._filled = manifest, 0

    def passing(self, parts: Iterable[Part]) -> Iterator[Part]:
        """Whoever takes a part gives it to the `audit` before taking the next."""
        for part in parts:
            yield part
            self.keep(part)

    def keep(self, part: Part) -> None:
        if isinstance(part, Entries):
            for name in COLUMNS:
                getattr(self.entries, name)[self._filled : self._filled + len(part)] = getattr(part, name)
            self._filled += len(part)

    def index(self) -> _AnyIndex:
        return _index(self.entries, self._manifest, self.audit.metrics)


class IndexCache:
    """Least recently used versions leave first. For use on the event loop only."""

    def __init__(self, catalog: Catalog, budget: int, metrics: Metrics, copies: Copies | None = None) -> None:
        self._catalog = catalog
        self._budget = budget
        self._copies = copies
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._too_large: set[str] = set()
        self._forgotten: deque[str] = deque(maxlen=64)
        """So that a copy which was being written meanwhile goes too."""
        self._threads = ThreadPoolExecutor(4, "load", give_way)
        self._closed = False
        metrics.cache_bytes.set_function(self._size)
        metrics.cache_budget.set(budget)

    def __contains__(self, version: Version) -> bool:
        return version.content_id in self._slots

    async def get(self, version: Version, manifest: Manifest) -> _AnyIndex | None:
        """None while the version is loading, or if there is no room for it: then Qdrant is searched."""
        slot = self._slots.get(version.content_id)
        if slot is None:
            if not self.could_hold(manifest) or not self._make_room(manifest.cached_bytes):
                return None
            slot = self._start(version, manifest)
        slot.used = time.monotonic()
        self._slots.move_to_end(version.content_id)
        if not slot.loading.done() and slot.awaited_until > slot.used:
            await asyncio.wait([slot.loading], timeout=slot.awaited_until - slot.used)
        return slot.loading.result() if slot.loading.done() and not slot.loading.exception() else None

    async def preload(self, version: Version, manifest: Manifest, spared: Collection[str]) -> None:
        """Returns once it is loaded, or at once if it has no room but that of the `spared` contents."""
        if version not in self and self.could_hold(manifest) and self._make_room(manifest.cached_bytes, spared):
            await asyncio.wait([self._start(version, manifest).loading])

    @contextmanager
    def receiving(self, manifest: Manifest) -> Iterator[Gathering | None]:
        """Holds room for a version that is being uploaded, if there is any. `take` fills it."""
        if not manifest.entries or not self._make_room(manifest.cached_bytes):
            yield None
            return
        gathering = Gathering(manifest)
        self._slots[gathering.key] = _Slot(manifest.cached_bytes, asyncio.get_running_loop().create_future())
        try:
            yield gathering
        finally:
            self._slots.pop(gathering.key, None)

    async def take(self, version: Version, gathering: Gathering) -> None:
        """It is warm when this returns."""

        def finish() -> _AnyIndex:
            self._keep_copy(version, gathering)
            return gathering.index()

        slot = self._slots.pop(gathering.key)
        if version not in self:  # as it is after a retry
            slot.loading = asyncio.wrap_future(self._threads.submit(finish))
            self._place(version, slot, _COPY_LOAD_SECONDS)
            await asyncio.wait([slot.loading])

    def could_hold(self, manifest: Manifest) -> bool:
        """It warns once of a version that it never can, unless it is meant to hold none."""
        if manifest.cached_bytes > self._budget > 0 and manifest.address not in self._too_large:
            self._too_large.add(manifest.address)
            _log.warning(
                "warning: %s takes %d MiB in memory and --cache-mb is %d, so its lookups go to Qdrant, which is slower",
                *(manifest.address, (manifest.cached_bytes >> 20) + 1, self._budget >> 20),
            )
        return manifest.cached_bytes <= self._budget

    def forget(self, version: Version) -> None:
        self._slots.pop(version.content_id, None)
        self._forgotten.append(version.content_id)
        if self._copies:
            self._copies.remove(version.content_hash)

    def close(self) -> None:
        """Stops loads, so that they don't hold up a shutdown."""
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _size(self) -> int:
        return sum(slot.size for slot in list(self._slots.values()))

    def _make_room(self, size: int, spared: Collection[str] = ()) -> bool:
        cutoff = time.monotonic() - _IN_USE_SECONDS
        idle = [key for key, slot in self._slots.items() if slot.used < cutoff and slot.loading.done()]
        idle = [key for key in idle if key not in spared]
        if self._size() - sum(self._slots[key].size for key in idle) + size > self._budget:
            return False
        while self._size() + size > self._budget:
            del self._slots[idle.pop(0)]
        return True

    def _start(self, version: Version, manifest: Manifest) -> _Slot:
        slot = _Slot(manifest.cached_bytes, asyncio.wrap_future(self._threads.submit(self._load, version, manifest)))
        self._place(
            version, slot, _COPY_LOAD_SECONDS if self._copies and self._copies.has(manifest) else _QUICK_LOAD_SECONDS
        )
        return slot

    def _place(self, version: Version, slot: _Slot, awaited: float) -> None:
        with suppress(ValueError):  # a share has it still
            self._forgotten.remove(version.content_id)
        slot.awaited_until = time.monotonic() + awaited
        slot.loading.add_done_callback(partial(self._loaded, version))
        self._slots[version.content_id] = slot

    def _load(self, version: Version, manifest: Manifest) -> _AnyIndex:
        if self._copies and self._copies.has(manifest):
            metrics = self._catalog.metrics(version)
            with on_one_core():
                if entries := self._copies.read(manifest):
                    return _index(entries, manifest, metrics)
        gathering, parts = Gathering(manifest), self._open_parts(version)
        for part in parts if manifest.entries else ():
            gathering.audit.add(part)
            gathering.keep(part)
            if gathering.audit.entries == manifest.entries:
                break

        def copy() -> None:
            """The hash covers the attachments that follow, which lookups need not wait for."""
            for part in parts:
                gathering.audit.add(part)
            gathering.audit.finish()
            self._keep_copy(version, gathering)

        if self._copies:
            self._threads.submit(copy)
        return gathering.index()

    def _open_parts(self, version: Version) -> Iterator[Part]:
        for part in self._catalog.parts(version):
            if self._closed:
                raise InterruptedError("the service is shutting down")
            yield part

    def _keep_copy(self, version: Version, gathering: Gathering) -> None:
        if self._copies:
            self._copies.write(version.content_hash, gathering.entries, gathering.audit.digests())
            if version.content_id in self._forgotten:
                self._copies.remove(version.content_hash)

    def _loaded(self, version: Version, loading: asyncio.Future[_AnyIndex]) -> None:
        if loading.cancelled() or loading.exception():
            self._slots.pop(version.content_id, None)
        else:
            _log.info("cached", extra={"fields": {"address": version.address}})


def _index(entries: Entries, manifest: Manifest, metrics: list[Metric]) -> _AnyIndex:
    with on_one_core():
        return SkillIndex(entries, manifest, metrics) if manifest.skills else Index(entries, manifest.centre_vector)
