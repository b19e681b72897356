"""Shares: how a version holds on to content that was uploaded for another, on any replica and through a crash.

A sharer takes a loan in the log of its source's bank, which only a live version gives. `holdings` follows the loans.
"""

from dataclasses import dataclass

from rlc_bank.records import Holder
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
