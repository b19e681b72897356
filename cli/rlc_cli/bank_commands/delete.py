"""`rlc-bank delete`."""

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("address", metavar="BANK:NUMBER")
@click.option("--force", is_flag=True, help="Also remove the tags that point at it.")
@place_options
@json_option
def delete(address: str, force: bool, place: Place, as_json: bool) -> None:
    """Delete a version, and free its space unless it is shared. Its number is never used again."""
    with place.connect() as service:
        deleted = service.delete(address, force=force)
    report(as_json, {"address": deleted, "deleted": True}, f"deleted {deleted}")


COMMANDS = (delete,)
