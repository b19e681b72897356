"""The bank service's speed and memory, each as a ratio to a baseline from the same run. It fails on a miss.

Keys have width 5,120 and are as alike as real ones (mean cosine near 0.96). The service is a process of its own.
"""

import asyncio
import multiprocessing
import statistics
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import faiss
import grpc
import numpy as np
import psutil
from measuring import bank_service, finish, judge, seconds

from rlc_bank.stores import Content
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.points import PointBlock
from rlc_client import Bank, BankClient
from rlc_proto.contents import Entries
from rlc_proto.manifest import Manifest
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceStub
from rlc_proto.vectors import Floats, pack

WIDTH = 5120
ENTRIES = 10_000
BLOCK = 100
RESIDENT_CONSTANT_MIB = 512

COMMON = np.random.default_rng(0).standard_normal(WIDTH, np.float32)


def alike(count: int, *seed: int) -> Floats:
    return COMMON + 0.204 * np.random.default_rng(seed).standard_normal((count, WIDTH), np.float32)


def blocks(entries: int) -> Iterator[Entries]:
    for number in range(entries // BLOCK):
        keys = alike(BLOCK, 1, number)
        yield Entries(keys, keys - COMMON, COMMON - keys)


def unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def true_top(queries: Floats, entries: int) -> np.ndarray:
    scores = [queries.astype(float) @ unit(block.keys.astype(float)).T for block in blocks(entries)]
    return np.argsort(-np.hstack(scores))[:, :3]


def publish(target: str, name: str, entries: int) -> str:
    manifest = Manifest(model="synthetic", num_layers=48, layer=44, width=WIDTH, entries=entries, name=name)
    with BankClient(target) as client:
        return client.upload(manifest, lambda: (part for block in blocks(entries) for part in block.blocks())).address


@dataclass
class Service:
    process: psutil.Process
    target: str
    metrics: str

    def warm(self, bank: Bank) -> None:
        """Waits until the version is answered from the cache."""
        for _ in range(120):
            bank.retrieve(alike(1, 2))
            with urllib.request.urlopen(f"http://{self.metrics}/metrics") as page:
                if b'source="cache"' in page.read():
                    return
            time.sleep(2)
        raise TimeoutError("the bank never reached the cache")

    @contextmanager
    def watching(self) -> Iterator[list[float]]:
        """Samples the resident MiB of the service and its writers, mapped files aside."""
        samples, done = [0.0], threading.Event()

        def sample() -> None:
            while not done.wait(0.2):
                try:
                    held = [each.memory_info() for each in (self.process, *self.process.children())]
                except psutil.NoSuchProcess:
                    continue
                samples.append(sum(each.rss - each.shared for each in held) / 2**20)

        threading.Thread(target=sample, daemon=True).start()
        try:
            yield samples
        finally:
            done.set()


@contextmanager
def service(cache_mb: int) -> Iterator[Service]:
    with bank_service(cache_mb) as (process, target, metrics):
        yield Service(psutil.Process(process.pid), target, metrics)


def one_host(bank: Bank) -> None:
    keys, queries = unit(np.concatenate([block.keys for block in blocks(ENTRIES)])), alike(300, 3)
    print(f"mean cosine between keys: {(keys[:100] @ keys[100:200].T).mean():.3f}")

    def exact(query: Floats) -> list[int]:
        scores = keys @ unit(query[0])
        top = np.argpartition(scores, -3)[-3:]
        return top[np.argsort(-scores[top])].tolist()

    flat = faiss.IndexFlatIP(WIDTH)
    flat.add(keys)
    with tempfile.TemporaryDirectory() as folder, closing(EmbeddedStore(Path(folder))) as store:
        content = Content("direct", WIDTH)
        store.write(content, (PointBlock.of_entries(n * BLOCK, block, None) for n, block in enumerate(blocks(ENTRIES))))
        ways = {
            "numpy": exact,
            "service": bank.retrieve,
            "faiss flat": lambda query: flat.search(unit(query), 3),
            "Qdrant directly": lambda query: store.search(content, query, 3),
        }
        times: dict[str, list[float]] = {name: [] for name in ways}
        for turn in np.split(queries[:150], 10):
            for name, way in ways.items():
                time.sleep(0.3)  # the last one's BLAS threads spin for a while, on the cores that this one needs
                times[name] += [seconds(partial(way, query[None])) for query in turn]
    medians = {name: statistics.median(each) for name, each in times.items()}
    print(*(f"{name}: {1000 * t:.1f} ms, {t / medians['numpy']:.2f} of numpy" for name, t in medians.items()), sep="\n")
    judge("round trip / numpy", medians["service"] / medians["numpy"], most=1.3)
    truth = true_top(queries, ENTRIES).tolist()
    same = [list(hit.ids) == ids for hit, ids in zip(bank.retrieve(queries), truth, strict=True)]
    judge("share of results equal to a float64 search's", np.mean(same), least=1)


async def load(target: str, address: str, hosts: int, each: int) -> float:
    """Lookups a second, of hosts that each have a connection and wait for every reply. An error raises."""

    async def host(number: int) -> None:
        async with grpc.aio.insecure_channel(target, [("grpc.use_local_subchannel_pool", 1)]) as channel:
            stream = BankServiceStub(channel).Retrieve(timeout=300)
            request = pb.RetrieveRequest(address=address, queries=pack(alike(1, 4, number)), width=WIDTH)
            for _ in range(each):
                await stream.write(request)
                if not (await stream.read()).lookups[0].ids:
                    raise ValueError("a lookup missed")
            await stream.done_writing()

    started = time.perf_counter()
    await asyncio.gather(*map(host, range(hosts)))
    return hosts * each / (time.perf_counter() - started)


def many_hosts(running: Service, bank: Bank) -> None:
    rates = {
        hosts: asyncio.run(load(running.target, bank.address, hosts, n)) for hosts, n in ((1, 300), (32, 80), (256, 15))
    }
    print(*(f"{hosts} hosts: {rate:.0f} lookups a second, no errors" for hosts, rate in rates.items()), sep="\n")
    judge("32 hosts / 1 host", rates[32] / rates[1], least=4)

    lookup = partial(bank.retrieve, alike(1, 5))
    idle, busy = [seconds(lookup) for _ in range(600)], []
    importer = multiprocessing.get_context("spawn").Process(target=publish, args=(running.target, "large", ENTRIES))
    importer.start()
    while importer.is_alive() and len(busy) < 50_000:
        busy.append(seconds(lookup))
    importer.join()
    before, during = np.quantile(idle, 0.99), np.quantile(busy, 0.99)
    print(f"p99: {1000 * before:.1f} ms idle, {1000 * during:.1f} ms over {len(busy)} lookups during an import")
    judge("the importer's exit status", abs(importer.exitcode), most=0)
    judge("p99 during an import / idle", during / before, most=3)


def scale(entries: int) -> None:
    budget, took, peak = 1024, {}, {}
    with service(budget) as running, BankClient(running.target) as client:
        for size in (ENTRIES, entries):
            with running.watching() as samples:
                took[size] = seconds(partial(publish, running.target, f"n{size}", size))
            peak[size] = max(samples)
            print(f"import of {size}: {took[size]:.1f} s, peak {peak[size]:.0f} MiB resident")
        judge("import time an entry, large / small", took[entries] / entries / (took[ENTRIES] / ENTRIES), most=1.2)
        judge("import memory, large / small", peak[entries] / peak[ENTRIES], most=entries / ENTRIES)

        queries, large = alike(100, 6), client.open(f"n{entries}")
        with running.watching() as samples:
            running.warm(client.open(f"n{ENTRIES}"))
            found = [hit for part in np.split(queries, 10) for hit in large.retrieve(part)]
            alone = statistics.median(seconds(partial(large.retrieve, query[None])) for query in queries[:9])
    print(f"past the budget, one lookup in {entries} entries: {1000 * alone:.0f} ms")
    judge(
        f"peak resident MiB, with a cache of {budget}",
        max(*samples, *peak.values()),
        most=budget + RESIDENT_CONSTANT_MIB,
    )
    best = true_top(queries, entries)
    judge(
        "top-3 recall in Qdrant",
        np.mean([len(set(h.ids) & set(b)) / 3 for h, b in zip(found, best, strict=True)]),
        least=0.99,
    )


@click.command()
@click.argument("part", type=click.Choice(["lookups", "scale"]))
@click.option("--entries", default=100_000, help="Of the large bank in `scale`, which takes 80 kB of disk an entry.")
def main(part: str, entries: int) -> None:
    if part == "scale":
        scale(entries)
    else:
        with service(4096) as running, BankClient(running.target) as client:
            running.warm(bank := client.open(publish(running.target, "bank", ENTRIES)))
            one_host(bank)
            many_hosts(running, bank)
    finish()


if __name__ == "__main__":
    main()
