"""The metric in which taught keys are compared, and how far each of them reaches in it."""

import json
from collections.abc import Sequence
from functools import cached_property
from importlib.resources import files

import numpy as np
import torch
from torch import Tensor

from rlc_builder.lessons import Frame, Lesson, Reader
from rlc_builder.recipes.skills.framing import everyday_questions, varied_frames
from rlc_builder.recipes.skills.metric import directions_in, whitening
from rlc_builder.teaching.edits import taught_rows
from rlc_builder.workshop import Workshop
from rlc_evaluator.journal import digest
from rlc_evaluator.problems import Problem, same_text
from rlc_proto.contents import Contents
from rlc_proto.manifest import Evidence
from rlc_proto.numbers import numbers_digest, numbers_in
from rlc_proto.skills import Metric
from rlc_proto.vectors import pack, unpack

LEAST_REACH = 0.05
_RANK = 512
_MOST_KEYS = 2048
_FRAMES_WEIGHT = 10.0
_WITH_NUMBERS, _WITHOUT_NUMBERS = 0.1, 0.5
"""The share of rewordings that a fix gives up. Where no numbers tell problems apart, it must be more careful."""
_SLACK = 0.05


def rewordings() -> list[Lesson]:
    """Model-written requests, each with another wording of it for its text."""
    pairs = json.loads(files(__package__).joinpath("rewordings.json").read_text(encoding="utf-8"))
    return [Lesson(Problem(question, ""), reworded) for question, reworded in pairs]


def other_frames(system_prompt: str, count: int) -> list[Frame]:
    """A few short conversations, in turn."""
    frames = varied_frames(system_prompt, [])[1:4]
    return [frames[number % len(frames)] for number in range(count)]


class Surroundings:
    """What a new entry must leave alone: the problems that `bank` knows of, and everyday prompts."""

    def __init__(self, shop: Workshop, bank: Contents) -> None:
        self._shop, self._bank = shop, bank
        self._keys = torch.from_numpy(bank.entries.keys)

    @cached_property
    def metric(self) -> Metric:
        """That of the bank's earlier fixes, or a new one in which what is usual, and the conversation, count little."""
        for skill, metric in zip(self._bank.manifest.skills, self._bank.metrics(), strict=True):
            if skill.taught and not skill.checked:
                return metric
        fitted = self._keys[torch.from_numpy(~taught_rows(self._bank))]
        usual = torch.cat([self._everyday, fitted[:: len(fitted) // _MOST_KEYS + 1]]).double()
        questions, centre = [each.problem.question for each in rewordings()], usual.mean(dim=0)
        moved = self._read(questions, other_frames(self._shop.system_prompt, len(questions))) - self._read(questions)
        weight = (_FRAMES_WEIGHT * len(usual) / len(moved)) ** 0.5
        matrix = whitening(usual - centre, weight * moved.double())
        if len(matrix) > _RANK:  # random directions keep cosines well enough
            drawn = np.random.default_rng(0).standard_normal((len(matrix), _RANK))
            matrix = matrix @ torch.linalg.qr(torch.from_numpy(drawn)).Q
        return Metric(matrix.float().numpy(), (-centre @ matrix).float().numpy())

    def directions(self, states: Tensor) -> Tensor:
        return directions_in(states, self.metric)

    def others(self, questions: Sequence[str]) -> Tensor:
        """The directions of everyday prompts, and of all entries but those of these questions."""
        left_out = set(map(same_text, questions))
        rows = [row for row, text in enumerate(self._texts) if text not in left_out]
        return torch.cat([self._known[rows], self.directions(self._everyday)])

    def of_a_rewording(self, share: float) -> float:
        """The cosine that all but this share of rewordings reach."""
        return float(self._reworded.quantile(share))

    def reach_of_fixes(self, framed: Tensor, evidence: Sequence[Evidence]) -> list[float]:
        """For keys `framed` [framings, fixes, width]: as far as rewordings go, but only halfway to a rival.

        A rival is a known problem with the same numbers and another answer. No fix misses its own question.
        """
        own = self.directions(framed.mean(dim=0))
        known, items = torch.cat([self._known, own]), [*self._bank.entries.evidence, *evidence]
        numbers = [numbers_digest(each.problem) for each in items]
        texts = [*self._texts, *(same_text(each.problem) for each in evidence)]
        itself, reach = torch.stack([(self.directions(each) * own).sum(dim=1) for each in framed]).amin(dim=0), []
        for fix, item in enumerate(evidence):
            at = len(items) - len(evidence) + fix
            alike = (row for row, digest in enumerate(numbers) if digest == numbers[at] and texts[row] != texts[at])
            rivals = [row for row in alike if texts[row] and items[row].answer != item.answer]
            halfway = (1 + float((known[rivals] @ own[fix]).max())) / 2 if rivals else 0
            wanted = self.of_a_rewording(_WITH_NUMBERS if numbers_in(item.problem) else _WITHOUT_NUMBERS)
            reach.append(max(LEAST_REACH, min(max(wanted, halfway), float(itself[fix]) - _SLACK)))
        return reach

    @cached_property
    def _texts(self) -> list[str]:
        return [same_text(item.problem) for item in self._bank.entries.evidence]

    @cached_property
    def _known(self) -> Tensor:
        return self.directions(self._keys)

    @cached_property
    def _everyday(self) -> Tensor:
        return self._read(everyday_questions()[::2])

    @cached_property
    def _reworded(self) -> Tensor:
        pairs = [(each.problem.question, each.text) for each in rewordings()]
        first, second = (self.directions(self._read(side)) for side in zip(*pairs, strict=True))
        return (first * second).sum(dim=1)

    def _read(self, questions: Sequence[str], frames: Sequence[Frame] = ()) -> Tensor:
        """Their keys, which are kept in the journal: every later call needs the same."""
        shop, layer, reader = self._shop, self._bank.manifest.layer, Reader(self._shop)
        if shop.encoder:
            return reader.encoded(questions)
        readings = reader.tokenize([Lesson(Problem(question, ""), "") for question in questions], frames)
        name = digest("keys", shop.weights, [reading.ids for reading in readings], layer)
        if name not in shop.runner.journal:
            reader.read(readings, [layer], "Reading everyday prompts")
            shop.runner.journal.put(name, pack(reader.question_keys(readings, layer).numpy()))
        return torch.tensor(unpack(shop.runner.journal.get(name) or b"", self._bank.manifest.width))
