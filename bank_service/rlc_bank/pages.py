"""Where a bank's log lies in the store, and its pages.

A page repeats PAGE consecutive records in one compact record, so that a service which starts reads a long log quickly.
The records stay, because a place that was emptied could be won a second time. Any page may be missing.
"""

from collections.abc import Iterable, Sequence

from rlc_bank.records import Bank, Change, Move, Record, Version, Where
from rlc_bank.stores import Payload, Store

PAGE = 256


def record_key(where: Where, turn: int) -> str:
    return "change/{}/{}/{}/{}".format(*where, turn)


def log_scope(where: Where) -> str:
    return "log/{}/{}/{}".format(*where)


def old_scope(name: str) -> str:
    """Formats 1 to 3 filed here the records of all banks that have this name."""
    return f"bank/{name}"


def namespace_of(payload: Payload) -> tuple[str, int] | None:
    """Of a record in the old scope or a log's. None for the notice to older releases."""
    model, layer = payload.get("namespace") or (payload.get("model"), payload.get("layer"))
    return None if model is None or layer is None else (model, layer)


def before_the_log(where: Where, payloads: Iterable[Payload]) -> list[Change]:
    """Formats 1 and 2 had no log. Their version and move records are the state that a bank's log starts from."""
    own = [payload for payload in payloads if namespace_of(payload) == where[:2]]
    versions = {each["number"]: Version.of(each) for each in own if each.get("kind") == "version"}
    moves = {(each["turn"], each["tag"]): Move.of(each) for each in own if each.get("kind") == "move"}
    return [*(Change(versions[n]) for n in sorted(versions)), Change(moves=[moves[key] for key in sorted(moves)])]


def in_the_log(where: Where, payloads: Iterable[Payload]) -> dict[int, Record]:
    """The bank's log records among these, by their turn."""
    own = (each for each in payloads if "after" in each and namespace_of(each) == where[:2])
    return {payload["turn"]: Record.of(where, payload) for payload in own}


def read_records(store: Store, where: Where, turns: Sequence[int]) -> list[Record]:
    """As far as the first that is missing."""
    payloads = [*store.get_many([record_key(where, turn) for turn in turns]), None]
    return [Record.of(where, payload) for payload in payloads[: payloads.index(None)] if payload]


def write_page(store: Store, where: Where, number: int) -> None:
    """For records that a settled one follows or ends. Page 0 also holds the state that the log starts from."""
    records = read_records(store, where, range(number * PAGE + 1, (number + 1) * PAGE + 1))
    if len(records) < PAGE:  # an old read; the next service to start will find the page missing
        return
    page: Payload = {"number": number, "records": [[r.id, r.after, r.change.row(), r.voted] for r in records]}
    if not number:
        old = [payload for copy in store.scan_copies([old_scope(where[2])]).views for payload in copy]
        page["start"] = [change.row() for change in before_the_log(where, old)]
    store.put("page/{}/{}/{}/{}".format(*where, number), _page_scope(where), page)


def read_paged(store: Store, where: Where) -> tuple[Bank, set[int]]:
    """The bank as far as its last whole page at least, and the numbers of the pages that it lacks."""
    found = store.scan(_page_scope(where))
    ends = store.get_many([record_key(where, (page["number"] + 1) * PAGE) for page in found])
    # A restore may have undone what a page repeats.
    pages = {p["number"]: p for p, end in zip(found, ends, strict=True) if end and end["id"] == p["records"][-1][0]}
    old = [] if 0 in pages else store.scan(old_scope(where[2]))
    start = [Change.of_row(where, row) for row in pages[0]["start"]] if 0 in pages else before_the_log(where, old)
    scanned, records, missing = in_the_log(where, old), list[Record](), set[int]()
    while True:
        number, turns = len(records) // PAGE, range(len(records) + 1, len(records) + PAGE + 1)
        if page := pages.pop(number, None):
            records += [
                Record(id, after, Change.of_row(where, row), voted) for id, after, row, voted in page["records"]
            ]
            continue
        more = [scanned[t] for t in turns] if scanned.keys() >= {*turns} else read_records(store, where, turns)
        records += more
        if len(more) < PAGE:
            break
        missing.add(number)
    return Bank(*where).changed(start).following(records), missing


def _page_scope(where: Where) -> str:
    return "pages/{}/{}/{}".format(*where)
