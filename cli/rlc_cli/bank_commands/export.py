"""`rlc-bank export`."""

from pathlib import Path

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.progress import counting
from rlc_cli.shell import json_option, report


@click.command()
@click.argument("address")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--no-evidence", is_flag=True, help="Leave out the problems, steps and guidance.")
@place_options
@json_option
def export(address: str, file: Path, no_evidence: bool, place: Place, as_json: bool) -> None:
    """Write a version to a bank file."""
    with place.connect() as service, counting("Exporting") as show:
        manifest = service.export_file(address, file, evidence=not no_evidence, on_progress=show)
    report(as_json, {**described(manifest), "file": str(file)}, f"wrote {manifest.address} to {file}")


COMMANDS = (export,)
