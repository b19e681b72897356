"""`rlc-bank merge`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import tags_option
from rlc_cli.shell import json_option, note, report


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
    if len({source.template_args for source in sources}) > 1:
        note("warning: their chat template arguments differ, and the first one's were kept")
    if any(file.startswith("router/") for source in sources for file in source.attachments):
        note("warning: routers are not merged; run `rlc router` on the result")
    report(as_json, described(manifest), manifest.address)


COMMANDS = (merge,)
