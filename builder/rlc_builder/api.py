"""`build` and `refit`: from problems or a version to a published one. They are `rlc build`, `refine` and `tune`."""

import dataclasses
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from rlc_builder.build import build as make_bank
from rlc_builder.build import continuing, fitted_problems, possible_manifests, task_of
from rlc_builder.lessons import unknown_to
from rlc_builder.needs import Shape, check_room, estimate_needs
from rlc_builder.publishing import PublishingJob, publishing
from rlc_builder.recipes import fitted
from rlc_builder.recipes.interface import BuildOptions
from rlc_builder.recipes.registry import fitted_recipe, recipe_named
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_client import BankClient
from rlc_client.folders import cache_folder
from rlc_evaluator.model_setup import ModelSetup, Problems
from rlc_evaluator.problems import Problem
from rlc_evaluator.sources import ProblemSet
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest

_OF_A_RECIPE = {each.name for each in dataclasses.fields(BuildOptions)} - {"name"}


@dataclasses.dataclass(frozen=True)
class RefitOptions:
    """Without `tune`, values are fitted anew at the bank's own layer. With it, the layer and settings are chosen too.

    `keep_values` fits nothing, and chooses only the settings. `layers`, a `recipe` or an `encoder` implies `tune`.
    """

    tune: bool = False
    keep_values: bool = False
    layers: Sequence[int] = ()
    epochs: int | None = None
    recipe: str | None = None
    encoder: str | None = None

    def __post_init__(self) -> None:
        if self.keep_values and (self.layers or self.epochs or self.recipe or self.encoder):
            raise InvalidInput("--keep-values fits nothing, so it takes no --layers, --epochs, --recipe or --encoder")


def build(
    model: Any,
    tokenizer: Any,
    service: BankClient,
    name: str | None,
    problems: Problems,
    *,
    tags: Sequence[str] = (),
    extend: str | None = None,
    recipe: str | None = None,
    teacher: Teacher | None = None,
    drop_fixes: bool = False,
    force: bool = False,
    **options: Any,
) -> Manifest:
    """Builds a bank from `problems` and publishes it, as `rlc build` does. The keywords are its flags.

    Further keywords are the fields of `BuildOptions`, such as `epochs`, and those of `ModelSetup.of`, such as `task`.
    """
    if not (name or extend):
        raise InvalidInput("give the bank a name, or extend one")
    how = BuildOptions(recipe, **{key: value for key, value in options.items() if key in _OF_A_RECIPE})
    setup = ModelSetup.of(model, tokenizer, **{k: value for k, value in options.items() if k not in _OF_A_RECIPE})
    found = setup.read(problems, training=True)
    with publishing(lambda: nullcontext(service), extend, name, tags, model=setup.name, drop_fixes=drop_fixes) as job:
        return run_build(job, setup, found, teacher or ReferenceTeacher(), how, force)


def refit(
    model: Any,
    tokenizer: Any,
    service: BankClient,
    address: str,
    problems: Problems = (),
    *,
    name: str | None = None,
    tags: Sequence[str] = (),
    drop_fixes: bool = False,
    force: bool = False,
    **options: Any,
) -> Manifest:
    """Fits the version at `address` anew, to its evidence and any further `problems`, and publishes the result.

    It is `rlc refine`, or with `tune=True`, `rlc tune`. Further keywords are the fields of `RefitOptions` and those
    of `ModelSetup.of`.
    """
    own = {each.name for each in dataclasses.fields(RefitOptions)}
    how = RefitOptions(**{key: value for key, value in options.items() if key in own})
    setup = ModelSetup.of(model, tokenizer, **{key: value for key, value in options.items() if key not in own})
    more = setup.read(problems, training=True).problems
    with publishing(lambda: nullcontext(service), address, name, tags, model=setup.name, drop_fixes=drop_fixes) as job:
        return run_refit(job, setup, more, how, force)


def run_build(
    job: PublishingJob, setup: ModelSetup, found: ProblemSet, teacher: Teacher, how: BuildOptions, force: bool = False
) -> Manifest:
    """All that can be refused is refused before the work.

    With `force`, too little memory or disk is not, and tags move even to a bank that did worse than the plain model.
    """
    found = found.under(setup.system_prompt)
    problems, whole = found.problems, continuing(job.parent, how)
    if not problems:
        raise InvalidInput("there are no problems to build from")
    setup = setup.told(task_of(problems, job.parent), quietly=job.team.rank > 0)
    if setup.task and setup.system_prompt is None and not job.parent:
        setup = dataclasses.replace(setup, system_prompt=found.instruction or setup.task.prompt(problems))
    if recipe_named(whole.name).repairs(whole):
        teacher.check(problems)
    with job.context(setup) as shop:
        job.check(possible_manifests(shop, how, job.parent))
        if not force:
            anatomy, budget, paid = (
                shop.decoder.anatomy,
                shop.runner.max_new_tokens,
                teacher.name != ReferenceTeacher.name,
            )
            shape, every = Shape.of(anatomy.core, anatomy.dtype, anatomy.device), fitted_problems(job.parent, problems)
            needs = estimate_needs(shape, shop.decoder.codec, every, shop.task, whole, paid, budget, job.team.size)
            check_room(needs, cache_folder("builds"), job.folder)
        bank = found.with_strengths(make_bank(shop, problems, teacher, how, job.parent))
        return job.publish(job.guarded(bank, force))


def run_refit(
    job: PublishingJob, setup: ModelSetup, problems: Sequence[Problem], how: RefitOptions, force: bool = False
) -> Manifest:
    parent = job.start.manifest
    if how.tune or how.layers or how.recipe or how.encoder:
        plan = fitted.tuning_plan(parent, parent.num_layers, how.layers, how.epochs, how.recipe, how.encoder)
    else:
        plan = fitted.Plan([parent.layer], how.epochs, tune=False, confirm=False)
    with job.context(setup) as shop:
        if how.keep_values:
            job.check([parent.replace(entries=0, content_hash="")])
        else:
            recipe = fitted_recipe(plan.recipe, parent).name
            options = BuildOptions(recipe, plan.layers, encoder=plan.encoder)
            job.check([each.replace(model=parent.model) for each in possible_manifests(shop, options)])
            problems = unknown_to(job.start, problems)
        lessons = fitted.teacher_lessons(shop, problems, ReferenceTeacher()) if problems else []
        if how.keep_values:
            return job.publish(job.guarded(fitted.retune(shop, job.start, lessons), force))
        return job.publish(job.guarded(fitted.refit(shop, job.start, plan, lessons), force))
