"""`rlc build`, `refine`, `tune` and `router`: the commands that publish a version."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

from rlc_cli.grading import Grading, grader_option, grading_options
from rlc_cli.hosting import Host, Tutor, host_options, tutor_options
from rlc_cli.place import Place, place_options
from rlc_cli.publishing import epochs_option, layers_option, publishing
from rlc_cli.reading import Source, source_options
from rlc_cli.shell import json_option, note
from rlc_cli.transfers import tags_option

if TYPE_CHECKING:
    from rlc_evaluator.custom import CustomGrader

_bank_option = click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version to start from.")
_name_option = click.option("--name", help="Publish under this name. Default: as the next version of the same bank.")


@click.command()
@host_options
@source_options()
@click.option("--name", help="The bank's name. With --extend, it defaults to that bank's.")
@click.option("--extend", "address", metavar="ADDRESS", help="Add the problems to this bank, as a new version.")
@grading_options
@click.option(
    "--recipe",
    type=click.Choice(["best", "stepwise", "paper"]),
    help="Default: best, or that of the bank extended. Hosts that know of no skills can open the other two.",
)
@click.option(
    "--targets",
    type=click.Choice(["teacher", "corrected"]),
    default="teacher",
    help="What a fit aims at: the teacher's own solutions, or the model's as the teacher corrects them.",
)
@layers_option
@epochs_option
@click.option(
    "--uncertainty-quantile", type=click.FloatRange(0, 1), help="Steps above it are uncertain. Default: 0.75."
)
@click.option("--uncertainty-threshold", type=click.FloatRange(0), help="A fixed threshold instead, in nats.")
@tutor_options
@tags_option
@place_options
@json_option
def build(
    host: Host,
    source: Source,
    name: str | None,
    address: str | None,
    grading: Grading,
    recipe: str | None,
    tutor: Tutor,
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
    **choices: Any,
) -> None:
    """Build a bank and publish it. A stopped build goes on where it was; under torchrun, ranks share the work."""
    if not name and not address:
        raise click.UsageError("give the bank a --name, or --extend one")
    found = grading.reading(source).load(training=True)
    problems = found.problems
    from rlc_builder import build as builder

    chosen = {field: value for field, value in {"name": recipe, **choices}.items() if value is not None}
    with publishing(host, place, address, name, tags) as job, tutor.hired(job.team.size) as teacher:
        grading = grading.told(builder.task_of(problems, job.parent), quietly=job.team.rank > 0)
        if grading.task and host.system_prompt is None and not address:
            job.host = dataclasses.replace(host, system_prompt=found.instruction or grading.task.prompt(problems))
        if recipe == "paper" or choices["targets"] == "corrected":
            teacher.check(problems)
        with job.workshop(grading=grading) as shop:
            contents = builder.build(shop, problems, teacher, builder.Recipe(**chosen), job.parent)
            if shares := [share for share in job.team.gather(teacher.tally()) if share]:
                job.extra["teacher"] = {
                    k: v if v is None else sum(each[k] for each in shares) for k, v in shares[0].items()
                }
            job.publish(found.with_strengths(contents), as_json)


@click.command()
@host_options
@_bank_option
@_name_option
@epochs_option
@tags_option
@place_options
@json_option
def refine(
    host: Host, address: str, name: str | None, epochs: int | None, tags: tuple[str, ...], place: Place, as_json: bool
) -> None:
    """Fit a bank's values to the trajectories in its evidence, at its own layer. No teacher is asked."""
    from rlc_builder.recipes.fitted import EPOCHS, Plan, refit

    with publishing(host, place, address, name, tags) as job, job.workshop() as shop:
        plan = Plan([job.start.manifest.layer], epochs or EPOCHS, tune=False, confirm=False)
        job.publish(refit(shop, job.start, plan), as_json)


@click.command()
@host_options
@_bank_option
@_name_option
@source_options(required=False, help="More problems to fit.")
@layers_option
@epochs_option
@click.option("--keep-values", is_flag=True, help="Choose only K, strengths and threshold, on --problems if given.")
@click.option(
    "--recipe", type=click.Choice(["best", "stepwise"]), help="Default: best for a bank with skills, or else stepwise."
)
@grader_option
@tags_option
@place_options
@json_option
def tune(
    host: Host,
    address: str,
    name: str | None,
    source: Source,
    layers: list[int],
    epochs: int | None,
    keep_values: bool,
    recipe: str | None,
    grader: "CustomGrader | None",
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
) -> None:
    """Choose a bank's layer, strengths, K and threshold on a split of its training problems.

    Each candidate layer gets values fitted anew, from the evidence. The result may be in another namespace.
    """
    from rlc_builder.lessons import unknown_to
    from rlc_builder.recipes import fitted as best
    from rlc_builder.recipes.skills.recipe import candidate_layers
    from rlc_builder.teachers.reference import ReferenceTeacher

    if keep_values and (layers or epochs or recipe):
        raise click.UsageError("--keep-values fits nothing, so it takes neither --layers nor --epochs, nor a --recipe")
    problems = source.load(training=True).problems
    with publishing(host, place, address, name, tags) as job, job.workshop(grading=Grading(grader=grader)) as shop:
        problems = problems if keep_values else unknown_to(job.start, problems)
        lessons = best.teacher_lessons(shop, problems, ReferenceTeacher()) if problems else []
        if keep_values:
            job.publish(best.retune(shop, job.start, lessons), as_json)
        else:
            stepwise = recipe == "stepwise" if recipe else not job.start.manifest.skills
            layers = layers or ([] if stepwise else candidate_layers(shop.decoder.anatomy.num_layers))
            plan = best.Plan(layers, epochs or best.EPOCHS, stepwise=stepwise)
            job.publish(best.refit(shop, job.start, plan, lessons), as_json)


@click.command()
@host_options
@_bank_option
@source_options()
@_name_option
@click.option(
    "--classifier", metavar="MODEL", help="Fine-tune this model as the paper's router. Default: a linear probe."
)
@click.option("--epochs", type=click.IntRange(1), default=3, help="Of the classifier.")
@click.option("--learning-rate", type=click.FloatRange(0, min_open=True), default=2e-5, help="Of the classifier.")
@click.option("--force", is_flag=True, help="Publish it even if it does no better than always using the bank.")
@grader_option
@tags_option
@place_options
@json_option
def router(
    host: Host,
    address: str,
    source: Source,
    name: str | None,
    classifier: str | None,
    epochs: int,
    learning_rate: float,
    force: bool,
    grader: "CustomGrader | None",
    tags: tuple[str, ...],
    place: Place,
    as_json: bool,
) -> None:
    """Train a router on the problems that a bank rescues and destroys, and publish the bank with it."""
    from rlc_builder import router as routing

    problems = source.load(training=True).problems
    with publishing(host, place, address, name, tags) as job, job.workshop(grading=Grading(grader=grader)) as shop:
        labels = routing.label(shop, job.start, problems)
        if classifier:
            trained = routing.train_classifier(labels, classifier, shop.decoder.anatomy.device, epochs, learning_rate)
        else:
            manifest = job.start.manifest
            states = routing.prompt_states(shop, labels.questions, manifest.layer, bool(manifest.skills))
            trained = routing.train_linear(states, labels.rescued)
        note(f"{labels.rescued.count(True)} rescued, {labels.rescued.count(False)} destroyed. The router {trained}")
        if trained.gain <= 0 and not force:
            raise click.ClickException("always using the bank does as well, so nothing was published (--force does)")
        job.extra["router"] = {"balanced_accuracy": trained.balanced_accuracy, "gain": trained.gain}
        job.publish(routing.with_router(job.start, trained, "classifier" if classifier else "linear"), as_json)


COMMANDS = (build, refine, tune, router)
