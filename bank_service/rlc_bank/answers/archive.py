"""The stored answers: recording, rating, listing and deleting them, and keeping them within their bounds."""

import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from rlc_bank.answers import counts, questions
from rlc_bank.answers.likeness import Key, groups_of, question_id, words_of
from rlc_bank.stores import Store
from rlc_bank.stores.rows import AT, WORDS, Fields, Schema, Where
from rlc_proto.answers import RecordedAnswer

SCHEMA = Schema("answers", ("bank", "user", "fixes", "flagged", "asked"), words=True)

_REMOVED_AT_ONCE = 500
_TIES = 8
"""A page is read with so many rows more, in case replicas gave its last row's time to others too."""
_UNINDEXED_BATCHES = 64

_log = logging.getLogger(__name__)


class Page(NamedTuple):
    """`places` are the answers' times of receipt, after any of which another page can begin."""

    answers: list[RecordedAnswer]
    groups: list[int]
    places: list[int]
    more: bool


class Archive:
    """Keeps `most` answers over all banks, for `days` each. Its calls block, and may come from any thread."""

    def __init__(self, store: Store, most: int, days: float) -> None:
        self._rows, self._most, self._days = store.rows(SCHEMA), most, days
        self.counts = counts.Counts(store.rows(counts.SCHEMA))
        self._questions = questions.Questions(store.rows(questions.SCHEMA), self._rows)
        self._indexer = ThreadPoolExecutor(1, "rlc_questions")
        """It alone uses `_questions`, whose graph takes seconds to extend. No host waits for that."""
        self._room = threading.Semaphore(_UNINDEXED_BATCHES)
        self._lock, self._trimming = threading.Lock(), threading.Lock()
        self._last = self._untrimmed = 0

    def close(self) -> None:
        self._indexer.shutdown()

    def record(self, answers: Sequence[RecordedAnswer], keys: Sequence[Key]) -> None:
        given = {answer.id: (answer, key) for answer, key in zip(answers, keys, strict=True)}
        with self._lock:
            stored = {row["id"] for row in self._rows.get([*given]) if row}
            new = [self._row(*pair) for id, pair in given.items() if id not in stored]
            self._rows.put({row["id"]: row for row in new})
            self._room.acquire()
            self._indexer.submit(self._questions.add, new).add_done_callback(self._indexed)
            self._untrimmed += len(new)
            due = self._untrimmed > self._most // 100
        self.counts.add_answers(map(RecordedAnswer.from_fields, new))
        if due:
            self.trim()

    def get(self, ids: Sequence[str]) -> list[RecordedAnswer | None]:
        rows, since = self._rows.get(ids), self._since()
        return [RecordedAnswer.from_fields(row) if row and row[AT] >= since else None for row in rows]

    def rate(self, id: str, feedback: Fields) -> None:
        """A new complaint opens a resolved answer again."""
        if feedback.get("rating") == "bad" or feedback.get("correction"):
            feedback = {"resolved": False} | feedback
        with self._lock:
            if not (before := self.get([id])[0]):
                return
            after = dataclasses.replace(before, **feedback)
            self._rows.update(id, feedback | {"flagged": _yes(after.flagged)})
        if after.rating != before.rating:
            self.counts.change_rating(before, after.rating)

    def page(self, bank: str, flagged: bool, search: str, user: str, fix: str, limit: int, after: int) -> Page:
        asked = {"bank": bank, "flagged": "yes" if flagged else "", "user": user, "fixes": fix}
        among, words = {name: [value] for name, value in asked.items() if value}, " ".join(words_of(search))
        if search.strip() and not words:
            return Page([], [], [], False)
        rows = self._rows.ordered(Where(among, words, self._since(), after or None), limit + _TIES)
        page = [row for at, row in enumerate(rows) if at < limit or row[AT] == rows[limit - 1][AT]]
        groups = groups_of([Key.from_text(row["key"]) for row in page], [row["question"] for row in page])
        return Page([*map(RecordedAnswer.from_fields, page)], groups, [row[AT] for row in page], len(rows) > len(page))

    def alike(self, bank: str, keys: Sequence[Key], limit: int) -> list[tuple[RecordedAnswer, questions.Near]]:
        near = self._indexer.submit(self._questions.nearest, bank, keys, limit).result()
        found: dict[str, tuple[RecordedAnswer, questions.Near]] = {}
        for answer, each in zip(self.get([each.answer for each in near]), near, strict=True):
            if answer:  # a question that was recorded with a key and without one is in the index twice
                other, best = found.get(asked := question_id(answer), (answer, each._replace(times=0)))
                found[asked] = (
                    max(other, answer, key=lambda one: one.time),
                    best._replace(times=best.times + each.times),
                )
        return [*found.values()]

    def delete(self, ids: Sequence[str], user: str, allowed: Callable[[str], bool]) -> int:
        """Those with these ids, or else all of this user's, in the banks that are `allowed`. Returns how many."""
        if ids:
            return self._remove([row for row in self._rows.get([*{*ids}]) if row and allowed(row["bank"])])
        deleted, before = 0, None
        while rows := self._rows.ordered(Where({"user": [user]}, before=before), _REMOVED_AT_ONCE):
            removed = self._remove([row for row in rows if allowed(row["bank"])])
            deleted, before = deleted + removed, before if removed else rows[-1][AT]
        return deleted

    def trim(self) -> None:
        """Deletes the answers that are too old, and then the oldest beyond the bound. Flagged ones go last."""
        with self._trimming:
            self._untrimmed = 0
            while self._remove(self._rows.ordered(Where(before=self._since()), _REMOVED_AT_ONCE)):
                pass
            excess = self._rows.count() - self._most
            for where in (Where({"flagged": [_yes(False)]}), Where()):
                while excess > 0 and (rows := self._rows.ordered(where, min(excess, _REMOVED_AT_ONCE), True)):
                    excess -= self._remove(rows)
            self.counts.expire()

    def _row(self, answer: RecordedAnswer, key: Key) -> Fields:
        """Rows are ordered by the service's clock, so that a host whose clock is wrong can't hide or pin them."""
        self._last = max(time.time_ns() // 1000, self._last + 1)
        given = answer.time if 0 < answer.time < self._last / 1e6 else self._last / 1e6
        fresh = dataclasses.replace(answer, time=given, rating="", correction="", comment="", resolved=False)
        fields = {name: list(value) if isinstance(value, tuple) else value for name, value in vars(fresh).items()}
        words = " ".join(words_of(f"{answer.question} {answer.text}"))
        found_by = {AT: self._last, WORDS: words, "flagged": _yes(False), "asked": question_id(answer, key.encoder)}
        return fields | found_by | {"key": key.to_text()}

    def _remove(self, rows: Sequence[Fields]) -> int:
        if rows:
            with self._lock:  # so that it comes after the indexing of these same rows
                removing = self._indexer.submit(self._questions.remove, rows)
            removing.result()
        return len(rows)

    def _indexed(self, done: Future[None]) -> None:
        self._room.release()
        if error := done.exception():
            _log.warning("recorded questions were not indexed", extra={"fields": {"cause": str(error)}})

    def _since(self) -> int:
        return int(1e6 * max(0, time.time() - 86400 * self._days))


def _yes(flag: bool) -> str:
    return "yes" if flag else "no"
