"""`rlc-bank verify`."""

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.progress import counting
from rlc_cli.shell import json_option, report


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
                with counting(manifest.address) as show:
                    service.verify(manifest.address, show)
            except (DamagedBank, InvalidInput) as error:
                fault = str(error)
            results.append({"address": manifest.address, "content_hash": manifest.content_hash, "fault": fault})
    damaged = [str(each["address"]) for each in results if each["fault"]]
    lines = [f"{each['address']}: {each['fault'] or 'whole'}" for each in results]
    report(as_json, {"ok": not damaged, "versions": results}, "\n".join(lines) or "no banks")
    if damaged:
        raise DamagedBank(f"damaged: {', '.join(damaged)}; import again from an export")


COMMANDS = (verify,)
