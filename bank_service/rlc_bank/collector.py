"""Freeing what deletions and failures leave behind. What a read does not show is kept: only a record frees,
and only once every copy has it.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import compress

from rlc_bank.changes import Forked, commit, settled
from rlc_bank.holdings import Holdings, Undecided
from rlc_bank.layout import point_ids
from rlc_bank.log import read_all_banks
from rlc_bank.reading import Reader
from rlc_bank.records import Bank, Change, Holder, Version, Where
from rlc_bank.shares import Share, read_shares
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
    """`on_freed` is told the id of each content that it frees. `read` may give the banks in place of their logs."""

    def __init__(
        self,
        reader: Reader,
        under_way: Callable[[Holder], bool],
        on_freed: Callable[[str], None],
        read: Callable[[Where], Bank] | None = None,
    ) -> None:
        self._read = read
        self._reader, self._store = reader, reader.store
        self._under_way, self._on_freed = under_way, on_freed
        self.freed = 0
        """How many contents it has freed."""
        self.finished = True
        """False once it has left something to the next sweep."""

    def sweep(self) -> int:
        """Returns how many contents it freed. It passes over a bank that needs a repair."""
        leases, shares = [*map(_read_lease, self._store.scan("contents"))], read_shares(self._store)
        banks = read_all_banks(self._store)
        live = {version.manifest_id for bank in banks for version in bank.live.values()}
        ended: dict[Where, dict[str, str]] = defaultdict(dict)
        holders = [(share.holder, share.content_id, None) for share in shares]
        for holder, content_id, content in [*holders, *((upload, upload.id, content) for content, upload in leases)]:
            if holder.id in live:
                continue
            with self._or_later():
                if bank := next((bank for bank in banks if holder.id in bank.ended), None):
                    ended[bank.where][holder.id] = content_id
                elif self._under_way(holder) or (content and self._sealed(content)):
                    continue
                elif holder.bank and self._abandon(holder):
                    ended[holder.bank][holder.id] = content_id
                elif content and not holder.bank and self._holdings().used(holder) is None:
                    self.free(content)
        for where, its in ended.items():
            with self._or_later():
                self._release(where, its)
        return self.freed

    def collect(self, *ended: Version) -> None:
        """Frees what only these versions used, which were deleted or replaced."""
        for where in {(each.model, each.layer, each.name) for each in ended}:
            own = (each for each in ended if (each.model, each.layer, each.name) == where)
            with self._or_later():
                self._release(where, {each.manifest_id: each.content_id for each in own})

    def withdraw(self, holder: Holder, content_id: str) -> None:
        """Ends a share, or an upload that has taken a loan, unless it has become a version."""
        with self._or_later():
            if holder.bank and self._abandon(holder):
                self._release(holder.bank, {holder.id: content_id})

    def free(self, content: Content) -> None:
        self._store.drop(content)
        self._on_freed(content.id)
        for share in read_shares(self._store, content):
            if not share.holder.bank:
                self._remove(f"manifest/{share.id}", share.key)
        self._remove(f"damaged/{content.id}")
        self._store.remove(f"manifest/{content.id}")
        self._store.remove(f"content/{content.id}")  # last: while it stands, a sweep will try again
        self.freed += 1

    def _release(self, where: Where, holders: Mapping[str, str]) -> None:
        """Frees the points that these holders used and no other does. They are manifest ids with their contents'.

        A manifest tells which points those are, so it stays until they are gone. A lease or a share's record leads a
        sweep to the manifest, so that stays longer still.
        """
        holdings = self._holdings()
        holders = {each: content_id for each, content_id in holders.items() if each in holdings.bank(where).ended}
        described = self._store.get_many([f"manifest/{each}" for each in holders])
        wanted = dict.fromkeys(holders.values(), 0)
        for points in self._reader.points_used([*holders.items()]):
            for content_id, mask in (points or {}).items():
                wanted[content_id] = wanted.get(content_id, 0) | mask
        unheld = []
        for lease in filter(None, self._store.get_many([f"content/{content_id}" for content_id in wanted])):
            content, upload = _read_lease(lease)
            if (used := holdings.used(upload)) is None:
                self._store.drop(content)
                unheld.append(content)
            elif unused := wanted[content.id] & ~used:
                self._store.remove_points(content, point_ids(unused))
        for each in compress(holders, described):
            self._store.remove(f"manifest/{each}")
        for content in unheld:
            # Otherwise its own version was deleted just now, and whoever releases that needs the lease and manifest.
            if content.id in holders or not self._store.get(f"manifest/{content.id}"):
                self.free(content)
        for record in filter(None, self._store.get_many([f"share/{each}" for each in holders])):
            if (share := Share(**record)).holder.bank:
                self._store.remove(share.key)

    @contextmanager
    def _or_later(self) -> Iterator[None]:
        try:
            yield
        except Undecided:
            self.finished = False
        except Forked as error:
            self.finished = False
            _log.warning("not swept", extra={"fields": {"cause": str(error)}})

    def _holdings(self) -> Holdings:
        return Holdings(self._reader, self._under_way, self._bank)

    def _bank(self, where: Where) -> Bank:
        """The only kind of read on whose word anything is freed."""
        return self._read(where) if self._read else settled(self._store, Bank(*where))

    def _abandon(self, holder: Holder) -> bool:
        """Races the holder's own claim for the next record of the log. Returns whether it has ended."""

        def decide(bank: Bank) -> Change | None:
            return None if bank.claimed(holder.id) or holder.id in bank.ended else Change(abandoned=holder.id)

        if not holder.bank:
            return False
        return holder.id in commit(self._store, Bank(*holder.bank), decide).ended

    def _remove(self, *keys: str) -> None:
        for key, record in zip(keys, self._store.get_many(keys), strict=True):
            if record is not None:
                self._store.remove(key)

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
