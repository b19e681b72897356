"""`rlc-bank history`."""

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, report, table


@click.command()
@click.argument("address", metavar="BANK:TAG")
@place_options
@json_option
def history(address: str, place: Place, as_json: bool) -> None:
    """List a tag's moves, oldest first."""
    with place.connect() as service:
        moves = service.tag_history(address)
    rows = [(move.moved_at, move.action, move.version or "", move.moved_by) for move in moves]
    report(
        as_json, [move.model_dump() for move in moves], table([("when", "action", "version", "by"), *rows], (0, 1, 3))
    )


COMMANDS = (history,)
