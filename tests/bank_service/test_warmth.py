"""Versions are in memory before the first lookup: after a publish, a tag move elsewhere, a restart or a restore."""

import urllib.request
from contextlib import contextmanager

import numpy as np
import pytest

from rlc_bank import cache, preloading, retriever
from rlc_bank.log import read_bank
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.remote import RemoteStore
from rlc_client import BankClient, Conflict, LocalBank
from tests.support.banks import random_bank, with_skills, with_taught
from tests.support.cluster import Cluster
from tests.support.commands import eventually
from tests.support.stores import LocalQdrant, cluster_stores

SIZE = 16 * 20 * 8
BANKS = {"plain": random_bank(), "skills": with_taught(with_skills(random_bank()), ["2 + 5?", None])}


class Counting(RemoteStore):
    """Of the calls that bring entries' vectors out of Qdrant."""

    calls = 0

    def read(self, content, ids, vectors):
        self.calls += bool(vectors)
        return super().read(content, ids, vectors)

    def search(self, *arguments):
        self.calls += 1
        return super().search(*arguments)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(cache, "_QUICK_LOAD_SECONDS", 30)
    monkeypatch.setattr(cache, "_COPY_LOAD_SECONDS", 30)
    monkeypatch.setattr(preloading, "_LOOK_SECONDS", 0.02)


@contextmanager
def replica(store, **settings):
    """Yields a client, and a function that tells the bytes in the cache."""

    def cached():
        with urllib.request.urlopen(f"http://{endpoints.metrics}/metrics") as page:
            return float(page.read().decode().split("\nrlc_cache_bytes ")[1].split()[0])

    with (
        serving_in_thread(store, Config(metrics="127.0.0.1:0", **settings)) as endpoints,
        BankClient(endpoints.target) as client,
    ):
        yield client, cached


def answers_as(bank, contents):
    ours, theirs = (
        each.retrieve(contents.entries.keys, questions=["2 + 5?"] * len(contents.entries))
        for each in (bank, LocalBank(contents))
    )
    return all(a.ids == b.ids and np.array_equal(a.process, b.process) for a, b in zip(ours, theirs, strict=True))


@pytest.mark.parametrize("kind", BANKS)
def test_neither_a_publish_nor_a_restart_reads_the_vectors_back(kind, tmp_path):
    store, contents = Counting(LocalQdrant()), BANKS[kind]
    with replica(store, copies=tmp_path / "copies") as (client, _):
        assert answers_as(client.open(client.publish(contents, "math").address), contents)
    with replica(store, copies=tmp_path / "copies") as (client, _):
        assert answers_as(client.open("math"), contents) and not store.calls
        client.delete("math:1")
    assert not list((tmp_path / "copies").iterdir())


@pytest.mark.parametrize("kind", BANKS)
def test_a_copy_that_is_spoiled_anywhere_or_gone_is_made_anew(kind, tmp_path):
    store, contents = Counting(LocalQdrant()), BANKS[kind]
    with replica(store, copies=tmp_path / "copies") as (client, _):
        client.publish(contents, "math")
    (path,) = (tmp_path / "copies").iterdir()
    whole = path.read_bytes()
    places = 3, 16, 23, 30, len(whole) // 2, len(whole) - 12 * len(contents.entries) - 4, len(whole) - 1
    for spoiled in (
        *(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places),
        whole[:900],
        b"[1]",
        None,
    ):
        path.write_bytes(spoiled) if spoiled else path.unlink()
        with replica(store, copies=tmp_path / "copies") as (client, _):
            before = store.calls
            assert answers_as(client.open("math"), contents) and store.calls > before
            eventually(lambda: path.exists() and path.read_bytes() == whole)


def test_copies_keep_to_their_budget_and_leave_other_files_alone(tmp_path):
    (folder := tmp_path / "copies").mkdir()
    (folder / "notes.copy").write_bytes(bytes(9999))
    with replica(store := RemoteStore(LocalQdrant()), copies=folder, copies_bytes=6000) as (client, _):
        for seed in range(4):
            client.publish(random_bank(seed=seed), "math")
    newest = read_bank(store, "org/model", 3, "math").resolve(4).content_id
    assert len(names := {path.stem for path in folder.iterdir()}) == 3 and {"notes", newest} < names


def test_another_replica_loads_tagged_versions_within_its_budget():
    qdrant = LocalQdrant()
    with (
        replica(RemoteStore(qdrant)) as (publisher, _),
        replica(store := Counting(qdrant), cache_bytes=2 * SIZE) as (_, cached),
    ):
        for seed, tags in enumerate([[], ["prod"]]):
            publisher.publish(random_bank(seed=seed), "math", tags=tags)
        eventually(lambda: cached() == SIZE and store.calls)
        for seed in (2, 3):
            publisher.publish(random_bank(seed=seed), "math", tags=[f"next{seed}"])
        eventually(lambda: cached() == 2 * SIZE and store.calls == 2)


def test_a_number_that_a_restore_gave_again_answers_from_its_new_content(monkeypatch):
    cluster, (old, new) = Cluster(), (random_bank(seed=seed) for seed in (1, 2))
    first, second, third = cluster_stores(cluster)
    with replica(first) as (writer, _), replica(second) as (reader, _), replica(third) as (idle, _):
        writer.publish(random_bank(), "math")
        snapshot = cluster.snapshot("rlc_catalog")
        before = [
            each.open(writer.publish(old, "math").address if each is writer else "math:2")
            for each in (writer, reader, idle)
        ]
        assert all(answers_as(bank, old) for bank in before)
        cluster.restore("rlc_catalog", snapshot)
        after = writer.open(writer.publish(new, "math").address)
        assert after.address == before[0].address and answers_as(after, new)
        after._replicas = reader._replicas  # a host that opened it elsewhere, behind a balancer
        assert answers_as(after, new)
        monkeypatch.setattr(retriever, "_RECHECK_SECONDS", 0)
        monkeypatch.setattr(retriever, "_IDLE_SECONDS", 0)
        monkeypatch.setattr(retriever, "_RECHECK_WAIT_SECONDS", 30)
        for bank in before:
            with pytest.raises(Conflict, match="other content"):
                bank.retrieve(old.entries.keys)
