"""Joining the histories of a bank whose copies differ.

The history that most copies have keeps its numbers. Every version of another copy whose content is still there is
added, under a new number if its own is taken. One record states the result, so a repair is done whole or not at all.
"""

import uuid
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import count

from rlc_bank.changes import append
from rlc_bank.forks import Comparison, compare_copies
from rlc_bank.log import read_bank
from rlc_bank.pages import old_scope, record_key
from rlc_bank.records import Bank, Change, Record, Version
from rlc_bank.stores import Payload, Store
from rlc_bank.tags import next_move
from rlc_proto.errors import Conflict


@dataclass
class Repair:
    """What a repair did. All are empty if the copies differed only in writes that were refused."""

    restored: list[int] = field(default_factory=list)
    """Versions that some copies lacked or took for deleted, and that keep their numbers."""
    renumbered: dict[int, int] = field(default_factory=dict)
    """By its new number, the old number of each version that shared it with another."""
    lost: list[int] = field(default_factory=list)
    """Versions that some copy still listed, though their content had been freed."""
    tags: dict[str, int] = field(default_factory=dict)
    """The tags on which the copies differed, and where they point now. 0 is nowhere."""


def repair(store: Store, bank: Bank, actor: str = "") -> Repair | None:
    """None if the copies do not differ."""
    filled = False
    while (found := compare_copies(store, bank := read_bank(store, *bank.where))).differs_at or filled:
        if not found.read_all:
            raise Conflict(
                f"a repair of {bank} must read every copy; start all Qdrant nodes, and use a service whose --qdrant "
                "lists the URL of each"
            )
        end = max(max(log, default=0) for log in found.logs)
        gaps = [turn for turn in range(1, end + 1) if not all(turn in log for log in found.logs)]
        for turn in gaps:  # readers stop at a gap. An insert overwrites no copy, but can't finish an interrupted vote
            fill = store.agree if filled else store.insert
            fill(record_key(bank.where, turn), old_scope(bank.name), _filler(bank, turn))
        if gaps and not filled:
            filled = True
            continue
        history, done = _joined(store, bank, found, actor)
        if append(store, bank, end + 1, Record(uuid.uuid4().hex, "", Change(repaired=history))):
            for number in done.renumbered.values():  # nothing tells which of the two versions was evaluated
                store.remove(f"evaluation/{bank}:{number}")
            return done
    return None


def _filler(bank: Bank, turn: int) -> Payload:
    """A record with no effect. It has the form of format 3, so that writers go on comparing the copies."""
    place = {"kind": "change", "namespace": bank.where[:2], "turn": turn, "id": uuid.uuid4().hex, "after": "nothing"}
    return {**place, "version": None, "moves": [], "loan": None, "abandoned": ""}


def _joined(store: Store, bank: Bank, found: Comparison, actor: str) -> tuple[list[Change], Repair]:
    logs = [[record for _, record in sorted(log.items())] for log in found.logs]
    sides = [Bank(*bank.where).changed(found.start).following(log) for log in logs]
    copies = Counter(side.head for side in sides)
    main = max(sides, key=lambda side: (copies[side.head], len(side.versions)))
    changes = [record.change for log in logs for record in log]
    done = Repair()
    versions = _versions(store, main, sides, changes, done)
    kept = {version.manifest_id for version in versions if not version.deleted}
    loans = {loan for side in sides for loan in side.loans} | {change.loan for change in changes if change.loan}
    history = [
        *map(Change, versions),
        Change(moves=[move for moves in main.moves.values() for move in moves]),
        *(Change(loan=loan) for loan in sorted(loans, key=str)),
        *(Change(abandoned=id) for id in sorted({id for side in sides for id in side.ended} - kept)),
    ]
    joined = Bank(*bank.where).changed(history)
    for tag, ids in sorted(_tagged(main, sides, logs).items()):
        number = next((v.number for id in ids if (v := joined.claimed(id)) and not v.deleted), 0) if ids[0] else 0
        if number != joined.target(tag):
            history.append(Change(moves=[next_move(joined, tag, number, actor)]))
        if any(_holder(side, tag) != (joined.live[number].manifest_id if number else "") for side in sides):
            done.tags[tag] = number
    return history, done


def _versions(store: Store, main: Bank, sides: list[Bank], changes: list[Change], done: Repair) -> list[Version]:
    """In the order of their numbers. An acknowledged deletion removed the manifest, and a refused one did not."""
    recorded = {change.version.manifest_id: change.version for change in changes if change.version}
    every = {v.manifest_id: v for side in (*sides, main) for v in side.versions.values()}
    unseen = {id: version for id, version in recorded.items() if id not in every}  # they took effect on no copy
    listed = {version.manifest_id for side in sides for version in side.live.values()}
    ended = {id for side in sides for id in side.ended}
    versions: dict[int, Version] = {}
    fresh = count(max((version.number for version in (every | unseen).values()), default=0) + 1)
    for id, version in sorted((every | unseen).items(), key=lambda each: (not main.claimed(each[0]), each[1].number)):
        wanted = id in listed or (id in unseen and id not in ended and not version.deleted)
        everywhere = all(side.live.get(version.number) == version for side in sides)
        whole = everywhere or (wanted and bool(store.get(f"manifest/{id}")))
        if wanted and not whole:
            done.lost.append(version.number)
        if version.number not in versions:
            versions[version.number] = replace(version, deleted=not whole)
            done.restored += [version.number] * (whole and not everywhere)
        elif whole:
            done.renumbered[number := next(fresh)] = version.number
            versions[number] = replace(version, number=number, deleted=False)
    done.restored.sort()
    return [versions[number] for number in sorted(versions)]


def _tagged(main: Bank, sides: list[Bank], logs: list[list[Record]]) -> dict[str, list[str]]:
    """For each tag, the manifest ids that it may point at, best first. An empty id means that it was removed.

    The best is that of its last move which most copies hold, since such a move may have been acknowledged.
    """
    held = Counter(record.id for log in logs for record in log)
    last: dict[str, tuple[int, str]] = {}
    for log, side in zip(logs, sides, strict=True):
        head = ""
        for turn, record in enumerate(log, 1):
            if record.change.repaired or record.after == head:
                head = record.id
                for move in record.change.moves if 2 * held[record.id] > len(sides) else ():
                    id = side.versions[move.version].manifest_id if move.version in side.versions else ""
                    last[move.tag] = max(last.get(move.tag, (0, "")), (turn, id))
    tags = {tag for side in sides for tag in side.moves}
    return {tag: [*last.get(tag, ())[1:], _holder(main, tag)] for tag in tags}


def _holder(bank: Bank, tag: str) -> str:
    return version.manifest_id if (version := bank.versions.get(bank.target(tag))) else ""
