"""A tag or a share against an unforced deletion: with a second replica, an old read or a crash at every point."""

import itertools
from contextlib import closing, suppress

import pytest

from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.tags import Tag
from rlc_proto.contents import Contents
from rlc_proto.errors import BankNotFound, Conflict, DamagedBank
from rlc_proto.sharing import Target, shared
from tests.support.banks import random_bank, same_content
from tests.support.cluster import Cluster
from tests.support.stores import Interrupted, cluster_stores

BANK = random_bank(2, name="math")


class Race:
    """Version 1 has no tag, and `prod` has moved on from it to 2."""

    def __init__(self, store, name):
        self.name = name
        for _ in range(2):
            Catalog(store).publish(BANK.manifest.replace(name=name), BANK.parts(), ["prod"])

    def bank(self, store, model="org/model"):
        return read_bank(store, model, 3, self.name)

    def set(self, store):
        Tag(store, self.bank(store), "prod", "").set(1)

    def roll_back(self, store):
        Tag(store, self.bank(store), "prod", "").roll_back()

    def publish(self, store):
        Catalog(store).publish(BANK.manifest.replace(name=self.name), BANK.parts(), ["prod"])

    def share(self, store):
        shelf, source = Catalog(store), self.bank(store).resolve(1)
        shelf.share(source, shared(shelf.manifest(source), Target(model="big", num_layers=6)), ["prod"])

    def delete(self, store, number=1, force=False):
        Catalog(store).delete(self.bank(store), number, force)

    def wins(self, action, store, *arguments):
        with suppress(BankNotFound, Conflict, DamagedBank):
            getattr(self, action)(store, *arguments)
            return True
        return False

    def check(self, store):
        shelf = Catalog(store)
        for bank in (self.bank(store), self.bank(store, "big")):
            assert {moves[-1].version for moves in bank.moves.values()} <= {0, *bank.live}
            for version in bank.live.values():
                assert same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), BANK)


@pytest.fixture(params=["embedded", "cluster"])
def pair(request, tmp_path):
    """The stores of two replicas, or twice the store of one."""
    if request.param == "cluster":
        yield cluster_stores(Cluster())[:2]
    else:
        with closing(EmbeddedStore(tmp_path / "store")) as store:
            yield store, store


def outcomes(pair, first, second):
    """Runs `second` just before each call that `first` makes of its store, and yields who was acknowledged."""
    for at in itertools.count():
        race, won = Race(pair[0], f"{first[0]}{at}"), {}

        def cut_in(race=race, won=won):
            won[second[0]] = race.wins(second[0], pair[1], *second[1:])

        store = Interrupted(pair[0], at, cut_in)
        won[first[0]] = race.wins(first[0], store, *first[1:])
        if not store.reached:
            return
        race.check(pair[1])
        yield race, won


@pytest.mark.parametrize("move", ["set", "roll_back"])
def test_of_a_move_and_a_deletion_exactly_one_wins(pair, move):
    seen = [won for order in itertools.permutations([(move,), ("delete",)]) for _, won in outcomes(pair, *order)]
    assert {(won[move], won["delete"]) for won in seen} == {(True, False), (False, True)}


def test_a_version_is_never_seen_without_the_tag_that_it_is_published_with():
    seen = [won for _, won in outcomes(cluster_stores(Cluster()), ("publish",), ("delete", 3))]
    assert {(won["publish"], won["delete"]) for won in seen} == {(True, False)}


def test_a_share_comes_before_the_deletion_of_its_source_or_is_refused():
    pair, seen = cluster_stores(Cluster()), set()
    for order in itertools.permutations([("share",), ("delete",)]):
        for race, won in outcomes(pair, *order):
            assert won["delete"] and race.bank(pair[0], "big").target("prod") == won["share"]
            seen.add(won["share"])
    assert seen == {True, False}


@pytest.mark.parametrize(
    ("first", "second"),
    [("set", "delete"), ("roll_back", "delete"), ("delete", "set"), ("delete", "roll_back"), ("delete", "share")],
)
def test_the_one_who_reads_old_data_loses(first, second):
    cluster = Cluster()
    old, current, _ = cluster_stores(cluster)
    race = Race(current, "math")
    cluster.down.add(0)
    assert race.wins(first, current)
    cluster.thaw(0, old_reads=4)
    assert race.bank(old) != race.bank(current)
    assert not race.wins(second, old)
    race.check(current)


def test_a_tag_that_is_in_place_only_in_an_old_read_is_not_acknowledged(store):
    race = Race(store, "math")
    old = race.bank(store)
    race.set(store)
    race.delete(store, 2)
    with pytest.raises(BankNotFound, match="was deleted"):
        Tag(store, old, "prod", "").set(2)


def test_a_retried_publish_does_not_move_its_tag_again(store):
    shelf, race = Catalog(store), Race(store, "math")
    shelf.publish(BANK.manifest, BANK.parts(), ["prod"], "id")
    race.set(store)
    assert shelf.publish(BANK.manifest, BANK.parts(), ["prod", "next"], "id").number == 3
    assert [race.bank(store).target(tag) for tag in ("prod", "next")] == [1, 3]


def test_wherever_a_forced_deletion_crashes_its_version_and_its_tag_go_together():
    def crash():
        raise SystemExit

    seen = set()
    for at in itertools.count():
        store = cluster_stores(Cluster())[0]
        race, dying = Race(store, "math"), Interrupted(store, at, crash)
        with suppress(SystemExit):
            race.delete(dying, 2, force=True)
        if not dying.reached:
            break
        Catalog(store).sweep()
        bank = race.bank(store)
        seen.add((bank.target("prod"), len(store.scan("contents")), bank.versions[2].deleted))
    assert seen == {(2, 2, False), (0, 1, True)}
