"""Lessons: trajectories known to end right, as text and as the model reads them."""

import logging
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from rlc_builder.workshop import Workshop
from rlc_client.method.steps import Codec, Message
from rlc_evaluator.journal import digest
from rlc_evaluator.overlap import not_in_evidence
from rlc_evaluator.problems import Problem, same_text
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence

LEAST_PROBLEMS = 8
"""That `carve` can split."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """`repairs` holds the evidence of the steps that a teacher corrected, by the text before each."""

    problem: Problem
    text: str
    repairs: Mapping[str, Evidence] = field(default_factory=dict)


def lessons_in(evidence: Iterable[Evidence]) -> list[Lesson]:
    """The trajectories that a bank's entries came from."""
    repairs: dict[tuple[str, str, str], dict[str, Evidence]] = {}
    for item in evidence:
        if item.problem and item.corrected_step:
            text = item.prefix + item.corrected_step + item.continuation
            repairs.setdefault((item.problem, item.answer, text), {})[item.prefix] = item
    return [Lesson(Problem(question, answer), text, found) for (question, answer, text), found in repairs.items()]


def unknown_to(bank: Contents, problems: Iterable[Problem]) -> list[Problem]:
    """Those of the problems that are not in the bank's evidence."""
    return not_in_evidence(bank.entries.evidence, problems)


def without(bank: Contents, problems: Iterable[Problem]) -> Contents:
    """The bank less the entries that came from these problems, so that it can be tried on them fairly."""
    left_out = {same_text(problem.question) for problem in problems}
    rows = [row for row, item in enumerate(bank.entries.evidence) if same_text(item.problem) not in left_out]
    return bank.derive(bank.entries.take(rows), {})


def count_problems(lessons: Iterable[Lesson]) -> int:
    return len({same_text(lesson.problem.question) for lesson in lessons})


def problem_numbers(lessons: Iterable[Lesson]) -> list[int]:
    """One for each lesson, counted from 0. Copies of a question have the same."""
    numbers: dict[str, int] = {}
    return [numbers.setdefault(same_text(lesson.problem.question), len(numbers)) for lesson in lessons]


def carve(lessons: Sequence[Lesson], share: float = 0.15, most: int = 256) -> tuple[list[Lesson], list[Lesson]]:
    """(training, validation), the same every time. Copies of a question stay on one side."""
    questions = sorted({same_text(lesson.problem.question) for lesson in lessons})
    if len(questions) < LEAST_PROBLEMS:
        raise InvalidInput(
            f"there are lessons for {len(questions)} different problems; fitting and validating "
            f"take at least {LEAST_PROBLEMS}, and a few hundred to help"
        )
    held = set(random.Random(0).sample(questions, min(most, max(2, round(share * len(questions))))))
    training = [lesson for lesson in lessons if same_text(lesson.problem.question) not in held]
    return training, [lesson for lesson in lessons if same_text(lesson.problem.question) in held]


@dataclass(frozen=True)
class Frame:
    """The conversation before a question: a system prompt, and earlier (question, answer)."""

    system_prompt: str
    exchanges: tuple[tuple[str, str], ...] = ()

    def messages(self, question: str) -> list[Message]:
        texts = [*(text for exchange in self.exchanges for text in exchange), question]
        return [{"role": "assistant" if at % 2 else "user", "content": text} for at, text in enumerate(texts)]

    def prompt(self, codec: Codec, question: str) -> tuple[list[int], tuple[int, int]]:
        """Its tokens, and where among them the question is."""
        ids = codec.prompt(self.messages(question), self.system_prompt)
        return ids, codec.question_at(ids, self.messages(question), self.system_prompt).tokens


@dataclass(frozen=True, eq=False)
class Reading:
    """A lesson in tokens: the prompt, then steps at `steps` (start, end), the last one ending the sequence.

    `question` is where the problem's own tokens are. What comes before them, many readings have in common.
    """

    lesson: Lesson
    ids: list[int]
    steps: list[tuple[int, int]]
    question: tuple[int, int] = (0, 0)

    @property
    def preamble(self) -> tuple[int, ...]:
        return tuple(self.ids[: self.question[0]])


def step_bounds(start: int, steps: Iterable[Sequence[int]]) -> list[tuple[int, int]]:
    """(start, end) of each of these steps, which follow `start` tokens of context."""
    return list(pairwise(accumulate(map(len, steps), initial=start)))


def step_keys(states: Tensor, steps: Sequence[tuple[int, int]]) -> Tensor:
    """[tokens, width] -> [steps, width]: the prompt's last state, then the mean state of each previous step."""
    before = [(steps[0][0] - 1, steps[0][0]), *steps[:-1]]
    return torch.stack([states[start:end].float().mean(dim=0) for start, end in before])


class Reader:
    """Runs the model over lessons once, for all layers at a time, and keeps the states in the scratch folder."""

    def __init__(self, shop: Workshop) -> None:
        self.shop = shop

    def tokenize(self, lessons: Sequence[Lesson], frames: Sequence[Frame] = ()) -> list[Reading]:
        """Of those that fit in the model's context: each in its frame if it can be, or else alone."""
        codec, limit, readings = self.shop.decoder.codec, self.shop.decoder.context_limit, []
        for number, lesson in enumerate(lessons):
            answer = [*codec.encode(lesson.text), *codec.stop_ids[:1]]
            for frame in (*frames[number : number + 1], Frame(self.shop.system_prompt)):
                prompt, question = frame.prompt(codec, lesson.problem.question)
                if len(prompt) + len(answer) <= limit:
                    steps = step_bounds(len(prompt), codec.split(answer))
                    readings.append(Reading(lesson, [*prompt, *answer], steps, question))
                    break
        if not readings:
            raise InvalidInput(f"no solution fits in this model's context of {limit} tokens")
        if len(readings) < len(lessons):
            _log.warning(
                "%d solutions don't fit in the model's context, and are left out", len(lessons) - len(readings)
            )
        return readings

    def read(self, readings: Sequence[Reading], layers: Sequence[int], label: str) -> None:
        scratch = self.shop.scratch
        unread = [r for r in readings if any(self._key(r, layer) not in scratch for layer in layers)]
        with progress(label, len(readings), len(readings) - len(unread)) as bar:
            for preamble in dict.fromkeys(reading.preamble for reading in unread):  # which is then read only once
                alike = [reading for reading in unread if reading.preamble == preamble]
                for job, _, states in self.shop.decoder.states([reading.ids[:-1] for reading in alike], layers):
                    for layer in layers:
                        scratch.put(self._key(alike[job], layer), {"states": states[layer]})
                    bar.update()

    def states(self, reading: Reading, layer: int) -> Tensor:
        """[tokens - 1, width]: the last token predicts nothing."""
        if self._key(reading, layer) not in self.shop.scratch:
            self.read([reading], [layer], "Reading a solution")
        return self.shop.scratch.get(self._key(reading, layer))["states"]

    def keys(self, readings: Sequence[Reading], layer: int) -> Tensor:
        """[steps of all readings, width]. Each rank supplies those of its own readings."""
        team = self.shop.team
        parts = [torch.zeros(len(reading.steps), self.shop.decoder.anatomy.width) for reading in readings]
        for number in team.mine(range(len(readings))):
            parts[number] = step_keys(self.states(readings[number], layer), readings[number].steps)
        return team.sum(torch.cat(parts))

    def question_keys(self, readings: Sequence[Reading], layer: int) -> Tensor:
        """[readings, width]: the mean state of each one's question."""
        keys = torch.zeros(len(readings), self.shop.decoder.anatomy.width)
        for number in self.shop.team.mine(range(len(readings))):
            keys[number] = self.states(readings[number], layer)[slice(*readings[number].question)].float().mean(dim=0)
        return self.shop.team.sum(keys)

    def evidence(self, reading: Reading) -> list[Evidence]:
        """One for each step."""
        lesson, decode, first = reading.lesson, self.shop.decoder.codec.decode, reading.steps[0][0]
        found = []
        for start, end in reading.steps:
            prefix, through = decode(reading.ids[first:start]), decode(reading.ids[first:end])
            repair = lesson.repairs.get(prefix) or Evidence()
            found.append(
                repair.replace(
                    problem=lesson.problem.question,
                    answer=lesson.problem.answer,
                    prefix=prefix,
                    corrected_step=through[len(prefix) :],
                    continuation=decode(reading.ids[first:])[len(through) :],
                )
            )
        return found

    def summary(self, reading: Reading) -> Evidence:
        """One for the whole lesson: that of its first step which a teacher corrected, or else of its first."""
        steps = self.evidence(reading)
        return next((item for item in steps if item.guidance), steps[0])

    def _key(self, reading: Reading, layer: int) -> str:
        return digest("states", self.shop.weights, reading.ids, layer)
