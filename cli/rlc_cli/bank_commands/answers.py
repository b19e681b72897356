"""`rlc-bank export-answers` and `rlc-bank delete-answers`."""

from pathlib import Path

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, report


@click.command("export-answers")
@click.argument("bank")
@click.argument("file", type=click.Path(path_type=Path, dir_okay=False))
@click.option("--flagged", is_flag=True, help="Only those that are rated bad or corrected, and not yet dealt with.")
@click.option("--search", default="", metavar="WORDS", help="Only those whose question or answer has all these words.")
@click.option("--user", default="", help="Only this user's.")
@place_options
@json_option
def export_answers(bank: str, file: Path, flagged: bool, search: str, user: str, place: Place, as_json: bool) -> None:
    """Write the answers that BANK's hosts have recorded to a CSV file, newest first.

    Fill in its `answer` column where the model was wrong, and give the file to `rlc teach --problems`.
    """
    if file.suffix.lower() != ".csv":
        raise click.UsageError(f"the export is a CSV file, so its name must end in .csv, and {file} does not")
    with place.connect() as service:
        count = service.answers.export(bank, file, flagged=flagged, search=search, user=user)
    report(as_json, {"file": str(file), "answers": count}, f"wrote {count} answer{'s' * (count != 1)} to {file}")


@click.command("delete-answers")
@click.argument("bank", required=False, default="")
@click.option("--id", "ids", multiple=True, help="A completion's id. Repeatable.")
@click.option("--user", default="", help="Delete all of this user's answers.")
@place_options
@json_option
def delete_answers(bank: str, ids: tuple[str, ...], user: str, place: Place, as_json: bool) -> None:
    """Delete recorded answers and their feedback, from BANK or from all banks. It can't be undone."""
    if bool(ids) == bool(user):
        raise click.UsageError("give either --id or --user")
    with place.connect() as service:
        count = service.answers.delete(ids, user=user, bank=bank)
    report(as_json, {"deleted": count}, f"deleted {count} answer{'s' * (count != 1)}")


COMMANDS = (export_answers, delete_answers)
