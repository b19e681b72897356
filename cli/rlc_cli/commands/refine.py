"""`rlc refine`."""

import click

from rlc_cli.options.model import Host, host_options
from rlc_cli.options.parent import bank_option, name_option
from rlc_cli.options.place import Place, place_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.publishing import epochs_option, publishing
from rlc_cli.shell import json_option


@click.command()
@host_options
@bank_option
@name_option
@epochs_option
@tags_option
@drop_fixes_option
@place_options
@json_option
def refine(
    host: Host,
    address: str,
    name: str | None,
    epochs: int | None,
    tags: tuple[str, ...],
    drop_fixes: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Fit a bank's values to the trajectories in its evidence, at its own layer. No teacher is asked."""
    from rlc_builder.api import RefitOptions, run_refit

    with publishing(host, place, address, name, tags, drop_fixes) as job:
        job.report(run_refit(job.work, job.setup(), (), RefitOptions(epochs=epochs)), as_json)


COMMANDS = (refine,)
