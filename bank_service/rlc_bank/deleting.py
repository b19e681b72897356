"""Deleting versions, also while Qdrant is over a quota.

A deletion is a record in the bank's log, and the content is freed afterwards. Over a quota Qdrant takes no record, but
it still removes points. Then a deletion begins by removing the version's manifest, which every writer looks for before
it builds on a version. The content is freed next, and the record follows as soon as there is room.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from rlc_bank.changes import commit, settled
from rlc_bank.collector import Collector
from rlc_bank.pages import record_key
from rlc_bank.pruning import expendable
from rlc_bank.reading import Reader
from rlc_bank.records import Bank, Change, Record, Version, Where
from rlc_bank.stores import Full
from rlc_bank.tags import next_move
from rlc_proto.errors import Conflict, RlcError
from rlc_proto.retention import Retention

BATCH = 256
"""The most versions that a prune deletes with one record."""

Choice = Callable[[Bank], Sequence[int]]
"""Picks the numbers to delete from a bank as it is now, or raises."""


class Deleter:
    """`collector` makes a collector, which reads banks with the function that it is given, if any."""

    def __init__(self, reader: Reader, collector: Callable[[Callable[[Where], Bank] | None], Collector]) -> None:
        self._reader, self._store, self._collector = reader, reader.store, collector

    def delete(self, where: Where, number: int, force: bool, actor: str) -> Version:
        def choose(bank: Bank) -> list[int]:
            version, tags = bank.resolve(number), ", ".join(bank.tags(number))
            if tags and not force:
                raise Conflict(f"version {version.address} is tagged {tags}; move the tags first, or force it")
            return [number]

        return self._delete(where, choose, actor)[0]

    def prune(self, where: Where, retention: Retention) -> list[Version]:
        """Deletes one batch. Call it until it returns none."""
        return self._delete(where, lambda bank: [*islice(expendable(self._store, bank, retention), BATCH)], "")

    def finish(self, bank: Bank, actor: str = "") -> None:
        """Goes on with the deletions that were begun over a quota."""
        if not (begun := self._begun(bank)):
            return
        self._collector(self._as_it_will_be).collect(*begun)

        def choose(bank: Bank) -> list[int]:
            return [version.number for version in begun if bank.live.get(version.number) == version]

        with suppress(Full):
            self._record(bank.where, choose, actor)

    def _delete(self, where: Where, choose: Choice, actor: str) -> list[Version]:
        try:
            return self._record(where, choose, actor)
        except Full:
            if self._store.exclusive:  # a data folder keeps room for its catalog
                raise
        bank = settled(self._store, Bank(*where))
        ahead = self._as_it_will_be(where, versions=False)
        chosen = [ahead.live[number] for number in choose(ahead)]
        keys = [f"manifest/{version.manifest_id}" for version in chosen]
        manifests = self._store.get_many(keys)
        list(self._reader.points_used([(version.manifest_id, version.content_id) for version in chosen]))  # remembers
        for key in keys:
            self._store.remove(key)
        if settled(self._store, bank).turn != bank.turn:  # there is room again, and somebody may have tagged one
            for key, manifest in zip(keys, manifests, strict=True):
                self._store.put(key, "manifests", manifest or {})
            return self._record(where, choose, actor)
        with suppress(RlcError):  # the next sweep will
            self.finish(bank, actor)
        return chosen

    def _record(self, where: Where, choose: Choice, actor: str) -> list[Version]:
        chosen: list[Version] = []

        def deletion(bank: Bank) -> Change | None:
            chosen[:] = [bank.live[number] for number in choose(bank)]
            moves = [next_move(bank, tag, 0, actor) for version in chosen for tag in bank.tags(version.number)]
            return Change(moves=moves, pruned=[version.number for version in chosen]) if chosen else None

        commit(self._store, Bank(*where), deletion)
        with suppress(RlcError):  # the next sweep will
            self._collector(None).collect(*chosen)
        return chosen

    def _begun(self, bank: Bank) -> list[Version]:
        """The live versions whose manifests are gone from most copies."""
        if self._store.exclusive:
            return []
        by_key = {f"manifest/{version.manifest_id}": version for version in bank.live.values()}
        return [by_key[key] for key in self._store.missing([*by_key], from_most=True)]

    def _as_it_will_be(self, where: Where, versions: bool = True) -> Bank:
        """The bank without the versions whose deletion is begun, and with what an interrupted vote may yet add to it.

        That is its tags and its loan, and with `versions` its version too.
        """
        bank = settled(self._store, Bank(*where))
        changes = [Change(pruned=[version.number for version in self._begun(bank)])]
        for number, proposal in enumerate(self._store.proposals(record_key(where, bank.turn + 1)), bank.highest + 1):
            version, moves, loan, *_ = Record.of(where, proposal).change
            added = replace(version, number=number) if versions and version and not version.deleted else None
            moves = [replace(move, tag=f"{move.tag} (being moved)", turn=1, undo=0) for move in moves]
            changes.append(Change(added, moves, loan))
        return replace(bank, claims={**bank.claims}).changed(changes)
