"""The server store, on the model of a replicated Qdrant."""

import pytest
from qdrant_client import models

from rlc_bank.stores import remote
from rlc_bank.stores.remote import RemoteStore
from rlc_proto.errors import ServiceUnavailable
from tests.support.cluster import Cluster
from tests.support.stores import cluster_stores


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
