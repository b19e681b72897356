"""`rlc-bank show`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.shell import json_option, report, table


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
        f"{each.task or 'unnamed'} ({'taught' if each.taught else f'shift {each.shift:.3f}'}"
        f"{', checked' * each.checked})"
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


COMMANDS = (show,)
