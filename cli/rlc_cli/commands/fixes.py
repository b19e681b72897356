"""`rlc fixes`."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, note, report, table

if TYPE_CHECKING:
    from rlc_proto.fixes import Fix

_COLUMN = 48


@click.command()
@click.argument("name", required=False, metavar="[ID_OR_WORDING]")
@click.option("--bank", "address", required=True, metavar="ADDRESS", help="The version whose fixes are wanted.")
@click.option("--search", default="", show_default=False, help="Only fixes that have all of these words somewhere.")
@place_options
@json_option
def fixes(name: str | None, address: str, search: str, place: Place, as_json: bool) -> None:
    """List a version's fixes, or show one in full. It needs no model.

    With --json, it prints rows that `rlc teach --problems` reads back.
    """
    from rlc_builder.teaching.listing import find_fix, list_fixes
    from rlc_builder.teaching.rows import as_row

    if name and search:
        raise click.UsageError("give a fix to show or --search, not both")
    with place.connect() as service:
        found = [find_fix(service, address, name)] if name else list_fixes(service, address, search)
    if name:
        report(as_json, as_row(found[0]), _shown(found[0]))
    elif found or as_json:
        report(as_json, [as_row(each) for each in found], _listed(found))
    else:
        note(f"No fix of {address} has those words" if search else f"{address} has no fixes; `rlc teach` makes one")


def _listed(found: Sequence["Fix"]) -> str:
    rows = [
        (
            fix.id,
            _cut(fix.question or "(erased)") + " [in its conversation]" * bool(fix.conversation),
            _cut(fix.answer),
            str(len(fix.wordings)) if fix.checked else "unchecked",
            f"{fix.changed_at[:10]} {fix.changed_by}".strip(),
        )
        for fix in found
    ]
    return table([("ID", "QUESTION", "ANSWER", "WORDINGS", "CHANGED"), *rows], left=range(5))


def _shown(fix: "Fix") -> str:
    from rlc_proto.fixes import describe

    changed = f", changed {fix.changed_at[:19].replace('T', ' ')} UTC" * bool(fix.changed_at)
    lines = [f"Fix {fix.id}{changed}{f' by {fix.changed_by}' * bool(fix.changed_by)}"]
    lines += ["It is from an earlier release, and answers unchecked."] * (not fix.checked)
    lines += ["Its text was erased, so it answers only its exact wordings."] * (fix.checked and not fix.wordings)
    wordings = [
        text + "".join(f"\n  after {each['role']}: {each['content']}" for each in before)
        for text, before in zip(fix.wordings, fix.conversations, strict=True)
    ]
    parts = {"Answer": [fix.answer], "Solution": [fix.solution], "Wordings": wordings}
    for label, texts in (parts | {"Must miss": [*map(describe, fix.must_miss)]}).items():
        if any(texts):
            lines += [f"{label}:", *(textwrap.indent(text, "  ") for text in texts)]
    return "\n".join(lines)


def _cut(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= _COLUMN else f"{line[: _COLUMN - 3]}..."


COMMANDS = (fixes,)
