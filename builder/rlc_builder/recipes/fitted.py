"""From lessons to a fitted bank, by whichever recipe applies: for a new bank, `rlc refine` and `rlc tune`."""

from collections.abc import Mapping, Sequence

from rlc_builder.lessons import Lesson, Reader, carve, without
from rlc_builder.recipes.fitting import EPOCHS as EPOCHS
from rlc_builder.recipes.fitting import Plan as Plan
from rlc_builder.recipes.fitting import lessons_of
from rlc_builder.recipes.fitting import teacher_lessons as teacher_lessons
from rlc_builder.recipes.registry import fitted_recipe
from rlc_builder.recipes.registry import is_fitted as is_fitted
from rlc_builder.recipes.tuning import settle, tune_by_likelihood
from rlc_builder.teaching.edits import fitted_part, graft, taught_part
from rlc_builder.workshop import Workshop
from rlc_proto.contents import Contents
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest


def usual_layers(depth: int, stepwise: bool) -> list[int]:
    return fitted_recipe(Plan(stepwise=stepwise).recipe).usual_layers(depth)


def fit_bank(shop: Workshop, lessons: Sequence[Lesson], plan: Plan, origin: Mapping[str, str]) -> Contents:
    return fitted_recipe(plan.recipe).fit_bank(shop, lessons, plan, origin)


def refit(shop: Workshop, parent: Contents, plan: Plan, more: Sequence[Lesson] = ()) -> Contents:
    """A child of `parent`, fitted anew to the trajectories in its evidence and to `more`. It has no router.

    What `parent` was taught stays out of the fit, and is taught again afterwards.
    """
    return fitted_recipe(plan.recipe, parent.manifest).refit(shop, parent, plan, more)


def tuning_plan(
    parent: Manifest,
    depth: int,
    layers: Sequence[int] = (),
    epochs: int | None = None,
    recipe: str | None = None,
    encoder: str | None = None,
) -> Plan:
    """The plan of `rlc tune`, which tries the recipe's candidate layers unless it is given some."""
    chosen = fitted_recipe(recipe, parent)
    return Plan(layers or chosen.candidate_layers(depth), epochs, recipe=chosen.name, encoder=encoder)


def retune(shop: Workshop, parent: Contents, lessons: Sequence[Lesson] = ()) -> Contents:
    """A child with the same entries and new settings, chosen on `lessons` or on a share of the bank's own.

    While they are tried, the entries that came from those problems are out of the bank.
    """
    if parent.manifest.taught:  # those entries answer alone, and keep their strength
        if not len((fitted := fitted_part(parent)).entries):
            raise InvalidInput(f"all entries of {parent.manifest.address} were taught, and no setting bears on those")
        return graft(retune(shop, fitted, lessons), taught_part(parent))
    shop, manifest = shop.after(parent.manifest), parent.manifest
    reader, layer = Reader(shop), manifest.layer
    held = reader.tokenize(lessons or carve(lessons_of(parent))[1])
    rest = without(parent, [reading.lesson.problem for reading in held])
    if not len(rest.entries):
        raise InvalidInput(f"all entries of {parent.manifest.address} come from these problems; tune on others")
    reader.read(shop.team.mine(held), [layer], "Reading held-out solutions")
    validation = fitted_recipe(None, manifest).held_out(reader, layer, held)
    if manifest.skills and not lessons and not manifest.shared_from:
        # Its metrics were learnt on these very problems, which would set the threshold too high for new ones.
        tuned = tune_by_likelihood(rest, validation).manifest
    else:
        tuned = settle(shop, rest, validation).manifest
    origin = {name: value for name, value in tuned.origin.items() if name != "router"}
    return parent.derive(attachments={}, settings=tuned.settings, origin=origin)
