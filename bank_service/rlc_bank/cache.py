"""The versions that are kept in memory. They never change, so nothing here is ever out of date."""

import asyncio
import logging
import time
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial

import numpy as np

from rlc_bank.catalog import Catalog
from rlc_bank.metrics import Metrics
from rlc_bank.records import Version
from rlc_proto.contents import GUARD, TENSORS, Entries
from rlc_proto.manifest import Manifest
from rlc_proto.retrieval import Index, SkillIndex

_IN_USE_SECONDS = 10.0
"""A version used this recently is not evicted, or two that don't fit together would be loaded in turn for ever."""

_QUICK_LOAD_SECONDS = 0.25

_log = logging.getLogger(__name__)


@dataclass
class _Slot:
    size: int
    loading: asyncio.Future[Index | SkillIndex]
    used: float


class IndexCache:
    """Least recently used versions leave first. For use on the event loop only."""

    def __init__(self, catalog: Catalog, budget: int, metrics: Metrics) -> None:
        self._catalog = catalog
        self._budget = budget
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._too_large: set[str] = set()
        self._closed = False
        metrics.cache_bytes.set_function(self._size)
        metrics.cache_budget.set(budget)

    async def get(self, version: Version, manifest: Manifest) -> Index | SkillIndex | None:
        """None while the version is loading, or if there is no room for it: then Qdrant is searched."""
        slot = self._slots.get(version.content_id)
        if slot is None:
            if not self.could_hold(manifest) or not self._make_room(size := manifest.cached_bytes):
                return None
            loading = asyncio.ensure_future(asyncio.to_thread(self._load, version, manifest))
            loading.add_done_callback(partial(self._loaded, version))
            slot = self._slots[version.content_id] = _Slot(size, loading, time.monotonic())
            await asyncio.wait([loading], timeout=_QUICK_LOAD_SECONDS)
        else:
            slot.used = time.monotonic()
            self._slots.move_to_end(version.content_id)
        return slot.loading.result() if slot.loading.done() and not slot.loading.exception() else None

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

    def close(self) -> None:
        """Stops loads, so that they don't hold up a shutdown."""
        self._closed = True

    def _size(self) -> int:
        return sum(slot.size for slot in list(self._slots.values()))

    def _make_room(self, size: int) -> bool:
        cutoff = time.monotonic() - _IN_USE_SECONDS
        idle = [key for key, slot in self._slots.items() if slot.used < cutoff and slot.loading.done()]
        if self._size() - sum(self._slots[key].size for key in idle) + size > self._budget:
            return False
        while self._size() + size > self._budget:
            del self._slots[idle.pop(0)]
        return True

    def _load(self, version: Version, manifest: Manifest) -> Index | SkillIndex:
        keys, process, result = (np.empty((manifest.entries, manifest.width), np.float32) for _ in TENSORS)
        skills, guards, row = np.empty(manifest.entries, np.uint32), np.empty(manifest.entries, GUARD), 0
        for block in self._catalog.entries(version):
            if self._closed:
                raise InterruptedError("the service is shutting down")
            rows = slice(row, row + len(block))
            keys[rows], process[rows], result[rows] = block.keys, block.process, block.result
            skills[rows], guards[rows] = block.skills, block.guards
            row = rows.stop
        entries = Entries(keys, process, result, (), skills, guards)
        if manifest.skills:
            return SkillIndex(entries, manifest, self._catalog.metrics(version))
        return Index(entries, manifest.centre_vector)

    def _loaded(self, version: Version, loading: asyncio.Future[Index | SkillIndex]) -> None:
        if loading.cancelled() or loading.exception():
            self.forget(version)
        else:
            _log.info("cached", extra={"fields": {"address": version.address}})
