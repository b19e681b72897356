"""What the service asks of Qdrant. Two stores provide it, and one contract suite holds them to it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from rlc_bank.stores.points import DIRECTION, VECTORS, PointBlock
from rlc_bank.stores.rows import Rows, Schema
from rlc_proto.errors import Exhausted
from rlc_proto.vectors import Floats

Payload = dict[str, Any]


@dataclass(frozen=True)
class Content:
    """The points that one upload stored. The id is random, so nothing that a user names ever becomes a path."""

    id: str
    width: int
    key_width: int = 0
    """Zero stands for `width`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "key_width", self.key_width or self.width)

    @property
    def widths(self) -> dict[str, int]:
        """The width of each named vector."""
        return {name: self.key_width if name in ("keys", DIRECTION) else self.width for name in VECTORS}


class Full(Exhausted):
    """The store has no room, or is over a quota. It still reads and removes."""


@dataclass(frozen=True)
class Scans:
    """The same records as each node of a store holds them."""

    views: list[list[Payload]]
    disputed: list[Payload] = field(default_factory=list)
    """Those that some copy lacks or has otherwise, also a copy that is in no view."""
    compared_all: bool = True
    """False if a copy was away."""
    read_all: bool = True
    """False if a copy has no view."""


class Store(Protocol):
    """Every call blocks, may come from any thread, and is durable once it returns.

    A *record* is a small JSON object under a key, filed in a scope. Faults are RlcErrors, and a write that failed
    may take effect all the same. Reads may show old data: only `insert` and `agree` know the present.
    """

    exclusive: bool
    """Whether no other process can be using this store."""

    def insert(self, key: str, scope: str, record: Payload) -> bool:
        """Writes the record unless the key is taken. Of several writers at once, exactly one is told True.

        After an insert that failed, copies may hold different records under its key.
        """

    def agree(self, key: str, scope: str, record: Payload) -> Payload:
        """The record that stands under the key for good, on every active copy: this one, or an earlier writer's.

        Whatever fails, no copy ever shows another. It takes several writes where `insert` takes one.
        """

    def proposals(self, key: str) -> list[Payload]:
        """The records of `agree` calls that failed halfway. One of them may yet come to stand under the key."""

    def put(self, key: str, scope: str, record: Payload) -> None: ...

    def get(self, key: str) -> Payload | None: ...

    def get_many(self, keys: Sequence[str]) -> list[Payload | None]: ...

    def missing(self, keys: Sequence[str], from_most: bool = False) -> list[str]:
        """The keys that have no record on one copy or, `from_most`, on most copies. That needs all to be up."""

    def scan(self, scope: str) -> list[Payload]: ...

    def scan_copies(self, scopes: Sequence[str]) -> Scans: ...

    def remove(self, key: str) -> None: ...

    def write(self, content: Content, blocks: Iterable[PointBlock], patch: bool = False) -> None:
        """Stores all of a content's points. After a failure, `drop` removes whatever was written.

        A `patch` adds to an earlier version, so it may well have few points, or none.
        """

    def read(self, content: Content, ids: Sequence[int], vectors: Sequence[str]) -> PointBlock:
        """These points in this order, with the named vectors. DamagedBank if one is missing."""

    def search(self, content: Content, directions: Floats, limit: int) -> list[list[int]]:
        """For each direction, the ids whose `direction` vectors have the largest dot products with it."""

    def remove_points(self, content: Content, ids: Sequence[int]) -> None:
        """Some of them may be gone already."""

    def scrub(self, content: Content) -> None:
        """Rewrites the files that still have the bytes of removed points, if this store has such files in its hands."""

    def drop(self, content: Content) -> None: ...

    def rows(self, schema: Schema) -> Rows:
        """The rows of this kind. Asking for them makes nothing yet."""

    def close(self) -> None: ...
