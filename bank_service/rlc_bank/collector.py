"""Freeing what deletions and failures leave behind. What a read does not show is kept: only a record frees."""

from collections.abc import Callable

from rlc_bank.changes import POSTED, commit, post
from rlc_bank.records import Bank, Change, Holder, Version, read_all_banks, read_bank
from rlc_bank.shares import Share, read_shares, still_held
from rlc_bank.stores import Content, Payload, Store
from rlc_bank.stores.points import PointBlock
from rlc_proto.errors import DamagedBank

_SEAL = PointBlock.of_piece(-1, b"")


def seal(store: Store, content: Content) -> None:
    """Marks content as published, among its own points, which a server's catalog can be restored without."""
    if not store.exclusive:
        store.write(content, [_SEAL])


class Collector:
    def __init__(self, store: Store, under_way: Callable[[Holder], bool]) -> None:
        self._store = store
        self._under_way = under_way

    def sweep(self) -> int:
        """Returns how many contents it freed."""
        leases, shares = self._store.scan("contents"), read_shares(self._store)
        banks = read_all_banks(self._store)
        self._post_missing(banks)
        versions = {version.manifest_id: version for bank in banks for version in bank.versions.values()}
        for share in shares:
            if version := versions.get(share.id):
                self._tidy(version)
            elif not self._under_way(share.holder):
                self.withdraw(share)
        live = {version.content_id for version in versions.values() if not version.deleted}
        freed = 0
        for lease in leases:
            content, upload = _read_lease(lease)
            if version := versions.get(upload.id):
                self._tidy(version)
            elif self._under_way(upload) or self._sealed(content):
                continue
            else:
                self._abandon(upload)
            freed += content.id not in live and self._free_unless_held(lease)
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
        if still_held(self._store, content, self._under_way, upload):
            return False
        self.free(content)
        return True

    def _abandon(self, holder: Holder) -> bool:
        """Races the holder's own claim for the next record of the log. Returns whether it has ended."""

        def decide(bank: Bank) -> Change | None:
            claimed = any(version.manifest_id == holder.id for version in bank.versions.values())
            return None if claimed or holder.id in bank.ended else Change(abandoned=holder.id)

        if not holder.bank:
            return False
        return holder.id in commit(self._store, read_bank(self._store, *holder.bank), decide).ended

    def _tidy(self, version: Version) -> None:
        """Removes what a deleted version does not share with others."""
        if not version.deleted:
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

    def _post_missing(self, banks: list[Bank]) -> None:
        """For writers that failed just after their change."""
        posted = {version.key: version for version in map(Version.of, self._store.scan(POSTED))}
        for version in (bank.versions[number] for bank in banks for number in sorted(bank.logged)):
            if version.key not in posted or version.deleted > posted[version.key].deleted:
                post(self._store, version)


def _read_lease(lease: Payload) -> tuple[Content, Holder]:
    return Content(lease["id"], lease["width"], lease.get("key_width", 0)), Holder.of(
        lease["id"], lease.get("bank"), lease["renewed"]
    )
