"""A version in memory: a view of chunks of entries, which related versions share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlc_bank.courtesy import on_one_core
from rlc_bank.layout import Ids
from rlc_proto.contents import COLUMNS, GUARD, TENSORS, Entries
from rlc_proto.differences import stretches
from rlc_proto.manifest import Manifest
from rlc_proto.retrieval import Cosines, Index, SkillIndex, key_matrix
from rlc_proto.skills import Metric
from rlc_proto.vectors import Floats

_ROWS_A_BLOCK = 128


def blank_entries(manifest: Manifest, count: int) -> Entries:
    """Of the version's widths, to be filled. They have no evidence."""
    widths = manifest.key_width, manifest.width, manifest.width
    keys, process, result = (np.empty((count, width), "<f4") for width in widths)
    return Entries(keys, process, result, (), np.zeros(count, "<u4"), np.zeros(count, GUARD))


def fill(entries: Entries, rows: Ids | slice, block: Entries) -> None:
    for name in COLUMNS:
        getattr(entries, name)[rows] = getattr(block, name)


@dataclass(eq=False)
class Chunk:
    """The entries of one content that have these point ids, which ascend. Their skills are as they were stored.

    `matrices` holds a `key_matrix` for each of those skills, and `columns` each entry's column in its own.
    """

    content_id: str
    numbers: Ids
    entries: Entries
    matrices: dict[int, NDArray[Any]] = field(default_factory=dict)
    columns: Ids = field(default_factory=lambda: np.empty(0, np.intp))

    def rows(self, numbers: Ids) -> Ids:
        """Where each of these points is, or -1."""
        at = np.minimum(np.searchsorted(self.numbers, numbers), len(self.numbers) - 1)
        return np.where(self.numbers[at] == numbers, at, -1)

    def prepare(self, spaces: dict[int, Metric | Floats | None]) -> None:
        """Computes the directions, from the metric or centre of each stored skill."""
        self.columns = np.empty(len(self.numbers), np.intp)
        for skill, space in spaces.items():
            rows = np.flatnonzero(self.entries.skills == skill)
            self.columns[rows] = np.arange(len(rows))
            with on_one_core():
                self.matrices[skill] = key_matrix(self.entries.keys, rows, space)


class _Column:
    """One of a table's three matrices."""

    def __init__(self, matrices: Sequence[Floats], owners: Ids, rows: Ids) -> None:
        self._matrices, self._owners, self._rows = matrices, owners, rows

    def __getitem__(self, ids: Ids) -> Floats:
        if len(self._matrices) == 1:
            return self._matrices[0][self._rows[ids]]
        places = zip(self._owners[ids].tolist(), self._rows[ids].tolist(), strict=True)
        return np.array([self._matrices[owner][row] for owner, row in places])


class _Table:
    """Entry n is row `rows[n]` of the chunk `owners[n]`, with `shifts[n]` added to its skill."""

    def __init__(self, chunks: Sequence[Chunk], owners: Ids, rows: Ids, shifts: Ids, spaces: Sequence[Any]) -> None:
        self._chunks, self._owners, self._rows = chunks, owners, rows
        self.keys, self.process, self.result = (
            _Column([getattr(chunk.entries, name) for chunk in chunks], owners, rows) for name in TENSORS
        )
        stored, self.guards = np.zeros(len(rows), np.uint32), np.zeros(len(rows), GUARD)
        self.skills = stored.copy()
        for owner, chunk in enumerate(chunks):
            own = owners == owner
            stored[own], self.guards[own] = chunk.entries.skills[rows[own]], chunk.entries.guards[rows[own]]
            self.skills[own] = stored[own] + shifts[own]
            if not chunk.matrices:
                pairs = dict(zip(stored[own].tolist(), self.skills[own].tolist(), strict=True))
                chunk.prepare({skill: spaces[now] for skill, now in pairs.items()})

    def __len__(self) -> int:
        return len(self._rows)

    def cosines(self, ids: Ids) -> Cosines:
        """Of these entries, which are in one metric. Whole chunks are multiplied, and the results picked out."""
        matrices: list[NDArray[Any]] = []
        picked = np.empty(len(ids), np.intp)
        for owner, chunk in enumerate(self._chunks):
            rows = self._rows[ids[own := np.flatnonzero(self._owners[ids] == owner)]]
            for skill in np.unique(stored := chunk.entries.skills[rows]).tolist():
                before = sum(matrix.shape[1] for matrix in matrices)
                picked[own[stored == skill]] = before + chunk.columns[rows[stored == skill]]
                matrices.append(chunk.matrices[skill])
        if len(matrices) == 1 and np.array_equal(picked, np.arange(matrices[0].shape[1])):
            return matrices[0].__rmatmul__
        return lambda unit: np.concatenate([unit.dot(matrix) for matrix in matrices], axis=1).take(picked, axis=1)

    def vectors(self, ids: Sequence[int]) -> Iterator[Sequence[Floats]]:
        """The keys, process and result of these entries, block by block and without a copy."""
        owners, rows = self._owners[np.asarray(ids, np.intp)], self._rows[np.asarray(ids, np.intp)]
        steps = np.arange(len(rows))
        for start, stop in stretches(owners, rows - steps, steps // _ROWS_A_BLOCK):
            entries = self._chunks[owners[start]].entries
            yield [getattr(entries, name)[rows[start] : rows[start] + stop - start] for name in TENSORS]


class CachedVersion:
    """Its `lookup`, and its `vectors` for a child to be hashed from. Chunks that are new get their directions here."""

    def __init__(
        self,
        manifest: Manifest,
        metrics: Sequence[Metric],
        chunks: Sequence[Chunk],
        owners: Ids,
        rows: Ids,
        shifts: Ids,
    ) -> None:
        table, centre = (
            _Table(chunks, owners, rows, shifts, metrics or [manifest.centre_vector]),
            manifest.centre_vector,
        )
        index = (
            SkillIndex(table, manifest, metrics, cosines=table.cosines)
            if manifest.skills
            else Index(table, centre, table.cosines(np.arange(len(table))))
        )
        self.lookup, self.vectors = index.lookup, table.vectors
