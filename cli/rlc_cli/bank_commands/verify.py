"""`rlc-bank verify`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.progress import counting
from rlc_cli.shell import json_option, note, report

if TYPE_CHECKING:
    from rlc_client import BankClient
    from rlc_client.banks.maintenance import LogCheck, Repaired


@click.command()
@click.argument("address", required=False)
@click.option("--repair", is_flag=True, help="Join the histories of a bank whose copies differ, keeping all versions.")
@place_options
@json_option
def verify(address: str | None, repair: bool, place: Place, as_json: bool) -> None:
    """Read a version, or every one, in full and check its content hash. On a cluster, compare the bank's copies too."""
    from rlc_proto.address import Address
    from rlc_proto.errors import BankNotFound, DamagedBank, InvalidInput

    results: list[dict[str, object]] = []
    with place.connect() as service:
        checks = _check_logs(service, bank := Address.parse(address).bank if address else "")
        to_repair = [check.bank for check in checks if check.differs_at and repair]
        repairs = [done for name in to_repair if (done := service.maintenance.repair(name))]
        for line in (line for done in repairs for line in _told(done)):
            note(line)  # at once, since no later run can tell it
        checks = _check_logs(service, bank) if to_repair else checks
        forked = [check.bank for check in checks if check.differs_at]
        try:
            manifests = [service.manifest(address)] if address else service.versions()
        except BankNotFound:
            if not forked:  # otherwise another copy may have it
                raise
            manifests = []
        for manifest in manifests:
            fault = None
            try:
                with counting(manifest.address) as show:
                    service.verify(manifest.address, show)
            except BankNotFound:  # deleted or pruned meanwhile
                continue
            except (DamagedBank, InvalidInput) as error:
                fault = str(error)
            results.append({"address": manifest.address, "content_hash": manifest.content_hash, "fault": fault})
    damaged = [str(each["address"]) for each in results if each["fault"]]
    lines = [f"{each['address']}: {each['fault'] or 'whole'}" for each in results]
    lines += [
        f"{c.bank}: Qdrant's copies of its log differ from record {c.differs_at} on" for c in checks if c.differs_at
    ]
    if not all(check.compared_all for check in checks):
        note("warning: a Qdrant node is away, so its copy was not compared")
    logs = {"logs": [*map(asdict, checks)], "repairs": [*map(asdict, repairs)]}
    report(as_json, {"ok": not damaged and not forked, "versions": results, **logs}, "\n".join(lines) or "no banks")
    if forked:
        raise DamagedBank(
            f"the copies differ: {', '.join(forked)}; `rlc-bank verify --repair` keeps all their versions"
        )
    if damaged:
        raise DamagedBank(f"damaged: {', '.join(damaged)}; import again from an export")


def _check_logs(service: "BankClient", bank: str) -> list["LogCheck"]:
    from rlc_client.banks.maintenance import ServiceTooOld

    try:
        return service.maintenance.verify_logs(bank)
    except ServiceTooOld as error:
        note(f"warning: {error}")
        return []


def _told(done: "Repaired") -> list[str]:
    facts = [
        "the copies of its log are joined",
        *(f"version {number} is on every copy now" for number in done.restored),
        *(f"the number {old} was given twice; the second version is now {new}" for new, old in done.renumbered.items()),
        *(f"version {number} had been freed, and is deleted; import it again if you need it" for number in done.lost),
        *(f"the copies differed on tag {tag}; it points at {number or 'nothing'}" for tag, number in done.tags.items()),
    ]
    return [f"{done.bank}: {fact}" for fact in facts]


COMMANDS = (verify,)
