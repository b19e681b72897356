"""`rlc-bank erase`."""

import dataclasses

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.options.questions import check_one, question_option
from rlc_cli.options.source import Source, source_options
from rlc_cli.shell import json_option, note, report


@click.command()
@click.argument("bank", required=False)
@source_options(required=False, help="Only their questions are needed.")
@question_option
@click.option(
    "--force", is_flag=True, help="Erase even from tagged and latest versions, whose entries go on answering."
)
@click.option("--dry-run", is_flag=True, help="Only list the versions that have the text.")
@place_options
@json_option
def erase(
    bank: str | None, source: Source, question: str | None, force: bool, dry_run: bool, place: Place, as_json: bool
) -> None:
    """Erase forgotten problems' text from every version of BANK, or of all banks. It can't be undone.

    The versions keep their numbers, tags and answers, and get new content hashes.
    """
    check_one(source, question)
    questions = (
        [question] if question else [p.question for p in dataclasses.replace(source, unanswered="keep").load().problems]
    )
    with place.connect(copies=True) as service:
        found = service.erase(bank, questions, force=force, dry_run=dry_run)
    if others := [each.address for each in found if not each.erased and not dry_run]:
        note(
            f"warning: {len(others)} versions of other banks still have the text; leave out BANK to erase it there too"
        )
    lines = [
        f"{each.address}: {'erased from' if each.erased else 'still in'} {each.entries} of its entries"
        for each in found
    ]
    report(as_json, {"versions": list(map(dataclasses.asdict, found))}, "\n".join(lines) or "no version has the text")


COMMANDS = (erase,)
