"""Seeded random histories of three replicas on the model of a cluster. A seed always gives the same history."""

import itertools
import random
import threading
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest

from rlc_bank import catalog, changes, deleting
from rlc_bank.catalog import Catalog
from rlc_bank.changes import commit
from rlc_bank.erasing import Eraser
from rlc_bank.log import read_bank
from rlc_bank.pruning import expendable
from rlc_bank.records import Bank, Change
from rlc_bank.stores import nodes, remote, votes
from rlc_bank.stores.nodes import Node
from rlc_bank.stores.remote import Layout, RemoteStore
from rlc_bank.tags import Tag
from rlc_bank.uploads import Base
from rlc_proto.contents import Contents, Entries
from rlc_proto.errors import BankNotFound, Conflict, DamagedBank, ServiceUnavailable
from rlc_proto.manifest import Evidence
from rlc_proto.retention import Retention
from rlc_proto.sharing import Target, shared
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.stores import Killed, Mortal, cluster_stores
from tests.support.turns import Turns

MODELS = ("org/model", "org/other")
TAGS = ("prod", "next")
FAULTS = ("lost", "applied", "late", "alone")
WEIGHTS = {
    "publish": 3,
    "fix": 4,
    "forget": 2,
    "share": 3,
    "tag": 4,
    "roll_back": 2,
    "delete": 4,
    "prune": 2,
    "erase": 1,
    "sweep": 2,
}


def live_versions(shelf):
    return [version for bank in shelf.banks(lambda *_: True) for version in bank.live.values()]


class History:
    def __init__(self, seed, faults, patience=0):
        self.rng, self.faults = random.Random(seed), faults
        self.cluster, self.turns = Cluster(page=8), Turns(self.rng)
        self.life, node = threading.local(), self.cluster.node
        self.cluster.node = lambda number: Mortal(node(number), self.life)
        self.shelves = [Catalog(store) for store in cluster_stores(self.cluster, patience)]
        self.patience, self.clock = patience, 0.0
        self.sent = {}  # by upload id
        self.acknowledged, self.deleted, self.maybe_deleted = {}, set(), set()  # by address
        self.moved = Counter()  # acknowledged moves, by bank, tag and number
        self.erased, self.done = set(), Counter()

    def run(self, steps):
        self.cluster.pause, self.cluster.choose = self.pause, self.rng.choice
        self.cluster.fault = lambda: self.rng.choice(self.faults) if self.faults and self.rng.random() < 0.02 else None
        self.turns.run([partial(self.replica, number, steps) for number in range(3)])
        self.cluster.pause = self.cluster.fault = lambda: None
        self.cluster.heal()

    def pause(self):
        rng, cluster = self.rng, self.cluster
        if self.faults and rng.random() < 0.03:
            if cluster.down:
                cluster.thaw(rng.choice(sorted(cluster.down)), old_reads=rng.randrange(12))
            elif rng.random() < 0.25:
                cluster.down.update(rng.choice(([0], [0], [1], [1], [2], [0, 1], [0, 1])))
            cluster.deliver()
        if rng.random() < 0.3:
            for _ in range(60 if rng.random() < 0.02 else 1):  # now and then, a replica stands still
                self.turns.pause()

    def sleep(self, seconds):
        self.clock += seconds
        self.pause()

    def replica(self, number, steps):
        for action in self.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=steps):
            shelf = self.shelves[number]
            self.life.calls = self.rng.randrange(30) if self.faults and self.rng.random() < 0.1 else None
            try:
                with suppress(BankNotFound, Conflict, DamagedBank, ServiceUnavailable):
                    bank = read_bank(shelf.store, self.rng.choice(MODELS), 3, "math")
                    getattr(self, action)(shelf, bank, self.rng.choice(list(bank.live)[-2:] or [1]))
                    self.done[action] += 1
                self.life.calls = None
            except Killed:
                self.life.calls = None
                self.restart(number)
            while not self.patience and number in self.cluster.down:
                self.pause()
            self.check_tags()

    def restart(self, number):
        """With nothing left of what it had read."""
        while True:
            with suppress(ServiceUnavailable):
                nodes = [Node(self.cluster.node((number + n) % 3)) for n in range(3 if self.patience else 1)]
                self.shelves[number] = Catalog(RemoteStore(nodes, Layout(replicas=3), self.patience))
                return

    def publish(self, shelf, bank, _number):
        contents = random_bank(2, 2, len(self.sent), name="math", model=bank.model)
        self.make(contents, lambda *options: shelf.publish(contents.manifest, contents.parts(), *options))

    def fix(self, shelf, bank, number, forgetting=False):
        """A version that is stored as a difference from its parent, now and then in the other bank."""
        source = bank.resolve(number)
        entries = self.sent[source.upload_id].entries
        more = random_bank(1, 2, len(self.sent)).entries
        entries = entries.take(range(1, len(entries))) if forgetting else Entries.join([entries, more], 2)
        child = self.sent[source.upload_id].derive(entries, model=self.rng.choice([bank.model] * 3 + [*MODELS]))
        vectors = shelf.outlines.stored(source)
        base = Base(source, shelf.outlines.get(source, vectors), vectors)
        self.make(child, lambda *options: shelf.publish(child.manifest, child.parts(), *options, base=base))

    def forget(self, shelf, bank, number):
        self.fix(shelf, bank, number, len(self.sent[bank.resolve(number).upload_id].entries) > 1)

    def share(self, shelf, bank, number):
        source, other = bank.resolve(number), MODELS[bank.model == MODELS[0]]
        manifest = shared(shelf.manifest(source), Target(model=other, num_layers=6))
        self.make(self.sent[source.upload_id], partial(shelf.share, source, manifest))

    def make(self, contents, attempt):
        """With one retry under the same upload id, as the client does."""
        upload_id, tags = f"upload{len(self.sent)}", self.rng.sample(TAGS, self.rng.choice((0, 0, 1)))
        self.sent[upload_id] = contents
        try:
            version = attempt(tags, upload_id)
        except ServiceUnavailable:
            version = attempt(tags, upload_id)
        assert self.acknowledged.setdefault(version.address, upload_id) == upload_id, "a number was given twice"

    def tag(self, shelf, bank, number):
        Tag(shelf.store, bank, tag := self.rng.choice(TAGS), "").set(number, again=True)
        self.moved[bank.model, tag, number] += 1

    def roll_back(self, shelf, bank, _number):
        tag = self.rng.choice(TAGS)
        self.moved[bank.model, tag, Tag(shelf.store, bank, tag, "").roll_back()] += 1

    def delete(self, shelf, bank, number):
        try:
            self.deleted.add(shelf.delete(bank, number, force=self.rng.random() < 0.3).address)
        except (ServiceUnavailable, Killed):
            self.maybe_deleted.add(f"{bank}:{number}")
            raise

    def prune(self, shelf, bank, _number):
        """One that fails may still delete what it had chosen."""

        def choosing(*arguments):
            numbers = list(expendable(*arguments))
            chosen.update(f"{bank}:{number}" for number in numbers)
            return numbers

        chosen, self.life.choosing = set(), choosing
        try:
            self.deleted.update(version.address for version in shelf.prune(bank, Retention(2, 1)))
        except (ServiceUnavailable, Killed):
            self.maybe_deleted |= chosen
            raise

    def erase(self, shelf, bank, number):
        """Of a problem that several versions may have, each of which is then replaced under its number."""
        self.erased.add(question := self.sent[bank.resolve(number).upload_id].entries.evidence[0].problem)
        list(Eraser(shelf, [question]).erase(bank))

    def sweep(self, shelf, _bank, _number):
        shelf.sweep()

    def check_tags(self):
        """In what the ordering node holds at this instant."""
        instant = Cluster(1)
        instant.copies = [self.cluster.copies[-1]]
        for model in MODELS:
            bank = read_bank(cluster_stores(instant)[0], model, 3, "math")
            assert {moves[-1].version for moves in bank.moves.values()} <= {0, *bank.live}, "a tag dangles"

    def check_versions(self):
        """Through each node: before any further write, and again after its sweep."""
        shelves = [*map(Catalog, cluster_stores(self.cluster))]
        for shelf, sweeping in [(shelf, sweeping) for sweeping in (False, True) for shelf in shelves]:
            if sweeping:
                shelf.sweep()
            banks = shelf.banks(lambda *_: True)
            moves = Counter((m.model, m.tag, m.version) for bank in banks for ms in bank.moves.values() for m in ms)
            assert not self.moved - moves, "a move is lost"
            live = {version.address: version for version in live_versions(shelf)}
            assert self.acknowledged.keys() - self.deleted - self.maybe_deleted <= live.keys(), "a version is lost"
            assert not self.deleted & live.keys(), "a deleted version is back"
            assert len({version.upload_id for version in live.values()}) == len(live), "a retry made two versions"
            for address, version in live.items():
                assert self.acknowledged.get(address, version.upload_id) == version.upload_id
                found = Contents.collect(shelf.manifest(version), shelf.parts(version))
                assert same_content(*map(self.without_erased, (found, self.sent[version.upload_id])))

    def without_erased(self, contents):
        evidence = [Evidence() if item.problem in self.erased else item for item in contents.entries.evidence]
        return contents.derive(replace(contents.entries, evidence=evidence))


@pytest.fixture
def repeatable(monkeypatch):
    rng = random.Random(0)
    monkeypatch.setattr(uuid, "uuid4", lambda: uuid.UUID(int=rng.getrandbits(128)))
    monkeypatch.setattr(remote, "_READ_BACK_PAUSES", (0, 0))
    monkeypatch.setattr(changes, "_OLD_READ_PAUSES", (0, 0, 0))


@pytest.mark.parametrize(
    ("faults", "patience"), [((), 0), (FAULTS, 0), (FAULTS, 45)], ids=["races", "faults", "retries"]
)
@pytest.mark.parametrize("seed", range(10))
def test_every_acknowledged_version_is_whole_under_its_own_number_and_no_tag_dangles(
    seed, faults, patience, repeatable, monkeypatch
):
    if seed % 2:  # every sweep takes the others' work for abandoned
        monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    history = History(seed, faults, patience)
    monkeypatch.setattr(nodes, "time", SimpleNamespace(monotonic=lambda: history.clock, sleep=history.sleep))
    monkeypatch.setattr(votes, "time", nodes.time)
    monkeypatch.setattr(deleting, "expendable", lambda *arguments: history.life.choosing(*arguments))
    history.run(steps=25)
    assert history.acknowledged
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    history.check_versions()

    shelf = history.shelves[0]
    for model in MODELS:  # a write finishes any vote that a failure left
        commit(shelf.store, Bank(model, 3, "math"), lambda _: Change())
    for version in live_versions(shelf):
        shelf.delete(read_bank(shelf.store, version.model, 3, "math"), version.number, force=True)
    shelf.sweep()
    assert shelf.store.scan("contents") == shelf.store.scan("shares") == []
    if not faults:  # a write that lands after its content was freed stays
        points = itertools.chain(*(points.values() for points in history.cluster.copies[0].values()))
        assert not [point for point in points if point.vector or point.payload.get("scope") == "manifests"]
