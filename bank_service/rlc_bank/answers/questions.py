"""The distinct questions among the stored answers, in a vector index. It holds no text.

A question that was asked a thousand times is here once, so that it can't crowd the others out of a search.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlc_bank.answers.likeness import WIDTH, Key
from rlc_bank.stores.rows import AT, Fields, Rows, Schema, Where

SCHEMA = Schema("questions", ("space",), width=WIDTH)

_PAGE = 256


class Near(NamedTuple):
    """The id of a question's newest answer, and how many answers it has."""

    answer: str
    similarity: float
    times: int


class Questions:
    """Its methods take rows of `answers`, and must be called one at a time. Replicas that race may miscount."""

    def __init__(self, rows: Rows, answers: Rows) -> None:
        self._rows, self._answers = rows, answers

    def add(self, new: Sequence[Fields]) -> None:
        times = Counter(row["asked"] for row in new)
        times.update({row["asked"]: row["times"] for row in self._rows.get([*times]) if row})
        self._put({row["asked"]: row for row in new}, times)

    def remove(self, gone: Sequence[Fields]) -> None:
        """Removes these answers too. A question that has other answers stays, with the newest of those."""
        lost = Counter(row["asked"] for row in gone)
        times = Counter({row["asked"]: row["times"] - lost[row["asked"]] for row in self._rows.get([*lost]) if row})
        self._rows.remove([*lost])  # first, so that a crash can't leave a vector whose text was deleted
        self._answers.remove([row["id"] for row in gone])
        newest: dict[str, Fields] = {}
        while (unseen := [*lost.keys() - newest.keys()]) and (
            found := self._answers.ordered(Where({"asked": unseen}), _PAGE)
        ):
            newest |= {row["asked"]: row for row in reversed(found)}
        self._put(newest, times)

    def nearest(self, bank: str, keys: Sequence[Key], limit: int) -> list[Near]:
        best: dict[str, Near] = {}
        for encoder in {key.encoder for key in keys}:
            vectors = np.array([key.vector for key in keys if key.encoder == encoder])
            for hits in self._rows.nearest(vectors, Where({"space": [f"{bank} {encoder}"]}), limit):
                for row, similarity in hits:
                    if row["asked"] not in best or best[row["asked"]].similarity < similarity:
                        best[row["asked"]] = Near(row["answer"], similarity, row["times"])
        return sorted(best.values(), key=lambda each: -each.similarity)[:limit]

    def _put(self, newest: dict[str, Fields], times: Counter[str]) -> None:
        keys = [Key.from_text(row["key"]) for row in newest.values()]
        rows = {
            asked: {"asked": asked, "space": f"{row['bank']} {key.encoder}", "answer": row["id"], AT: row[AT]}
            | {"times": max(times[asked], 1)}
            for (asked, row), key in zip(newest.items(), keys, strict=True)
        }
        self._rows.put(rows, np.array([key.vector for key in keys], np.float32))
