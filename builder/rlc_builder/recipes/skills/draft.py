"""One skill on its way from lessons to a bank: read, fitted without some of them, and then finished with those."""

import math
import random
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from rlc_builder.lessons import Lesson, Reader, Reading, problem_numbers
from rlc_builder.recipes.abstention import calibrate
from rlc_builder.recipes.descent import in_calls
from rlc_builder.recipes.held_out import clearly_best
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.neighbours import nearest
from rlc_builder.recipes.skills.fitting import SkillFit, first_parameters
from rlc_builder.recipes.skills.framing import drawn_frames, everyday_questions, two_framings, varied_frames
from rlc_builder.recipes.skills.metric import (
    Moments,
    answer_features,
    directions_in,
    learn_metric,
    neighbours_as_if_new,
    reliability,
)
from rlc_client.engines.transformers.devices import trim_heap
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Settings, Skill
from rlc_proto.skills import Metric, metric_name, terms_name

SETTINGS = Settings(top_k=16, temperature=0.05, alpha_process=1, alpha_result=1)
"""The same for every skill, so that merging changes none."""

_TRUSTS = 0.0, 0.5, 1.0, 1.5
_TRUST_MARGIN = 0.03
"""More trust must lower the held-out loss by this share. Less is noise, on so few lessons."""
_TRUST_TOKENS = 4096
"""So many tokens of held-out answers are enough to show that share. Each trust costs a pass over them."""
_WITHOUT_VALUES = 0.25
_FINISHING_PACE = 0.2
_EVERYDAY_SHARE = 0.015


class _Keyed(NamedTuple):
    """The lessons `rows` as entries. `retrieved` [lessons, features] is what each lesson finds in them but itself."""

    rows: list[int]
    metric: Metric
    threshold: float
    retrieved: Tensor


class Draft:
    """The problems that are `held` out take no part until `finish`. All rates are multiplied by `pace`."""

    def __init__(
        self,
        reader: Reader,
        lessons: Sequence[Lesson],
        held: Collection[Problem],
        layer: int,
        task: str,
        pace: float = 1.0,
    ) -> None:
        self._reader, self._layer, self._task, self._pace = reader, layer, task, pace
        self._frames = varied_frames(reader.shop.system_prompt, [each for each in lessons if each.problem not in held])
        if reader.shop.encoder:
            self._readings = reader.tokenize(lessons)
            self._keys = reader.question_keys(self._readings, layer)[None]
            self._everyday = reader.encoded(everyday_questions())[None]
        else:
            self._readings, self._keys = self._read(lessons, "lessons", fitted=True)
            everyday = [Lesson(Problem(question, ""), "") for question in everyday_questions()]
            self._everyday = self._read(everyday, "everyday prompts", fitted=False)[1]
        self._held = [row for row, reading in enumerate(self._readings) if reading.lesson.problem in held]
        self._features = answer_features([reading.ids[reading.steps[0][0] :] for reading in self._readings])
        centred = self._features - self._features.mean(dim=0)
        self._codes = centred / centred.norm(dim=1).mean().clamp_min(1e-6)
        self._likelihood = Likelihood(reader, layer)
        self._keyed = self._key(sorted(set(range(len(self._readings))) - set(self._held)))
        rows = self._keyed.rows
        self._weights = reliability(self._codes[rows], self._keyed.retrieved[rows])
        training = [self._readings[row] for row in rows]
        self._parameters = first_parameters(reader, training, layer, self._codes.shape[1])

    def fit(self, epochs: int, label: str) -> None:
        """If lessons are held out of a whole-turn fit, this is only the first half of the `epochs`, rounded up."""
        halved = bool(self._held and self._reader.shop.encoder)
        self._train(self._keyed.rows, epochs - halved * (epochs // 2), 1.0, label, halved * _WITHOUT_VALUES)

    @torch.no_grad()
    def choose_trust(self) -> float:
        """Scales the retrieved values by the factor that gives the held-out lessons the lowest loss. Returns it."""
        team, terms = self._reader.shop.team, self._parameters.terms()
        own = [row for row in self._some_held(_TRUST_TOKENS) if row % team.size == team.rank]

        def loss(trust: float) -> float:
            total = torch.zeros(())
            for rows in in_calls(self._readings, own):
                values = self._parameters.values_of(self._keyed.retrieved[rows] * self._weights * trust)
                total += self._likelihood.skill_loss([self._readings[row] for row in rows], values, terms)
                bar.update(len(rows))
            return float(team.sum(total))

        with progress("Weighing retrieved values", len(_TRUSTS) * len(own)) as bar:
            trust = clearly_best(_TRUSTS, loss, _TRUST_MARGIN)
        self._weights = self._weights * trust
        return trust

    def finish(self, epochs: int) -> None:
        """The held-out lessons join. A whole-turn fit goes on with all lessons, for the other half of the `epochs`.

        Any other fits the newcomers gently, beside as many of the rest, so that none is forgotten. With no `epochs`,
        they only become entries.
        """
        if not self._held:
            return
        others = random.Random(0).sample(self._keyed.rows, min(len(self._held), len(self._keyed.rows)))
        self._keyed = self._key(list(range(len(self._readings))))
        if self._reader.shop.encoder and epochs > 1:
            self._train([*self._keyed.rows, *self._held], epochs // 2, 1.0, "Fitting all lessons")
        elif epochs:
            self._train([*self._held, *others], epochs, _FINISHING_PACE, "Fitting the held-out lessons")

    @torch.no_grad()
    def contents(self) -> Contents:
        rows, metric, threshold, _ = self._keyed
        process, result = self._parameters.values_of(self._codes[rows] * self._weights).chunk(2, dim=1)
        evidence = [self._reader.summary(self._readings[row]) for row in rows]
        entries = Entries(self._keys[:, rows].mean(dim=0).numpy(), process.numpy(), result.numpy(), evidence)
        settings = SETTINGS.replace(threshold=threshold)
        manifest = self._reader.shop.manifest(self._layer, settings=settings, skills=[Skill(task=self._task)])
        files = {metric_name(0): metric.to_bytes(), terms_name(0): self._parameters.stored().to_bytes()}
        return Contents(manifest, entries, files)

    def _some_held(self, tokens: int) -> list[int]:
        """A sample of the held-out lessons whose answers have about so many tokens, or else all of them."""
        total = sum(len(self._readings[row].ids) - self._readings[row].steps[0][0] for row in self._held)
        count = len(self._held) if total <= tokens else math.ceil(len(self._held) * tokens / total)
        return sorted(random.Random(0).sample(self._held, count))

    def _read(self, lessons: Sequence[Lesson], what: str, fitted: bool) -> tuple[list[Reading], Tensor]:
        """Each in one conversation, and its mean states [2, lessons, width] in that and in another."""
        reader = self._reader
        first, second = two_framings(reader.shop.system_prompt, self._frames, len(lessons))
        readings = reader.tokenize(lessons, first)
        if fitted:
            reader.read(reader.shop.team.mine(readings), [self._layer], f"Reading {what}")
        again = reader.tokenize([Lesson(reading.lesson.problem, "") for reading in readings], second)
        keys = reader.question_keys(readings, self._layer, "" if fitted else f"Reading {what}")
        return readings, torch.stack([keys, reader.question_keys(again, self._layer, f"Reading {what} in other chats")])

    def _key(self, rows: list[int]) -> _Keyed:
        trim_heap()
        known = self._keys[:, rows], self._features[rows], self._everyday
        owners = torch.tensor(problem_numbers(self._readings[row].lesson for row in rows))
        moments = Moments.of(*known[:2])
        near = neighbours_as_if_new(*known, owners, SETTINGS.top_k, moments)
        retrieved = torch.zeros_like(self._codes)
        metric = learn_metric(*known, moments)
        found = [(rows, near.cosines, near.ids)]
        if others := sorted(set(range(len(self._readings))) - set(rows)):
            asked, stored = directions_in(self._keys[0, others], metric), directions_in(known[0].mean(dim=0), metric)
            found.append((others, *nearest(asked, stored, SETTINGS.top_k)))
        for own, cosines, ids in found:
            weights = (cosines / SETTINGS.temperature).softmax(dim=1)
            retrieved[own] = embedding_bag(ids, self._codes[rows], mode="sum", per_sample_weights=weights)
        threshold = calibrate(near.cosines[:, 0].numpy(), near.everyday.numpy(), _EVERYDAY_SHARE)
        return _Keyed(rows, metric, threshold, retrieved)

    def _train(self, rows: Sequence[int], epochs: int, pace: float, label: str, without_values: float = 0) -> None:
        readings, retrieved = [self._readings[row] for row in rows], self._keyed.retrieved[list(rows)] * self._weights
        shop = self._reader.shop

        def vary(epoch: int) -> tuple[list[Reading], Tensor]:
            """Some lessons in other conversations, and some without their values, so that any trust will work."""
            frames = drawn_frames(shop.system_prompt, self._frames, len(rows), epoch)
            framed = self._reader.tokenize([reading.lesson for reading in readings], frames)
            kept = torch.rand(len(rows), 1, generator=torch.Generator().manual_seed(epoch)) >= without_values
            return framed, retrieved * kept

        fitted = self._parameters, readings, retrieved, epochs, self._pace * pace, rows
        SkillFit(shop, self._likelihood, *fitted, vary if shop.encoder else None).train(label)
