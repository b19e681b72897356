"""Which points of a content are still used by any version, on any replica and through a crash.

A version can come to use another's points in two ways only: in the same bank, by a claim that the log accepts while
its base is live, or in another bank, by a loan that the base's log accepts likewise. So whoever reads a content's bank,
and every bank that loans lead to from there, finds each user or its base. A point that none of them uses is free for
good, however old some of those reads are.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import or_

from rlc_bank.changes import settle
from rlc_bank.log import read_all_banks
from rlc_bank.reading import Reader
from rlc_bank.records import Bank, Holder, Where
from rlc_bank.shares import read_shares

_ALL = -1


class Undecided(Exception):
    """Something holds the content, and what it uses of it can't be read just now."""


class Holdings:
    """`read` gives a bank as every copy has it. Each bank is read once."""

    def __init__(self, reader: Reader, under_way: Callable[[Holder], bool], read: Callable[[Where], Bank]) -> None:
        self._reader, self._under_way = reader, under_way
        self.bank = cache(read)
        self._used_in = cache(self._read_used)

    def used(self, upload: Holder) -> int | None:
        """The mask of the points of this upload's content that are in use, or None if nothing holds it at all."""
        holders = [upload] if upload.bank else self._holders_without_loans(upload)
        masks: list[int | None] = []
        seen: set[Where] = set()
        while holders:
            holder = holders.pop()
            if not holder.bank:
                if self._under_way(holder) or not self._has_no_version(holder):
                    raise Undecided
                continue
            bank = self.bank(holder.bank)
            if holder.id not in bank.ended and not bank.claimed(holder.id):  # it is on its way
                masks.append(self._union([(holder.id, upload.id)]).get(upload.id))
            if holder.bank not in seen:
                seen.add(holder.bank)
                holders += [borrower for _, borrower in bank.loans]
                masks.append(self._used_in(holder.bank).get(upload.id))
        found = [mask for mask in masks if mask is not None]
        return reduce(or_, found) if found else None

    def _read_used(self, where: Where) -> dict[str, int]:
        live = self.bank(where).live.values()
        used = self._union([(version.manifest_id, version.content_id) for version in live if version.borrows])
        return used | {version.content_id: _ALL for version in live if not version.borrows}

    def _union(self, holders: Sequence[tuple[str, str]]) -> dict[str, int]:
        used: dict[str, int] = {}
        for points in self._reader.points_used(holders):
            if points is None:
                raise Undecided
            for content_id, mask in points.items():
                used[content_id] = used.get(content_id, 0) | mask
        return used

    def _holders_without_loans(self, upload: Holder) -> list[Holder]:
        """Of content from format 1 or 2. A share shows in its record and in its version, and both are read twice."""
        holders, store = {upload.id: upload}, self._reader.store
        for _ in range(2):
            for share in read_shares(store):
                if share.content_id == upload.id:
                    holders.setdefault(share.id, share.holder)
            for bank in read_all_banks(store):
                versions = bank.versions.values()
                holders |= {v.manifest_id: v.holder for v in versions if v.borrows or v.content_id == upload.id}
                holders |= {each: Holder(each, bank.where) for each in holders if each in bank.ended}  # erased from
        return list(holders.values())

    def _has_no_version(self, holder: Holder) -> bool:
        """For a holder of format 1 or 2 whose version no read showed, which proves it only where reads are never old.

        A live version has a manifest, so an empty record that wins the manifest's key proves it anywhere.
        """
        store = self._reader.store
        return store.exclusive or not settle(store, f"manifest/{holder.id}", "manifests", {})
