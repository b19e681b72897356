"""Writing a bank's log, which puts its publishes, tag moves, loans and deletions in one order for all replicas.

A writer that has read n records proposes number n + 1. If it wins, it had seen everything; if it loses, it reads the
bank again and decides anew. So no change rests on an old read, and none is ever half made.

Before it builds on the last record, or frees anything because of it, a writer *settles* that record: it makes sure that
every active copy has it. So only the last record of a log can be missing from a copy.
"""

import logging
import time
import uuid
from collections.abc import Callable

from rlc_bank.forks import compare_copies, fork_message
from rlc_bank.log import Known, index_scope, known, namespaces, read_bank
from rlc_bank.pages import PAGE, in_the_log, log_scope, old_scope, record_key, write_page
from rlc_bank.records import Bank, Change, Record, Version
from rlc_bank.stores import Payload, Store
from rlc_proto.errors import DamagedBank, InvalidInput, RlcError, ServiceUnavailable

FORMAT = 4
"""2 adds shares, 3 the log, and 4 its index, pages and votes, and versions that are stored as differences.

An older store keeps its number until its first change.
"""

_OLD_READ_PAUSES = (0.0, 0.05, 0.2, 0.5, 1.0)

_log = logging.getLogger(__name__)


class Forked(DamagedBank):
    """The bank can't be changed until its log is repaired."""


def check_format(store: Store) -> int:
    found: int = (store.get("format") or settle(store, "format", "format", {"format": FORMAT}))["format"]
    if found > FORMAT:
        raise InvalidInput(f"the stored data has format {found}, and this release reads {FORMAT}; upgrade rlc-bank")
    return found


def raise_format(store: Store) -> None:
    """Comes before any record that an older release would misread. One copy's word that it is done is not enough."""
    if check_format(store) < FORMAT or not store.exclusive:
        store.put("format", "format", {"format": FORMAT})


def commit(store: Store, bank: Bank, decide: Callable[[Bank], Change | None]) -> Bank:
    """The bank after the change that `decide` makes of its latest state. `decide` may raise, or give None for none."""
    log = known(store, bank.where)
    with log.writing:  # this process's writers would only spoil each other's votes
        while change := decide(bank := settled(store, bank)):
            record = Record(uuid.uuid4().hex, bank.head, change)
            if append(store, bank, bank.turn + 1, record):
                log.bank = bank = bank.following([record])
                if bank.turn % PAGE == 0:
                    log.unpaged.add(bank.turn // PAGE - 1)
                _write_pages(store, bank, log)
                break
    return bank


def append(store: Store, bank: Bank, turn: int, record: Record) -> bool:
    """Whether the record wins this place in the bank's log. Whichever record wins is settled."""
    if not (bank.last and bank.last.voted):
        _enrol(store, bank)
    where = bank.where
    winner = store.agree(record_key(where, turn), log_scope(where), record.payload(where, turn))
    if "change" in winner:  # one of format 3 is settled only once the copies have been compared
        known(store, where).settled = winner["id"]
    return bool(winner["id"] == record.id)


def settled(store: Store, bank: Bank) -> Bank:
    """The bank as it is now, or was earlier, in a state that every active copy has. Forked if the copies differ."""
    log = known(store, bank.where)
    while True:
        bank = read_bank(store, *bank.where)
        if store.exclusive or (bank.last and bank.last.id == log.settled):
            return bank
        # This copy may even lack the first of the records that format 3 wrote.
        unvoted = not bank.last.voted if bank.last else in_the_log(bank.where, store.scan(old_scope(bank.name)))
        if unvoted and (turn := compare_copies(store, bank).differs_at):
            raise Forked(fork_message(bank, turn))
        if not bank.last:
            return bank
        payload = store.get(key := record_key(bank.where, bank.turn))
        scope = log_scope(bank.where) if bank.last.voted else old_scope(bank.name)
        if payload and store.agree(key, scope, payload)["id"] == bank.last.id:
            log.settled = bank.last.id
            return bank


def is_being_deleted(store: Store, version: Version) -> bool:
    """Whether its deletion was begun while Qdrant was over a quota, so that the log does not show it yet."""
    return not store.exclusive and bool(store.missing([f"manifest/{version.manifest_id}"]))


def settle(store: Store, key: str, scope: str, record: Payload) -> Payload:
    """The record that stands under a key outside the logs: this one, unless another was there first."""
    if store.insert(key, scope, record):
        return record
    for pause in _OLD_READ_PAUSES:
        time.sleep(pause)
        if (found := store.get(key)) is not None:
            return found
    raise ServiceUnavailable("Qdrant keeps answering from old data; try again")


def _enrol(store: Store, bank: Bank) -> None:
    """What comes before a bank's first record of this format."""
    raise_format(store)
    # An older release that is still running fails on this record, and so can't sweep or misread the bank.
    store.put(f"notice/{bank.name}", old_scope(bank.name), {"kind": f"format {FORMAT}; upgrade rlc-bank"})
    listed = sorted({*namespaces(store, bank.name), (bank.model, bank.layer)})
    store.put(f"namespaces/{bank}", index_scope(bank.name), {"namespaces": listed})
    store.put(f"name/{bank.name}", "names", {"name": bank.name})


def _write_pages(store: Store, bank: Bank, log: Known) -> None:
    try:
        for number in sorted(log.unpaged):
            write_page(store, bank.where, number)
            log.unpaged.discard(number)
    except RlcError as error:  # the change is made, and the next one tries again
        _log.warning("a page of the log is not written", extra={"fields": {"bank": str(bank), "cause": str(error)}})
