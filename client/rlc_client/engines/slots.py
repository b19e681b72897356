"""What engines without a scheduler of their own have in common: slots in a cache, shared beginnings, and chunks."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rlc_client.method.arrays import Array
from rlc_client.method.batch import common_beginning
from rlc_client.method.corrections import Stretch
from rlc_client.method.engine import Row, Runner


class Piece(NamedTuple):
    """The part of a row that one forward call reads."""

    row: Row
    start: int
    length: int

    @property
    def ids(self) -> list[int]:
        return self.row.ids[self.start : self.start + self.length]

    @property
    def last(self) -> bool:
        return self.start + self.length == len(self.row.ids)

    @property
    def states(self) -> list[Array]:
        """Its uncorrected states at its bank's layer, which must have been kept."""
        assert self.row.course
        return self.row.course.between(self.start, self.start + self.length)

    @property
    def stretch(self) -> Stretch:
        return Stretch(self.row.track, self.start, self.length)


class SlotRunner(Runner):
    """Row i always sits in slot i of the cache."""

    def __init__(self, context_limit: int) -> None:
        super().__init__(context_limit)
        self.held: dict[int, Sequence[int]] = {}
        """For a slot, the tokens for which its cache is clean, so that the next row there need not read them."""

    @abstractmethod
    def move(self, source: int, target: int, length: int) -> None:
        """The first `length` positions of one slot replace another's."""

    def admit(self, row: Row) -> None:
        row.slot, row.stale = len(self.rows), None
        row.fed = len(common_beginning([self.held.get(row.slot, ()), row.ids[: row.shareable]]))
        self.held[row.slot] = row.ids[: row.fed]
        self.rows.append(row)

    def release(self, row: Row) -> None:
        last = self.rows.pop()
        if last is not row:
            self.move(last.slot, row.slot, last.fed)
            self.held[row.slot] = self.held.get(last.slot, ())
            self.rows[row.slot], last.slot = last, row.slot

    def hold(self, row: Row) -> None:
        """Called once it has been read: the next row in its slot may begin as its prompt does."""
        clean = min(len(row.job.context) - 1, row.track.plan.first) if row.track else len(row.job.context) - 1
        if len(self.held.get(row.slot, ())) < clean:
            self.held[row.slot] = row.ids[:clean]


def chunks(pieces: Sequence[Piece], tokens: float = math.inf) -> Iterator[list[Piece]]:
    """The same pieces in order, cut into calls of so many tokens at most."""
    chunk: list[Piece] = []
    room = tokens
    for row, start, length in pieces:
        while length:
            taken = int(min(length, room))
            chunk.append(Piece(row, start, taken))
            start, length, room = start + taken, length - taken, room - taken
            if not room:
                yield chunk
                chunk, room = [], tokens
    if chunk:
        yield chunk


def unread(rows: Sequence[Row], prompt_tokens: float = math.inf) -> list[Piece]:
    """Rows that lack more than their last token share `prompt_tokens`, the shortest first, so some may get none."""
    lengths = {row: len(row.ids) - row.fed for row in rows}
    if prompt_tokens < math.inf:
        for row in sorted((row for row in rows if lengths[row] > 1), key=lengths.__getitem__):
            lengths[row] = int(min(lengths[row], prompt_tokens))
            prompt_tokens -= lengths[row]
    return [Piece(row, row.fed, length) for row, length in lengths.items() if length]
