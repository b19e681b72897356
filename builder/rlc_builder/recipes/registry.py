"""The recipes, by name and by the banks that they made."""

from rlc_builder.recipes.fitting import FittedRecipe
from rlc_builder.recipes.interface import Recipe
from rlc_builder.recipes.paper.recipe import PaperRecipe
from rlc_builder.recipes.skills.recipe import SkillsRecipe, WholeTurnRecipe
from rlc_builder.recipes.stepwise.recipe import StepwiseRecipe
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

DEFAULT = WholeTurnRecipe()
FITTED: dict[str, FittedRecipe] = {each.name: each for each in (DEFAULT, SkillsRecipe(), StepwiseRecipe())}
RECIPES: dict[str, Recipe] = {**FITTED, PaperRecipe.name: PaperRecipe()}


def recipe_named(name: str | None) -> Recipe:
    if name and name not in RECIPES:
        raise InvalidInput(f"there is no recipe {name!r}; there are {', '.join(RECIPES)}")
    return RECIPES[name or DEFAULT.name]


def is_fitted(manifest: Manifest) -> bool:
    """Whether its values came from a fit, and not from the paper's differences."""
    return manifest.format > 1 or manifest.origin.get("recipe") in FITTED


def recipe_of(manifest: Manifest) -> Recipe:
    """It goes by the format, since "best" has named each of the fitted recipes in its time."""
    return fitted_recipe(None, manifest) if is_fitted(manifest) else RECIPES[PaperRecipe.name]


def fitted_recipe(name: str | None, parent: Manifest | None = None) -> FittedRecipe:
    """The one of that name, or else the one that keeps the `parent`'s format, or else the default."""
    if name and recipe_named(name).name not in FITTED:
        raise InvalidInput(f"the {name} recipe fits nothing; these do: {', '.join(FITTED)}")
    return FITTED[name or {1: "stepwise", 2: "skills"}.get(parent.format if parent else 0, DEFAULT.name)]
