"""Faults, against the real `rlc-bank serve` process."""

import dataclasses
import itertools
import json
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from rlc_bank.folder import service_of
from rlc_bank.stores.embedded import RESERVE_BYTES
from rlc_client import BankClient, Exhausted, ServiceUnavailable
from rlc_client.banks import client as client_module
from tests.support.banks import random_bank, same_content
from tests.support.commands import ROOT, dead_port, eventually, freeze, refusal, run, server_process
from tests.support.qdrant_https import QdrantOverHttps

# The real command, but it kills itself just before or after the n-th write to the store.
_DYING = """
import os, signal, sys
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_cli.rlc_bank import main
left = int(sys.argv.pop(1))
def count():
    global left
    left -= 1
    if left < 0:
        os.kill(os.getpid(), signal.SIGKILL)
def dying(write):
    def call(*args):
        count()
        outcome = write(*args)
        count()
        return outcome
    return call
for name in ("insert", "put", "remove", "write", "remove_points", "drop"):
    setattr(EmbeddedStore, name, dying(getattr(EmbeddedStore, name)))
main()
"""


def shards(folder):
    return len(list((folder / "versions").iterdir()))


class Workload:
    """Publishes, tags and deletes, and remembers what was acknowledged and what was in doubt."""

    def __init__(self):
        self.whole, self.deleted, self.tagged = set(), set(), {0}
        self.bank = random_bank(60, 512, attachments={"a": b"x" * 1000})
        self.made = 0

    def variant(self, number):
        """Each has a first entry of its own, and the rest of version 1."""
        process = self.bank.entries.process.copy()
        process[0] = number
        return self.bank.derive(dataclasses.replace(self.bank.entries, process=process), origin={"n": str(number)})

    def round(self, client):
        self.made += 1
        number = client.publish(self.variant(self.made), "math").version
        self.whole.add(number)
        self.tagged.add(number)
        client.set_tag(f"math:{number}", "prod")
        self.tagged = {number}
        if len(self.whole) > 1:
            self.whole.remove(oldest := min(self.whole))
            client.delete(f"math:{oldest}")
            self.deleted.add(oldest)

    def check(self, client, folder):
        shown = {each.version: each for each in client.versions()}
        assert self.whole <= shown.keys()
        assert not self.deleted & shown.keys()
        for each in shown.values():
            assert same_content(client.download(each.address), self.variant(int(each.origin["n"])))
        assert next((n for n, each in shown.items() if "prod" in each.tags), 0) in self.tagged
        eventually(lambda: shards(folder) == len({1, *shown} if shown else ()))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(client_module, "_UPLOAD_PAUSES", ())


def test_kill_9_around_every_write_of_publish_tag_and_delete(tmp_path, impatient):
    folder, work = tmp_path / "data", Workload()
    for point in itertools.count():
        with service_of(folder) as notice, BankClient(notice.target, token=notice.token) as client:
            work.check(client, folder)
            if len(work.whole) < 2:
                work.round(client)
        command = [sys.executable, "-c", _DYING, str(point), "serve", "--listen", "127.0.0.1:0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            try:
                with BankClient(process.stdout.readline().split()[-1]) as client:
                    work.round(client)
                break
            except ServiceUnavailable:
                assert process.wait(30) == -9
            finally:
                process.kill()
    assert point >= 20


def test_kill_9_at_random_moments(tmp_path, impatient):
    work, rng = Workload(), random.Random(0)
    for _ in range(8):
        with server_process() as (process, target), BankClient(target) as client:
            work.check(client, tmp_path / "data")
            if not work.whole:  # on a busy machine, no round might end before its kill
                work.round(client)
            threading.Timer(rng.uniform(0.05, 0.9), process.kill).start()
            with pytest.raises(ServiceUnavailable):
                for _ in range(1000):
                    work.round(client)


def test_a_host_that_vanishes_in_mid_upload_leaves_nothing(tmp_path):
    script = """if True:
        import sys, time
        from rlc_client import BankClient
        from tests.support.banks import random_bank
        bank = random_bank(name="math")
        def parts():
            yield bank.entries
            time.sleep(60)
        BankClient(sys.argv[1]).upload(bank.manifest, parts)
    """
    with server_process() as (_, target), BankClient(target) as client:
        with subprocess.Popen([sys.executable, "-c", script, target], cwd=ROOT) as host:
            try:
                eventually(lambda: shards(tmp_path / "data") == 1)
            finally:
                host.kill()
        eventually(lambda: shards(tmp_path / "data") == 0)
        assert client.versions() == []


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mounting = ["mount", "-t", "tmpfs", "-o", f"size={RESERVE_BYTES + (200 << 20)}", "tmpfs", folder]
    if sys.platform != "linux" or subprocess.run(mounting, capture_output=True).returncode:
        pytest.skip("a small disk can be mounted only by root on Linux")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_refuses_writes_and_loses_nothing(small_disk):
    with server_process("--data", small_disk) as (_, target), BankClient(target) as client:
        for seed in range(2):
            client.publish(random_bank(seed=seed), "math")
        with pytest.raises(Exhausted, match="disk is full"):
            client.publish(random_bank(3500, 4096), "math")
        assert shards(small_disk) == 2
        with pytest.raises(OSError, match="No space"), (small_disk / "filler").open("wb", buffering=0) as filler:
            for _ in range(1000):
                filler.write(bytes(1 << 20))
        with pytest.raises(Exhausted):
            client.set_tag("math:1", "prod")
        assert client.open("math:1").retrieve(np.ones((1, 8)), threshold=-1)[0]
        (small_disk / "filler").unlink()
        assert client.publish(random_bank(), "math").version == 3
    with server_process("--data", small_disk) as (_, target), BankClient(target) as client:
        assert [client.verify(each.address).version for each in client.versions()] == [1, 2, 3]


def test_a_second_server_on_the_same_folder_or_port_is_refused(tmp_path):
    with server_process() as (_, target):
        assert "in use by another bank service" in refusal(run("rlc-bank", "serve", "--listen", "127.0.0.1:0"))
        assert "Address already in use" in refusal(
            run("rlc-bank", "serve", "--listen", target, "--data", tmp_path / "b")
        )
        assert run("rlc-bank", "health", "--server", target).returncode == 0


def test_a_qdrant_that_is_not_there_is_named():
    with dead_port() as port:
        assert "Qdrant can't be reached" in refusal(run("rlc-bank", "serve", "--qdrant", f"http://{port}"))


def test_qdrant_goes_away_and_comes_back_behind_tls_and_a_key(tmp_path, monkeypatch):
    qdrant, bank = QdrantOverHttps(tmp_path, "the-key"), random_bank(attachments={"a": b"x"})
    with ExitStack() as stack:
        url = stack.enter_context(first_life := ExitStack()).enter_context(qdrant.listening())
        options = "--qdrant", url, "--qdrant-ca-file", qdrant.ca_file, "--cache-mb", 0
        assert "401" in refusal(run("rlc-bank", "serve", *options))
        monkeypatch.setenv("QDRANT_API_KEY", "the-key")
        assert "CERTIFICATE_VERIFY_FAILED" in refusal(run("rlc-bank", "serve", *options[:2]))
        client = stack.enter_context(BankClient(stack.enter_context(server_process(*options))[1]))
        opened = client.open(client.publish(bank, "math").address)

        first_life.close()
        with pytest.raises(ServiceUnavailable, match="Qdrant can't be reached"):
            opened.retrieve(bank.entries.keys[4:5])
        stack.enter_context(qdrant.listening())
        assert opened.retrieve(bank.entries.keys[4:5])[0].ids[0] == 4
        assert same_content(client.download("math"), bank)
        assert client.delete("math:1")
    assert qdrant.local.count("rlc_entries_8").count == 0


def test_sigterm_lets_an_upload_finish_and_ends_idle_streams(tmp_path):
    bank, log = random_bank(name="math"), tmp_path / "log"
    with (
        log.open("w") as file,
        server_process("--drain-seconds", 600, log=file) as (process, target),
        BankClient(target) as client,
        ThreadPoolExecutor() as pool,
    ):
        client.open(client.publish(bank).address).retrieve(np.ones((1, 8)))

        def parts():
            eventually(lambda: "draining" in log.read_text())
            time.sleep(0.2)
            yield bank.entries

        upload = pool.submit(client.upload, bank.manifest.replace(name="other"), parts)
        eventually(lambda: shards(tmp_path / "data") == 2)
        process.terminate()
        assert upload.result().version == 1
        assert process.wait(60) == 0
    events = [json.loads(line) for line in log.read_text().splitlines()]
    assert [e["address"] for e in events if e["event"] == "published"] == ["org/model/3/math:1", "org/model/3/other:1"]


def test_a_host_goes_on_after_a_restart_and_is_told_meanwhile():
    with server_process() as (process, target), BankClient(target, timeout=2) as client:
        bank = client.open(client.publish(random_bank(settings={"threshold": -1}), "math").address)
        before = bank.retrieve(np.ones((1, 8)))[0].ids
        freeze(process)
        with pytest.raises(ServiceUnavailable, match="no answer in 2 s"):
            bank.retrieve(np.ones((1, 8)))
        process.send_signal(signal.SIGCONT)
        assert bank.retrieve(np.ones((1, 8)))[0].ids == before
        process.kill()
        process.wait()
        with server_process(listen=target):
            assert bank.retrieve(np.ones((1, 8)))[0].ids == before
