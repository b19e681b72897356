"""The `rlc-bank` commands that move or read a version's whole content."""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from rlc_cli.place import Place, described, place_options
from rlc_cli.shell import json_option, note, report

tags_option = click.option("--tag", "tags", multiple=True, help="Point this tag at the new version. Repeatable.")


@contextmanager
def _counting(label: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that appears only if the work takes a while."""
    from tqdm import tqdm

    with tqdm(desc=label, unit=" entries", delay=2, mininterval=0.2 if sys.stderr.isatty() else 5) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("name")
@tags_option
@click.option("--upload-id", default="", help="Imports with the same id make one version, so a script can retry.")
@place_options
@json_option
def import_(file: Path, name: str, tags: tuple[str, ...], upload_id: str, place: Place, as_json: bool) -> None:
    """Store a bank file as the next version of NAME."""
    with place.connect() as service, _counting("Importing") as show:
        manifest = service.import_file(file, name, tags=tags, upload_id=upload_id, on_progress=show)
    report(as_json, described(manifest), manifest.address)


@click.command()
@click.argument("address")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--no-evidence", is_flag=True, help="Leave out the problems, steps and guidance.")
@place_options
@json_option
def export(address: str, file: Path, no_evidence: bool, place: Place, as_json: bool) -> None:
    """Write a version to a bank file."""
    with place.connect() as service, _counting("Exporting") as show:
        manifest = service.export_file(address, file, evidence=not no_evidence, on_progress=show)
    report(as_json, {**described(manifest), "file": str(file)}, f"wrote {manifest.address} to {file}")


@click.command()
@click.argument("address", required=False)
@place_options
@json_option
def verify(address: str | None, place: Place, as_json: bool) -> None:
    """Read a version, or every one, in full and check its content hash."""
    from rlc_proto.errors import DamagedBank, InvalidInput

    results: list[dict[str, object]] = []
    with place.connect() as service:
        for manifest in [service.manifest(address)] if address else service.versions():
            fault = None
            try:
                with _counting(manifest.address) as show:
                    service.verify(manifest.address, show)
            except (DamagedBank, InvalidInput) as error:
                fault = str(error)
            results.append({"address": manifest.address, "content_hash": manifest.content_hash, "fault": fault})
    damaged = [str(each["address"]) for each in results if each["fault"]]
    lines = [f"{each['address']}: {each['fault'] or 'whole'}" for each in results]
    report(as_json, {"ok": not damaged, "versions": results}, "\n".join(lines) or "no banks")
    if damaged:
        raise DamagedBank(f"damaged: {', '.join(damaged)}; import again from an export")


@click.command()
@click.argument("old")
@click.argument("new")
@place_options
@json_option
def diff(old: str, new: str, place: Place, as_json: bool) -> None:
    """Compare two versions' entries and settings."""
    from rlc_client.banks import compare

    with place.connect() as service:
        found = compare.diff(service, old, new)
    lines = [
        f"{found.old} -> {found.new}{': identical' if found.identical else ''}",
        f"entries: {found.unchanged} unchanged, {found.changed} changed, {found.added} added, {found.removed} removed",
        *(f"{name}: {was!r} -> {now!r}" for name, (was, now) in found.fields.items()),
    ]
    report(as_json, dataclasses.asdict(found), "\n".join(lines))


@click.command()
@click.argument("addresses", nargs=-1, required=True, metavar="ADDRESS ADDRESS...")
@click.option("--name", "--into", required=True, help="The bank that gets the union as its next version.")
@tags_option
@place_options
@json_option
def merge(addresses: tuple[str, ...], name: str, tags: tuple[str, ...], place: Place, as_json: bool) -> None:
    """Publish the union of versions of one namespace, under the first one's settings."""
    from rlc_client.banks import compare

    if len(addresses) < 2:
        raise click.UsageError("a merge takes at least two addresses")
    with place.connect() as service:
        sources = [service.manifest(address) for address in addresses]
        manifest = compare.merge(service, [source.address for source in sources], name, tags=tags)
    if not manifest.skills and len({(source.centre, source.system_prompt) for source in sources}) > 1:
        note("warning: their centres or prompts differ and the first one's were kept; run `rlc tune` on the result")
    if manifest.skills and len({source.system_prompt for source in sources}) > 1:
        note("Their system prompts differ, and the first one's was kept")
    if any(file.startswith("router/") for source in sources for file in source.attachments):
        note("warning: routers are not merged; run `rlc router` on the result")
    report(as_json, described(manifest), manifest.address)


COMMANDS = (import_, export, verify, diff, merge)
