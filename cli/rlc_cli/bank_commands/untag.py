"""`rlc-bank untag`."""

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.options.tags import expect_option
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("address", metavar="BANK:TAG")
@expect_option
@place_options
@json_option
def untag(address: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Remove a tag. `rollback` brings it back."""
    with place.connect() as service:
        service.delete_tag(address, expect=expect)
    report(as_json, {"removed": address}, f"removed {address}")


COMMANDS = (untag,)
