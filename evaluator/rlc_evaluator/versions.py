"""Two versions on the same problems: what the one fixed, and what it broke."""

import dataclasses
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rlc_evaluator.runs import Attempt
from rlc_evaluator.statistics import Paired, compare

_SHOWN = 10


@dataclass(frozen=True)
class Change:
    """From the version at `old`, whose attempts are `before`, to the one at `new`."""

    old: str
    new: str
    before: Sequence[Attempt]
    after: Sequence[Attempt]

    @property
    def paired(self) -> Paired:
        return compare(*([each.grade.correct for each in side] for side in (self.before, self.after)))

    @property
    def verdict(self) -> str:
        paired = self.paired
        relation = "is better than" if paired.gains else "is worse than" if paired.loses else "can't be told from"
        return f"{self.new} {relation} {self.old}: {paired.rescued} fixed, {paired.destroyed} broken; {paired}."

    def turned(self, right: bool) -> list[str]:
        """The questions that are right now and were not, or the reverse."""
        pairs = zip(self.before, self.after, strict=True)
        return [new.problem.question for old, new in pairs if old.grade.correct != new.grade.correct == right]

    def as_dict(self) -> dict[str, Any]:
        paired, pairs = self.paired, zip(self.before, self.after, strict=True)
        return {
            "address": self.old,
            "correct": sum(each.grade.correct for each in self.before),
            "total": len(self.before),
            "fixed": self.turned(True),
            "broken": self.turned(False),
            "changed": sum(old.answer.token_ids != new.answer.token_ids for old, new in pairs),
            **dataclasses.asdict(paired),
            "significant": paired.gains or paired.loses,
            "verdict": self.verdict,
        }

    def __str__(self) -> str:
        lines = []
        for label, questions in (("Fixed", self.turned(True)), ("Broken", self.turned(False))):
            lines += [f"{label}: {textwrap.shorten(question, 110)}" for question in questions[:_SHOWN]]
            lines += [f"{label}: {len(questions) - _SHOWN} more, which --json lists"] * (len(questions) > _SHOWN)
        return "\n".join([*lines, self.verdict])
