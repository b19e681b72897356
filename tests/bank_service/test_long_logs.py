"""What a bank's long log costs, counted in records read, and listing many versions."""

import pytest

from rlc_bank import changes, log, names, pages, records
from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank, read_banks
from rlc_bank.server import serving_in_thread
from rlc_bank.tags import Tag
from rlc_client import BankClient, InvalidInput
from rlc_client.banks import listing
from tests.support.banks import random_bank
from tests.support.cluster import Cluster
from tests.support.commands import as_json, invoke
from tests.support.stores import cluster_stores

BANK, PAGE = random_bank(2, name="math"), 8


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    for module in (pages, log, changes):
        monkeypatch.setattr(module, "PAGE", PAGE)


def bank(store):
    return read_bank(store, "org/model", 3, "math")


def grow(store, rounds):
    """By three records a round: a publish, a move and a deletion."""
    shelf = Catalog(store)
    for _ in range(rounds):
        old, new = bank(store).target("prod"), shelf.publish(BANK.manifest, BANK.parts())
        Tag(store, bank(store), "prod", "").set(new.number)
        if old:
            shelf.delete(bank(store), old)


def points_read(cluster, call):
    read, counts = cluster.read, []
    cluster.read = lambda *arguments: (found := read(*arguments), counts.append(len(found)))[0]
    call()
    del cluster.read
    return sum(counts)


def test_an_open_and_a_move_read_as_much_of_a_long_log_as_of_a_short_one():
    cluster, costs = Cluster(), []
    writer, reader, _ = cluster_stores(cluster)
    for rounds in (2, 38):  # so that no counted move fills a page
        grow(writer, rounds)
        assert bank(reader) == bank(writer)
        costs.append(
            (
                points_read(cluster, lambda: read_banks(reader, "math")),
                points_read(cluster, lambda: Tag(reader, bank(reader), "next", "").set(bank(reader).target("prod"))),
            )
        )
        Tag(writer, bank(writer), "next", "").remove()
    assert costs[0] == costs[1]


def test_a_first_read_takes_the_pages_and_finds_the_same_bank_without_any_of_them():
    cluster = Cluster()
    grow(store := cluster_stores(cluster)[0], 40)
    whole, fresh = bank(store), cluster_stores(cluster)[1]
    assert points_read(cluster, lambda: bank(fresh)) < whole.turn / 3 and bank(fresh) == whole
    for number in (0, 4):
        store.remove(f"page/{whole}/{number}")
    fresh = cluster_stores(cluster)[1]
    assert bank(fresh) == whole
    grow(fresh, 1)
    assert all(store.get_many([f"page/{whole}/{number}" for number in range(whole.turn // PAGE)]))


def test_a_restore_undoes_what_a_service_remembers_and_what_a_late_page_repeats():
    cluster = Cluster()
    store = cluster_stores(cluster)[0]
    shelf = Catalog(store)
    shelf.publish(BANK.manifest, BANK.parts())
    early, snapshot = bank(store), cluster.snapshot("rlc_catalog")
    for number in range(PAGE):
        Tag(store, bank(store), f"undone{number}", "").set(1)
    page = store.get(key := f"page/{early}/0")
    cluster.restore("rlc_catalog", snapshot)
    assert bank(store) == early
    for number in range(PAGE):
        Tag(store, bank(store), f"kept{number}", "").set(1)
    store.put(key, f"pages/{early}", page)
    assert bank(cluster_stores(cluster)[1]) == bank(store)


def test_a_bank_that_was_read_stays_as_it_was_read():
    grow(store := cluster_stores(Cluster())[0], 2)
    earlier = bank(store)
    seen = repr(earlier.versions), repr(earlier.live), repr(earlier.moves), sorted(earlier.ended)
    grow(store, 2)
    assert seen == (repr(earlier.versions), repr(earlier.live), repr(earlier.moves), sorted(earlier.ended))
    assert not earlier.claimed(bank(store).resolve("prod").manifest_id)


def test_the_readers_keep_their_released_import_path():
    assert (records.read_bank, records.read_banks, records.find_bank) == (read_bank, read_banks, names.find_bank)


def test_versions_are_listed_in_pages(monkeypatch):
    monkeypatch.setattr(listing, "PAGE", 2)
    with serving_in_thread(cluster_stores(Cluster())[0]) as endpoints, BankClient(endpoints.target) as client:
        places = [("a", 3, "math"), ("a", 4, "code"), ("b", 3, "math")]
        made = [
            client.publish(random_bank(2, model=m, layer=n), name).address for m, n, name in places for _ in range(3)
        ]
        client.delete(gone := made.pop(4))

        def listed(*arguments, **options):
            return [each.address for each in client.versions(*arguments, **options)]

        assert listed() == made
        assert [listed(after=made[at], limit=3) for at in range(8)] == [made[at + 1 : at + 4] for at in range(8)]
        assert (listed(after=gone), listed("b"), listed(name="code")) == (made[4:], made[5:], made[3:5])
        with pytest.raises(InvalidInput, match="full address"):
            listed(after="math:1")
        server = "--server", endpoints.target
        assert f"--after {made[5]}" in invoke("rlc-bank", "list", "math", "--limit", 4, *server).stderr
        assert [each["address"] for each in as_json("rlc-bank", "list", "math", "--after", made[5], *server)] == made[
            6:
        ]
