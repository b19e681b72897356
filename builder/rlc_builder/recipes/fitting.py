"""What the recipes that fit their values to lessons have in common."""

import dataclasses
import logging
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Literal

from rlc_builder.lessons import HELD_SHARE, Lesson, Reader, Reading, lessons_in
from rlc_builder.recipes.gradients import check_gradients
from rlc_builder.recipes.held_out import HeldOut
from rlc_builder.recipes.interface import BuildOptions, Recipe, Workload
from rlc_builder.recipes.paper.recipe import PaperRecipe
from rlc_builder.recipes.rehearsal import rehearse
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import fitted_part
from rlc_builder.teaching.fixing import teach_again
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import REASONED
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput

EPOCHS = 3
PILOT_LESSONS = 192
"""So many serve to try each of several layers."""
_MOST_CHECKED, _EVERYDAY_TOKENS = 96, 25_000

Targets = Literal["auto", "teacher", "own"]

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a fit goes. `layers` are the candidates, and `confirm` solves held-out problems with the bank and without.

    Without a `recipe`, a new bank gets the default, and a refitted one keeps its format, so that its hosts can open it.
    `tune` lets the stepwise recipe choose K and the strengths. `stepwise`, as released, asks for format 1 or 2.
    `targets` may put the model's own answers in the place of the lessons; that takes `confirm`. Without `confirm`,
    `able` says that an earlier build found the model able to work such problems out.
    """

    layers: Sequence[int] = ()
    epochs: int | None = None
    tune: bool = True
    confirm: bool = True
    stepwise: bool | None = None
    recipe: str | None = None
    encoder: str | None = None
    targets: Targets = "auto"
    able: bool = False

    def __post_init__(self) -> None:
        if self.stepwise is not None and not self.recipe:
            object.__setattr__(self, "recipe", "stepwise" if self.stepwise else "skills")


class FittedRecipe(Recipe):
    @abstractmethod
    def fit(self, shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], plan: Plan) -> Contents:
        """At the best of `layers`. `plan` has its epochs, and the result's origin holds only what the fit found."""

    @abstractmethod
    def held_out(self, reader: Reader, layer: int, readings: Sequence[Reading]) -> HeldOut:
        """What scores its banks on these lessons."""

    def empty(self, shop: Workshop, layer: int) -> Contents:
        """A bank with no entries, which fixes can be added to. `shop` is `keyed`."""
        raise InvalidInput(f"a {self.name} bank can't hold what was taught; `rlc forget` that first")

    def candidate_layers(self, depth: int) -> list[int]:
        """Those that `rlc tune` tries."""
        return self.usual_layers(depth)

    def epochs(self, lessons: int) -> int:
        return EPOCHS

    def repairs(self, options: BuildOptions) -> bool:
        return options.targets == "corrected"

    def _fitting_tokens(self, work: Workload, options: BuildOptions, read: float = 0) -> float:
        """Of reading the lessons, fitting and checking. `read` of a question's tokens go through the fit too."""
        layers = self.layers(work.depth, options.layers)
        below = (layers[0] + 1) / work.depth * (1 - work.head)
        fitted = (options.epochs or self.epochs(work.count)) * work.count
        fitted += PILOT_LESSONS * len(layers) * (len(layers) > 1)
        return (
            below * (work.count * (2 * work.question + work.answer) + _EVERYDAY_TOKENS)
            + (1 - below) * fitted * (2 * work.answer + work.question + read)
            + min(_MOST_CHECKED, HELD_SHARE * work.count) * work.decoding * (work.written + work.answer) / 2
        )

    def make(
        self,
        shop: Workshop,
        problems: Sequence[Problem],
        teacher: Teacher,
        options: BuildOptions,
        parent: Contents | None,
    ) -> Contents:
        if options.targets == "own" and not self.format_fields():
            raise InvalidInput(f"--recipe {self.name} can't learn from the model's own answers; use the default recipe")
        check_gradients(shop.decoder.anatomy)
        shop = self.keyed(shop, [problem.question for problem in problems], options.encoder)
        if teacher.name != ReferenceTeacher.name:
            layer = self.layers(shop.decoder.anatomy.num_layers, options.layers)[0]
            rehearse(shop, problems, layer, extends=bool(parent))
        if self.repairs(options):
            looped = dataclasses.replace(options, layers=(), encoder=None)
            lessons = lessons_in(PaperRecipe().make(shop, problems, teacher, looped, None).entries.evidence)
        else:
            lessons = teacher_lessons(shop, problems, teacher)
        targets = "teacher" if options.targets == "corrected" else options.targets
        plan = Plan(options.layers, options.epochs, encoder=options.encoder, targets=targets)
        if parent:
            return self.refit(shop, parent, plan, lessons)
        return self.fit_bank(shop, lessons, plan, {"teacher": teacher.name})

    def fit_bank(self, shop: Workshop, lessons: Sequence[Lesson], plan: Plan, origin: Mapping[str, str]) -> Contents:
        shop = self.keyed(shop, [lesson.problem.question for lesson in lessons], plan.encoder)
        notes = {**origin, "recipe": self.name, "lessons": str(len(lessons))}
        plan = dataclasses.replace(plan, epochs=plan.epochs or self.epochs(len(lessons)))
        bank = self.fit(shop, lessons, self.layers(shop.decoder.anatomy.num_layers, plan.layers), plan)
        return bank.derive(origin={**notes, "epochs": str(plan.epochs), **bank.manifest.origin})

    def refit(self, shop: Workshop, parent: Contents, plan: Plan, more: Sequence[Lesson] = ()) -> Contents:
        source, shop = parent.manifest, shop.after(parent.manifest)
        lessons = [*lessons_of(fitted_part(parent)), *more]
        plan = dataclasses.replace(plan, able=plan.able or source.origin.get("plain_model") == "able")
        if source.origin.get("targets") == "own" and not plan.confirm:  # they are fitted as gently as before
            plan = dataclasses.replace(plan, targets="own")
            lessons = [dataclasses.replace(each, anchored=shop.task.works_out(each.problem)) for each in lessons]
        if source.taught:
            asked = [item.problem for item in parent.entries.evidence] + [each.problem.question for each in more]
            shop = self.keyed(shop, asked, plan.encoder)
            child = self.empty(shop, self.layers(shop.decoder.anatomy.num_layers, plan.layers)[0])
        if lessons or not source.taught:
            teacher = {name: value for name, value in source.origin.items() if name == "teacher"}
            child = self.fit_bank(shop, lessons, plan, teacher)
        child = teach_again(shop, child, parent) if source.taught else child
        return child.derive(name=source.name, model=source.model, parent=parent.derive().manifest.parent)


def teacher_lessons(shop: Workshop, problems: Sequence[Problem], teacher: Teacher) -> list[Lesson]:
    """The teacher's own solutions, where they end on the gold answer. A label, a text or JSON is its own lesson."""
    task = shop.task
    asked = [problem for problem in problems if task.kind_of(problem.answer) in REASONED]
    if asked and teacher.name == ReferenceTeacher.name and not any(problem.solution for problem in asked):
        _log.info("There are no worked solutions, so the lessons are bare answers; a --teacher would write some")
        asked = []
    elif not asked and teacher.name != ReferenceTeacher.name:
        _log.info("The golds are the lessons, so the teacher is not asked")
    if asked:
        teacher.check(asked)
    solutions = dict(zip(asked, shop.team.map(teacher.solve, asked) if asked else (), strict=True))
    texts = ((p, solutions[p] if p in solutions else task.wanted_text(p)) for p in problems)
    lessons = [Lesson(problem, text) for problem, text in texts if text and shop.runner.grade(text, problem).correct]
    if len(lessons) < len(problems):
        _log.warning("%d of %d problems have no solution that ends right", len(problems) - len(lessons), len(problems))
    return lessons


def lessons_of(bank: Contents) -> list[Lesson]:
    if not (lessons := lessons_in(bank.entries.evidence)) and len(bank.entries):
        raise InvalidInput(f"bank {bank.manifest.address} has no evidence to work from; import an export that has it")
    return lessons
