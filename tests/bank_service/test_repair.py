"""Logs that format 3 left forked are found, frozen, and joined without losing a version."""

import itertools
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace

import pytest

from rlc_bank import catalog, changes, collector
from rlc_bank.catalog import Catalog
from rlc_bank.changes import Forked
from rlc_bank.forks import compare_copies
from rlc_bank.log import read_bank
from rlc_bank.pages import old_scope, record_key
from rlc_bank.repair import Repair, repair
from rlc_bank.server import serving_in_thread
from rlc_bank.tags import Tag
from rlc_proto.contents import Contents
from rlc_proto.errors import Conflict, DamagedBank, ServiceUnavailable
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.commands import as_json, invoke
from tests.support.stores import Interrupted, cluster_stores

ORDERING = 2


def bank(store):
    return read_bank(store, "org/model", 3, "math")


def append_as_format_3(store, bank, turn, record):
    change = record.change
    for number in change.pruned:
        change = change._replace(version=replace(bank.versions[number], deleted=True))
    payload = {"kind": "change", "namespace": bank.where[:2], "turn": turn, "id": record.id, "after": record.after}
    payload |= {"version": change.version and asdict(change.version), "moves": [*map(asdict, change.moves)]}
    store.put("name/math", "names", {"name": "math"})
    store.insert(record_key(bank.where, turn), old_scope("math"), payload | {"loan": None, "abandoned": ""})
    return True


class OldCluster:
    """What the release with format 3 did on a cluster. `prod` is 1 of versions 1 and 2."""

    def __init__(self):
        self.cluster, self.sent = Cluster(), []
        self.publish(0, "prod"), self.publish(0)

    @contextmanager
    def through(self, node):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(changes, "append", append_as_format_3)
            for module in (changes, collector):
                patch.setattr(module, "settled", lambda store, bank: read_bank(store, *bank.where))
            yield cluster_stores(self.cluster)[node]

    @contextmanager
    def refused(self):
        """The next log record stays on the ordering node alone."""
        with self.through(ORDERING) as store, pytest.raises(ServiceUnavailable):
            insert = store.insert
            store.insert = lambda *arguments: (self.cluster.down.update((0, 1)), insert(*arguments))
            yield store
        self.cluster.heal()

    def publish(self, node, *tags):
        self.sent.append(contents := random_bank(2, seed=len(self.sent), name="math"))
        with self.through(node) as store:
            return Catalog(store).publish(contents.manifest, contents.parts(), tags).number

    def shown(self):
        """For each node: which of the sent banks each number has, and where `prod` points."""
        return [(self._contents(store), bank(store).target("prod")) for store in cluster_stores(self.cluster)]

    def _contents(self, store):
        shelf = Catalog(store)
        found = {n: Contents.collect(shelf.manifest(v), shelf.parts(v)) for n, v in bank(store).live.items()}
        return {n: [same_content(each, sent) for sent in self.sent].index(True) for n, each in found.items()}

    def everywhere(self):
        return cluster_stores(self.cluster, patience=0.01)[0]


@pytest.fixture
def forked(monkeypatch):
    """Number 3 was given twice. Only the ordering node has version 4, and only the others have `prod` on their 3."""
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    monkeypatch.setattr("rlc_bank.stores.remote._READ_BACK_PAUSES", (0,))
    old = OldCluster()
    with old.refused() as store:
        Tag(store, bank(store), "prod", "").set(2)
    with old.through(0) as store:
        Tag(store, bank(store), "next", "").set(2)
    assert [old.publish(ORDERING), old.publish(0, "prod"), old.publish(ORDERING)] == [3, 3, 4]
    assert old.shown() == [({1: 0, 2: 1, 3: 3}, 3)] * 2 + [({1: 0, 2: 1, 3: 2, 4: 4}, 2)]
    return old


JOINED = [({1: 0, 2: 1, 3: 3, 4: 4, 5: 2}, 3)] * 3


@pytest.mark.parametrize("node", range(3))
def test_a_fork_is_found_through_any_one_node_and_nothing_is_built_on_it_or_freed(forked, node):
    store, before = cluster_stores(forked.cluster)[node], forked.shown()
    assert compare_copies(store, bank(store)).differs_at == 3
    with pytest.raises(Forked, match=r"differ from record 3.*verify --repair"):
        Catalog(store).delete(bank(store), 1, force=True)
    assert Catalog(store).sweep() == 0
    with pytest.raises(Conflict, match="URL of each"):
        repair(store, bank(store))
    assert forked.shown() == before


def test_a_repair_keeps_the_versions_of_both_sides_and_says_which_got_new_numbers(forked):
    running = cluster_stores(forked.cluster)
    assert bank(running[0]) != bank(running[ORDERING])
    store = forked.everywhere()
    assert repair(store, bank(store)) == Repair([3, 4], {5: 3}, [], {"next": 2, "prod": 3})
    assert forked.shown() == JOINED and bank(running[0]).live == bank(running[ORDERING]).live
    assert repair(store, bank(store)) is None
    for number, each in enumerate(running, 6):
        assert Catalog(each).sweep() == 0 and not compare_copies(each, bank(each)).differs_at
        assert Catalog(each).publish(forked.sent[0].manifest, forked.sent[0].parts()).number == number
    assert Tag(store, bank(store), "prod", "").roll_back() == 1


def test_a_repair_that_is_cut_short_anywhere_can_be_run_again(forked):
    def crash():
        raise SystemExit

    before = [dict(each["rlc_catalog"]) for each in forked.cluster.copies]
    for at in itertools.count():
        for collections, points in zip(forked.cluster.copies, before, strict=True):
            collections["rlc_catalog"] = dict(points)
        dying = Interrupted(store := forked.everywhere(), at, crash)
        with suppress(SystemExit):
            repair(dying, bank(store))
        repair(store, bank(store))
        assert forked.shown() == JOINED
        if not dying.reached:
            break


@pytest.mark.parametrize("swept", [False, True])
def test_a_refused_deletion_is_undone_unless_its_content_was_freed(swept):
    old = OldCluster()
    with old.refused() as store:
        Catalog(store).delete(bank(store), 2)
    with old.through(0) as store:
        Tag(store, bank(store), "prod", "").set(2)
    with old.through(ORDERING) as store:
        assert not swept or Catalog(store).sweep() == 1
    done = repair(store := old.everywhere(), bank(store))
    assert (done.restored, done.lost) == (([], [2]) if swept else ([2], []))
    assert Catalog(store).sweep() == 0
    assert old.shown() == [({1: 0}, 0) if swept else ({1: 0, 2: 1}, 2)] * 3


def test_what_was_built_on_a_refused_record_behind_a_gap_is_kept():
    old = OldCluster()
    with old.refused() as store:
        Tag(store, bank(store), "next", "").set(2)
    assert old.publish(ORDERING, "prod") == 3
    with pytest.raises(Forked):
        Tag(store := cluster_stores(old.cluster)[0], bank(store), "prod", "").set(2)
    store = old.everywhere()
    assert repair(store, bank(store)).restored == [3]
    assert old.shown() == [({1: 0, 2: 1, 3: 2}, 3)] * 3


@pytest.mark.parametrize("down", [(), (1,)])
def test_a_log_of_format_3_whose_copies_agree_goes_on_even_with_a_node_down(down):
    old = OldCluster()
    old.cluster.down.update(down)
    found = compare_copies(store := old.everywhere(), bank(store))
    assert (found.differs_at, found.compared_all) == (0, not down)
    Tag(store, bank(store), "prod", "").set(2)
    old.cluster.heal()
    assert old.shown() == [({1: 0, 2: 1}, 2)] * 3


def test_verify_finds_a_fork_and_with_repair_says_what_it_did(forked):
    with serving_in_thread(forked.everywhere()) as endpoints:
        with pytest.raises(DamagedBank, match=r"copies differ: org/model/3/math.*--repair"):
            invoke("rlc-bank", "verify", "math:4", "--server", endpoints.target)
        done = invoke("rlc-bank", "verify", "--repair", "--server", endpoints.target)
        assert "the number 3 was given twice; the second version is now 5" in done.stderr
        assert done.stdout.count(": whole") == 5
        assert as_json("rlc-bank", "verify", "--repair", "--server", endpoints.target)["repairs"] == []
    assert forked.shown() == JOINED
