"""`rlc tune`."""

from typing import TYPE_CHECKING

import click

from rlc_cli.options.grading import Grading, grader_option
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.parent import bank_option, name_option
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.publishing import encoder_option, epochs_option, layers_option, publishing
from rlc_cli.shell import json_option

if TYPE_CHECKING:
    from rlc_evaluator.custom import CustomGrader


@click.command()
@host_options
@bank_option
@name_option
@source_options(required=False, help="More problems to fit.")
@layers_option
@epochs_option
@encoder_option
@click.option("--keep-values", is_flag=True, help="Choose only K, strengths and threshold, on --problems if given.")
@click.option(
    "--recipe", type=click.Choice(["best", "skills", "stepwise"]), help="Default: the one that keeps the bank's format."
)
@grader_option
@tags_option
@drop_fixes_option
@place_options
@json_option
def tune(
    host: Host,
    address: str,
    name: str | None,
    source: Source,
    layers: list[int],
    epochs: int | None,
    encoder: str | None,
    keep_values: bool,
    recipe: str | None,
    grader: "CustomGrader | None",
    tags: tuple[str, ...],
    drop_fixes: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Choose a bank's layer, strengths, K and threshold on a split of its training problems.

    Each candidate layer gets values fitted anew, from the evidence. The result may be in another namespace.
    """
    from rlc_builder.lessons import unknown_to
    from rlc_builder.recipes import fitted as best
    from rlc_builder.teachers.reference import ReferenceTeacher

    if keep_values and (layers or epochs or recipe or encoder):
        raise click.UsageError(
            "--keep-values fits nothing, so it takes neither --layers nor --epochs, nor a --recipe or --encoder"
        )
    problems = source.load(training=True).problems
    with (
        publishing(host, place, address, name, tags, drop_fixes) as job,
        job.workshop(grading=Grading(grader=grader)) as shop,
    ):
        problems = problems if keep_values else unknown_to(job.start, problems)
        lessons = best.teacher_lessons(shop, problems, ReferenceTeacher()) if problems else []
        if keep_values:
            job.publish(best.retune(shop, job.start, lessons), as_json)
        else:
            plan = best.tuning_plan(
                job.start.manifest, shop.decoder.anatomy.num_layers, layers, epochs, recipe, encoder
            )
            job.publish(best.refit(shop, job.start, plan, lessons), as_json)


COMMANDS = (tune,)
