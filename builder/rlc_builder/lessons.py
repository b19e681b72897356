"""Lessons: trajectories known to end right, as text and as the model reads them."""

import logging
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from rlc_builder.workshop import Workshop
from rlc_client.encoders import encode
from rlc_client.method.steps import Codec, Message, Question
from rlc_client.method.tool_calls import read_reply
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem, problem_in
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Evidence
from rlc_proto.questions import same_question

LEAST_PROBLEMS = 8
"""That `carve` can split."""
HELD_SHARE = 0.15

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """`repairs` holds the evidence of the steps that a teacher corrected, by the text before each.

    A fix with a `scope` holds only in its own conversation. In an `anchored` lesson, the plain model was right already.
    """

    problem: Problem
    text: str
    repairs: Mapping[str, Evidence] = field(default_factory=dict)
    scope: str = ""
    anchored: bool = False


def lessons_in(evidence: Iterable[Evidence]) -> list[Lesson]:
    """The trajectories that a bank's entries came from."""
    repairs: dict[tuple[Problem, str], dict[str, Evidence]] = {}
    for item in evidence:
        if item.problem and item.corrected_step:
            # The steps spell a call as one model does, and the gold as any model can take it.
            text = item.answer if read_reply(item.answer)[1] else item.prefix + item.corrected_step + item.continuation
            repairs.setdefault((problem_in(item), text), {})[item.prefix] = item
    return [Lesson(problem, text, found) for (problem, text), found in repairs.items()]


def unknown_to(bank: Contents, problems: Iterable[Problem]) -> list[Problem]:
    """Those of the problems that are not in the bank's evidence."""
    known = {same_question(problem_in(item).transcript) for item in bank.entries.evidence}
    prompt = bank.manifest.system_prompt or ""
    return [
        problem
        for problem in problems
        if known.isdisjoint(same_question(each.transcript) for each in (problem, problem.without_system(prompt)))
    ]


def without(bank: Contents, problems: Iterable[Problem]) -> Contents:
    """The bank less the entries that came from these problems, so that it can be tried on them fairly."""
    left_out = {problem.key for problem in problems}
    rows = [row for row, item in enumerate(bank.entries.evidence) if problem_in(item).key not in left_out]
    return bank.derive(bank.entries.take(rows), {})


def count_problems(lessons: Iterable[Lesson]) -> int:
    return len({lesson.problem.key for lesson in lessons})


def problem_numbers(lessons: Iterable[Lesson]) -> list[int]:
    """One for each lesson, counted from 0. Copies of a question have the same."""
    numbers: dict[str, int] = {}
    return [numbers.setdefault(lesson.problem.key, len(numbers)) for lesson in lessons]


def carve(lessons: Sequence[Lesson], share: float = HELD_SHARE, most: int = 256) -> tuple[list[Lesson], list[Lesson]]:
    """(training, validation), the same every time. Copies of a question stay on one side."""
    questions = sorted({lesson.problem.key for lesson in lessons})
    if len(questions) < LEAST_PROBLEMS:
        raise InvalidInput(
            f"there are lessons for {len(questions)} different problems; fitting and validating "
            f"take at least {LEAST_PROBLEMS}, and a few hundred to help"
        )
    held = set(random.Random(0).sample(questions, min(most, max(2, round(share * len(questions))))))
    training = [lesson for lesson in lessons if lesson.problem.key not in held]
    return training, [lesson for lesson in lessons if lesson.problem.key in held]


@dataclass(frozen=True)
class Frame:
    """The conversation before a question: a system prompt, and earlier (question, answer)."""

    system_prompt: str
    exchanges: tuple[tuple[str, str], ...] = ()

    def messages(self, question: str) -> list[Message]:
        texts = [*(text for exchange in self.exchanges for text in exchange), question]
        return [{"role": "assistant" if at % 2 else "user", "content": text} for at, text in enumerate(texts)]

    def prompt(self, codec: Codec, question: Question) -> tuple[list[int], tuple[int, int]]:
        """Its tokens, and where among them the newest turn is. A conversation keeps its own turns, and gets no more."""
        asked = self.messages(question) if isinstance(question, str) else question
        ids = codec.prompt(asked, self.system_prompt)
        return ids, codec.question_at(ids, asked, self.system_prompt).tokens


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


def step_bounds(start: int, steps: Iterable[Sized]) -> list[tuple[int, int]]:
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
        """Of those that fit in the model's context: each in its frame if it can be, or else alone.

        A lesson that is a conversation is read just as a host will see it, unless all it adds is the bank's own prompt.
        """
        codec, limit, readings = self.shop.decoder.codec, self.shop.decoder.context_limit, []
        for number, lesson in enumerate(lessons):
            answer = codec.turn(lesson.text)
            asked = lesson.problem.without_system(self.shop.system_prompt).asked
            varied = frames[number : number + 1] if isinstance(asked, str) else ()
            for frame in (*varied, Frame(self.shop.system_prompt)):
                prompt, question = frame.prompt(codec, asked)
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
        """As many as the scratch folder has room for."""
        scratch = self.shop.scratch
        unread = [r for r in readings if not all(self._has(r, layer) for layer in layers)]
        with progress(label, len(readings), len(readings) - len(unread)) as bar:
            for reading, states in self._run(unread, layers) if scratch.room > 0 else ():
                self._keep(reading, states)
                bar.update()
                if scratch.room <= 0:
                    _log.info("No more states are kept on disk; the others are computed again in each epoch")
                    break

    def states(self, reading: Reading, layer: int) -> Tensor:
        """[tokens - 1, width]: the last token predicts nothing."""
        return self.all_states([reading], layer)[0]

    def all_states(self, readings: Sequence[Reading], layer: int) -> list[Tensor]:
        found = dict(self._each(readings, layer))
        return [found[reading] for reading in readings]

    def keys(self, readings: Sequence[Reading], layer: int) -> Tensor:
        """[steps of all readings, width]. Each rank supplies those of its own readings."""
        rows = dict(zip(readings, step_bounds(0, [reading.steps for reading in readings]), strict=True))
        keys = torch.zeros(sum(len(reading.steps) for reading in readings), self.shop.decoder.anatomy.width)
        for reading, states in self._each(self.shop.team.mine(readings), layer):
            keys[slice(*rows[reading])] = step_keys(states, reading.steps)
        return self.shop.team.sum(keys)

    def question_keys(self, readings: Sequence[Reading], layer: int, label: str = "") -> Tensor:
        """[readings, key width]: the encoder's vector of each one's question, or without one its mean state.

        With a `label`, nothing else is wanted of these readings, so their states are not kept.
        """
        if self.shop.encoder:
            return self.encoded([reading.lesson.problem.question for reading in readings])
        team, scratch, rows = self.shop.team, self.shop.scratch, {reading: n for n, reading in enumerate(readings)}
        own, keys = team.mine(readings), torch.zeros(len(readings), self.shop.decoder.anatomy.width)
        name = digest("questions", self.shop.weights, [(reading.ids, reading.question) for reading in own], layer)
        if name in scratch:
            keys[team.rank :: team.size] = scratch.get(name)["keys"]
            return team.sum(keys)
        with progress(label, len(own)) if label else nullcontext() as bar:
            for reading, states in self._each(own, layer, keep=not label):
                keys[rows[reading]] = states[slice(*reading.question)].float().mean(dim=0)
                if bar:
                    bar.update()
        if label:
            scratch.put(name, {"keys": keys[team.rank :: team.size]})
        return team.sum(keys)

    def encoded(self, texts: Sequence[str]) -> Tensor:
        """[texts, key width]. Every rank gets the same, to the bit."""
        shop = self.shop
        assert shop.encoder
        if (name := digest("encoded", shop.encoder.checksum, texts, shop.team.size)) not in shop.scratch:
            shop.scratch.put(name, {"keys": torch.from_numpy(encode(shop.encoder, shop.team.mine(texts)))})
        keys = torch.zeros(len(texts), shop.key_width)
        keys[shop.team.rank :: shop.team.size] = shop.scratch.get(name)["keys"]
        return shop.team.sum(keys)

    def _each(self, readings: Sequence[Reading], layer: int, keep: bool = True) -> Iterator[tuple[Reading, Tensor]]:
        """In any order: from the scratch folder, or else from the model."""
        scratch, unread = self.shop.scratch, []
        for reading in readings:
            if self._has(reading, layer):
                yield reading, torch.cat([scratch.get(key)["states"] for key in self._keys(reading, layer)])
            else:
                unread.append(reading)
        for reading, states in self._run(unread, [layer]):
            if keep and scratch.room > 0:
                self._keep(reading, states)
            yield reading, states[layer]

    def _run(self, readings: Sequence[Reading], layers: Sequence[int]) -> Iterator[tuple[Reading, dict[int, Tensor]]]:
        groups: dict[tuple[int, ...], list[Reading]] = {}
        for reading in readings:
            groups.setdefault(reading.preamble, []).append(reading)
        for alike in groups.values():  # whose preamble is then read only once
            for job, _, states in self.shop.decoder.states([reading.ids[:-1] for reading in alike], layers):
                yield alike[job], states

    def _keep(self, reading: Reading, states: dict[int, Tensor]) -> None:
        for layer, own in states.items():
            for key, part in zip(self._keys(reading, layer), own.tensor_split([reading.question[0]]), strict=True):
                if key not in self.shop.scratch:
                    self.shop.scratch.put(key, {"states": part})

    def _has(self, reading: Reading, layer: int) -> bool:
        return self._keys(reading, layer)[1] in self.shop.scratch

    def _keys(self, reading: Reading, layer: int) -> list[str]:
        """Of its preamble's states, which readings share, and of the rest."""
        parts = reading.preamble, (reading.question[0], reading.ids)
        return [digest("part", self.shop.weights, part, layer) for part in parts]

    def evidence(self, reading: Reading) -> list[Evidence]:
        """One for each step."""
        lesson, decode, first = reading.lesson, self.shop.decoder.codec.decode, reading.steps[0][0]
        found = []
        for start, end in reading.steps:
            prefix, through = decode(reading.ids[first:start]), decode(reading.ids[first:end])
            repair = lesson.repairs.get(prefix) or Evidence()
            found.append(
                repair.replace(
                    **lesson.problem.as_evidence(),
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
