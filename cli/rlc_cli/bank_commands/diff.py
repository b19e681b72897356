"""`rlc-bank diff`."""

import dataclasses

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("old")
@click.argument("new")
@place_options
@json_option
def diff(old: str, new: str, place: Place, as_json: bool) -> None:
    """Compare two versions' entries and settings, and show the text of the fixes that differ."""
    from rlc_client.banks import compare

    with place.connect() as service:
        found = compare.diff(service, old, new)
        changes = compare.diff_fixes(service, found.old, found.new)
    lines = [
        f"{found.old} -> {found.new}{': identical' if found.identical else ''}",
        f"entries: {found.unchanged} unchanged, {found.changed} changed, {found.added} added, {found.removed} removed",
        *(f"{name}: {was!r} -> {now!r}" for name, (was, now) in found.fields.items()),
        *(line for change in changes for line in change.lines()),
    ]
    report(
        as_json, dataclasses.asdict(found) | {"fixes": [dataclasses.asdict(each) for each in changes]}, "\n".join(lines)
    )


COMMANDS = (diff,)
