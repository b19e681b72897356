"""`rlc-bank rollback`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import expect_option
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("address", metavar="BANK:TAG")
@expect_option
@place_options
@json_option
def rollback(address: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Undo a tag's last move. Each further call goes one further back."""
    with place.connect() as service:
        manifest = service.roll_back(address, expect=expect)
    report(as_json, described(manifest), f"{address} -> {manifest.address}")


COMMANDS = (rollback,)
