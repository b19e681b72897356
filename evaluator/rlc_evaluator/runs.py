"""Running one way of answering over many problems, graded, and never twice."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

from rlc_client.method.conversation import Conversation
from rlc_client.method.corrector import Corrector
from rlc_client.method.reply_format import ReplyFormat
from rlc_client.method.steps import Answer, Message, Question
from rlc_evaluator.custom import CustomGrader
from rlc_evaluator.grading import Grade, Grader, grade_as, judged
from rlc_evaluator.journal import Journal, digest
from rlc_evaluator.judge import Judge
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import explaining_pauses, progress
from rlc_evaluator.tasks import Task
from rlc_proto.manifest import Record


@dataclass(frozen=True)
class Usage:
    """What an answer took besides its own tokens.

    `large_steps` numbers the steps that a large model wrote. `discarded_tokens` are the small model's dropped drafts.
    """

    large_calls: int = 0
    large_tokens: int = 0
    large_steps: tuple[int, ...] = ()
    discarded_tokens: int = 0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))


class _Saved(Record):
    answer: Answer
    seconds: float
    teacher_tokens: int
    usage: Usage = Usage()


@dataclass(frozen=True)
class ArmAnswer:
    """The answer to problem `index` of those asked, and the tokens that a teacher wrote towards it."""

    index: int
    answer: Answer
    teacher_tokens: int = 0
    usage: Usage = field(default_factory=Usage)


@dataclass(frozen=True)
class Arm:
    """A way of answering. `identity` holds all that its answers depend on, besides the problem and the budget.

    `note` is a caution for its results, and `settings` what was chosen for it.
    """

    name: str
    identity: Any
    solve: Callable[[Sequence[Problem], int], Iterable[ArmAnswer]]
    note: str = ""
    settings: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Attempt:
    """`seconds` is this answer's share of its run's time, so that a run's shares add up to its length."""

    problem: Problem
    answer: Answer
    grade: Grade
    seconds: float
    teacher_tokens: int = 0
    usage: Usage = field(default_factory=Usage)


def after_examples(examples: Sequence[Message], problem: Problem) -> Question:
    """The problem's messages, with these turns between its system turn and the rest."""
    if not (chat := problem.conversation):
        return [*examples, {"role": "user", "content": problem.question}]
    system = int(chat[0].get("role") == "system")
    return Conversation([*chat[:system], *examples, *chat[system:]], chat.tools)


def corrector_arm(name: str, corrector: Corrector, examples: Sequence[dict[str, str]] = (), note: str = "") -> Arm:
    """`examples` are chat turns to put before each question."""
    decoder, bank = corrector.decoder, corrector.bank
    identity: list[Any] = [
        decoder.engine.digest(),
        decoder.codec.prompt([*examples, {"role": "user", "content": "?"}], corrector.system_prompt),
        decoder.codec.stop_ids,
    ]
    if bank:
        manifest = bank.manifest
        identity += [manifest.content_hash, manifest.layer, corrector.settings.model_dump(), bool(corrector.router)]
    if decoder.reply_format != ReplyFormat():
        identity.append(repr(decoder.reply_format))  # the order of a schema's keys matters

    def solve(problems: Sequence[Problem], max_new_tokens: int) -> Iterator[ArmAnswer]:
        questions = [after_examples(examples, problem) for problem in problems]
        return (ArmAnswer(*finished) for finished in corrector.solve_each(questions, max_new_tokens))

    return Arm(name, identity, solve, note)


@dataclass(frozen=True)
class ArmRunner:
    """Every arm that it runs gets the same token budget and the same grader. Without a `task`, all is math."""

    max_new_tokens: int
    grader: Grader
    journal: Journal
    task: Task | None = None
    custom: CustomGrader | None = None
    judge: Judge | None = None

    def grade(self, output: str, problem: Problem) -> Grade:
        return grade_as(self.task or Task(), self.grader, output, problem, self.custom)

    def run(self, arm: Arm, problems: Sequence[Problem], label: str = "") -> list[Attempt]:
        """Answers are journalled as they finish. Grades are not, so a mended gold or grader counts at once."""
        keys = [digest("answer", arm.identity, problem.exact, self.max_new_tokens) for problem in problems]
        todo = {key: problem for key, problem in zip(keys, problems, strict=True) if key not in self.journal}
        bar = progress(label or f"Solving ({arm.name})", len(problems), len(problems) - len(todo))
        with bar, explaining_pauses(bar, f"an answer may run to {self.max_new_tokens:,} tokens (--max-new-tokens)"):
            order, clock = list(todo), time.perf_counter()
            for reply in arm.solve(list(todo.values()), self.max_new_tokens) if todo else ():
                started, clock = clock, time.perf_counter()
                saved = _Saved(
                    answer=reply.answer, seconds=clock - started, teacher_tokens=reply.teacher_tokens, usage=reply.usage
                )
                self.journal.put(order[reply.index], saved.model_dump_json().encode())
                bar.update()
        kept = [_Saved.from_json(self.journal.get(key) or b"") for key in keys]
        outputs = [each.answer.text if self.custom else each.answer.content for each in kept]
        cases = list(zip(outputs, problems, strict=True))
        grades = [self.grade(*case) for case in cases]
        if self.judge and not self.custom:
            grades = judged(self.task or Task(), self.judge, cases, grades)
        return [
            Attempt(problem, saved.answer, grade, saved.seconds, saved.teacher_tokens, saved.usage)
            for problem, saved, grade in zip(problems, kept, grades, strict=True)
        ]


Runner = ArmRunner
"""Its released name."""


Reply = ArmAnswer
"""Its released name."""
