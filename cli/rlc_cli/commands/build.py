"""`rlc build`."""

import dataclasses
from typing import Any

import click

from rlc_cli.options.grading import Grading, grading_options
from rlc_cli.options.model import Host, host_options
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.source import Source, source_options
from rlc_cli.options.tags import tags_option
from rlc_cli.options.teacher import Tutor, tutor_options
from rlc_cli.publishing import epochs_option, layers_option, publishing
from rlc_cli.shell import json_option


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


COMMANDS = (build,)
