"""A write that is refused while the ordering node is alone stays on that copy, and must not fork the bank's log."""

import itertools
from contextlib import suppress

import pytest

from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.tags import Tag
from rlc_proto.contents import Contents
from rlc_proto.errors import BankNotFound, ServiceUnavailable
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.stores import cluster_stores

BANK = random_bank(2, name="math")


def bank(store):
    return read_bank(store, "org/model", 3, "math")


def publish(store, *tags):
    return Catalog(store).publish(BANK.manifest, BANK.parts(), tags)


def whole(store, number):
    shelf, version = Catalog(store), bank(store).resolve(number)
    return same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), BANK)


def outages(action):
    """`prod` is 1 of versions 1 and 2. The two other nodes die before each call of `action` in turn, and come back."""
    for at in itertools.count():
        cluster = Cluster()
        stores = cluster_stores(cluster)
        publish(stores[0], "prod"), publish(stores[0])
        calls = itertools.count()
        cluster.pause = lambda c=cluster, calls=calls, at=at: next(calls) == at and c.down.update((0, 1))
        with suppress(ServiceUnavailable):
            action(stores[2])
        if not cluster.down:
            return
        cluster.pause = lambda: None
        cluster.heal()
        yield stores


@pytest.mark.parametrize("order", [(0, 2, 1, 2), (2, 0, 2, 1), (2,), (0,)])
def test_after_a_refused_move_every_node_shows_every_acknowledged_version(order):
    for stores in outages(lambda store: Tag(store, bank(store), "prod", "").set(2)):
        numbers = [1, 2, *(publish(stores[node], "prod").number for node in order)]
        assert numbers == list(range(1, len(order) + 3))
        assert [(list(bank(store).live), bank(store).target("prod")) for store in stores] == [
            (numbers, numbers[-1])
        ] * 3


def test_a_refused_deletion_never_frees_a_version_that_was_tagged_since():
    tagged = set()
    for stores in outages(lambda store: Catalog(store).delete(bank(store), 2)):
        with suppress(BankNotFound):
            Tag(stores[0], bank(stores[0]), "prod", "").set(2)
        Catalog(stores[2]).sweep()
        tagged.add(number := bank(stores[0]).target("prod"))
        assert all(bank(store).target("prod") == number and whole(store, number) for store in stores)
    assert tagged == {1, 2}


def test_a_sweep_frees_nothing_that_another_node_still_lists():
    for stores in outages(lambda store: Catalog(store).delete(bank(store), 2)):
        Catalog(stores[2]).sweep()
        assert all(whole(store, number) for store in stores for number in bank(store).live)


def test_a_retried_publish_that_is_acknowledged_shows_on_every_node():
    def upload(store):
        return Catalog(store).publish(BANK.manifest, BANK.parts(), (), "id")

    for stores in outages(upload):
        assert upload(stores[2]).number == 3
        assert all(list(bank(store).live) == [1, 2, 3] and whole(store, 3) for store in stores)
