"""Rows that change often and are found through indexes, such as recorded answers. Both stores provide them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from rlc_proto.vectors import Floats

AT = "at"
"""The field by which rows are ordered: microseconds since 1970. Every row has it."""
WORDS = "words"
"""The field that a search by words reads: lower-case words with spaces between them."""

GRAPH = {"m": 0, "payload_m": 8, "ef_construct": 32, "full_scan_threshold": 100, "max_indexing_threads": 1}
"""The HNSW settings of rows with vectors: a small graph for each value of a keyword, since every search names one."""
SEARCH_BREADTH = 512
"""HNSW's `ef`. Questions lie in tight clusters, and a narrow search of a small graph often stays in a wrong one."""

Fields = dict[str, Any]


@dataclass(frozen=True)
class Schema:
    """`keywords` are the fields that can be matched: text, or lists of it. With a `width`, rows have vectors."""

    name: str
    keywords: tuple[str, ...]
    words: bool = False
    width: int = 0


@dataclass(frozen=True)
class Where:
    """A row must have one of the listed values in each field of `among`, all the `words`, and an AT in the bounds."""

    among: Mapping[str, Sequence[str]] = field(default_factory=dict)
    words: str = ""
    since: int = 0
    before: int | None = None


class Rows(Protocol):
    """Every call blocks, and may come from any thread. Nothing is made until a `put`.

    A write outlasts the service's death. In a data folder, a power cut may lose the last seconds' puts and updates.
    """

    def put(self, rows: Mapping[str, Fields], vectors: Floats | None = None) -> None:
        """Stores each row under its key, in place of any earlier one. `vectors` has one for each row."""

    def update(self, key: str, fields: Fields) -> None:
        """Sets these fields and leaves the others. If there is no such row, nothing happens."""

    def get(self, keys: Sequence[str]) -> list[Fields | None]: ...

    def ordered(self, where: Where, limit: int, oldest_first: bool = False) -> list[Fields]:
        """The newest rows that match, or the oldest."""

    def nearest(self, vectors: Floats, where: Where, limit: int) -> list[list[tuple[Fields, float]]]:
        """For each vector, about the rows with the largest dot products, and those products."""

    def count(self) -> int: ...

    def remove(self, keys: Sequence[str]) -> None:
        """Some of them may be gone already."""
