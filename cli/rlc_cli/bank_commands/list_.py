"""`rlc-bank list`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.shell import json_option, report, table


@click.command("list")
@click.option("--model", default="", help="Only this model's banks.")
@place_options
@json_option
def list_(model: str, place: Place, as_json: bool) -> None:
    """List every version."""
    with place.connect() as service:
        found = service.versions(model)
    rows = [(each.address, each.entries, each.width, each.created_at, ", ".join(each.tags)) for each in found]
    text = table([("address", "entries", "width", "created", "tags"), *rows], left=(0, 3, 4)) if rows else "no banks"
    report(as_json, [described(each) for each in found], text)


COMMANDS = (list_,)
