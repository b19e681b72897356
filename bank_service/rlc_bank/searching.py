"""Lookups in a version that is not in memory: Qdrant finds candidates in each content that the version uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlc_bank.layout import Ids
from rlc_bank.reading import Reader
from rlc_bank.records import Version
from rlc_bank.stores import Content
from rlc_bank.stores.points import DIRECTION, padded_directions
from rlc_proto.contents import Entries
from rlc_proto.manifest import Settings
from rlc_proto.retrieval import SPARE_CANDIDATES, TAUGHT_CANDIDATES, Lookup, SkillIndex, aggregate, directions
from rlc_proto.skills import Metric
from rlc_proto.vectors import Floats

_FEW = 16
"""If a version uses fewer entries of another's content, their directions are kept here, which saves a search."""


@dataclass(frozen=True)
class _Searched:
    """A content in which the entries `ids` have the points `numbers`, which ascend."""

    content: Content
    numbers: Ids
    ids: Ids

    def used(self, ranked: Sequence[int]) -> list[int]:
        """The entries that these points are, in their order."""
        starts, stops = (np.searchsorted(self.numbers, ranked, side) for side in ("left", "right"))
        return [number for start, stop in zip(starts, stops, strict=True) for number in self.ids[start:stop].tolist()]


class StoreSearch:
    """Every call blocks."""

    def __init__(self, reader: Reader, version: Version) -> None:
        self._reader, self._version = reader, version
        self._described = described = reader.described(version)
        places = described.layout.places()
        # Qdrant would have to pass all other entries to find the few that were taught.
        self._is_held = np.isin(np.arange(len(places.owners)), described.layout.taught_ids())
        self._searched = []
        for content_id, ids in places.by_content().items():
            ids = ids[~self._is_held[ids]]
            if len(ids) < _FEW and len(described.layout.runs) > 1:
                self._is_held[ids] = True
            elif len(ids):
                ids = ids[np.argsort(places.numbers[ids], kind="stable")]
                self._searched.append(_Searched(described.content(content_id), places.numbers[ids], ids))

    @cached_property
    def _metrics(self) -> list[Metric]:
        return self._reader.metrics(self._version)

    @cached_property
    def _held(self) -> dict[int, tuple[Ids, Floats]]:
        """For each skill, the ids and directions of its entries that are not searched in Qdrant."""
        found: dict[int, dict[int, Floats]] = {}
        for block in self._reader.points(self._version, np.flatnonzero(self._is_held).tolist(), [DIRECTION]):
            for number, skill, padded in zip(block.ids, block.skills().tolist(), block.vectors[DIRECTION], strict=True):
                rank = len(self._metrics[skill].offset) if self._metrics else None
                found.setdefault(skill, {})[number] = padded[:rank].copy()
        return {skill: (np.array(list(own)), np.stack(list(own.values()))) for skill, own in found.items()}

    def lookup(self, queries: Floats, settings: Sequence[Settings], numbers: Sequence[int]) -> list[Lookup]:
        manifest, found = self._described.manifest, []
        counts = [own.top_k + SPARE_CANDIDATES for own in settings]
        if not manifest.skills:
            wanted = directions(queries, centre := manifest.centre_vector)
            nearest = self._nearest(0, wanted.astype(np.float32), counts)
            for direction, ids, own in zip(wanted, nearest, settings, strict=True):
                rows = np.arange(len(ids))
                found.append(aggregate(direction, np.array(ids, np.intp), rows, self._entries(ids), centre, own))
            return found
        taught = [TAUGHT_CANDIDATES + SPARE_CANDIDATES] * len(queries)
        by_skill = [
            self._nearest(number, padded_directions(queries, metric), taught if skill.taught else counts)
            for number, (skill, metric) in enumerate(zip(manifest.skills, self._metrics, strict=True))
            if not skill.checked
        ]
        for query, own, digest, *candidates in zip(queries[:, None], settings, numbers, *by_skill, strict=True):
            ids = [number for each in candidates for number in each]
            found += SkillIndex(self._entries(ids), manifest, self._metrics, ids).lookup(query, own, [digest])
        return found

    def _entries(self, ids: Sequence[int]) -> Entries:
        manifest = self._described.manifest
        return Entries.join(self._reader.entries(self._version, ids), manifest.width, manifest.key_width)

    def _nearest(self, skill: int, wanted: Floats, counts: Sequence[int]) -> list[list[int]]:
        """For each direction, ids that include so many of this skill's nearest entries."""
        found: list[list[int]] = [[] for _ in counts]
        if skill in self._held:
            ids, keys = self._held[skill]
            ranks = np.argsort(-wanted[:, : keys.shape[1]] @ keys.T, kind="stable")
            found = [ids[ranked[:count]].tolist() for ranked, count in zip(ranks, counts, strict=True)]
        skills = self._described.manifest.skills
        for searched in () if skills and skills[skill].taught else self._searched:
            # Points that this version does not use, and other skills' entries, are found too: it widens past them.
            waiting, limit = list(range(len(counts))), max(counts)
            while waiting:
                replies, short = self._reader.store.search(searched.content, wanted[waiting], limit), []
                for query, ranked in zip(waiting, replies, strict=True):
                    own = self._of_skill(skill, searched.used(ranked))
                    if len(own) >= counts[query] or len(ranked) < limit:
                        found[query] += own[: counts[query]]
                    else:
                        short.append(query)
                waiting, limit = short, 4 * limit
        return found

    def _of_skill(self, skill: int, ids: list[int]) -> list[int]:
        if sum(not each.taught for each in self._described.manifest.skills) < 2:
            return ids
        skills = (each for block in self._reader.points(self._version, ids, ()) for each in block.skills().tolist())
        return [number for number, its in zip(ids, skills, strict=True) if its == skill]
