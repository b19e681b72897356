"""`rlc-bank list`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.shell import json_option, note, report, table


@click.command("list")
@click.argument("name", required=False, default="")
@click.option("--model", default="", help="Only this model's banks.")
@click.option("--limit", type=click.IntRange(1), help="At most this many versions.")
@click.option("--after", default="", metavar="ADDRESS", help="Start after this version, the last of an earlier page.")
@place_options
@json_option
def list_(name: str, model: str, limit: int | None, after: str, place: Place, as_json: bool) -> None:
    """List every version, or those of the banks with this NAME."""
    with place.connect() as service:
        found = service.versions(model, name=name, after=after, limit=limit and limit + 1)
    found, more = found[:limit], limit and len(found) > limit
    rows = [(each.address, each.entries, each.width, each.created_at, ", ".join(each.tags)) for each in found]
    text = table([("address", "entries", "width", "created", "tags"), *rows], left=(0, 3, 4)) if rows else "no banks"
    report(as_json, [described(each) for each in found], text)
    if more:
        note(f"There are more; go on with --after {found[-1].address}")


COMMANDS = (list_,)
