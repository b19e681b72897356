"""Writing a bank's log, which puts its publishes, tag moves, loans and deletions in one order for all replicas.

A writer that has read n records inserts number n + 1. If it wins, it had seen everything; if it loses, it takes in
the winner's record and decides again. So no change rests on an old read, and none is ever half made.
"""

import time
import uuid
from collections.abc import Callable

from rlc_bank.records import Bank, Change, Version
from rlc_bank.stores import Payload, Store
from rlc_proto.errors import InvalidInput, ServiceUnavailable

FORMAT = 4
"""2 adds shares, 3 the log, and 4 its index, pages and votes, and versions that are stored as differences.

An older store keeps its number until its first change.
"""

POSTED = "versions"
"""The scope of the copies that `post` makes."""

_OLD_READ_PAUSES = (0.0, 0.05, 0.2, 0.5, 1.0)


def check_format(store: Store) -> int:
    found: int = (store.get("format") or settle(store, "format", "format", {"format": FORMAT}))["format"]
    if found > FORMAT:
        raise InvalidInput(f"the stored data has format {found}, and this release reads {FORMAT}; upgrade rlc-bank")
    return found


def raise_format(store: Store) -> None:
    """Comes before any record that an older release would misread."""
    if check_format(store) < FORMAT:
        store.put("format", "format", {"format": FORMAT})


def commit(store: Store, bank: Bank, decide: Callable[[Bank], Change | None]) -> Bank:
    """The bank after the change that `decide` makes of its latest state. `decide` may raise, or give None for none."""
    bank = bank.copy()
    while change := decide(bank):
        raise_format(store)
        # With no field "model", a release that knows no log fails on this bank, and so can't sweep or misread it.
        place = {"kind": "change", "namespace": [bank.model, bank.layer], "turn": bank.turn + 1}
        record = {**place, "id": uuid.uuid4().hex, "after": bank.head, **change.payload()}
        bank.follow(settle(store, f"change/{bank}/{bank.turn + 1}", f"bank/{bank.name}", record))
        if bank.head == record["id"]:
            break
    return bank


def settle(store: Store, key: str, scope: str, record: Payload) -> Payload:
    """The record that stands under a key: this one, unless another was there first."""
    if store.insert(key, scope, record):
        return record
    for pause in _OLD_READ_PAUSES:
        time.sleep(pause)
        if (found := store.get(key)) is not None:
            return found
    raise ServiceUnavailable("Qdrant keeps answering from old data; try again")


def post(store: Store, version: Version) -> None:
    """Copies what the log says of a version to its own key, where one read tells a cache whether it still exists."""
    if version.deleted:
        store.put(version.key, POSTED, version.payload())
    else:
        store.insert(version.key, POSTED, version.payload())  # never over a deletion
