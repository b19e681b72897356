"""`rlc-bank import`."""

from pathlib import Path

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import tags_option
from rlc_cli.progress import counting
from rlc_cli.shell import json_option, note, report


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("name")
@tags_option
@click.option("--upload-id", default="", help="Imports with the same id make one version, so a script can retry.")
@place_options
@json_option
def import_(file: Path, name: str, tags: tuple[str, ...], upload_id: str, place: Place, as_json: bool) -> None:
    """Store a bank file, exactly as it is, as the next version of NAME."""
    from rlc_builder.releasing.release import Release
    from rlc_proto.bankfile import open_bank_file

    with open_bank_file(file) as (stored, _), place.connect() as service, counting("Importing") as show:
        release = Release.begin(service, name=name, tags=tags, model=stored.model) if tags else None
        manifest = service.import_file(file, name, tags=tags, upload_id=upload_id, on_progress=show)
        left = release.left_behind(service, manifest) if release else {}
    for holder, count in left.items():
        note(f"warning: the file lacks {count} taught entries of {holder}; `rlc-bank rollback` gives that its tag back")
    report(as_json, described(manifest), manifest.address)


COMMANDS = (import_,)
