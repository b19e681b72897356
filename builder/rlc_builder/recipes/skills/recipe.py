"""`--recipe best` and `skills`: from lessons to a version with a skill for each kind of output among them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rlc_builder.lessons import LEAST_PROBLEMS, Lesson, Reader, Reading, count_problems
from rlc_builder.recipes.fitting import EPOCHS, FittedRecipe, Plan
from rlc_builder.recipes.held_out import HeldOut, clearly_best
from rlc_builder.recipes.interface import BuildOptions, Sizes, Workload
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.draft import SETTINGS, Draft
from rlc_builder.recipes.skills.language import encoder_for
from rlc_builder.recipes.skills.metric import MOST_TOKENS
from rlc_builder.recipes.skills.parameters import STEP_FORM, TURN_FORM
from rlc_builder.recipes.skills.selection import Selection, choose_lessons, short_fit, tokens_if_able
from rlc_builder.recipes.skills.validation import SkillValidation
from rlc_builder.recipes.tuning import held_out_notes
from rlc_builder.workshop import Workshop
from rlc_client.encoders.loading import ENGLISH, find_encoder
from rlc_evaluator.tasks import REASONED, Task
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Skill
from rlc_proto.merging import join_skills

_FEW_LESSONS = 500

_log = logging.getLogger(__name__)


class SkillsRecipe(FittedRecipe):
    """Format 2: keys are the model's own states, and the answer's steps are corrected from that block on."""

    name = "skills"
    _form = STEP_FORM

    def usual_layers(self, depth: int) -> list[int]:
        return [default_layer(depth)]

    def candidate_layers(self, depth: int) -> list[int]:
        return candidate_layers(depth)

    def format_fields(self) -> dict[str, Any]:
        return {"skills": [Skill()]}

    def empty(self, shop: Workshop, layer: int) -> Contents:
        return empty_bank(shop, layer)

    def fit(self, shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], plan: Plan) -> Contents:
        return _fit(shop, lessons, layers, plan)

    def held_out(self, reader: Reader, layer: int, readings: Sequence[Reading]) -> HeldOut:
        return SkillValidation(reader, Likelihood(reader, layer), readings)

    def sizes(self, work: Workload, options: BuildOptions) -> Sizes:
        vector, whole_turn = 4 * work.width, self._form is TURN_FORM
        parameters = vector * (2 * MOST_TOKENS + (2 * self._form.rank + 2) * work.depth)
        metric = 0 if whole_turn else 8 * 8 * work.width**2
        given = self._fitting_tokens(work, options, read=whole_turn * work.question)
        return Sizes(
            entries=work.count,
            tokens=given + work.able * (tokens_if_able(work, options.targets, given) - given),
            memory=9 * vector * work.count + 8 * parameters + metric + 3 * 1024 * work.depth * vector,
            checkpoints=3 * 3 * parameters + vector * work.count,
            states=work.count * (work.question + work.answer),
        )


class WholeTurnRecipe(SkillsRecipe):
    """Format 3: keys are a sentence encoder's, and the newest turn and its answer are corrected at every block."""

    name = "best"
    _form = TURN_FORM

    def usual_layers(self, depth: int) -> list[int]:
        return [0]

    def candidate_layers(self, depth: int) -> list[int]:
        return [0]

    def epochs(self, lessons: int) -> int:
        return EPOCHS + (lessons < _FEW_LESSONS)

    def format_fields(self) -> dict[str, Any]:
        return {"skills": [Skill()], "encoder": ENGLISH}

    def keyed(self, shop: Workshop, questions: Sequence[str], encoder: str | None = None) -> Workshop:
        return replace(
            shop, encoder=find_encoder(encoder).record if encoder else shop.encoder or encoder_for(questions)
        )


def default_layer(depth: int) -> int:
    """Early states tell best what a question is about, and leave the most blocks for the terms."""
    return depth // 4


def candidate_layers(depth: int) -> list[int]:
    return [depth // 8, default_layer(depth), 3 * depth // 8]


def empty_bank(shop: Workshop, layer: int) -> Contents:
    return Contents(
        shop.manifest(layer, settings=SETTINGS), Entries.join([], shop.decoder.anatomy.width, shop.key_width)
    )


def fit_skills(
    shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], epochs: int, confirm: bool
) -> Contents:
    return _fit(shop, lessons, layers, Plan(epochs=epochs, confirm=confirm))


def _fit(shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], plan: Plan) -> Contents:
    """Of several `layers`, the best in a short trial. To confirm, some problems are solved before they are fitted."""
    reader, groups, notes = Reader(shop), _by_kind(shop.task, lessons), {}
    parts = [Selection.of(kind, own, len(groups)) for kind, own in groups.items()]
    losses = {layer: _held_out_loss(reader, parts, layer) for layer in layers} if len(layers) > 1 else {}
    layer = clearly_best(layers, lambda candidate: losses.get(candidate, 0))
    if losses:
        notes["layer_losses"] = ", ".join(f"{candidate}: {loss:.3f}" for candidate, loss in losses.items())

    if plan.confirm and all(problem.answer for part in parts for problem in part.problems):
        parts = [choose_lessons(reader, part, layer, plan.targets, len(parts)) for part in parts]
        notes["lesson_choice"] = " ".join(part.reason for part in parts)
    else:
        own = plan.targets == "own"
        parts = [replace(p, held=[], own=p.reasoned and own, able=p.reasoned and plan.able) for p in parts]
    if any(part.own for part in parts):
        notes["targets"] = "own"
    if any(part.able for part in parts):
        notes["plain_model"] = "able"

    drafts, epochs = [], plan.epochs or EPOCHS
    for part in parts:
        # A longer way than one epoch's would cost an able model some of what it can do.
        pace = 1 / epochs if part.able and shop.encoder and not part.own else 1.0
        drafts.append(Draft(reader, part.lessons, set(part.problems), layer, part.kind, pace))
        drafts[-1].fit(max(1, epochs // EPOCHS) if part.own else epochs, f"Fitting {part.kind} at block {layer}")
    if problems := [problem for part in parts for problem in part.problems]:
        if shop.encoder:
            notes["trust"] = ", ".join(f"{p.kind}: {d.choose_trust():g}" for p, d in zip(parts, drafts, strict=True))
        notes |= held_out_notes(shop, join_skills([draft.contents() for draft in drafts]), problems)
        _log.info("On held-out problems: %s", notes["validation"])
    for part, draft in zip(parts, drafts, strict=True):
        draft.finish(0 if part.own else epochs)
    return join_skills([draft.contents() for draft in drafts]).derive(origin=notes)


def _by_kind(task: Task, lessons: Sequence[Lesson]) -> dict[str, list[Lesson]]:
    """The largest first. Math and choices are written alike and stay together, and too few of a kind join the first."""
    groups: dict[str, list[Lesson]] = {}
    reasoned = "+".join(kind for kind in task.kinds if kind in REASONED)
    for lesson in lessons:
        kind = task.skill_of(lesson.problem)
        groups.setdefault(reasoned if kind in REASONED else kind, []).append(lesson)
    first, *others = sorted(groups, key=lambda kind: -len(groups[kind])) or [str(task)]
    kept = [kind for kind in others if count_problems(groups[kind]) >= LEAST_PROBLEMS]
    largest = [each for kind in (first, *others) if kind not in kept for each in groups.get(kind, ())]
    return {first: largest, **{kind: groups[kind] for kind in kept}}


def _held_out_loss(reader: Reader, parts: Sequence[Selection], layer: int) -> float:
    """After a short fit at this layer."""
    bank = join_skills([short_fit(reader, part, layer) for part in parts])
    readings = reader.tokenize([lesson for part in parts for lesson in part.held])
    reader.read(reader.shop.team.mine(readings), [layer], "Reading held-out lessons")
    return SkillValidation(reader, Likelihood(reader, layer), readings).loss(bank)
