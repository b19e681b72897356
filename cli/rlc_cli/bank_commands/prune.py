"""`rlc-bank prune`."""

from itertools import groupby

import click

from rlc_cli.options.place import Place, place_options
from rlc_cli.shell import json_option, report
from rlc_proto.retention import Retention


@click.command()
@click.argument("bank", required=False, default="")
@click.option("--all", "everything", is_flag=True, help="Prune every bank.")
@click.option("--keep", type=click.IntRange(1), default=Retention.versions, help="Keep this many newest versions.")
@click.option(
    "--keep-rollbacks",
    type=click.IntRange(0),
    default=Retention.rollbacks,
    help="Keep what each tag would return to within this many rollbacks.",
)
@click.option("--keep-days", type=click.FloatRange(0), default=Retention.days, help="Keep what is younger than this.")
@click.option("--dry-run", is_flag=True, help="Only show what would be deleted.")
@place_options
@json_option
def prune(
    bank: str,
    everything: bool,
    keep: int,
    keep_rollbacks: int,
    keep_days: float,
    dry_run: bool,
    place: Place,
    as_json: bool,
) -> None:
    """Delete a bank's old versions. Those that are tagged, shared or a few rollbacks away stay."""
    if bool(bank) == everything:
        raise click.UsageError("give either a BANK or --all")
    retention = Retention(keep, keep_rollbacks, keep_days)
    with place.connect() as service:
        deleted = service.maintenance.prune(bank, retention, dry_run=dry_run)
    verb, lines = "would delete" if dry_run else "deleted", []
    for name, addresses in groupby(deleted, lambda address: address.rpartition(":")[0]):
        numbers = [int(address.rpartition(":")[2]) for address in addresses]
        lines.append(f"{name}: {verb} {_ranges(numbers)} ({len(numbers)} in all)")
    report(as_json, {"dry_run": dry_run, "versions": deleted}, "\n".join(lines) or "nothing to prune")


def _ranges(numbers: list[int]) -> str:
    """[1, 2, 3, 5] -> "1 to 3, 5"."""
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


COMMANDS = (prune,)
