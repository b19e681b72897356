"""From problems to a bank, by any recipe, new or as the next version of one that exists."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Literal

from rlc_builder.lessons import lessons_in, unknown_to
from rlc_builder.recipes.fitted import EPOCHS, Plan, fit_bank, is_fitted, refit, teacher_lessons, usual_layers
from rlc_builder.recipes.gradients import check_gradients
from rlc_builder.recipes.paper import recipe as paper
from rlc_builder.recipes.paper.guiding import guidance_of
from rlc_builder.recipes.rehearsal import rehearse
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import fitted_part
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import Task
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Skill

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """`name` defaults to "best", or to how the bank being extended was made.

    `targets` says what a fit aims at: the teacher's own solutions, or the model's as the paper's loop corrects them.
    """

    name: Literal["best", "stepwise", "paper"] | None = None
    layers: Sequence[int] = ()
    epochs: int = EPOCHS
    targets: Literal["teacher", "corrected"] = "teacher"
    uncertainty_quantile: float = paper.QUANTILE
    uncertainty_threshold: float | None = None
    guidance: Literal["before", "after"] | None = None
    """Where the teacher's note goes: before the accepted steps, by default, or after them, as in the paper."""


def build(
    shop: Workshop, problems: Sequence[Problem], teacher: Teacher, recipe: Recipe, parent: Contents | None = None
) -> Contents:
    """The unpublished bank. With a `parent`, only the problems that are not in its evidence are taught."""
    if parent:
        problems, recipe = _new_to(parent, problems), continuing(parent, recipe)
        shop = shop.after(parent.manifest)
    layers = [resolve_layer(layer, shop.decoder.anatomy.num_layers) for layer in recipe.layers]
    shop = dataclasses.replace(shop, guidance=recipe.guidance or shop.guidance)
    if recipe.name != "paper":
        check_gradients(shop.decoder.anatomy)
        if teacher.name != ReferenceTeacher.name:
            rehearse(shop, problems, layers_of(recipe, shop.decoder.anatomy.num_layers)[0], extends=bool(parent))

    def repaired(layer: int | None) -> Contents:
        layer = max(0, shop.decoder.anatomy.num_layers + paper.LAYER) if layer is None else layer
        return paper.build_paper(
            shop, problems, teacher, layer, recipe.uncertainty_quantile, recipe.uncertainty_threshold
        )

    if recipe.name == "paper":
        if len(layers) > 1:
            raise InvalidInput("--recipe paper builds at one layer; `rlc tune` chooses among several")
        new = repaired(layers[0] if layers else None)
        return (
            parent.derive(
                Entries.join([parent.entries, new.entries], new.manifest.width), {}, origin=new.manifest.origin
            )
            if parent
            else new
        )
    if recipe.targets == "corrected":
        lessons = lessons_in(repaired(None).entries.evidence)
    else:
        lessons = teacher_lessons(shop, problems, teacher)
    plan = Plan(layers, recipe.epochs, stepwise=recipe.name == "stepwise")
    return refit(shop, parent, plan, lessons) if parent else fit_bank(shop, lessons, plan, {"teacher": teacher.name})


def layers_of(recipe: Recipe, depth: int) -> list[int]:
    """Those that a new bank may come to lie at, from the lowest."""
    usual = [max(0, depth + paper.LAYER)] if recipe.name == "paper" else usual_layers(depth, recipe.name == "stepwise")
    return sorted({resolve_layer(layer, depth) for layer in recipe.layers}) or usual


def possible_manifests(shop: Workshop, recipe: Recipe, parent: Contents | None = None) -> list[Manifest]:
    """Of empty banks in the format, and in each of the namespaces, that `build` may come to."""
    recipe, depth = continuing(parent, recipe), shop.decoder.anatomy.num_layers
    shape = {
        "num_layers": depth,
        "width": shop.decoder.anatomy.width,
        "skills": [Skill()] * (recipe.name in (None, "best")),
    }
    model = parent.manifest.model if parent else shop.decoder.engine.name_or_path
    return [Manifest.of(model=model, layer=layer, **shape) for layer in layers_of(recipe, depth)]


def fitted_problems(parent: Contents | None, problems: Sequence[Problem]) -> list[Problem]:
    """All that a build works on: a fit takes its parent's too."""
    if parent is None or not is_fitted(parent.manifest):
        return list(problems)
    old = [dataclasses.replace(each.problem, solution=each.text) for each in lessons_in(parent.entries.evidence)]
    return [*old, *unknown_to(parent, problems)]


def task_of(problems: Sequence[Problem], parent: Contents | None = None) -> Task:
    """Told from the golds. A `parent` keeps its own kinds, and gains those that only the new problems bring."""
    if parent is None:
        return Task.of(problems)
    lessons = lessons_in(parent.entries.evidence)
    old = [dataclasses.replace(e.problem, solution=e.text * (e.text != e.problem.answer)) for e in lessons]
    before = Task.of(old).kinds if old else ()
    added = tuple(kind for kind in Task.of([*old, *problems]).kinds if kind not in before)
    return Task.stored(parent.manifest).plus(Task(added))


def _new_to(parent: Contents, problems: Sequence[Problem]) -> list[Problem]:
    new = unknown_to(fitted_part(parent), problems)
    if not new:
        raise InvalidInput(f"all {len(problems)} problems are in {parent.manifest.address} already")
    _log.info("%d of %d problems are new to %s", len(new), len(problems), parent.manifest.address)
    return new


def continuing(parent: Contents | None, recipe: Recipe) -> Recipe:
    """The recipe with what a `parent` decides filled in."""
    if parent is None:
        return recipe
    manifest = parent.manifest
    fitted = is_fitted(manifest)
    if fitted and recipe.name == "paper":
        raise InvalidInput(
            f"{manifest.address} has fitted values, which don't mix with the paper's; leave out --recipe"
        )
    if any(resolve_layer(layer, manifest.num_layers) != manifest.layer for layer in recipe.layers):
        raise InvalidInput(f"{manifest.address} stays at block {manifest.layer}; `rlc tune` moves a bank to another")
    threshold = recipe.uncertainty_threshold
    if threshold is None and "uncertainty_threshold" in manifest.origin:
        threshold = float(manifest.origin["uncertainty_threshold"])
    name = recipe.name or ("best" if manifest.skills else "stepwise" if fitted else "paper")
    guidance = recipe.guidance if fitted else guidance_of(manifest)
    if recipe.guidance not in (None, guidance):
        raise InvalidInput(f"{manifest.address} was built with --guidance {guidance}, and keeps it")
    return dataclasses.replace(
        recipe, name=name, layers=[manifest.layer], uncertainty_threshold=threshold, guidance=guidance
    )
