"""The contract that both stores keep."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rlc_bank.catalog import FORMAT, Catalog
from rlc_bank.stores import Content
from rlc_bank.stores.points import FIRST_PIECE, PointBlock
from rlc_bank.stores.remote import Layout, RemoteStore, connect
from rlc_proto.contents import TENSORS
from rlc_proto.errors import DamagedBank, InvalidInput
from tests.support.banks import random_bank
from tests.support.stores import LocalQdrant


def test_records_are_kept_by_key_and_listed_by_scope(store):
    for number in range(130):
        store.put(f"k{number}", "ours" if number else "theirs", {"n": number})
    store.put("k1", "ours", {"n": -1})
    store.remove("k2")
    store.remove("never there")
    assert (store.get("k1"), store.get("k2")) == ({"n": -1}, None)
    assert sorted(record["n"] for record in store.scan("ours")) == [-1, *range(3, 130)]


def test_of_many_inserts_at_once_exactly_one_wins(store):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: store.insert("key", "scope", {"n": n}), range(8)))
    assert won.count(True) == 1
    assert store.get("key") == {"n": won.index(True)}


def test_many_writers_at_once_agree_on_one_record_and_no_vote_shows(store):
    with ThreadPoolExecutor(4) as pool:
        agreed = list(pool.map(lambda n: store.agree("key", "scope", {"n": n}), range(4)))
    assert agreed == store.scan("scope") * 4 == store.scan_copies(["scope"]).views[0] * 4
    assert store.get_many(["other", "key"]) == [None, agreed[0]]


def test_points_come_back_bit_for_bit_in_the_order_asked(store):
    entries, content = random_bank(scale=1e-20).entries, Content("a", 8)
    store.write(content, [PointBlock.of_entries(0, entries, None), PointBlock.of_piece(0, b"\0\xff")])
    read, wanted = store.read(content, [7, 2, 7], TENSORS).entries(), entries.take([7, 2, 7])
    assert all(getattr(read, name).tobytes() == getattr(wanted, name).tobytes() for name in TENSORS)
    assert read.evidence == wanted.evidence
    assert store.read(content, [FIRST_PIECE], ()).piece() == b"\0\xff"


def test_search_is_exact_and_keeps_to_its_content(store):
    banks = {Content(f"c{seed}", 8): random_bank(200, seed=seed).entries for seed in (1, 2)}
    for content, entries in banks.items():
        store.write(content, [PointBlock.of_entries(0, entries, None), PointBlock.of_piece(0, b"x")])
    queries = random_bank(20, seed=3).entries.keys
    for content, entries in banks.items():
        cosines = queries @ entries.keys.T / np.linalg.norm(entries.keys, axis=1)
        assert store.search(content, queries, 3) == np.argsort(-cosines)[:, :3].tolist()


def test_a_drop_takes_its_own_content_only(store):
    gone, kept = Content("gone", 8), Content("kept", 8)
    for content in (gone, kept):
        store.write(content, [PointBlock.of_entries(0, random_bank().entries, None)])
    store.drop(gone)
    store.drop(Content("never there", 9))
    assert len(store.read(kept, [0], TENSORS).entries()) == 1
    with pytest.raises(DamagedBank):
        store.read(gone, [0], TENSORS)


def test_data_of_a_newer_format_is_refused(store):
    store.put("format", "format", {"format": FORMAT + 1})
    with pytest.raises(InvalidInput, match=f"format {FORMAT + 1}.*upgrade"):
        Catalog(store)


def test_a_server_holds_one_collection_a_width_made_as_asked():
    qdrant, made = LocalQdrant(), {}
    create = qdrant.create_collection
    qdrant.create_collection = lambda name, **options: (made.update({name: options}), create(name, **options))
    catalog = Catalog(RemoteStore(qdrant, Layout("site", shards=4, replicas=3)))
    for number in range(12):
        bank = random_bank(width=8 + number % 2, name=f"bank{number}", layer=number % 6)
        catalog.publish(bank.manifest, bank.parts())
    assert set(made) == {"site_catalog", "site_entries_8", "site_entries_9"}
    assert [made["site_entries_8"][n] for n in ("shard_number", "replication_factor", "write_consistency_factor")] == [
        4,
        3,
        2,
    ]


@pytest.mark.parametrize("url", ["localhost:6333", "http://", "http://user:secret@localhost", "http://localhost:port"])
def test_a_malformed_qdrant_url_is_refused_without_being_quoted(url):
    with pytest.raises(InvalidInput, match="must look like") as caught:
        connect(url)
    assert "secret" not in str(caught.value)
