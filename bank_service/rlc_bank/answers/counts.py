"""Running counts of answers, hits, ratings and fixes, so that a plot never has to read the answers themselves."""

import dataclasses
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from rlc_bank.stores.rows import AT, Fields, Rows, Schema, Where
from rlc_proto.answers import AnswerCount, RecordedAnswer
from rlc_proto.errors import InvalidInput

SCHEMA = Schema("counts", ("bank", "by", "version"))

_DAY = 86400
_SPANS = {"minute": 60, "hour": 3600, "day": _DAY}
_KEPT_SECONDS = {"minute": 3 * 3600, "hour": 4 * _DAY, "day": 400 * _DAY, "version": 400 * _DAY}
_MOST_ROWS = 5000

Change = tuple[RecordedAnswer, Counter[str]]
"""An answer, and what to add to the counts of its time and its version."""


class Counts:
    """Each service process counts in rows of its own, so replicas never race. A reader adds them up."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._writer, self._lock = rows, uuid.uuid4().hex, threading.Lock()

    def add_answers(self, answers: Iterable[RecordedAnswer]) -> None:
        self._add([(each, Counter(answers=1, hits=int(bool(each.entries or each.fixes)))) for each in answers])

    def change_rating(self, answer: RecordedAnswer, rating: str) -> None:
        """`answer` still has the earlier rating."""
        change = Counter({rating: 1} if rating else {})
        change.subtract([answer.rating] if answer.rating else [])
        self._add([(answer, change)])

    def read(self, bank: str, by: str, since: float, versions: Sequence[str]) -> list[AnswerCount]:
        if by not in _KEPT_SECONDS:
            raise InvalidInput(f"answers are counted by {', '.join(_KEPT_SECONDS)}, not by {by!r:.40}")
        if by == "version" and not versions:
            return []
        among = {"bank": [bank], "by": [by], **({"version": versions} if by == "version" else {})}
        since = min(max(time.time() - _KEPT_SECONDS[by], since), time.time() + _DAY)
        totals, fixes = (defaultdict[tuple[float, str], Counter[str]](Counter) for _ in range(2))
        for row in self._rows.ordered(Where(among, since=int(1e6 * since)), _MOST_ROWS):
            slot = (0.0 if row["version"] else row[AT] / 1e6), row["version"]
            totals[slot].update(row["counts"])
            fixes[slot].update(row["fixes"])
        empty = {slot: AnswerCount(*slot, fixes=dict(fixes[slot])) for slot in sorted(totals)}
        return [dataclasses.replace(count, **_positive(totals[slot])) for slot, count in empty.items()]

    def expire(self) -> None:
        for by, seconds in _KEPT_SECONDS.items():
            while old := self._rows.ordered(Where({"by": [by]}, before=int(1e6 * (time.time() - seconds))), 500):
                self._rows.remove([row["key"] for row in old])

    def _add(self, changes: Sequence[Change]) -> None:
        rows: dict[str, Fields] = {}
        now = time.time()
        for answer, change in changes:
            slots = [(by, "", answer.time // span * span) for by, span in _SPANS.items()]
            for by, version, start in slots + [("version", answer.version, now)] * bool(answer.version):
                if start > now - _KEPT_SECONDS[by]:
                    key = f"{self._writer} {answer.bank} {by} {version or start}"
                    new = {"key": key, "bank": answer.bank, "by": by, "version": version, AT: int(1e6 * start)}
                    row = rows.setdefault(key, new | {"counts": Counter(), "fixes": Counter()})
                    row["counts"].update(change)
                    row["fixes"].update(answer.fixes if by == "day" and change["answers"] else ())
        with self._lock:
            for stored in filter(None, self._rows.get([*rows])):
                for name in ("counts", "fixes"):
                    rows[stored["key"]][name].update(stored[name])
            self._rows.put({key: row | {n: dict(row[n]) for n in ("counts", "fixes")} for key, row in rows.items()})


def _positive(counts: Counter[str]) -> Fields:
    """A rating that two replicas took back at once is subtracted twice."""
    return dict(+counts)
