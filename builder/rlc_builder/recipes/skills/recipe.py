"""From lessons to a version with a skill for each kind of output among them."""

import logging
import random
from collections.abc import Collection, Sequence

from rlc_builder.lessons import LEAST_PROBLEMS, Lesson, Reader, carve, count_problems
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.draft import SETTINGS, Draft
from rlc_builder.recipes.skills.validation import SkillValidation
from rlc_builder.recipes.stepwise.validation import clearly_best
from rlc_builder.recipes.tuning import held_out_outcome
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.contents import Contents, Entries
from rlc_proto.merging import join_skills

_HELD_SHARE, _MOST_HELD = 0.15, 48
_PILOT_LESSONS = 192

_log = logging.getLogger(__name__)


def default_layer(depth: int) -> int:
    """Early states tell best what a question is about, and leave the most blocks for the terms."""
    return depth // 4


def candidate_layers(depth: int) -> list[int]:
    return [depth // 8, default_layer(depth), 3 * depth // 8]


def empty_bank(shop: Workshop, layer: int) -> Contents:
    return Contents(shop.manifest(layer, settings=SETTINGS), Entries.join([], shop.decoder.anatomy.width))


def fit_skills(
    shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], epochs: int, confirm: bool
) -> Contents:
    """Of several `layers`, the best in a short trial. To `confirm`, some problems are solved before they are fitted."""
    reader, groups = Reader(shop), _by_kind(shop.task, lessons)
    held = [each for group in groups.values() for each in carve(group, _HELD_SHARE, _MOST_HELD // len(groups))[1]]
    problems, notes = dict.fromkeys(lesson.problem for lesson in held), {}
    losses = {layer: _pilot(reader, groups, held, layer) for layer in layers} if len(layers) > 1 else {}
    layer = clearly_best(layers, lambda candidate: losses.get(candidate, 0))
    if losses:
        notes["layer_losses"] = ", ".join(f"{candidate}: {loss:.3f}" for candidate, loss in losses.items())

    confirm = confirm and all(problem.answer for problem in problems)
    drafts = _fitted(reader, groups, problems if confirm else (), layer, epochs, "Fitting")
    if confirm:
        notes["validation"] = held_out_outcome(shop, join_skills([draft.contents() for draft in drafts]), [*problems])
        _log.info("On held-out problems: %s", notes["validation"])
    for draft in drafts:
        draft.finish(epochs)
    return join_skills([draft.contents() for draft in drafts]).derive(origin=notes)


def _by_kind(task: Task, lessons: Sequence[Lesson]) -> dict[str, list[Lesson]]:
    """The largest first. Math and choices are written alike and stay together, and too few of a kind join the first."""
    groups: dict[str, list[Lesson]] = {}
    reasoned = "+".join(kind for kind in task.kinds if kind in REASONED)
    for lesson in lessons:
        kind = task.kind_of(lesson.problem.answer)
        groups.setdefault(reasoned if kind in REASONED else kind, []).append(lesson)
    first, *others = sorted(groups, key=lambda kind: -len(groups[kind])) or [str(task)]
    kept = [kind for kind in others if count_problems(groups[kind]) >= LEAST_PROBLEMS]
    largest = [each for kind in (first, *others) if kind not in kept for each in groups.get(kind, ())]
    return {first: largest, **{kind: groups[kind] for kind in kept}}


def _fitted(
    reader: Reader, groups: dict[str, list[Lesson]], held: Collection[Problem], layer: int, epochs: int, verb: str
) -> list[Draft]:
    drafts = []
    for kind, lessons in groups.items():
        drafts.append(Draft(reader, lessons, held, layer, kind))
        drafts[-1].fit(epochs, f"{verb} {kind} at block {layer}")
    return drafts


def _pilot(reader: Reader, groups: dict[str, list[Lesson]], held: Sequence[Lesson], layer: int) -> float:
    """The held-out loss after a short fit."""
    problems, samples = {lesson.problem for lesson in held}, {}
    for kind, lessons in groups.items():
        rest = [lesson for lesson in lessons if lesson.problem not in problems]
        samples[kind] = random.Random(0).sample(rest, min(len(rest), _PILOT_LESSONS))
    bank = join_skills([draft.contents() for draft in _fitted(reader, samples, (), layer, 1, "Trying")])
    readings = reader.tokenize(held)
    reader.read(reader.shop.team.mine(readings), [layer], "Reading held-out lessons")
    return SkillValidation(reader, Likelihood(reader, layer), readings).loss(bank)
