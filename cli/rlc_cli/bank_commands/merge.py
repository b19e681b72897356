"""`rlc-bank merge`."""

import click

from rlc_cli.options.place import Place, described, place_options
from rlc_cli.options.tags import drop_fixes_option, tags_option
from rlc_cli.shell import json_option, note, report


@click.command()
@click.argument("addresses", nargs=-1, required=True, metavar="ADDRESS ADDRESS...")
@click.option("--name", "--into", required=True, help="The bank that gets the union as its next version.")
@tags_option
@drop_fixes_option
@place_options
@json_option
def merge(
    addresses: tuple[str, ...], name: str, tags: tuple[str, ...], drop_fixes: bool, place: Place, as_json: bool
) -> None:
    """Publish the union of versions of one namespace, under the first one's settings."""
    from rlc_builder.releasing.release import Release
    from rlc_client.banks import compare

    if len(addresses) < 2:
        raise click.UsageError("a merge takes at least two addresses")
    with place.connect() as service:
        release = Release.begin(service, addresses[0], name, tags, drop_fixes=drop_fixes)
        assert release.parent
        sources = [release.parent, *map(service.manifest, addresses[1:])]
        manifest = release.adopt(service, compare.merge(service, [source.address for source in sources], name))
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
