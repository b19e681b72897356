"""The `rlc-bank` commands on the catalog: listing, showing, tagging and deleting."""

import click

from rlc_cli.place import Place, described, place_options
from rlc_cli.shell import json_option, report, table

_expect_option = click.option(
    "--expect",
    type=click.IntRange(0, 2**32 - 1),
    metavar="N",
    help="Only if the tag points at version N now; 0 for a tag that does not exist.",
)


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


@click.command()
@click.argument("address")
@click.option("--entry", "ids", type=click.IntRange(0, 2**32 - 1), multiple=True, help="Also this entry's evidence.")
@place_options
@json_option
def show(address: str, ids: tuple[int, ...], place: Place, as_json: bool) -> None:
    """Show a version's manifest."""
    with place.connect() as service:
        bank = service.open(address)
        evidence = {number: item.model_dump() for number, item in zip(ids, bank.evidence(ids), strict=True)}
    data = described(bank.manifest) | ({"evidence": evidence} if ids else {})
    shown = {**data, "evaluation": bank.manifest.evaluation and bank.manifest.evaluation.verdict, "evidence": None}
    shown["skills"] = ", ".join(
        f"{each.task or 'unnamed'} ({'taught' if each.taught else f'shift {each.shift:.3f}'})"
        for each in bank.manifest.skills
    )
    rows = []
    for name, value in shown.items():
        if isinstance(value, dict):
            value = ", ".join(f"{key}={item}" for key, item in value.items())
        if value not in (None, "", []):
            rows.append((name, ", ".join(value) if isinstance(value, list) else value))
    rows += [(f"entry {n} {name}", repr(text)) for n, item in evidence.items() for name, text in item.items() if text]
    report(as_json, data, table(rows, left=(0, 1)))


@click.command()
@click.argument("address")
@click.argument("name", metavar="TAG")
@_expect_option
@place_options
@json_option
def tag(address: str, name: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Point TAG at a version."""
    with place.connect() as service:
        manifest = service.set_tag(address, name, expect=expect)
    report(as_json, described(manifest), f"{name} -> {manifest.address}")


@click.command()
@click.argument("address", metavar="BANK:TAG")
@_expect_option
@place_options
@json_option
def untag(address: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Remove a tag. `rollback` brings it back."""
    with place.connect() as service:
        service.delete_tag(address, expect=expect)
    report(as_json, {"removed": address}, f"removed {address}")


@click.command()
@click.argument("address", metavar="BANK:TAG")
@_expect_option
@place_options
@json_option
def rollback(address: str, expect: int | None, place: Place, as_json: bool) -> None:
    """Undo a tag's last move. Each further call goes one further back."""
    with place.connect() as service:
        manifest = service.roll_back(address, expect=expect)
    report(as_json, described(manifest), f"{address} -> {manifest.address}")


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


COMMANDS = (list_, show, tag, untag, rollback, history, delete)
