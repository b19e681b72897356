"""Shares: how a version holds on to content that was uploaded for another, on any replica and through a crash.

A sharer takes a loan in the log of its source's bank, which only a live version gives. So whoever sees that a
holder has ended has also seen every loan from it, and can follow them to all who hold the content.
"""

from collections.abc import Callable
from dataclasses import dataclass

from rlc_bank.changes import settle, settled
from rlc_bank.log import read_all_banks
from rlc_bank.records import Bank, Holder, Where
from rlc_bank.stores import Content, Store

SCOPE = "shares"


@dataclass(frozen=True)
class Share:
    """Written before its loan and its version, whose manifest has this `id`, so that a sweep finds what it leaves.

    Format 2 gave it no namespace and no loan. Such a record stands in for the loan, until the content goes.
    """

    id: str
    content_id: str
    source_name: str
    name: str
    started: float
    model: str = ""
    layer: int = 0

    @property
    def key(self) -> str:
        return f"share/{self.id}"

    @property
    def holder(self) -> Holder:
        return Holder(self.id, (self.model, self.layer, self.name) if self.model else None, self.started)


def read_shares(store: Store, content: Content | None = None) -> list[Share]:
    shares = (Share(**record) for record in store.scan(SCOPE))
    return [share for share in shares if content is None or share.content_id == content.id]


def still_held(
    store: Store,
    content: Content,
    under_way: Callable[[Holder], bool],
    upload: Holder | None = None,
    read: Callable[[Where], Bank] | None = None,
) -> bool:
    """False only if records show that every holder has ended, which is final. `upload` is the content's first.

    `read` gives a bank as every copy has it.
    """
    upload = upload or Holder(content.id, None)
    holders = [upload] if upload.bank else _holders_without_loans(store, upload)
    while holders:
        holder = holders.pop()
        if holder.bank:
            bank = read(holder.bank) if read else settled(store, Bank(*holder.bank))
            if holder.id not in bank.ended:
                return True
            holders += [share for lender, share in bank.loans if lender == holder.id]
        elif under_way(holder) or not _has_no_version(store, holder):
            return True
    return False


def _holders_without_loans(store: Store, upload: Holder) -> list[Holder]:
    """Of content from format 1 or 2. A share shows in its own record and in its version, and both are read twice."""
    holders = {upload.id: upload}
    for _ in range(2):
        for share in read_shares(store):
            if share.content_id == upload.id:
                holders.setdefault(share.id, share.holder)
        versions = (version for bank in read_all_banks(store) for version in bank.versions.values())
        holders |= {version.manifest_id: version.holder for version in versions if version.content_id == upload.id}
    return list(holders.values())


def _has_no_version(store: Store, holder: Holder) -> bool:
    """For a holder of format 1 or 2 whose version no read showed, which proves it only where reads are never old.

    A live version has a manifest, so an empty record that wins the manifest's key proves it anywhere.
    """
    return store.exclusive or not settle(store, f"manifest/{holder.id}", "manifests", {})
