"""What a version costs that differs from its parent by one entry, on the embedded store. It fails on a miss."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import click
import numpy as np
import psutil
from measuring import bank_service, finish, judge, seconds

from rlc_builder.teaching.forgetting import forget
from rlc_client import BankClient
from rlc_proto.contents import Contents
from rlc_proto.manifest import Evidence, Probe
from rlc_proto.vectors import pack

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.banks import random_bank, with_skills, with_taught
from tests.support.edits import published, with_entry, without
from tests.support.proxy import CountingProxy


def question(number: int) -> str:
    return f"Depot {number} ships {3 * number + 7} crates on Monday and twice as many on Tuesday. How many in all?"


def taught_bank(entries: int, width: int) -> Contents:
    """With a fitted and a taught skill, a probe, and evidence as long as a short worked solution."""
    probe = Probe(text="probe", states=pack(np.random.default_rng(0).standard_normal((6, width))))
    bank = with_skills(random_bank(entries - 1, width, probe=probe), [0], rank=96)
    evidence = [Evidence(problem=question(row), corrected_step="A step. " * 40) for row in range(entries - 1)]
    return with_taught(bank.derive(dataclasses.replace(bank.entries, evidence=evidence)), ["2 + 5?"])


def disk(folder: Path) -> tuple[int, int]:
    """The bytes that are allocated, and the inodes."""
    blocks = [path.stat().st_blocks for path in folder.rglob("*")]
    return 512 * sum(blocks), len(blocks)


@dataclasses.dataclass
class Site:
    """A service with one bank, behind a proxy that counts its traffic."""

    folder: Path
    service: psutil.Process
    proxy: CountingProxy
    client: BankClient

    def use(self) -> np.ndarray:
        """Disk, the service's own memory without mapped files, and traffic."""
        memory = self.service.memory_info() if self.service.is_running() else None
        return np.array([disk(self.folder)[0], memory.rss - memory.shared if memory else 0, self.proxy.bytes], float)

    def processor_time(self) -> float:
        """Of the service, this process and the commands that it has run."""
        return sum(os.times()[:4]) + (sum(self.service.cpu_times()[:2]) if self.service.is_running() else 0)


@contextmanager
def site() -> Iterator[Site]:
    with (
        tempfile.TemporaryDirectory() as folder,
        bank_service(data=Path(folder)) as (process, target, _),
        CountingProxy(target) as proxy,
        BankClient(proxy.target) as client,
    ):
        yield Site(Path(folder), psutil.Process(process.pid), proxy, client)


@click.group()
def main() -> None: ...


@main.command()
@click.option("--entries", default=5000)
@click.option("--width", default=2048)
@click.option("--turns", default=9)
def one(entries: int, width: int, turns: int) -> None:
    """One fix or one forget, by turns with a bank of a tenth of the size. Times are medians, and the rest means."""
    times: dict[str, dict[int, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    added: dict[str, list[np.ndarray]] = defaultdict(list)

    def measure(what: str, size: int, call: Callable[[], object]) -> None:
        before = sites[size].use()
        spent = sites[size].processor_time()
        times[what][size].append((seconds(call), sites[size].processor_time() - spent))
        added[what] += [sites[size].use() - before] * (size == entries)

    def command(number: int, *place: object) -> Callable[[], object]:
        arguments = [sys.executable, "-m", "rlc_cli.rlc", "forget", "--bank", "math", "--question", question(number)]
        return partial(subprocess.run, [*arguments, *place], check=True, capture_output=True)

    with ExitStack() as stack:
        sites, banks = {size: stack.enter_context(site()) for size in (entries // 10, entries)}, {}
        for size, each in sites.items():
            before = each.use()
            banks[size] = published(each.client, taught_bank(size, width))
            whole = each.use() - before
        for turn, (size, each) in product(range(turns), sites.items()):
            child = with_entry(banks[size], question(size + turn), turn)
            measure("a fix", size, partial(each.client.publish, child))
            banks[size] = Contents(each.client.manifest("math"), child.entries, child.attachments)
        # The first entries are the dearest to forget, since all that follow must be hashed again.
        for turn, (size, each) in product(range(turns), sites.items()):
            measure("a forget", size, partial(forget, each.client, "math", [question(turn)]))
        for turn, (size, each) in product(range(3), sites.items()):
            measure("rlc forget --server", size, command(turns + turn, "--server", each.proxy.target))
        for each in sites.values():
            each.service.terminate()
            each.service.wait()
        for turn, (size, each) in product(range(3), sites.items()):
            measure("rlc forget --data", size, command(turns + 3 + turn, "--data", each.folder))
    print("the bank: {:.0f} MB of disk, {:.0f} MB of memory, {:.0f} MB of traffic".format(*whole / 1e6))
    for what, by_size in times.items():
        small, large = (1000 * np.median(each, axis=0) for each in by_size.values())
        print(f"{what}: {large[0]:.0f} ms, and {small[0]:.0f} ms at a tenth of the size")
        print(f"{what}: processor time {large[1]:.0f} ms and {small[1]:.0f} ms, a ratio of {large[1] / small[1]:.2f}")
        judge(f"{what}: time / that at a tenth", large[0] / small[0], most=2)
        names = ["disk"] if "--data" in what else ["disk", "memory", "traffic"]
        for name, share in zip(names, np.mean(added[what], axis=0) / whole, strict=False):
            judge(f"{what}: {name}, % of the bank's", 100 * share, most=1)
    finish()


@main.command()
@click.option("--entries", default=1000)
@click.option("--width", default=576)
@click.option("--versions", default=1000)
def many(entries: int, width: int, versions: int) -> None:
    """Successive versions, all kept. Two of three teach one entry, and the third forgets one."""
    rng, entry = np.random.default_rng(0), 16 * width
    with (
        tempfile.TemporaryDirectory() as name,
        bank_service(data=Path(name)) as (process, target, _),
        BankClient(target) as client,
    ):
        bank = published(client, taught_bank(entries, width))
        start, grown, started = np.array(disk(Path(name))), {}, time.perf_counter()
        for turn in range(1, versions + 1):
            gone = [rng.integers(len(bank.entries))]
            bank = published(
                client, with_entry(bank, question(entries + turn), turn) if turn % 3 else without(bank, gone)
            )
            if turn in (versions // 10, versions):
                grown[turn] = (np.array(disk(Path(name))) - start) / turn
                print(f"after {turn} versions: {grown[turn][0] / 1e3:.1f} kB and {grown[turn][1]:.2f} inodes each")
        print(f"{1000 * (time.perf_counter() - started) / versions:.0f} ms a version; an entry is {entry / 1e3:.1f} kB")
        client.verify("math")
        banks = [client.open("math:1"), client.open("math")]
        service, lookups, spent = psutil.Process(process.pid), ([], []), np.zeros(2)
        for queries, which in product(rng.standard_normal((6, 200, 1, width), np.float32), range(2)):
            banks[which].retrieve(queries[0])  # which loads it, if need be
            before = sum(service.cpu_times()[:2]) + time.process_time()
            lookups[which].extend(seconds(partial(banks[which].retrieve, query, threshold=-1)) for query in queries)
            spent[which] += sum(service.cpu_times()[:2]) + time.process_time() - before
    first, newest = np.median(lookups, axis=1)
    print(f"a lookup: {1000 * first:.2f} ms in the first version, {1000 * newest:.2f} ms in the newest")
    print("its processor time: {:.2f} ms and {:.2f} ms".format(*1000 * spent / len(lookups[0])))
    judge("disk of a version / of one entry", grown[versions][0] / entry, most=5)
    judge("disk of a version, after ten times as many", grown[versions][0] / grown[versions // 10][0], most=2)
    judge("inodes of a version", grown[versions][1], most=1.5)
    judge("lookup in the newest / in the first", newest / first, most=1.2)
    finish()


if __name__ == "__main__":
    main()
