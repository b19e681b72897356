"""How soon a bank with skills of 10,000 x 5,120 answers at full speed, and what moving it costs. It fails on a miss."""

import hashlib
import multiprocessing
import statistics
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import numpy as np
from measuring import bank_service, finish, judge, seconds
from service import ENTRIES, WIDTH, alike, blocks, unit

from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.nodes import Node
from rlc_bank.stores.remote import RemoteStore
from rlc_client import BankClient
from rlc_proto.bankfile import write_bank_file
from rlc_proto.contents import Part, pieces
from rlc_proto.manifest import Manifest, Settings, Skill
from rlc_proto.skills import Metric, Terms, metric_name, terms_name

DEPTH, LAYER = 48, 12


def bank_file(path: Path, entries: int) -> Path:
    """With one skill, of the shapes that `--recipe skills` for a 14B model gives."""
    matrix = np.random.default_rng(0).standard_normal((WIDTH, 96), np.float32)
    files = {
        metric_name(0): Metric(matrix, -alike(64, 9).mean(axis=0) @ matrix).to_bytes(),
        terms_name(0): Terms.zeros(DEPTH - LAYER, WIDTH, 8).to_bytes(),
    }
    shape = {"num_layers": DEPTH, "layer": LAYER, "width": WIDTH, "entries": entries, "attachments": tuple(files)}
    manifest = Manifest(model="synthetic", skills=(Skill(),), settings=Settings(top_k=16, threshold=-1), **shape)

    def parts() -> Iterator[Part]:
        for name, data in files.items():
            yield from pieces(name, data)
        yield from (part for block in blocks(entries) for part in block.blocks())

    write_bank_file(path, manifest, parts())
    return path


def from_qdrant(metrics: str) -> float:
    with urllib.request.urlopen(f"http://{metrics}/metrics") as page:
        return float([*page.read().decode().split('source="qdrant"} '), "0"][1].split()[0])


@click.group()
def main() -> None: ...


@main.command()
def first() -> None:
    """On the embedded store: after a publish, and after a restart beside another bank's host."""
    with tempfile.TemporaryDirectory() as name:
        folder, query = Path(name), alike(1, 3)
        large, small = bank_file(folder / "large", ENTRIES), bank_file(folder / "small", 1000)
        with bank_service(data=folder / "data") as (_, target, _), BankClient(target) as client:
            client.open(client.import_file(small, "small").address).retrieve(query)  # so that a stream is open
            bank = client.open(client.import_file(large, "large").address)
            early = [seconds(partial(bank.retrieve, query)) for _ in range(10)]
            keys, warm, exact = unit(np.concatenate([block.keys for block in blocks(ENTRIES)])), [], []
            for turn in np.split(alike(200, 4), 10):
                time.sleep(0.3)  # numpy's threads spin for a while, on the cores that the service needs
                warm += [seconds(partial(bank.retrieve, each[None])) for each in turn]
                exact += [seconds(lambda each=each: np.argpartition(keys @ unit(each), -16)) for each in turn]
        usual = statistics.median(warm)
        print(f"warm: {1000 * usual:.2f} ms; numpy: {1000 * statistics.median(exact):.2f} ms")
        woken = statistics.median(warm[:: len(turn)])
        print(f"the very first lookup: {early[0] / usual:.2f} of a warm one; one after a pause: {woken / usual:.2f}")
        judge("mean of the first ten lookups / a warm one", statistics.mean(early) / usual, most=2)
        judge("warm round trip / numpy", usual / statistics.median(exact), most=0.5)

        def hash_file() -> None:
            with large.open("rb") as file:
                hashlib.file_digest(file, "sha256")

        reading = min(seconds(hash_file) for _ in range(2))
        with bank_service(data=folder / "data") as (_, target, metrics), BankClient(target) as client:
            other, bank = partial(client.open("small").retrieve, query), client.open("large")
            idle, busy, took = [seconds(other) for _ in range(1200)][200:], [], []

            def until_warm() -> None:
                before = -1.0
                while before != (before := from_qdrant(metrics)):
                    bank.retrieve(query)

            (host := threading.Thread(target=lambda: took.append(seconds(until_warm)))).start()
            while host.is_alive():
                busy.append(seconds(other))
    before, during = np.quantile(idle, 0.99), np.quantile(busy, 0.99)
    print(f"warm after {took[0]:.2f} s; reading and hashing the file takes {reading:.2f} s")
    print(f"another bank's p99: {1000 * before:.2f} ms idle, {1000 * during:.2f} ms over {len(busy)} lookups meanwhile")
    judge("time to warm after a restart / reading and hashing", took[0] / reading, most=5)
    judge("another bank's p99 meanwhile / idle", during / before, most=2)
    finish()


def stand_in(folder: Path, pipe: "multiprocessing.connection.Connection") -> None:
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.support.qdrant_https import QdrantOverHttps

    qdrant = QdrantOverHttps(folder, "key")
    qdrant.requests = type("Forgetful", (), {"append": lambda *_: None})()
    with qdrant.listening() as url, qdrant.listening_for_grpc() as port:
        pipe.send_bytes(f"{url} {port}".encode())
        pipe.recv_bytes()


def call(target: str, action: str, path: Path) -> None:
    with BankClient(target, timeout=600) as client:
        client.import_file(path, "bank") if action == "publish" else client.verify("bank")


@main.command()
@click.option("--entries", default=ENTRIES)
def moving(entries: int) -> None:
    """The service's own processor time, over REST and gRPC. Qdrant's stand-in and the client are other processes."""
    spawn, spent = multiprocessing.get_context("spawn"), {}
    with tempfile.TemporaryDirectory() as name:
        folder, (ours, theirs) = Path(name), spawn.Pipe()
        path = bank_file(folder / "bank", entries)
        spawn.Process(target=stand_in, args=(folder, theirs), daemon=True).start()
        url, port = ours.recv_bytes().decode().split()
        for way, grpc_port in {"REST": 0, "gRPC": int(port)}.items():
            store = RemoteStore([Node.at(url, "key", folder / "qdrant-ca.pem", grpc_port)])
            with closing(store), serving_in_thread(store, Config(preload=False)) as endpoints:
                for action in ("publish", "load"):
                    started, client = (
                        time.process_time(),
                        spawn.Process(target=call, args=(endpoints.target, action, path)),
                    )
                    client.start()
                    client.join()
                    assert not client.exitcode
                    spent[way, action] = time.process_time() - started
                    print(f"{action} over {way}: {spent[way, action]:.2f} s", flush=True)
    for action in ("publish", "load"):
        judge(f"{action}, gRPC / REST", spent["gRPC", action] / spent["REST", action], most=0.2)
    finish()


if __name__ == "__main__":
    main()
