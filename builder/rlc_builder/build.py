"""From problems to a bank, by any recipe, new or as the next version of one that exists."""

import dataclasses
import logging
from collections.abc import Sequence

from rlc_builder.lessons import lessons_in, unknown_to
from rlc_builder.recipes.interface import BuildOptions
from rlc_builder.recipes.paper.guiding import guidance_of
from rlc_builder.recipes.registry import FITTED, is_fitted, recipe_named, recipe_of
from rlc_builder.teachers import Teacher
from rlc_builder.teaching.edits import fitted_part
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_evaluator.tasks import Task
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

Recipe = BuildOptions
"""Its released name."""

_log = logging.getLogger(__name__)


def build(
    shop: Workshop, problems: Sequence[Problem], teacher: Teacher, recipe: BuildOptions, parent: Contents | None = None
) -> Contents:
    """The unpublished bank. With a `parent`, only the problems that are not in its evidence are taught."""
    if parent:
        problems, recipe = _new_to(parent, problems), continuing(parent, recipe)
        shop = shop.after(parent.manifest)
    layers_of(recipe, shop.decoder.anatomy.num_layers)  # so that a layer outside the model is refused first
    shop = dataclasses.replace(shop, guidance=recipe.guidance or shop.guidance)
    return recipe_named(recipe.name).make(shop, problems, teacher, recipe, parent)


def layers_of(recipe: BuildOptions, depth: int) -> list[int]:
    """Those that a new bank may come to lie at, from the lowest."""
    return recipe_named(recipe.name).layers(depth, recipe.layers)


def possible_manifests(shop: Workshop, recipe: BuildOptions, parent: Contents | None = None) -> list[Manifest]:
    """Of empty banks in the format, and in each of the namespaces, that `build` may come to."""
    recipe, depth = continuing(parent, recipe), shop.decoder.anatomy.num_layers
    shape = {"num_layers": depth, "width": shop.decoder.anatomy.width, **recipe_named(recipe.name).format_fields()}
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


def continuing(parent: Contents | None, recipe: BuildOptions) -> BuildOptions:
    """The recipe with what a `parent` decides filled in."""
    if parent is None:
        return recipe
    manifest = parent.manifest
    fitted, own = is_fitted(manifest), recipe_of(manifest)
    chosen = recipe_named(recipe.name or own.name)
    if fitted and chosen.name not in FITTED:
        raise InvalidInput(
            f"{manifest.address} has fitted values, which don't mix with the paper's; leave out --recipe"
        )
    if any(resolve_layer(layer, manifest.num_layers) != manifest.layer for layer in recipe.layers):
        raise InvalidInput(f"{manifest.address} stays at block {manifest.layer}; `rlc tune` moves a bank to another")
    threshold = recipe.uncertainty_threshold
    if threshold is None and "uncertainty_threshold" in manifest.origin:
        threshold = float(manifest.origin["uncertainty_threshold"])
    # A layer that suited keys from states means nothing to an encoder's, and the other way round.
    layers = [manifest.layer] * (("encoder" in chosen.format_fields()) == bool(manifest.encoder)) or recipe.layers
    guidance = recipe.guidance if fitted else guidance_of(manifest)
    if recipe.guidance not in (None, guidance):
        raise InvalidInput(f"{manifest.address} was built with --guidance {guidance}, and keeps it")
    return dataclasses.replace(
        recipe, name=chosen.name, layers=layers, uncertainty_threshold=threshold, guidance=guidance
    )
