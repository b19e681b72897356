"""The versions that are kept in memory. They never change, so nothing here is ever out of date."""

import asyncio
import logging
import math
import time
import uuid
from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from rlc_bank.catalog import Catalog
from rlc_bank.copies import Copies
from rlc_bank.courtesy import give_way
from rlc_bank.loading import Gathering, Load, chunk_bytes
from rlc_bank.metrics import Metrics
from rlc_bank.outlines import Vectors
from rlc_bank.reading import Description
from rlc_bank.records import Version
from rlc_bank.tables import CachedVersion, Chunk
from rlc_proto.errors import RlcError
from rlc_proto.manifest import Manifest

_IN_USE_SECONDS = 10.0
"""A version used this recently is not evicted, or two that don't fit together would be loaded in turn for ever."""

_QUICK_LOAD_SECONDS = 0.25
_COPY_LOAD_SECONDS = 10.0
"""Lookups wait so long for a local copy. A search of a cold Qdrant would be no quicker, and would slow other banks."""

_IDLE_RELATIVES = 8
"""Of the idle versions that share entries with a new one, so many stay. The others are quick to load again."""

_log = logging.getLogger(__name__)


@dataclass
class _Slot:
    """`size` is in addition to that of its `chunks`. A version that no host has asked for was `used` at -infinity."""

    size: int
    loading: asyncio.Future[CachedVersion]
    chunks: dict[Chunk, int] = field(default_factory=dict)
    contents: Collection[str] = ()
    used: float = -math.inf
    awaited_until: float = 0.0

    @property
    def loaded(self) -> CachedVersion | None:
        done = self.loading.done() and not self.loading.cancelled() and not self.loading.exception()
        return self.loading.result() if done else None


class IndexCache:
    """Least recently used versions leave first. For use on the event loop only."""

    def __init__(self, catalog: Catalog, budget: int, metrics: Metrics, copies: Copies | None = None) -> None:
        self._catalog = catalog
        self._budget = budget
        self._copies = copies
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._too_large: set[str] = set()
        self._freed: deque[str] = deque(maxlen=1024)
        """So that a copy which was being written meanwhile goes too."""
        self._threads = ThreadPoolExecutor(4, "load", give_way)
        self._closed = False
        catalog.on_freed.append(self._remove_copy)
        metrics.cache_bytes.set_function(lambda: _size(list(self._slots.values())))
        metrics.cache_budget.set(budget)

    def __contains__(self, version: Version) -> bool:
        return version.content_id in self._slots

    async def get(self, version: Version, manifest: Manifest) -> CachedVersion | None:
        """None while the version is loading, or if there is no room for it: then Qdrant is searched."""
        if version not in self and self.could_hold(manifest):
            await self._admit(version, patient=False)
        if not (slot := self._slots.get(version.content_id)):
            return None
        slot.used = time.monotonic()
        self._slots.move_to_end(version.content_id)
        if not slot.loading.done() and slot.awaited_until > slot.used:
            await asyncio.wait([slot.loading], timeout=slot.awaited_until - slot.used)
        return slot.loaded

    async def preload(self, version: Version, manifest: Manifest, spared: Collection[str]) -> None:
        """Returns once it is loaded, or at once if it has no room but that of the `spared` contents."""
        if version not in self and self.could_hold(manifest):
            await self._admit(version, spared)
        if slot := self._slots.get(version.content_id):
            await asyncio.wait([slot.loading])

    async def vectors(self, version: Version, manifest: Manifest, load: bool) -> Vectors | None:
        """Those of a version that a child is built on, if it is in memory or, with `load`, can be brought there."""
        if load and manifest.entries:
            await self.preload(version, manifest, ())
        if (slot := self._slots.get(version.content_id)) and slot.loaded:
            self._slots.move_to_end(version.content_id)
            return slot.loaded.vectors
        return None

    @contextmanager
    def receiving(self, manifest: Manifest) -> Iterator[Gathering]:
        """Holds room for what an upload stores, as far as there is any. The upload runs in another thread."""
        loop, key = asyncio.get_running_loop(), uuid.uuid4().hex
        self._slots[key] = slot = _Slot(0, loop.create_future())

        async def reserve(size: int) -> bool:
            slot.size = 0
            if (
                key in self._slots
                and manifest.cached_bytes <= self._budget
                and self._make_room(_Slot(size, slot.loading))
            ):
                slot.size = size
            return bool(slot.size)

        try:
            yield Gathering(manifest, lambda size: asyncio.run_coroutine_threadsafe(reserve(size), loop).result())
        finally:
            del self._slots[key]

    async def take(self, version: Version, manifest: Manifest, uploaded: Chunk | None) -> None:
        """For a version that was just published. It is warm when this returns, unless that takes much reading."""
        if version not in self and 0 < manifest.cached_bytes <= self._budget:  # it is there already after a retry
            await self._admit(version, uploaded=uploaded, published=True)
        if slot := self._slots.get(version.content_id):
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
        if (slot := self._slots.pop(version.content_id, None)) and self._copies and not self._closed:
            self._threads.submit(self._remove_copies_of_freed, slot.contents)

    def close(self) -> None:
        """Stops loads, so that they don't hold up a shutdown."""
        self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def _admit(
        self,
        version: Version,
        spared: Collection[str] = (),
        uploaded: Chunk | None = None,
        patient: bool = True,
        published: bool = False,
    ) -> None:
        """Starts to load it, if there is room. A relative that is loading goes first, so that they share."""
        described = await asyncio.to_thread(self._catalog.described, version)
        contents = set(described.layout.places().by_content())
        while version not in self and (busy := [s for s in self._relatives(contents) if not s.loading.done()]):
            left = None if patient else busy[0].awaited_until - time.monotonic()
            if not (await asyncio.wait([busy[0].loading], timeout=left))[0]:
                return
        if version not in self and not self._closed:
            self._start(version, described, contents, spared, uploaded, published)

    def _start(
        self,
        version: Version,
        described: Description,
        contents: set[str],
        spared: Collection[str],
        uploaded: Chunk | None,
        published: bool,
    ) -> None:
        manifest, relatives = described.manifest, self._relatives(contents)
        known = sorted({chunk: 0 for slot in relatives for chunk in slot.chunks}, key=lambda each: -len(each.numbers))
        for chunks in (known, []):  # sharing a chunk keeps its unused entries too, for which there may be no room
            load = Load(version, described, chunks, uploaded)
            shared = {chunk: chunk_bytes(manifest, len(chunk.numbers)) for chunk in load.chunks}
            slot = _Slot(load.view_bytes + load.missing_bytes, asyncio.Future(), shared, contents)
            if published and not load.is_local(self._copies):
                return
            if self._make_room(slot, spared):
                break
        else:
            return
        for key in [key for key in self._idle(spared) if not contents.isdisjoint(self._slots[key].contents)][
            :-_IDLE_RELATIVES
        ]:
            del self._slots[key]
        awaited = _COPY_LOAD_SECONDS if load.is_local(self._copies) else _QUICK_LOAD_SECONDS
        slot.awaited_until = time.monotonic() + awaited
        slot.loading = asyncio.wrap_future(self._threads.submit(self._load, load, published))
        slot.loading.add_done_callback(partial(self._loaded, version, manifest, slot, load))
        self._slots[version.content_id] = slot

    def _relatives(self, contents: set[str]) -> list[_Slot]:
        return [slot for slot in self._slots.values() if not contents.isdisjoint(slot.contents)]

    def _idle(self, spared: Collection[str]) -> list[str]:
        cutoff = time.monotonic() - _IN_USE_SECONDS
        return [key for key, slot in self._slots.items() if slot.used < cutoff and slot.loaded and key not in spared]

    def _make_room(self, new: _Slot, spared: Collection[str] = ()) -> bool:
        idle = self._idle(spared)
        if _size([new, *(slot for key, slot in self._slots.items() if key not in idle)]) > self._budget:
            return False
        while _size([new, *self._slots.values()]) > self._budget:
            del self._slots[idle.pop(0)]
        return True

    def _load(self, load: Load, published: bool) -> CachedVersion:
        cached = load.run(self._catalog, self._copies, lambda: self._closed)
        if published:  # a command's own service may stop at once
            self._keep_copies(load.worth_copying())
        elif self._copies:
            self._threads.submit(self._keep_copies, load.worth_copying())
        return cached

    def _loaded(self, version: Version, manifest: Manifest, slot: _Slot, load: Load, _: object) -> None:
        if slot.loaded:
            slot.size = load.view_bytes
            slot.chunks = {chunk: chunk_bytes(manifest, len(chunk.numbers)) for chunk in load.chunks}
            _log.info("cached", extra={"fields": {"address": version.address}})
        elif self._slots.get(version.content_id) is slot:
            del self._slots[version.content_id]

    def _keep_copies(self, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            if self._copies:
                self._copies.write(chunk)
                if chunk.content_id in self._freed:
                    self._copies.remove(chunk.content_id)

    def _remove_copy(self, content_id: str) -> None:
        self._freed.append(content_id)
        if self._copies:
            self._copies.remove(content_id)

    def _remove_copies_of_freed(self, contents: Iterable[str]) -> None:
        """For a deletion that another replica made."""
        with suppress(RlcError):
            for content_id in contents:
                if (
                    self._copies
                    and self._copies.has(content_id)
                    and not self._catalog.store.get(f"content/{content_id}")
                ):
                    self._remove_copy(content_id)


def _size(slots: Sequence[_Slot]) -> int:
    """A chunk counts once, however many versions share it."""
    chunks = {chunk: size for slot in slots for chunk, size in slot.chunks.items()}
    return sum(slot.size for slot in slots) + sum(chunks.values())
