"""What each released format wrote opens whole, in a data folder and on a cluster, and can be changed."""

import tarfile
from contextlib import closing

import pytest
import qdrant_edge as edge
from qdrant_client import models

from rlc_bank import catalog, changes, pages
from rlc_bank.catalog import FORMAT, Catalog
from rlc_bank.layout import point_ids
from rlc_bank.log import read_bank, read_banks
from rlc_bank.pages import read_paged
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.points import FIRST_PIECE, VECTORS
from rlc_bank.tags import Tag
from rlc_proto.bankfile import read_bank_file
from rlc_proto.contents import Contents
from rlc_proto.errors import Conflict
from rlc_proto.sharing import Target, shared
from tests.support.banks import same_content
from tests.support.cluster import Cluster
from tests.support.commands import ROOT
from tests.support.stores import Forgetful, cluster_stores

FIXTURES = ROOT / "tests" / "fixtures"
EXPECTED = read_bank_file(FIXTURES / "format-1.safetensors")


def copy_to_cluster(folder):
    """Records and points are the same in both stores."""
    store = cluster_stores(cluster := Cluster())[0]
    with folder._shard(folder._catalog) as shard:
        records, _ = shard.scroll(edge.ScrollRequest(None, 1000, None, with_payload=True))
    points = [models.PointStruct(id=str(point.id), vector={}, payload=point.payload) for point in records]
    cluster.restore("rlc_catalog", {point.id: point for point in points})
    shelf = Catalog(folder)
    for version in (version for bank in shelf.banks(lambda *_: True) for version in bank.live.values()):
        for content_id, mask in (described := shelf.described(version)).layout.points.items():
            content, ids = described.content(content_id), point_ids(mask)
            kinds = ([n for n in ids if n < FIRST_PIECE], VECTORS), ([n for n in ids if n >= FIRST_PIECE], ())
            store.write(content, [folder.read(content, *kind) for kind in kinds if kind[0]])
    return store


@pytest.fixture(params=["folder", "cluster"])
def stored(request, number, tmp_path, monkeypatch):
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    with tarfile.open(FIXTURES / f"format-{number}-data.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    with closing(EmbeddedStore(tmp_path / "old")) as store:
        yield store if request.param == "folder" else copy_to_cluster(store)


def only_version(store):
    shelf = Catalog(store)
    (version,) = [version for bank in shelf.banks(lambda *_: True) for version in bank.live.values()]
    assert same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), EXPECTED)
    return version


def bank_of(store, version):
    return read_bank(store, version.model, version.layer, version.name)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_store_opens_whole_and_keeps_its_format_until_its_first_change(stored, number):
    shelf = Catalog(stored)
    assert shelf.sweep() == 0
    old = only_version(stored)
    assert bool(shelf.manifest(old).shared_from) == (number > 1)
    assert stored.get("format") == {"format": number}

    Tag(stored, bank_of(stored, old), "prod", "").set(old.number)
    assert stored.get("format") == {"format": FORMAT}
    with pytest.raises(Conflict, match="tagged prod"):
        shelf.delete(bank_of(stored, old), old.number)
    new = shelf.share(old, shared(shelf.manifest(old), Target(model="newer", num_layers=40)))
    shelf.delete(bank_of(stored, old), old.number, force=True)
    assert shelf.sweep() == 0 and not shelf.is_live(old)
    assert only_version(stored) == new
    shelf.delete(bank_of(stored, new), new.number)
    assert stored.scan("contents") == stored.scan("manifests") == stored.scan("shares") == []


@pytest.mark.parametrize("number", [4])
def test_format_4_has_a_paged_log_and_a_version_that_lies_in_two_contents(stored):
    bank = bank_of(stored, version := only_version(stored))
    assert len(Catalog(stored).described(version).layout.points) == 2 and len(bank.moves["next"]) == 260
    assert read_paged(stored, bank.where) == (bank, set())


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize("stored", ["cluster"], indirect=True)
def test_an_older_bank_keeps_its_history_when_its_log_gets_pages_and_its_name_a_second_namespace(stored, monkeypatch):
    for module in (pages, changes):
        monkeypatch.setattr(module, "PAGE", 4)
    before = bank_of(stored, old := only_version(stored))
    Catalog(stored).publish(EXPECTED.manifest.replace(model="another", name=old.name), EXPECTED.parts())
    for _ in range(9):
        Tag(stored, before, "again", "").set(old.number, again=True)
    after, missing = read_paged(stored, before.where)
    assert after.versions == before.versions and after.moves == after.moves | before.moves and not missing
    assert {"another", old.model} <= {bank.model for bank in read_banks(stored, old.name)}


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("stored", ["cluster"], indirect=True)
@pytest.mark.parametrize("missing", ["names", "bank/", "shares"])
def test_a_short_scan_frees_nothing_that_an_older_release_wrote(stored, missing):
    assert Catalog(Forgetful(stored, missing)).sweep() == 0
    only_version(stored)


@pytest.mark.parametrize("number", [1])
@pytest.mark.parametrize("stored", ["cluster"], indirect=True)
def test_a_short_scan_does_not_give_an_older_releases_number_again(stored):
    old = only_version(stored)
    new = Catalog(Forgetful(stored, "bank/")).publish(Catalog(stored).manifest(old), EXPECTED.parts())
    assert bank_of(stored, old).live == {old.number: old, new.number: new} and new.number > old.number
