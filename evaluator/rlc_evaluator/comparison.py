"""What the arms' attempts add up to: each against the plain model, and the bank against each control."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rlc_client.banks.bank import Bank
from rlc_evaluator.grading import sentences_warning, unanswered_warning, worked_golds_warning
from rlc_evaluator.overlap import not_in_evidence
from rlc_evaluator.problems import Problem
from rlc_evaluator.runs import Arm, ArmRunner, Attempt
from rlc_evaluator.statistics import Paired, compare, verdict
from rlc_evaluator.tasks import Task
from rlc_proto.manifest import Evaluation

_SUBJECTS = {"bank": "The bank", "router": "The bank with its router"}


@dataclass(frozen=True)
class Comparison:
    """`problems` names the problem set. `seen` counts those of its problems that are in the bank's evidence."""

    problems: str
    model: str
    bank: str | None
    max_new_tokens: int
    attempts: Mapping[str, Sequence[Attempt]]
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    seen: int = 0
    settings: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)
    custom: bool = False
    """Whether a user's own check gave the grades."""
    unjudged: Task | None = None
    """The task, if its rules alone gave the grades."""

    @property
    def total(self) -> int:
        return len(next(iter(self.attempts.values())))

    @property
    def headline(self) -> str | None:
        """The arm that is what a host gets."""
        return next((name for name in ("router", "bank") if name in self.attempts), None)

    def paired(self, arm: str, baseline: str = "native") -> Paired | None:
        if arm == baseline or not {arm, baseline} <= self.attempts.keys():
            return None
        return compare(self._right(baseline), self._right(arm))

    @property
    def verdict(self) -> str | None:
        paired = self.paired(self.headline) if self.headline else None
        return verdict(_SUBJECTS[self.headline], paired) if self.headline and paired else None

    @property
    def gains(self) -> bool:
        """Whether what a host gets is significantly better than the plain model."""
        return bool(self.headline and (paired := self.paired(self.headline)) and paired.gains)

    @property
    def warnings(self) -> list[str]:
        found = [f"{name}: {note}" for name, note in self.notes.items()]
        if self.seen:
            found.insert(
                0, f"{self.seen} of {self.total} test problems occur in the bank's evidence, which flatters it"
            )
        for name, attempts in self.attempts.items() if not self.custom else ():
            if unanswered := unanswered_warning([each.grade for each in attempts]):
                found.append(f"{name}: {unanswered}")
        golds = [each.problem.answer for each in next(iter(self.attempts.values()))]
        if not self.custom and (worked := worked_golds_warning(golds)):
            found.append(worked)
        if self.unjudged and (sentences := sentences_warning(self.unjudged, golds)):
            found.append(sentences)
        if late := sum(each.grade.timed_out for attempts in self.attempts.values() for each in attempts):
            found.append(f"{late} answers could not be graded within the time limit, and count as wrong")
        return found

    def summary(self, arm: str) -> dict[str, Any]:
        """Tokens, interventions and calls are means over the problems; `seconds` is the whole run's."""
        attempts, total = self.attempts[arm], self.total
        figures: dict[str, Any] = {
            "correct": sum(self._right(arm)),
            "total": total,
            "accuracy": sum(self._right(arm)) / total,
            "tokens": sum(len(each.answer.token_ids) for each in attempts) / total,
            "interventions": sum(each.answer.interventions for each in attempts) / total,
            "bank_rate": sum(each.answer.interventions > 0 for each in attempts) / total,
            "cut_off": sum(each.answer.cut_off for each in attempts),
            "teacher_tokens": sum(each.teacher_tokens for each in attempts) / total,
            "large_calls": sum(each.usage.large_calls for each in attempts) / total,
            "large_tokens": sum(each.usage.large_tokens for each in attempts) / total,
            "discarded_tokens": sum(each.usage.discarded_tokens for each in attempts) / total,
            "seconds": sum(each.seconds for each in attempts),
        }
        if arm in self.settings:
            figures["settings"] = dict(self.settings[arm])
        if paired := self.paired(arm):
            figures |= dataclasses.asdict(paired) | {"verdict": verdict(_SUBJECTS.get(arm, f"The {arm} arm"), paired)}
        if arm != "native" and (lead := self.paired("bank", arm)):
            figures["bank_against_it"] = dataclasses.asdict(lead)
        return figures

    def details(self, arm: str) -> str:
        """What a table of all arms has no column for: a baseline's settings, and what other models wrote."""
        figures = self.summary(arm)
        parts = [", ".join(f"{name} {value:g}" for name, value in self.settings.get(arm, {}).items())]
        if figures["large_calls"]:
            parts.append(
                "a problem takes {large_calls:.2f} calls and {large_tokens:.0f} tokens of the large model, "
                "and {discarded_tokens:.1f} drafted tokens are dropped".format(**figures)
            )
        if figures["teacher_tokens"]:
            parts.append("a problem takes {teacher_tokens:.0f} tokens of the teacher".format(**figures))
        return "; ".join(filter(None, parts))

    def as_dict(self) -> dict[str, Any]:
        setup = {name: getattr(self, name) for name in ("model", "bank", "problems", "max_new_tokens")}
        arms = {name: self.summary(name) for name in self.attempts}
        return {**setup, "arms": arms, "verdict": self.verdict, "seen_problems": self.seen, "warnings": self.warnings}

    def lines(self) -> Iterator[str]:
        """JSONL: one line for each arm and problem."""
        for arm, attempts in self.attempts.items():
            yield from (json.dumps(row) + "\n" for row in answer_rows(arm, attempts))

    def evaluation(self) -> Evaluation | None:
        """What is recorded on the version."""
        if not self.headline or not (paired := self.paired(self.headline)):
            return None
        return Evaluation(
            problems=self.problems,
            arm=self.headline,
            total=self.total,
            native_correct=sum(self._right("native")),
            correct=sum(self._right(self.headline)),
            p_value=paired.p_value,
            verdict=f"{self.verdict} {self.warnings[0]}." if self.seen else str(self.verdict),
        )

    def _right(self, arm: str) -> list[bool]:
        return [each.grade.correct for each in self.attempts[arm]]


def answer_rows(arm: str, attempts: Sequence[Attempt]) -> Iterator[dict[str, Any]]:
    for index, each in enumerate(attempts):
        yield {
            "arm": arm,
            "index": index,
            "question": each.problem.question,
            **(each.problem.conversation.as_dict() if each.problem.conversation else {}),
            "answer": each.problem.answer,
            "output": each.answer.text,
            **dataclasses.asdict(each.grade),
            "cut_off": each.answer.cut_off,
            "bank_probability": each.answer.bank_probability,
            "seconds": each.seconds,
            **dataclasses.asdict(each.usage),
            "steps": [dataclasses.asdict(step) for step in each.answer.steps],
        }


def run_arms(
    runner: ArmRunner, arms: Sequence[Arm], problems: Sequence[Problem], bank: Bank | None, name: str, model: str
) -> Comparison:
    return Comparison(
        problems=name,
        model=model,
        bank=bank.address if bank else None,
        max_new_tokens=runner.max_new_tokens,
        custom=bool(runner.custom),
        unjudged=None if runner.custom or runner.judge else runner.task,
        attempts={arm.name: runner.run(arm, problems) for arm in arms},
        notes={arm.name: arm.note for arm in arms if arm.note},
        seen=len(problems) - len(not_in_evidence(bank.evidence() if bank else (), problems)),
        settings={arm.name: arm.settings for arm in arms if arm.settings},
    )
