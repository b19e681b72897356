"""Reading banks. A bank is what its log of changes adds up to.

A process remembers each bank that it has read. To read it again, it fetches the last records that it knows and any that
follow, so the cost does not grow with the log. A read may be old, and then shows the bank as it was earlier.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from rlc_bank.pages import PAGE, namespace_of, old_scope, read_paged, read_records
from rlc_bank.records import Bank, Where
from rlc_bank.stores import Store


@dataclass
class Known:
    """What this process knows of one bank's log."""

    bank: Bank | None = None
    settled: str = ""
    """The id of the last record that it has seen all active copies take."""
    unpaged: set[int] = field(default_factory=set)
    """The numbers of the pages that it should write."""
    loading: threading.RLock = field(default_factory=threading.RLock)
    writing: threading.RLock = field(default_factory=threading.RLock)


@dataclass
class _Memory:
    banks: defaultdict[Where, Known] = field(default_factory=lambda: defaultdict(Known))
    old_namespaces: dict[str, set[tuple[str, int]]] = field(default_factory=dict)
    """Of the names whose long logs an older release wrote, until their first change gives them an index."""


_memories: WeakKeyDictionary[Store, _Memory] = WeakKeyDictionary()
_remembering = threading.Lock()


def known(store: Store, where: Where) -> Known:
    memory = _memory(store)
    with _remembering:
        return memory.banks[where]


def read_bank(store: Store, model: str, layer: int, name: str) -> Bank:
    """Empty if it does not exist yet."""
    log = known(store, where := (model, layer, name))
    before = log.bank
    if not (bank := _caught_up(store, before)):
        with log.loading:  # so that many hosts which ask at once share one load
            if log.bank is before or not (bank := _caught_up(store, log.bank)):
                bank, log.unpaged = read_paged(store, where)
            log.bank = bank
    elif log.bank is before:
        log.bank = bank
    return bank


def read_banks(store: Store, name: str) -> list[Bank]:
    """The banks of this name, in all namespaces."""
    return [read_bank(store, model, layer, name) for model, layer in sorted(namespaces(store, name))]


def read_all_banks(store: Store) -> list[Bank]:
    return [bank for record in store.scan("names") for bank in read_banks(store, record["name"])]


def index_scope(name: str) -> str:
    return f"namespaces/{name}"


def namespaces(store: Store, name: str) -> set[tuple[str, int]]:
    """Each record of a name's index lists all that its writer knew of, and so all that older releases made."""
    if index := store.scan(index_scope(name)):
        return {(model, layer) for record in index for model, layer in record["namespaces"]}
    remembered = _memory(store).old_namespaces
    if name in remembered:
        return remembered[name]
    old = store.scan(old_scope(name))
    found = {namespace for payload in old if (namespace := namespace_of(payload))}
    if len(old) > PAGE:
        remembered[name] = found
    return found


def _caught_up(store: Store, bank: Bank | None) -> Bank | None:
    """None if it must be read from the start, because the store no longer has its last records, as after a restore.

    Two are compared, since the very last may have been on its way during the restore.
    """
    wanted = 1
    while bank and (held := len(bank.tail)):
        records = read_records(store, bank.where, range(bank.turn - held + 1, bank.turn + wanted + 1))
        if [record.id for record in records[:held]] != [record.id for record in bank.tail]:
            return None
        bank = bank.following(records[held:])
        if len(records) < held + wanted:
            return bank
        wanted = min(16 * wanted, PAGE)
    return None


def _memory(store: Store) -> _Memory:
    with _remembering:
        return _memories.get(store) or _memories.setdefault(store, _Memory())
