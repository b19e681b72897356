"""Whether a bank with a long log is as quick as a new one, on the embedded store. It fails on a miss.

The long logs are written straight into the catalog, in the service's own format: through the service, each record would
wait for the disk. Their old versions have no content, which no timed call reads.
"""

import statistics
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import click
import numpy as np
import psutil
import qdrant_edge as edge
from measuring import bank_service, finish, judge, seconds

from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.pages import PAGE, log_scope, record_key, write_page
from rlc_bank.records import Change, Move, Record, Version, now
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.points import point_id, record_payload
from rlc_client import BankClient
from rlc_proto.contents import Contents, Entries
from rlc_proto.manifest import Manifest

WHERE = ("synthetic", 3, "math")
DEADLINE = 2.0
"""A host's, in seconds."""
ROUNDS, READS = 15, 20


def contents(seed: int) -> Contents:
    keys, process, result = np.random.default_rng(seed).standard_normal((3, 20, 64), np.float32)
    manifest = Manifest(model=WHERE[0], layer=WHERE[1], name=WHERE[2], num_layers=6, width=64, entries=20)
    return Contents(manifest, Entries(keys, process, result))


def make(folder: Path, records: int, deleting: bool) -> None:
    """Each record publishes a version as `prod` or, if `deleting`, every second one deletes an older version."""
    with closing(EmbeddedStore(folder)) as store:
        shelf = Catalog(store)
        shelf.publish(contents(0).manifest, contents(0).parts(), ["prod"])
        head, versions, points = read_bank(store, *WHERE).head, list[Version](), []
        for turn in range(2, records):
            if deleting and turn % 2 and len(versions) > 10:
                old = versions[(turn - 23) // 2]
                change = Change(Version(*WHERE, *old.row()[:6], deleted=True))
            else:
                number, at, ids = len(versions) + 2, now(), [uuid.uuid4().hex for _ in range(4)]
                versions.append(Version(*WHERE, number, ids[0], 64, ids[1] + ids[2], at, ids[3]))
                change = Change(versions[-1], [Move(*WHERE, "prod", number, number, number - 1, "set", at, "", at)])
            record = Record(uuid.uuid4().hex, head, change)
            head, payload = record.id, record_payload(log_scope(WHERE), record.payload(WHERE, turn))
            points.append(edge.Point(point_id(record_key(WHERE, turn)), {}, payload))
        with store._shard(folder / "catalog") as shard:
            for start in range(0, len(points), 1000):
                shard.update(edge.UpdateOperation.upsert_points(points[start : start + 1000]))
            shard.flush()
        for number in range((records - 1) // PAGE):
            write_page(store, WHERE, number)
        if records > 1:
            shelf.publish(contents(1).manifest, contents(1).parts(), ["prod"])
        assert read_bank(store, *WHERE).turn == records


def by_turns(calls: dict[str, Callable[[], object]], services: dict[str, int], rounds: int) -> dict[str, list[float]]:
    """For each call: its median time, and the mean processor time of its service. A busy machine blurs the first."""

    def used(name: str) -> float:
        return float(sum(psutil.Process(services[name]).cpu_times()[:4]))

    before, times = {name: used(name) for name in calls}, {name: list[float]() for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: [statistics.median(times[name]), (used(name) - before[name]) / rounds] for name in calls}


@click.command()
@click.option("--records", default=30_000, help="In the longest logs. Another has a tenth as many.")
def main(records: int) -> None:
    logs = {"new": (1, False), f"{records // 10} records": (records // 10, False)}
    logs |= {f"{records} records": (records, False), f"{records} records, half deletions": (records, True)}
    seeds = iter(range(2, 10_000))
    with tempfile.TemporaryDirectory() as root, ExitStack() as stack:
        clients, services = {}, {}
        for name, (length, deleting) in logs.items():
            make(Path(root, name), length, deleting)
            started = time.perf_counter()
            process, target, _ = stack.enter_context(bank_service(data=Path(root, name)))
            services[name], used = process.pid, sum(psutil.Process(process.pid).cpu_times()[:2])
            print(f"{name}: it listens after {time.perf_counter() - started:.2f} s, and {used:.2f} s of processor time")
            clients[name] = client = stack.enter_context(BankClient(target))
            first = seconds(partial(client.open, "math:prod"))
            judge(f"{name}: seconds of the first open after a restart", first, most=DEADLINE)

        followed = {name: client.open("math:prod", follow=True) for name, client in clients.items()}

        def publish(client: BankClient) -> None:
            client.publish(contents(next(seeds)), tags=["prod"])

        for what, calls, rounds in (
            ("an open", {name: partial(each.open, "math:prod") for name, each in clients.items()}, ROUNDS * READS),
            ("a followed tag", {name: bank.current for name, bank in followed.items()}, ROUNDS * READS),
            ("a publish", {name: partial(publish, each) for name, each in clients.items()}, ROUNDS),
        ):
            found = by_turns(dict(calls), services, rounds)
            for at, clock in enumerate(("time", "processor time")):
                print(f"{what} of a new bank: {1000 * found['new'][at]:.2f} ms of {clock}")
                for name in list(logs)[1:]:
                    judge(f"{name}: {what}, of a new bank's {clock}", found[name][at] / found["new"][at], most=2)
    finish()


if __name__ == "__main__":
    main()
