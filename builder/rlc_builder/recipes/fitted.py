"""`--recipe best` and `stepwise`, `rlc refine` and `rlc tune`: from lessons to a fitted bank."""

import dataclasses
import logging
import random
from collections.abc import Mapping, Sequence

from rlc_builder.lessons import Lesson, Reader, Reading, carve, lessons_in, without
from rlc_builder.recipes.abstention import calibrate, everyday_similarities
from rlc_builder.recipes.likelihood import Likelihood
from rlc_builder.recipes.skills.recipe import default_layer, empty_bank, fit_skills
from rlc_builder.recipes.skills.validation import SkillValidation
from rlc_builder.recipes.stepwise.fitting import Fit, Fitted
from rlc_builder.recipes.stepwise.pruning import drop_harmful, merge_duplicates
from rlc_builder.recipes.stepwise.validation import Validation, clearly_best
from rlc_builder.recipes.stepwise.values import NEIGHBOURS
from rlc_builder.recipes.tuning import confirm, tune_by_likelihood
from rlc_builder.teachers import Teacher
from rlc_builder.teachers.reference import ReferenceTeacher
from rlc_builder.teaching.edits import fitted_part, graft, taught_part
from rlc_builder.teaching.fixing import teach_again
from rlc_builder.workshop import Workshop
from rlc_evaluator.problems import Problem
from rlc_evaluator.progress import progress
from rlc_evaluator.tasks import REASONED
from rlc_proto.address import resolve_layer
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import InvalidInput
from rlc_proto.manifest import Manifest, Settings
from rlc_proto.vectors import pack

EPOCHS = 3

_DEPTHS = (0.5, 0.6, 0.7)
_PILOT_LESSONS = 192

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Plan:
    """`layers` are the candidates. `confirm` solves held-out problems, with the bank and without.

    A `stepwise` bank has format 1: no skills, and an entry for each step. Only there does `tune` choose K and the
    strengths. By default a new bank has skills, and a refitted one keeps its format, so that its hosts can open it.
    """

    layers: Sequence[int] = ()
    epochs: int = EPOCHS
    tune: bool = True
    confirm: bool = True
    stepwise: bool | None = None


def is_fitted(manifest: Manifest) -> bool:
    """Whether its values came from a fit, and not from the paper's differences."""
    return bool(manifest.skills) or manifest.origin.get("recipe") in ("best", "stepwise")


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


def usual_layers(depth: int, stepwise: bool) -> list[int]:
    return sorted({int(share * depth) for share in _DEPTHS}) if stepwise else [default_layer(depth)]


def fit_bank(shop: Workshop, lessons: Sequence[Lesson], plan: Plan, origin: Mapping[str, str]) -> Contents:
    depth = shop.decoder.anatomy.num_layers
    layers = sorted({resolve_layer(layer, depth) for layer in plan.layers}) or usual_layers(depth, bool(plan.stepwise))
    recipe = "stepwise" if plan.stepwise else "best"
    notes = {**origin, "recipe": recipe, "lessons": str(len(lessons)), "epochs": str(plan.epochs)}
    if plan.stepwise:
        return _fit_stepwise(shop, lessons, layers, plan, notes)
    bank = fit_skills(shop, lessons, layers, plan.epochs, plan.confirm)
    return bank.derive(origin={**notes, **bank.manifest.origin})


def _fit_stepwise(
    shop: Workshop, lessons: Sequence[Lesson], layers: Sequence[int], plan: Plan, notes: dict[str, str]
) -> Contents:
    """A share of the lessons is held out for every choice. They join the bank last, with the values they retrieve."""
    reader = Reader(shop)
    training, held = (reader.tokenize(part) for part in carve(lessons))
    sample = _sample(training, shop.team.size)
    reader.read(shop.team.mine(held), layers, "Reading held-out solutions")
    reader.read(shop.team.mine(sample), layers, "Reading a sample of the solutions")
    losses = {layer: _pilot(reader, layer, sample, held) for layer in layers} if len(layers) > 1 else {}
    layer = clearly_best(layers, lambda candidate: losses.get(candidate, 0))
    reader.read(shop.team.mine(training), [layer], "Reading solutions")
    likelihood = Likelihood(reader, layer)
    validation = Validation(reader, likelihood, held)
    fitted = Fit(reader, likelihood, training, plan.epochs).run(f"Fitting at block {layer}")
    if losses:
        notes["layer_losses"] = ", ".join(f"{candidate}: {loss:.3f}" for candidate, loss in losses.items())

    bank = _as_bank(reader, layer, training, fitted, notes)
    with progress("Pruning", 1) as bar:
        bank = drop_harmful(bank, fitted.harm, validation)
        bar.update()
    dropped = len(fitted.keys) - len(bank.entries)
    bank = _settle(shop, bank, validation, plan)
    whole = bank.derive(Entries.join([bank.entries, validation.retrieve(bank)[0]], bank.manifest.width))
    bank = merge_duplicates(whole)
    pruned = {"dropped": str(dropped), "merged": str(len(whole.entries) - len(bank.entries))}
    return bank.derive(origin={**bank.manifest.origin, **pruned})


def refit(shop: Workshop, parent: Contents, plan: Plan, more: Sequence[Lesson] = ()) -> Contents:
    """A child of `parent`, fitted anew to the trajectories in its evidence and to `more`. It has no router.

    What `parent` was taught stays out of the fit, and is taught again afterwards.
    """
    source, shop = parent.manifest, shop.after(parent.manifest)
    origin = {name: value for name, value in source.origin.items() if name == "teacher"}
    if plan.stepwise is None:
        plan = dataclasses.replace(plan, stepwise=not source.skills)
    if plan.stepwise and source.taught:
        raise InvalidInput(f"a stepwise bank can't hold what {source.address} was taught; `rlc forget` that first")
    if (lessons := [*_lessons_of(fitted_part(parent)), *more]) or not source.taught:
        child = fit_bank(shop, lessons, plan, origin)
    else:
        depth = shop.decoder.anatomy.num_layers
        layers = [resolve_layer(layer, depth) for layer in plan.layers]
        child = empty_bank(shop, layers[0] if len(layers) == 1 else default_layer(depth))
    child = teach_again(shop, child, parent) if source.taught else child
    return child.derive(name=source.name, model=source.model, parent=parent.derive().manifest.parent)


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
    held = reader.tokenize(lessons or carve(_lessons_of(parent))[1])
    rest = without(parent, [reading.lesson.problem for reading in held])
    if not len(rest.entries):
        raise InvalidInput(f"all entries of {parent.manifest.address} come from these problems; tune on others")
    reader.read(shop.team.mine(held), [layer], "Reading held-out solutions")
    validation = (SkillValidation if manifest.skills else Validation)(reader, Likelihood(reader, layer), held)
    if manifest.skills and not lessons and not manifest.shared_from:
        # Its metrics were learnt on these very problems, which would set the threshold too high for new ones.
        tuned = tune_by_likelihood(rest, validation).manifest
    else:
        tuned = _settle(shop, rest, validation, Plan()).manifest
    origin = {name: value for name, value in tuned.origin.items() if name != "router"}
    return parent.derive(attachments={}, settings=tuned.settings, origin=origin)


def _lessons_of(bank: Contents) -> list[Lesson]:
    if not (lessons := lessons_in(bank.entries.evidence)) and len(bank.entries):
        raise InvalidInput(f"bank {bank.manifest.address} has no evidence to work from; import an export that has it")
    return lessons


def _sample(training: Sequence[Reading], ranks: int) -> list[Reading]:
    """Each reading stays with the rank that it has among all."""
    rounds = range(len(training) // ranks)
    chosen = sorted(random.Random(0).sample(rounds, min(len(rounds), max(1, _PILOT_LESSONS // ranks))))
    return [reading for n in chosen for reading in training[n * ranks : (n + 1) * ranks]] or list(training)


def _pilot(reader: Reader, layer: int, sample: Sequence[Reading], held: Sequence[Reading]) -> float:
    """The held-out loss after a short fit."""
    likelihood = Likelihood(reader, layer)
    fitted = Fit(reader, likelihood, sample, epochs=1).run(f"Trying block {layer}")
    return Validation(reader, likelihood, held).loss(_as_bank(reader, layer, sample, fitted, {}))


def _as_bank(
    reader: Reader, layer: int, readings: Sequence[Reading], fitted: Fitted, origin: dict[str, str]
) -> Contents:
    """Values are stored so that the paper's strengths give what was fitted."""
    settings = Settings(top_k=NEIGHBOURS)
    process, result = (half.numpy() for half in fitted.additions.chunk(2, dim=1))
    evidence = [item for reading in readings for item in reader.evidence(reading)]
    entries = Entries(fitted.keys.numpy(), process / settings.alpha_process, result / settings.alpha_result, evidence)
    manifest = reader.shop.manifest(layer, centre=pack(fitted.centre.numpy()), settings=settings, origin=origin)
    return Contents(manifest, entries)


def _settle(shop: Workshop, bank: Contents, validation: Validation, plan: Plan) -> Contents:
    threshold = calibrate(validation.retrieve(bank)[1], everyday_similarities(shop, bank))
    bank = bank.derive(settings=bank.manifest.settings.replace(threshold=threshold))
    if plan.tune:
        bank = tune_by_likelihood(bank, validation)
    return confirm(shop, bank, validation) if plan.confirm else bank
