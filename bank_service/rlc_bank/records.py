"""The catalog's records, and reading them. A bank is what its log of changes adds up to.

A read may be old or incomplete, and then shows the bank as it was earlier. Formats 1 and 2 had no log: their
version and move records are the state that a bank's log starts from.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from rlc_bank.stores import Content, Payload, Store
from rlc_proto.address import LATEST, Address
from rlc_proto.errors import BankNotFound, InvalidInput

Visible = Callable[[str, int], bool]
"""Whether the caller may know of a namespace (model, layer)."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


class Holder(NamedTuple):
    """An upload or a share. It holds its content from before it is a version until its bank's log says it has ended.

    `id` is its manifest's. `bank` is (model, layer, name), which formats 1 and 2 did not write down beforehand.
    """

    id: str
    bank: tuple[str, int, str] | None
    started: float = 0.0

    @classmethod
    def of(cls, id: str, bank: Sequence[Any] | None, started: float = 0.0) -> Self:
        """From JSON, which has no tuples."""
        return cls(id, (bank[0], bank[1], bank[2]) if bank else None, started)


@dataclass(frozen=True)
class _InBank:
    model: str
    layer: int
    name: str

    @property
    def bank(self) -> str:
        return f"{self.model}/{self.layer}/{self.name}"

    @property
    def scope(self) -> str:
        """By the short name, so that one scan resolves a short address."""
        return f"bank/{self.name}"

    def payload(self) -> Payload:
        return {"kind": type(self).__name__.lower(), **asdict(self)}

    @classmethod
    def of(cls, payload: Payload) -> Self:
        return cls(**{name: value for name, value in payload.items() if name != "kind"})


@dataclass(frozen=True)
class Version(_InBank):
    """It stays after a deletion, to keep the number taken.

    A directly shared version has another's content, and a `share_id` of its own.
    """

    number: int
    content_id: str
    width: int
    content_hash: str
    created_at: str
    upload_id: str
    deleted: bool = False
    share_id: str = ""
    key_width: int = 0
    """0 if its keys are as wide as its other vectors."""

    @property
    def holder(self) -> Holder:
        return Holder(self.manifest_id, (self.model, self.layer, self.name))

    @property
    def manifest_id(self) -> str:
        return self.share_id or self.content_id

    @property
    def address(self) -> str:
        return f"{self.bank}:{self.number}"

    @property
    def key(self) -> str:
        return f"version/{self.address}"

    @property
    def content(self) -> Content:
        return Content(self.content_id, self.width)


@dataclass(frozen=True)
class Move(_InBank):
    """Move number `turn` of a tag. A rollback returns to the state after move `undo`; 0 means there is none."""

    tag: str
    turn: int
    version: int
    undo: int
    action: str
    moved_at: str
    moved_by: str
    since: str = ""
    """When the tag was set to this version. A rollback restores it. Formats 1 to 3 have only `moved_at`."""

    @property
    def key(self) -> str:
        return f"move/{self.bank}:{self.tag}/{self.turn}"


@dataclass(frozen=True)
class Change:
    """What one record of a bank's log does, all at once. An empty one proves that its writer's view was current."""

    version: Version | None = None
    """Published, or deleted."""
    moves: Sequence[Move] = ()
    loan: tuple[str, Holder] | None = None
    """A live version's manifest id, and the share that holds its content too from now on."""
    abandoned: str = ""
    """The id of a holder that is not a version, and now never will be."""

    def payload(self) -> Payload:
        return asdict(self)

    @classmethod
    def of(cls, payload: Payload) -> Self:
        version, loan = payload["version"], payload["loan"]
        moves = [Move.of(move) for move in payload["moves"]]
        return cls(
            version and Version.of(version), moves, loan and (loan[0], Holder.of(*loan[1])), payload["abandoned"]
        )


@dataclass
class Bank:
    """One bank's versions, deleted ones too, and its tags' moves, as they stood when read."""

    model: str
    layer: int
    name: str
    versions: dict[int, Version] = field(default_factory=dict)
    moves: dict[str, list[Move]] = field(default_factory=dict)
    ended: set[str] = field(default_factory=set)
    """The ids of the holders that were deleted or abandoned."""
    loans: list[tuple[str, Holder]] = field(default_factory=list)
    logged: set[int] = field(default_factory=set)
    """The numbers of the versions that the log has published or deleted."""
    turn: int = 0
    """How many records of the log were read."""
    head: str = ""
    """The id of the last of them that took effect."""

    def __str__(self) -> str:
        return f"{self.model}/{self.layer}/{self.name}"

    def copy(self) -> Self:
        moves = {tag: [*moves] for tag, moves in self.moves.items()}
        return replace(
            self,
            versions={**self.versions},
            moves=moves,
            ended={*self.ended},
            loans=[*self.loans],
            logged={*self.logged},
        )

    def follow(self, record: Payload) -> None:
        """Takes in the log's next record. One that was decided on a history that a restore undid has no effect."""
        self.turn += 1
        if record["after"] == self.head:
            self.head = record["id"]
            self.apply(change := Change.of(record))
            if change.version:
                self.logged.add(change.version.number)

    def apply(self, change: Change) -> None:
        if version := change.version:
            self.versions[version.number] = version
            if version.deleted:
                self.ended.add(version.manifest_id)
        for move in change.moves:
            self.moves.setdefault(move.tag, []).append(move)
        if change.loan:
            self.loans.append(change.loan)
        if change.abandoned:
            self.ended.add(change.abandoned)

    @property
    def live(self) -> dict[int, Version]:
        return {number: version for number, version in sorted(self.versions.items()) if not version.deleted}

    def target(self, tag: str) -> int:
        """The number that a tag points at, or 0."""
        return self.moves[tag][-1].version if tag in self.moves else 0

    def tags(self, number: int) -> list[str]:
        return sorted(tag for tag in self.moves if self.target(tag) == number)

    def meaning(self, label: str) -> int:
        """The number that a tag or "latest" stands for, or 0."""
        return max(self.live, default=0) if label == LATEST else self.target(label)

    def resolve(self, label: int | str) -> Version:
        live, number = self.live, label if isinstance(label, int) else self.meaning(label)
        if number in live:
            return live[number]
        if number in self.versions:
            raise BankNotFound(f"version {self}:{number} was deleted")
        known = [*map(str, list(live)[-10:]), *(tag for tag in sorted(self.moves) if self.target(tag))]
        raise BankNotFound(f"bank {self} has no version or tag {label}; it has {', '.join(known) or 'none'}")


def read_banks(store: Store, name: str) -> list[Bank]:
    """The banks of this name, in all namespaces."""
    banks: dict[tuple[str, int], Bank] = {}
    for payload in sorted(store.scan(f"bank/{name}"), key=lambda each: (each["kind"] == "change", each.get("turn", 0))):
        model, layer = payload.get("namespace") or (payload["model"], payload["layer"])
        bank = banks.setdefault((model, layer), Bank(model, layer, name))
        if payload["kind"] == "version":
            bank.apply(Change(Version.of(payload)))
        elif payload["kind"] == "move":
            bank.apply(Change(moves=[Move.of(payload)]))
        elif payload["kind"] == "change" and payload["turn"] == bank.turn + 1:  # nothing counts past a gap
            bank.follow(payload)
    return list(banks.values())


def read_all_banks(store: Store) -> list[Bank]:
    return [bank for record in store.scan("names") for bank in read_banks(store, record["name"])]


def read_bank(store: Store, model: str, layer: int, name: str) -> Bank:
    """Empty if it does not exist yet."""
    found = (bank for bank in read_banks(store, name) if (bank.model, bank.layer) == (model, layer))
    return next(found, Bank(model, layer, name))


def find_bank(store: Store, address: Address, visible: Visible) -> Bank:
    banks = [bank for bank in read_banks(store, address.name) if bank.live and visible(bank.model, bank.layer)]
    others = ", ".join(sorted(map(str, banks))[:20])
    if address.model is not None:
        banks = [bank for bank in banks if str(bank) == address.bank]
    elif len(banks) > 1 and isinstance(address.version, str) and address.version != LATEST:
        # A tag that only one of them has is no ambiguity. A number is: each of them will have it some day.
        banks = [bank for bank in banks if bank.target(address.version)] or banks
    if len(banks) > 1:
        raise InvalidInput(f"bank {address.name} is ambiguous; give one of {others}")
    if not banks:
        hint = f"there is {others}" if others else "`rlc-bank list` shows what there is"
        raise BankNotFound(f"no bank {address.bank}; {hint}")
    return banks[0]
