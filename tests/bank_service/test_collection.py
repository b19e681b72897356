"""Nothing is freed because a read did not show it."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from rlc_bank import catalog
from rlc_bank.catalog import Catalog
from rlc_bank.changes import commit
from rlc_bank.log import read_bank
from rlc_bank.records import Change
from rlc_bank.stores.remote import RemoteStore
from rlc_bank.tags import next_move
from rlc_proto.contents import Contents
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.sharing import Target, shared
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.stores import Forgetful, Interrupted, LocalQdrant, cluster_stores

BANK = random_bank(2, name="math")


@pytest.fixture(autouse=True)
def an_hour_later(monkeypatch):
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)


def publish(store):
    return Catalog(store).publish(BANK.manifest, BANK.parts())


def share(store, source, model):
    shelf = Catalog(store)
    return shelf.share(source, shared(shelf.manifest(source), Target(model=model, num_layers=6, name=model)))


def delete(store, version):
    Catalog(store).delete(read_bank(store, version.model, 3, version.name), version.number)


def whole(store, version):
    shelf, listed = Catalog(store), read_bank(store, version.model, 3, version.name).resolve(version.number)
    return listed == version and same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), BANK)


@pytest.mark.parametrize("missing", ["names", "bank/", "bank/last", "shares", ("bank/", "shares", "versions")])
@pytest.mark.parametrize("kept", [0, 1, 3])
def test_a_short_scan_frees_neither_a_version_nor_what_a_share_holds(missing, kept):
    store = cluster_stores(Cluster())[0]
    plain, source = publish(store), publish(store)
    last = share(store, first := share(store, source, "first"), "last")
    delete(store, first)
    short = Forgetful(store, missing, kept)
    Catalog(short).delete(read_bank(store, source.model, 3, "math"), source.number)
    assert Catalog(short).sweep() == 0
    assert whole(store, plain) and whole(store, last)


def test_a_sweep_on_a_copy_that_saw_an_upload_but_not_its_version_frees_nothing():
    cluster = Cluster()
    old, current, _ = cluster_stores(cluster)

    def parts():
        yield from BANK.parts()
        cluster.down.add(0)

    sweeper, version = Catalog(old), Catalog(current).publish(BANK.manifest, parts())
    cluster.thaw(0, old_reads=8)
    assert old.scan("contents") and not read_bank(old, version.model, 3, "math").versions
    assert sweeper.sweep() == 0
    assert whole(current, version)


@pytest.mark.parametrize("make", ["publish", "share"])
def test_wherever_a_sweep_cuts_in_a_version_is_whole_or_refused(make):
    seen = set()
    for at in itertools.count():
        store, other, _ = cluster_stores(Cluster())
        source, version, slow = publish(store), None, Interrupted(store, at, Catalog(other).sweep)
        with suppress(ServiceUnavailable):
            version = publish(slow) if make == "publish" else share(slow, source, "big")
        if not slow.reached:
            break
        delete(store, source)
        assert whole(store, version) if version else store.scan("contents") == store.scan("manifests") == []
        seen.add(bool(version))
    assert seen == {True, False}


def sweep_around_a_publish(at):
    """The sweep starts during the upload, and stands still at its call `at` until the publisher has its answer."""
    store, other, _ = cluster_stores(Cluster())
    stopped, answered, version = threading.Event(), threading.Event(), None
    sweeper = Catalog(other)
    sweeper.store = Interrupted(other, at, lambda: (stopped.set(), answered.wait()))
    with ThreadPoolExecutor(1) as pool:
        sweeps = []

        def parts():
            yield from BANK.parts()
            sweeps.append(pool.submit(sweeper.sweep))
            sweeps[0].add_done_callback(lambda _: stopped.set())
            stopped.wait()

        try:
            with suppress(ServiceUnavailable):
                version = Catalog(store).publish(BANK.manifest, parts())
        finally:
            answered.set()
        sweeps[0].result()
    assert whole(store, version) if version else store.scan("contents") == []
    return sweeper.store.reached, bool(version)


def test_wherever_a_sweep_stands_still_an_upload_that_ends_meanwhile_is_whole_or_refused():
    runs = itertools.takewhile(lambda run: run[0], map(sweep_around_a_publish, itertools.count()))
    assert {published for _, published in runs} == {True, False}


def test_content_outlasts_a_catalog_that_is_restored_to_the_middle_of_its_upload():
    cluster, snapshots = Cluster(), []
    store = cluster_stores(cluster)[0]
    cluster.pause = lambda: snapshots.append(cluster.snapshot("rlc_catalog"))
    version = publish(store)
    cluster.pause, newest = lambda: None, cluster.snapshot("rlc_catalog")
    for snapshot in snapshots:
        cluster.restore("rlc_catalog", snapshot)
        assert Catalog(store).sweep() == 0
    cluster.restore("rlc_catalog", newest)
    assert whole(store, version)


def test_a_change_that_was_decided_before_a_restore_never_takes_effect():
    cluster = Cluster()
    store = cluster_stores(cluster)[0]
    first, snapshot = publish(store), cluster.snapshot("rlc_catalog")
    publish(store)

    def decide(bank):
        cluster.restore("rlc_catalog", snapshot)
        return Change(moves=[next_move(bank, "prod", 2, "")])

    commit(store, read_bank(store, first.model, 3, "math"), decide)
    later = [publish(store) for _ in range(2)]
    assert [version.number for version in later] == [2, 3]
    assert all(whole(store, version) for version in later)
    assert not read_bank(store, first.model, 3, "math").moves


def test_an_upload_that_died_before_its_collection_was_made_is_collected():
    store = RemoteStore(LocalQdrant())
    store.put("content/a", "contents", {"id": "a", "width": 8, "renewed": 0, "bank": ["org/model", 3, "math"]})
    assert Catalog(store).sweep() == 1
