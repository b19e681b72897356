"""Chooses a skill's lessons, and how many are held out, by how well the plain model does.

A data set's solutions teach a model that can't do the task. One that can may have a better way of its own, which they
would replace. Its score alone does not tell the two apart, so the solutions get a short trial.
"""

import logging
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from rlc_builder.lessons import LEAST_PROBLEMS, Lesson, Reader, carve, count_problems
from rlc_builder.recipes.fitting import PILOT_LESSONS
from rlc_builder.recipes.interface import Workload
from rlc_builder.recipes.own_answers import SAMPLES, own_lessons
from rlc_builder.recipes.skills.draft import Draft
from rlc_client.banks.bank import LocalBank
from rlc_evaluator.problems import Problem
from rlc_evaluator.statistics import compare
from rlc_evaluator.tasks import Task
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput

FIRST_MOST = 48
ABLE = 0.2
"""A model that gets this share of the first held-out problems right has something to lose."""
ABLE_SHARE, ABLE_MOST = 1 / 3, 400
_TRIAL_LEVEL = 0.2
"""A gain in the trial counts if its p is below this."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """One skill's `lessons`, which are the model's `own` answers or were given. Those of `held` problems wait.

    An `able` model can work many such problems out without a bank.
    """

    kind: str
    lessons: Sequence[Lesson]
    held: Sequence[Lesson]
    own: bool = False
    reason: str = ""
    able: bool = False

    @classmethod
    def of(cls, kind: str, lessons: Sequence[Lesson], skills: int) -> Self:
        return cls(kind, lessons, carve(lessons, most=FIRST_MOST // skills)[1])

    @property
    def problems(self) -> list[Problem]:
        """Those that are held out."""
        return list(dict.fromkeys(lesson.problem for lesson in self.held))

    @property
    def training(self) -> list[Lesson]:
        held = set(self.problems)
        return [lesson for lesson in self.lessons if lesson.problem not in held]

    @property
    def reasoned(self) -> bool:
        """Whether there is more than one way to write a right answer."""
        return Task.parse(self.kind).reasoned


def choose_lessons(reader: Reader, given: Selection, layer: int, targets: str, skills: int) -> Selection:
    """`targets` is "auto", "teacher" or "own". The bank has so many `skills`, which share the held-out problems."""
    shop = reader.shop
    plain = shop.solved(None, given.problems, "Trying the plain model")
    if sum(plain) >= max(2, ABLE * len(plain)):
        given = replace(given, held=carve(given.lessons, ABLE_SHARE, ABLE_MOST // skills)[1], able=given.reasoned)
        plain = shop.solved(None, given.problems, "Trying the plain model")
    reason = f"The plain model gets {sum(plain)} of {len(plain)} held-out {given.kind} problems right"
    own = given.reasoned and targets == "own"
    if given.able and targets == "auto":
        tried = shop.solved(LocalBank(short_fit(reader, given, layer)), given.problems, "Trying the given solutions")
        paired = compare(plain, tried)
        own = paired.difference <= 0 or paired.p_value >= _TRIAL_LEVEL
        reason += f", and {sum(tried)} after a short fit to the given solutions"

    chosen = replace(
        given, reason=f"{reason}. The lessons are the given {'solutions' if given.reasoned else 'answers'}."
    )
    if own:
        lessons = own_lessons(shop, given.training)
        if (count := count_problems(lessons)) >= LEAST_PROBLEMS:
            lessons += own_lessons(shop, given.held, retry=False)
            reason += f". The lessons are its own right answers, to {count_problems(lessons)} problems."
            chosen = replace(given, lessons=lessons, own=True, reason=reason)
        elif targets == "own":
            raise InvalidInput(
                f"the model has right answers of its own to only {count} training problems, and a fit takes "
                f"{LEAST_PROBLEMS}; give more problems, or use --targets teacher"
            )
    _log.info("%s", chosen.reason)
    return chosen


def tokens_if_able(work: Workload, targets: str, given: float) -> float:
    """A build's work, in tokens of forward passes, if the model gets half right. `given` is a fit to the solutions."""
    held = min(ABLE_SHARE * work.count, ABLE_MOST)
    training, written = work.count - held, work.written / 2
    plain, taught = (work.question + work.decoding * length for length in (written, work.answer))
    trial = 2 * min(training, PILOT_LESSONS) * (work.question + work.answer) + held * taught
    own = (training * (1 + SAMPLES / 2) + 2 * held) * plain + 3 * training * 2 / 3 * (work.question + written)
    given += held * (plain + taught)
    return trial * (targets == "auto") + (own if work.own else given)


def short_fit(reader: Reader, part: Selection, layer: int) -> Contents:
    """A bank from one epoch on a sample of the training lessons."""
    training = part.training
    draft = Draft(reader, random.Random(0).sample(training, min(len(training), PILOT_LESSONS)), (), layer, part.kind)
    draft.fit(1, f"Trying {part.kind} at block {layer}")
    return draft.contents()
