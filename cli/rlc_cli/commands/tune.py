"""`rlc tune`."""

from typing import TYPE_CHECKING

import click

from rlc_cli.options.grading import Grading, grader_option
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.parent import bank_option, name_option
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import drop_fixes_option, force_option, tags_option
from rlc_cli.publishing import encoder_option, epochs_option, layers_option, publishing
from rlc_cli.shell import json_option
from rlc_proto.errors import InvalidInput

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
@force_option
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
    force: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Choose a bank's layer, strengths, K and threshold on a split of its training problems.

    Each candidate layer gets values fitted anew, from the evidence. The result may be in another namespace.
    """
    from rlc_builder.api import RefitOptions, run_refit

    try:
        how = RefitOptions(True, keep_values, layers, epochs, recipe, encoder)
    except InvalidInput as error:
        raise click.UsageError(str(error)) from None
    problems = source.load(training=True).problems
    with publishing(host, place, address, name, tags, drop_fixes) as job:
        job.report(run_refit(job.work, job.setup(Grading(grader=grader)), problems, how, force), as_json)


COMMANDS = (tune,)
