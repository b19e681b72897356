"""Freeing what deletions and failures leave behind. What a read does not show is kept: only a record frees,
and only once every copy has it.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

from rlc_bank.changes import Forked, commit, settled
from rlc_bank.log import read_all_banks
from rlc_bank.records import Bank, Change, Holder, Version, Where
from rlc_bank.shares import Share, read_shares, still_held
from rlc_bank.stores import Content, Payload, Store
from rlc_bank.stores.points import PointBlock
from rlc_proto.errors import DamagedBank

_SEAL = PointBlock.of_piece(-1, b"")

_log = logging.getLogger(__name__)


def seal(store: Store, content: Content) -> None:
    """Marks content as published, among its own points, which a server's catalog can be restored without."""
    if not store.exclusive:
        store.write(content, [_SEAL])


class Collector:
    def __init__(self, store: Store, under_way: Callable[[Holder], bool]) -> None:
        self._store = store
        self._under_way = under_way

    def sweep(self) -> int:
        """Returns how many contents it freed. It passes over a bank that needs a repair."""
        leases, shares = self._store.scan("contents"), read_shares(self._store)
        banks = read_all_banks(self._store)
        versions = {version.manifest_id: version for bank in banks for version in bank.versions.values()}
        for share in shares:
            with suppress(Forked):
                if version := versions.get(share.id):
                    self._tidy(version)
                elif not self._under_way(share.holder):
                    self.withdraw(share)
        live = {version.content_id for version in versions.values() if not version.deleted}
        freed = 0
        for lease in leases:
            content, upload = _read_lease(lease)
            try:
                if version := versions.get(upload.id):
                    self._tidy(version)
                elif self._under_way(upload) or self._sealed(content):
                    continue
                else:
                    self._abandon(upload)
                freed += content.id not in live and self._free_unless_held(lease)
            except Forked as error:
                _log.warning("not swept", extra={"fields": {"cause": str(error)}})
        return freed

    def collect(self, deleted: Version) -> None:
        self._tidy(deleted)
        if lease := self._store.get(f"content/{deleted.content_id}"):
            self._free_unless_held(lease)

    def withdraw(self, share: Share) -> None:
        """Ends a share, unless it has become a version."""
        if self._abandon(share.holder):
            self._remove(share)

    def free(self, content: Content) -> None:
        self._store.drop(content)
        for share in read_shares(self._store, content):
            self._remove(share)
        self._store.remove(f"manifest/{content.id}")
        self._store.remove(f"content/{content.id}")  # last: while it stands, a sweep will try again

    def _free_unless_held(self, lease: Payload) -> bool:
        content, upload = _read_lease(lease)
        if still_held(self._store, content, self._under_way, upload, self._bank):
            return False
        self.free(content)
        return True

    def _bank(self, where: Where) -> Bank:
        """The only kind of read on whose word anything is freed."""
        return settled(self._store, Bank(*where))

    def _abandon(self, holder: Holder) -> bool:
        """Races the holder's own claim for the next record of the log. Returns whether it has ended."""

        def decide(bank: Bank) -> Change | None:
            return None if bank.claimed(holder.id) or holder.id in bank.ended else Change(abandoned=holder.id)

        if not holder.bank:
            return False
        return holder.id in commit(self._store, Bank(*holder.bank), decide).ended

    def _tidy(self, version: Version) -> None:
        """Removes what a deleted version does not share with others."""
        where = version.model, version.layer, version.name
        if not version.deleted or version.manifest_id not in self._bank(where).ended:
            return
        if self._store.get(key := f"manifest/{version.manifest_id}") is not None:
            self._store.remove(key)
        record = self._store.get(f"share/{version.share_id}") if version.share_id else None
        if record and (share := Share(**record)).holder.bank:
            self._store.remove(share.key)

    def _remove(self, share: Share) -> None:
        self._store.remove(f"manifest/{share.id}")
        self._store.remove(share.key)

    def _sealed(self, content: Content) -> bool:
        if self._store.exclusive:
            return False
        try:
            self._store.read(content, _SEAL.ids, ())
        except DamagedBank:
            return False
        return True


def _read_lease(lease: Payload) -> tuple[Content, Holder]:
    return Content(lease["id"], lease["width"], lease.get("key_width", 0)), Holder.of(
        lease["id"], lease.get("bank"), lease["renewed"]
    )
