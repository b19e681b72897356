"""A bank's state, and the changes that its log records. Nothing here reads or writes a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from importlib import import_module
from itertools import islice
from typing import Any, NamedTuple, Self

from rlc_bank.stores import Content, Payload
from rlc_proto.address import LATEST
from rlc_proto.errors import BankNotFound

Visible = Callable[[str, int], bool]
"""Whether the caller may know of a namespace (model, layer)."""

Where = tuple[str, int, str]
"""A bank's model, layer and name."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


class Holder(NamedTuple):
    """An upload or a share. It holds its content from before it is a version until its bank's log says it has ended.

    `id` is its manifest's. `bank` is (model, layer, name), which formats 1 and 2 did not write down beforehand.
    """

    id: str
    bank: Where | None
    started: float = 0.0

    @classmethod
    def of(cls, id: str, bank: Sequence[Any] | None, started: float = 0.0) -> Self:
        """From JSON, which has no tuples."""
        return cls(id, (bank[0], bank[1], bank[2]) if bank else None, started)


@dataclass(frozen=True, slots=True)
class _InBank:
    model: str
    layer: int
    name: str

    @property
    def bank(self) -> str:
        return f"{self.model}/{self.layer}/{self.name}"

    def row(self) -> list[Any]:
        """Its fields after the bank's, in order. So a new field must come last, and have a default."""
        return [getattr(self, each.name) for each in fields(self)[3:]]

    @classmethod
    def of(cls, payload: Payload) -> Self:
        """From a record of formats 1 to 3."""
        return cls(**{name: value for name, value in payload.items() if name != "kind"})


@dataclass(frozen=True, slots=True)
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
    borrows: bool = False
    """Whether it uses points of other contents than `content_id`."""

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
        """Where formats 1 to 3 kept a record of it."""
        return f"version/{self.address}"

    @property
    def content(self) -> Content:
        return Content(self.content_id, self.width)


@dataclass(frozen=True, slots=True)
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


class Change(NamedTuple):
    """What one record of a bank's log does, all at once. An empty one proves that its writer's view was current."""

    version: Version | None = None
    """Published, replaced or deleted."""
    moves: Sequence[Move] = ()
    loan: tuple[str, Holder] | None = None
    """A live version's manifest id, and the share, or child in another bank, that holds its content too."""
    abandoned: str = ""
    """The id of a holder that is not a version, and now never will be."""
    pruned: Sequence[int] = ()
    """The numbers of versions that are deleted together."""
    repaired: Sequence[Any] = ()
    """Changes that take the place of the bank's whole history, on which its copies had differed."""

    def row(self) -> list[Any]:
        version, moves = self.version and self.version.row(), [move.row() for move in self.moves]
        return [version, moves, self.loan, self.abandoned, [*self.pruned], [each.row() for each in self.repaired]]

    @classmethod
    def of_row(cls, where: Where, row: Sequence[Any]) -> Self:
        version, moves, loan, abandoned, pruned, repaired = row
        return cls(
            version and Version(*where, *version),
            [Move(*where, *move) for move in moves],
            loan and (loan[0], Holder.of(*loan[1])),
            abandoned,
            pruned,
            repaired and [cls.of_row(where, each) for each in repaired],
        )


class Record(NamedTuple):
    """One place in a bank's log. It takes effect only if `after` is the id of the last record that did."""

    id: str
    after: str
    change: Change
    voted: bool = True
    """False for a record of format 3, which was written without a vote, so that copies may differ on it."""

    def payload(self, where: Where, turn: int) -> Payload:
        return {"namespace": where[:2], "turn": turn, "id": self.id, "after": self.after, "change": self.change.row()}

    @classmethod
    def of(cls, where: Where, payload: Payload) -> Self:
        if "change" in payload:
            return cls(payload["id"], payload["after"], Change.of_row(where, payload["change"]))
        version, loan = payload["version"], payload["loan"]
        moves, loan = [Move.of(move) for move in payload["moves"]], loan and (loan[0], Holder.of(*loan[1]))
        change = Change(version and Version.of(version), moves, loan, payload["abandoned"])
        return cls(payload["id"], payload["after"], change, voted=False)


@dataclass
class Bank:
    """One bank as it stood when read. Threads share it, so it is never changed: `following` gives a new one."""

    model: str
    layer: int
    name: str
    versions: dict[int, Version] = field(default_factory=dict)
    """Deleted ones too."""
    live: dict[int, Version] = field(default_factory=dict)
    """Those that are not deleted, in the order of their numbers."""
    highest: int = 0
    """The highest number that was ever given."""
    moves: dict[str, list[Move]] = field(default_factory=dict)
    ended: set[str] = field(default_factory=set)
    """The ids of the holders that were deleted or abandoned."""
    loans: list[tuple[str, Holder]] = field(default_factory=list)
    turn: int = 0
    """How many records of the log were read."""
    tail: tuple[Record, ...] = field(default=(), compare=False)
    """The last two of them."""
    head: str = ""
    """The id of the last of them that took effect."""
    claims: dict[str, int] = field(default_factory=dict, compare=False)
    """Numbers by manifest id, and by "upload/" and upload id. It only grows, so later states share it."""

    def __str__(self) -> str:
        return f"{self.model}/{self.layer}/{self.name}"

    @property
    def where(self) -> Where:
        return self.model, self.layer, self.name

    @property
    def last(self) -> Record | None:
        return self.tail[-1] if self.tail else None

    def following(self, records: Sequence[Record]) -> "Bank":
        """The bank after the log's next records. One that was decided on a history that was undone has no effect."""
        if not records:
            return self
        head, changes = self.head, []
        for record in records:
            if record.after == head or record.change.repaired:
                head = record.id
                changes.append(record.change)
        return replace(
            self.changed(changes), turn=self.turn + len(records), tail=(*self.tail, *records[-2:])[-2:], head=head
        )

    def changed(self, changes: Sequence[Change]) -> "Bank":
        """Copies only the parts that the changes touch, since a long history makes each of them large."""
        for at in reversed(range(len(changes))):
            if changes[at].repaired:
                return Bank(*self.where).changed([*changes[at].repaired, *changes[at + 1 :]])
        tags = {move.tag for change in changes for move in change.moves}
        bank = replace(self, moves=self.moves | {tag: [*self.moves.get(tag, ())] for tag in tags})
        if any(change.version or change.pruned for change in changes):
            bank.versions, bank.live = self.versions.copy(), self.live.copy()
        if any(change.abandoned or change.pruned or (change.version and change.version.deleted) for change in changes):
            bank.ended = self.ended.copy()
        bank.loans = self.loans + [change.loan for change in changes if change.loan]
        for change in changes:
            if change.version:
                bank._take(change.version)
            for number in change.pruned:
                bank._take(replace(bank.versions[number], deleted=True))
            for move in change.moves:
                bank.moves[move.tag].append(move)
            if change.abandoned:
                bank.ended.add(change.abandoned)
        return bank

    def _take(self, version: Version) -> None:
        number = version.number
        self.versions[number] = version
        self.claims[version.manifest_id] = self.claims[f"upload/{version.upload_id}"] = number
        if version.deleted:
            self.live.pop(number, None)
            self.ended.add(version.manifest_id)
        else:
            self.live[number] = version
        self.highest = max(self.highest, number)

    def claimed(self, manifest_id: str) -> Version | None:
        """The version, deleted or not, that an upload or a share has become."""
        version = self.versions.get(self.claims.get(manifest_id, 0))
        return version if version and version.manifest_id == manifest_id else None

    def uploaded(self, upload_id: str) -> Version | None:
        """The version, deleted or not, that was published with this upload id."""
        version = self.versions.get(self.claims.get(f"upload/{upload_id}", 0))
        return version if version and upload_id and version.upload_id == upload_id else None

    def target(self, tag: str) -> int:
        """The number that a tag points at, or 0."""
        return self.moves[tag][-1].version if tag in self.moves else 0

    def tags(self, number: int) -> list[str]:
        return sorted(tag for tag in self.moves if self.target(tag) == number)

    def meaning(self, label: str) -> int:
        """The number that a tag or "latest" stands for, or 0."""
        return next(reversed(self.live), 0) if label == LATEST else self.target(label)

    def resolve(self, label: int | str) -> Version:
        number = label if isinstance(label, int) else self.meaning(label)
        if number in self.live:
            return self.live[number]
        if number in self.versions:
            raise BankNotFound(f"version {self}:{number} was deleted")
        newest = sorted(islice(reversed(self.live), 10))
        known = [*map(str, newest), *(tag for tag in sorted(self.moves) if self.target(tag))]
        raise BankNotFound(f"bank {self} has no version or tag {label}; it has {', '.join(known) or 'none'}")


def __getattr__(name: str) -> Any:
    """Released programs import these from here."""
    moved = {"read_bank": "log", "read_banks": "log", "read_all_banks": "log", "find_bank": "names"}
    if name not in moved:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"rlc_bank.{moved[name]}"), name)
