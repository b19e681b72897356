"""Pruning, by hand and by the service, and deleting while Qdrant is over a quota."""

import itertools
from contextlib import contextmanager, suppress

import click
import pytest

from rlc_bank import deleting
from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.tags import Tag
from rlc_client import BankClient, BankNotFound, Conflict, Exhausted, InvalidInput
from rlc_proto.contents import Contents
from rlc_proto.retention import Retention
from rlc_proto.sharing import Target
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.commands import as_json, eventually, invoke
from tests.support.stores import Interrupted, cluster_stores

BIG = Target(model="big", num_layers=6)


@contextmanager
def serving(cluster, node=0, **config):
    store = cluster_stores(cluster)[node]
    with serving_in_thread(store, Config(**config)) as endpoints, BankClient(endpoints.target) as client:
        client.target = endpoints.target
        yield client


def publish(client, count, *tags):
    for seed in range(count):
        client.publish(random_bank(4, seed=seed), "math", tags=tags)


def numbers(client):
    return [client.verify(each.address).version for each in client.versions("org/model")]


def entries(cluster):
    return sum(bool(point.vector) for point in cluster.copies[0]["rlc_entries_8"].values())


def test_a_prune_keeps_what_is_tagged_shared_newest_or_a_few_rollbacks_away(monkeypatch):
    monkeypatch.setattr(deleting, "BATCH", 2)
    with serving(cluster := Cluster()) as client:
        publish(client, 14)
        for number in (1, 3, 5, 7, 9):
            client.set_tag(f"math:{number}", "prod")
        client.roll_back("math:prod")
        client.set_tag("math:2", "old"), client.delete_tag("math:old")
        client.share("math:4", BIG), client.delete(client.share("org/model/3/math:6", BIG).address)
        command = "rlc-bank", "prune", "org/model/3/math", "--keep", 2, "--keep-rollbacks", 2, "--server", client.target
        assert "would delete 1, 6, 8 to 12 (7 in all)" in invoke(*command, "--dry-run").stdout
        assert as_json(*command, "--keep-days", 1)["versions"] == [] and len(numbers(client)) == 14
        assert len(as_json(*command)["versions"]) == 7
        assert numbers(client) == [2, 3, 4, 5, 7, 13, 14] and entries(cluster) == 4 * 7
        assert [client.roll_back(f"org/model/3/math:{tag}").version for tag in ("prod", "prod", "old")] == [5, 3, 2]
        assert "nothing to prune" in invoke(*command[:4], 20, *command[5:]).stdout
        assert client.publish(random_bank(), "math").version == 15


def test_a_prune_refuses_what_it_can_only_guess_at():
    with serving(Cluster()) as client:
        publish(client, 1)
        client.share("math", BIG)
        for bank, error in (("math", "ambiguous"), ("math:1", "without a version"), ("other", "no bank")):
            with pytest.raises((InvalidInput, BankNotFound), match=error):
                client.maintenance.prune(bank)
        with pytest.raises(click.UsageError, match="BANK or --all"):
            invoke("rlc-bank", "prune", "--server", client.target)
        with pytest.raises(InvalidInput, match="0 or more, not nan"):
            invoke("rlc-bank", "prune", "--all", "--keep-days", "nan", "--server", client.target)


def test_a_service_prunes_only_with_a_retention():
    with serving(cluster := Cluster()) as client:
        publish(client, 12)
        client.set_tag("math:1", "prod")
    with serving(cluster) as client:
        assert len(numbers(client)) == 12
    with serving(cluster, retention=Retention(versions=2)) as client:
        eventually(lambda: [each.version for each in client.versions()] == [1, 11, 12])


def test_of_a_tag_move_and_a_prune_at_once_the_move_keeps_its_version_or_is_refused():
    seen = set()
    for at in itertools.count():
        store, other, _ = cluster_stores(Cluster())
        for seed in range(2):
            Catalog(store).publish((made := random_bank(2, seed=seed, name="math")).manifest, made.parts())
        bank = read_bank(store, "org/model", 3, "math")

        def move(other=other, bank=bank):
            with suppress(BankNotFound):
                Tag(other, bank, "prod", "").set(1)

        pruned = Catalog(slow := Interrupted(store, at, move)).prune(bank, Retention(versions=1))
        if not slow.reached:
            break
        seen.add((len(pruned), read_bank(store, *bank.where).target("prod")))
    assert seen == {(0, 1), (1, 0)}


@pytest.mark.parametrize(("quota", "told"), [("disk", "disk is full"), ("memory", "over its memory quota")])
def test_over_a_quota_a_deletion_makes_room_and_is_then_recorded(quota, told):
    with serving(cluster := Cluster()) as client:
        publish(client, 3, "prod")
        cluster.quota = lambda: quota if entries(cluster) > 8 else None
        with pytest.raises(Exhausted, match=told):
            client.set_tag("math:1", "next")
        with pytest.raises(Conflict, match="tagged prod"):
            client.delete("math:3")
        assert client.delete("math:1") == "org/model/3/math:1"
        assert [*read_bank(cluster_stores(cluster)[1], "org/model", 3, "math").live] == numbers(client) == [2, 3]
        assert client.set_tag("math:2", "next").version == 2


def test_while_a_quota_lasts_deleted_versions_are_gone_for_every_replica_and_a_later_sweep_records_them():
    with serving(cluster := Cluster()) as client, serving(cluster, 1) as other:
        publish(client, 5)
        client.set_tag("math:4", "old"), client.share("math:2", BIG), numbers(other)
        cluster.quota = lambda: "disk"
        assert other.maintenance.prune("org/model/3/math", Retention(1)) == [f"org/model/3/math:{n}" for n in (1, 3)]
        client.delete("org/model/3/math:2"), other.delete("org/model/3/math:4", force=True)
        assert numbers(client) == numbers(other) == [5] and entries(cluster) == 8
        cluster.quota = lambda: None
        for refused in (lambda one: client.set_tag(one, "prod"), lambda one: client.share(one, BIG), client.open):
            with pytest.raises(BankNotFound, match="deleted"):
                refused("org/model/3/math:1")
        Catalog(store := cluster_stores(cluster)[2]).sweep()
        bank = read_bank(store, "org/model", 3, "math")
        assert ([*bank.live], bank.target("old"), client.verify("big/3/math").version) == ([5], 0, 1)


@pytest.mark.parametrize("action", ["tag", "child"])
def test_a_write_that_a_quota_cut_short_never_ends_up_on_freed_content(action):
    parent = random_bank(4, name="math")
    for at in itertools.count():
        with serving(cluster := Cluster()) as client:
            child = parent.derive(parent.entries.take([0, 1, 2]), parent=client.publish(parent).address)
            publish(client, 1)
            writes = itertools.count()
            cluster.quota = lambda writes=writes, at=at: "disk" if next(writes) >= at else None
            with suppress(Exhausted):
                client.set_tag("math:1", "prod") if action == "tag" else client.publish(child)
                break
            with suppress(Conflict):
                client.delete("math:1")
            cluster.quota = lambda: None
            client.set_tag("math:2", "next")  # which finishes any vote
        (shelf := Catalog(cluster_stores(cluster)[1])).sweep()
        bank = read_bank(shelf.store, "org/model", 3, "math")
        assert all(move.version in bank.live for moves in bank.moves.values() for move in moves)
        if made := bank.live.get(3):
            assert same_content(Contents.collect(shelf.manifest(made), shelf.parts(made)), child)
    assert at > 3
