"""The server store, on the model of a replicated Qdrant."""

import random
import uuid
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import pytest
from qdrant_client import models

from rlc_bank.stores import remote, votes
from rlc_bank.stores.remote import RemoteStore
from rlc_proto.errors import ServiceUnavailable
from tests.support.cluster import Cluster
from tests.support.stores import cluster_stores
from tests.support.turns import Turns


def scans_beside_writes(consistency=None):
    """How many of 150 old records a scan finds, for each of 20 writes that has reached one copy of two."""
    cluster, found = Cluster(2), []
    writer, node = cluster_stores(cluster)[0], cluster.node(0)
    if consistency:
        scroll = node.scroll
        node.scroll = lambda *args, **options: scroll(*args, **options, consistency=consistency)
    reader = RemoteStore(node)
    for number in range(150):
        writer.put(f"old{number}", "scope", {"old": True})

    def scan():
        if cluster.copies[0] != cluster.copies[1]:
            cluster.pause = lambda: None
            found.append(sum(record["old"] for record in reader.scan("scope")))

    for number in range(20):
        cluster.pause = scan
        writer.put(f"new{number}", "scope", {"old": False})
    return found


@pytest.mark.parametrize("consistency", [models.ReadConsistencyType.MAJORITY, models.ReadConsistencyType.QUORUM])
def test_on_the_model_a_scroll_over_two_copies_ends_at_a_short_page(consistency):
    assert min(scans_beside_writes(consistency)) <= 100


def test_a_scan_beside_a_write_misses_nothing():
    assert scans_beside_writes() == [150] * 20


@pytest.mark.parametrize("lost", range(3))
def test_reads_outlast_any_node_and_writes_any_but_the_one_that_orders_them(lost):
    cluster = Cluster()
    store = cluster_stores(cluster)[lost - 1]
    store.put("a", "scope", {"n": 1})
    cluster.down.add(lost)
    assert store.scan("scope") == [store.get("a")] == [{"n": 1}]
    if lost == 2:
        with pytest.raises(ServiceUnavailable, match="Strong ordering"):
            store.insert("b", "scope", {})
    else:
        assert store.insert("b", "scope", {})


@pytest.mark.parametrize("free", [True, False])
def test_an_insert_through_a_copy_with_old_data_is_told_the_truth(free, monkeypatch):
    monkeypatch.setattr(remote, "_READ_BACK_PAUSES", (0, 0, 0))
    cluster = Cluster()
    old, current, _ = cluster_stores(cluster)
    current.put("key", "scope", {"n": 1})
    cluster.down.add(0)
    current.remove("key") if free else current.put("key", "scope", {"n": 2})
    cluster.thaw(0, old_reads=3)
    assert old.get("key") == {"n": 1}
    assert old.insert("key", "scope", {}) == free


def test_on_the_model_a_refused_insert_stays_on_the_ordering_node_and_the_others_take_another():
    cluster = Cluster()
    stores = cluster_stores(cluster)
    cluster.down.update((0, 1))
    with pytest.raises(ServiceUnavailable):
        stores[2].insert("key", "scope", {"n": 1})
    cluster.heal()
    stores[0].insert("key", "scope", {"n": 2})
    assert [store.get("key")["n"] for store in stores] == [2, 2, 1]


@pytest.mark.parametrize("seed", range(8))
def test_whatever_fails_no_writer_is_told_and_no_copy_ever_shows_a_second_record_for_a_key(seed, monkeypatch):
    rng, cluster, seen, told = random.Random(seed), Cluster(), {}, []
    stores, turns = cluster_stores(cluster), Turns(rng)

    def pause(*_):
        for copy in cluster.copies:
            for point in copy["rlc_catalog"].values():
                if record := point.payload.get("record"):
                    assert seen.setdefault(point.id, record) == record
        if rng.random() < 0.15 and cluster.down:
            cluster.thaw(rng.choice(sorted(cluster.down)), rng.randrange(3))
        elif rng.random() < 0.03:
            cluster.down.update(rng.choice(([0], [1], [0, 1])))
        elif rng.random() < 0.1:
            cluster.deliver()
        turns.pause()

    def write(store, writer):
        for key in range(25):
            for attempt in range(3):
                with suppress(ServiceUnavailable):
                    told.append((key, store.agree(str(key), "scope", {"by": f"{writer}/{attempt}"})["by"]))

    monkeypatch.setattr(uuid, "uuid4", lambda: uuid.UUID(int=rng.getrandbits(128)))
    for module in (votes, remote):
        monkeypatch.setattr(module, "time", SimpleNamespace(sleep=lambda _: turns.pause()))
    cluster.pause, cluster.choose = pause, rng.choice
    cluster.fault = lambda: rng.choice(("lost", "applied", "late", "alone")) if rng.random() < 0.1 else None
    turns.run([partial(write, store, writer) for writer, store in enumerate(stores)])
    assert len(set(told)) == len(dict(told)) >= 10
