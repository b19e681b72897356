"""`rlc-bank tag`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import expect_option
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("address")
@click.argument("name", metavar="TAG")
@expect_option
@place_options
@json_option
def tag(address: str, name: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Point TAG at a version."""
    with place.connect() as service:
        manifest = service.set_tag(address, name, expect=expect)
    report(as_json, described(manifest), f"{name} -> {manifest.address}")


COMMANDS = (tag,)
