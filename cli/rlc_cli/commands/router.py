"""`rlc router`."""

from typing import TYPE_CHECKING

import click

from rlc_cli.options.grading import Grading, grader_option
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.parent import bank_option, name_option
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.publishing import publishing
from rlc_cli.shell import json_option, note

if TYPE_CHECKING:
    from rlc_evaluator.custom import CustomGrader


@click.command()
@host_options
@bank_option
@source_options()
@name_option
@click.option(
    "--classifier", metavar="MODEL", help="Fine-tune this model as the paper's router. Default: a linear probe."
)
@click.option("--epochs", type=click.IntRange(1), default=3, help="Of the classifier.")
@click.option("--learning-rate", type=click.FloatRange(0, min_open=True), default=2e-5, help="Of the classifier.")
@click.option("--force", is_flag=True, help="Publish it even if it does no better than always using the bank.")
@grader_option
@tags_option
@drop_fixes_option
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
    drop_fixes: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Train a router on the problems that a bank rescues and destroys, and publish the bank with it."""
    from rlc_builder import router as routing

    problems = source.load(training=True).problems
    with (
        publishing(host, place, address, name, tags, drop_fixes) as job,
        job.workshop(grading=Grading(grader=grader)) as shop,
    ):
        labels = routing.label(shop, job.start, problems)
        if classifier:
            trained = routing.train_classifier(labels, classifier, shop.decoder.anatomy.device, epochs, learning_rate)
        else:
            manifest = job.start.manifest
            states = routing.router_inputs(shop, labels.questions, manifest)
            trained = routing.train_linear(states, labels.rescued)
        note(f"{labels.rescued.count(True)} rescued, {labels.rescued.count(False)} destroyed. The router {trained}")
        if trained.gain <= 0 and not force:
            raise click.ClickException("always using the bank does as well, so nothing was published (--force does)")
        job.extra["router"] = {"balanced_accuracy": trained.balanced_accuracy, "gain": trained.gain}
        job.publish(routing.with_router(job.start, trained, "classifier" if classifier else "linear"), as_json)


COMMANDS = (router,)
