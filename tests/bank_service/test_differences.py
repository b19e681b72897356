"""A version stores, sends and caches only what differs from its base, and is whole all the same."""

import dataclasses
import itertools
import random
from contextlib import closing, suppress
from functools import partial

import grpc
import numpy as np
import pytest

from rlc_bank import catalog, layout, outlines
from rlc_bank.access import Tokens
from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.servicer import Servicer
from rlc_bank.stores import Content
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.points import VECTORS, PointBlock
from rlc_bank.stores.remote import RemoteStore
from rlc_bank.uploads import Base
from rlc_builder import forget
from rlc_client import BankClient, LocalBank
from rlc_client.banks.compare import merge
from rlc_proto import wire
from rlc_proto.bankfile import read_bank_file, write_bank_file
from rlc_proto.contents import Contents
from rlc_proto.differences import KeptEntries, KeptPiece, piece_digest
from rlc_proto.errors import DamagedBank, InvalidInput, ServiceUnavailable
from rlc_proto.manifest import Probe
from rlc_proto.sharing import Target
from rlc_proto.skills import metric_name, terms_name
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceStub
from rlc_proto.vectors import pack
from tests.bank_service.test_warmth import replica
from tests.support.banks import random_bank, same_content, turn_bank, with_skills, with_taught
from tests.support.edits import published, with_entry, with_value_changed, without
from tests.support.proxy import CountingProxy
from tests.support.stores import Interrupted, LocalQdrant

ROUTER = {"router/weights": random.Random(0).randbytes((1 << 20) + 9)}
KINDS = {
    "plain": random_bank(40, centre=pack(np.full(8, 0.1)), probe=Probe(text="a", states=pack(np.ones(8)))),
    "skills": with_taught(with_skills(random_bank(40, attachments={"notes": b"n"})), ["2 + 5?", None]),
    "encoder": with_taught(turn_bank(random_bank(40)), ["2 + 5?"]),
}


def points(store):
    """How many entries and pieces lie in a server's collections."""
    client = store._nodes.read_small(lambda client: client)
    names = [each.name for each in client.get_collections().collections if "_entries_" in each.name]
    found = [point.payload for name in names for point in client.scroll(name, limit=9999)[0]]
    return sum("evidence" in each for each in found), sum(bool(each.get("data")) for each in found)


def check(client, contents):
    """It reads back bit for bit, under the hash and with the answers of the whole."""
    bank, local = client.open(contents.manifest.address), LocalBank(contents.derive())
    assert bank.manifest.content_hash == local.manifest.content_hash and bank.manifest.probe == contents.manifest.probe
    assert same_content(bank.download(), contents)
    queries = contents.entries.keys[-6:] + 0.05
    questions = [item.problem for item in contents.entries.evidence[-6:]]
    found, wanted = (each.retrieve(queries, threshold=-1, questions=questions) for each in (bank, local))
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.ids == theirs.ids and ours.skill == theirs.skill
        assert np.allclose(ours.process, theirs.process, atol=1e-4)


def raw_upload(target, contents, changes=None, **header):
    """As a client that knows of no base does it, unless `changes` are given."""
    header = pb.UploadHeader(manifest=contents.manifest.replace(name="math").to_message(pb.Manifest), **header)
    parts = [pb.UploadRequest(**wire.part_fields(part)) for part in changes or contents.parts()]
    with grpc.insecure_channel(target) as channel:
        requests = [pb.UploadRequest(skills_header=header), *parts, pb.UploadRequest(commit=pb.UploadCommit())]
        return BankServiceStub(channel).Upload(iter(requests)).manifest


def target_of(client):
    return client._replicas.pick().target


@pytest.mark.parametrize("way", ["publish", "raw", "import", "import without a parent"])
def test_one_changed_entry_adds_one_point_and_little_memory_and_traffic(way, tmp_path):
    store, bank = RemoteStore(LocalQdrant()), with_skills(random_bank(200, 256, attachments=ROUTER))
    with replica(store) as (client, cached), CountingProxy(target_of(client)) as proxy, BankClient(proxy.target) as far:
        child = with_value_changed(published(far, bank), 7)
        (entries, pieces), memory, traffic = points(store), cached(), proxy.bytes
        if way == "raw":
            raw_upload(target_of(client), child)
        elif way == "publish":
            far.publish(child)
        else:
            manifest = child.manifest.replace(parent="") if "without" in way else child.manifest
            write_bank_file(tmp_path / "child", manifest, child.parts())
            far.import_file(tmp_path / "child", "math")
        assert points(store) == (entries + 1, pieces)
        assert memory < cached() < 1.03 * memory and proxy.bytes - traffic < 0.02 * traffic
        client.export_file("math:2", tmp_path / "exported")
        check(client, exported := read_bank_file(tmp_path / "exported"))
        assert same_content(exported, child)


def test_a_merge_stores_only_what_the_first_bank_lacks():
    with replica(store := RemoteStore(LocalQdrant())) as (client, _):
        client.publish(random_bank(30), "large")
        client.publish(random_bank(2, seed=1), "small")
        both = merge(client, ["large", "small"], "both")
        assert points(store)[0] == 34
        for name in ("large", "small"):
            client.delete(f"{name}:1")
        assert points(store)[0] == client.verify(both.address).entries == 32


def edited(bank, rng):
    count, action = len(bank.entries), rng.choice(["add"] * 5 + ["remove"] * 2 + ["change", "shuffle", "other"])
    if action == "add" or count < 10:
        return with_entry(bank, f"problem {rng.random()}", rng.getrandbits(32))
    if action == "remove":
        return without(bank, rng.sample(range(count), rng.choice([1, 1, count // 2])))
    if action == "change":
        return with_value_changed(bank, rng.randrange(count))
    if action == "shuffle":
        return bank.derive(bank.entries.take(rng.sample(range(count), count)))
    if not bank.manifest.skills:
        return bank.derive(centre=pack(np.full(8, rng.random())))
    if rng.random() < 0.5:
        metric = with_skills(bank, [0], seed=rng.getrandbits(16)).attachments[metric_name(0)]
        return bank.derive(attachments={**bank.attachments, metric_name(0): metric})
    first, second, *others = bank.manifest.skills
    files = {name(new): bank.attachments[name(1 - new)] for new in (0, 1) for name in (metric_name, terms_name)}
    entries = dataclasses.replace(bank.entries, skills=np.array([1, 0, 2])[bank.entries.skills])
    return bank.derive(entries, {**bank.attachments, **files}, skills=[second, first, *others])


@pytest.mark.parametrize("kind", KINDS)
def test_whatever_is_changed_shared_and_deleted_every_version_stays_whole(store, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "FAN_OUT", 3)
    monkeypatch.setattr(outlines, "_TEXT_BYTES", 1000)
    rng, live = random.Random(kind), []
    for cache_bytes in (1 << 20, 0, 1 << 20):
        with replica(store, cache_bytes=cache_bytes, copies=tmp_path / "copies", preload=False) as (client, _):
            live = live or [published(client, KINDS[kind])]
            for _ in range(6):
                parent = rng.choice(live[-2:])
                if rng.random() < 0.15:
                    share = client.share(parent.manifest.address, Target(model=f"m{rng.random()}", num_layers=6))
                    live.append(Contents(share, parent.entries, parent.attachments))
                else:
                    live.append(published(client, edited(parent, rng), rng.choice(["math", "math", "other"])))
                if rng.random() < 0.5:
                    client.delete(live.pop(rng.randrange(len(live) - 1)).manifest.address)
                check(client, live[-1])
            for contents in live:
                check(client, contents)
    with replica(store, copies=tmp_path / "copies") as (client, _):
        for contents in live:
            client.delete(contents.manifest.address)
    assert store.scan("contents") == store.scan("manifests") == store.scan("shares") == []
    assert not [*tmp_path.glob("store/versions/*"), *tmp_path.glob("copies/*")]


def test_a_long_line_of_fixes_reads_from_few_contents_and_frees_what_no_version_uses(monkeypatch):
    monkeypatch.setattr(layout, "FAN_OUT", 4)
    with replica(store := RemoteStore(LocalQdrant())) as (client, _):
        bank, shelf = published(client, without(published(client, KINDS["skills"]), [0])), Catalog(store)
        for number in range(40):
            bank = published(client, with_entry(bank, f"fix {number}", number))
            version = read_bank(store, "org/model", 3, "math").resolve("latest")
            assert len(shelf.described(version).layout.contents) <= 10
        assert points(store)[0] <= 42 + 3 * 40
        for number in range(1, bank.manifest.version):
            client.delete(f"math:{number}")
        assert points(store)[0] == len(bank.entries)
        check(client, bank)


def test_a_search_in_qdrant_passes_the_entries_that_a_version_has_dropped(store):
    bank = random_bank(200)
    bank.entries.keys[:150] = bank.entries.keys[-1] + 0.05 + bank.entries.keys[:150] / 100
    with replica(store, cache_bytes=0) as (client, _):
        check(client, published(client, without(published(client, bank), range(150))))


def test_a_rollback_and_another_replica_load_only_what_they_lack():
    qdrant, bank = LocalQdrant(), random_bank(200, 64)
    with replica(RemoteStore(qdrant)) as (writer, _), replica(RemoteStore(qdrant), preload=False) as (reader, cached):
        first = published(writer, bank)
        second = published(writer, with_entry(without(first, [199]), "new", 1))
        check(reader, second)
        memory = cached()
        check(reader, first)
        assert memory < cached() < 1.1 * memory


def child_of(shelf, parent, contents, name):
    base = Base(parent, shelf.outlines.get(parent), shelf.outlines.stored(parent))
    return partial(shelf.publish, contents.manifest.replace(name=name), contents.parts(), base=base)


@pytest.mark.parametrize("name", ["math", "other"])
@pytest.mark.parametrize("event", ["deletion", "outage"])
def test_wherever_its_parent_is_deleted_or_qdrant_fails_a_child_is_whole_or_refused(name, event, monkeypatch):
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    bank, seen = random_bank(3, name="math"), set()
    for at in itertools.count():
        other, shelf = Catalog(RemoteStore(qdrant := LocalQdrant())), Catalog(RemoteStore(qdrant))
        parent, child, made = other.publish(bank.manifest, bank.parts()), with_value_changed(bank, 0), None
        publish = child_of(shelf, parent, child, name)
        delete = partial(other.delete, read_bank(other.store, "org/model", 3, "math"), 1)
        shelf.store = Interrupted(
            shelf.store, at, delete if event == "deletion" else partial(setattr, qdrant, "away", True)
        )
        with suppress(ServiceUnavailable):
            made = publish()
        if not shelf.store.reached:
            break
        qdrant.away = False
        if event == "outage":
            delete()
        other.sweep()
        live = [version for each in other.banks(lambda *_: True) for version in each.live.values()]
        assert not made or live == [made]
        assert all(same_content(Contents.collect(other.manifest(each), other.parts(each)), child) for each in live)
        assert points(other.store)[0] == 3 * len(live) and len(other.store.scan("manifests")) == len(live)
        seen.add(bool(live))
    assert seen == {True, False}


def test_a_client_sends_a_version_again_if_its_parent_is_deleted_meanwhile():
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        child, deletions = with_value_changed(published(client, random_bank()), 0), ["math:1"]

        def parts():
            while deletions:
                client.delete(deletions.pop())
            return child.parts()

        check(client, Contents(client.upload(child.manifest, parts), child.entries))


def test_a_version_that_was_found_damaged_is_no_base_so_an_import_mends_it():
    with replica(store := RemoteStore(LocalQdrant())) as (client, _):
        bank = published(client, random_bank())
        content = Content(read_bank(store, "org/model", 3, "math").resolve(1).content_id, 8)
        block = store.read(content, [4], VECTORS)
        store.write(content, [PointBlock([4], {name: row + 1 for name, row in block.vectors.items()}, block.payloads)])
        with pytest.raises(DamagedBank):
            client.verify("math:1")
        check(client, published(client, bank.derive()))
        client.delete("math:1")
        assert store.scan("damaged") == []


def test_a_child_keeps_the_rules_of_its_own_manifest():
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        bank = published(client, KINDS["skills"])
        terms = {**bank.attachments, metric_name(0): bank.attachments[terms_name(0)]}
        for wrong, cause in [
            (bank.derive(dtype="float16"), "float16 can't"),
            (bank.derive(attachments=terms), "lacks the tensor 'matrix'"),
            (bank.derive(skills=[{}, {}, {}]), "only a taught entry"),
        ]:
            with pytest.raises(InvalidInput, match=cause):
                client.publish(wrong)
        assert len(client.versions()) == 1


def test_an_attachment_that_changes_in_part_stores_only_its_new_pieces():
    with replica(store := RemoteStore(LocalQdrant())) as (client, _):
        bank, (data,) = published(client, random_bank(attachments=ROUTER)), ROUTER.values()
        files = {"longer": data + b"!", "other start": b"!" + data[1:], "renamed": data}
        check(client, published(client, bank.derive(attachments={n.replace(" ", "-"): d for n, d in files.items()})))
        assert points(store) == (20, 4)


@pytest.mark.parametrize(
    ("change", "code", "cause"),
    [
        (KeptEntries(19, 2), "INVALID_ARGUMENT", "has 20 entries"),
        (KeptEntries(0, 20, -1), "INVALID_ARGUMENT", "negative skill"),
        (KeptEntries(0, 20, 1), "INVALID_ARGUMENT", "belongs to skill 1"),
        (KeptEntries(0, 19), "DATA_LOSS", "ends after 19"),
        (KeptPiece("notes", piece_digest(b"no")), "INVALID_ARGUMENT", "no piece"),
    ],
)
def test_a_wrong_reference_is_refused_and_leaves_nothing(change, code, cause):
    with replica(store := RemoteStore(LocalQdrant())) as (client, _):
        bank = published(client, random_bank())
        with pytest.raises(grpc.RpcError, match=cause) as caught:
            raw_upload(target_of(client), bank.derive(), [change], base="math:1", base_hash=bank.manifest.content_hash)
        assert caught.value.code().name == code and len(store.scan("contents")) == 1


def test_a_reference_needs_a_base_that_the_header_names_with_its_hash():
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        child = published(client, random_bank()).derive()
        for header, cause in [({}, "names none"), ({"base": "math:1", "base_hash": "0" * 64}, "try again")]:
            with pytest.raises(grpc.RpcError, match=cause):
                raw_upload(target_of(client), child, [KeptEntries(0, 20)], **header)


def test_a_shard_of_which_most_is_deleted_gives_its_disk_back(tmp_path):
    def size():
        return sum(path.stat().st_blocks for path in tmp_path.glob("versions/**/*"))

    with closing(EmbeddedStore(tmp_path)) as store, replica(store) as (client, _):
        child = published(client, without(published(client, random_bank(400, 256)), range(360)))
        before = size()
        client.delete("math:1")
        assert size() < before / 3
        check(client, child)


@pytest.mark.parametrize("renamings", [0, 1, 2])
def test_a_crash_while_a_shard_is_written_anew_loses_nothing(tmp_path, renamings):
    with closing(EmbeddedStore(tmp_path)) as store, replica(store) as (client, _):
        bank = published(client, random_bank())
    (shard,) = tmp_path.glob("versions/*")
    shard.with_suffix(".old" if renamings == 2 else ".partial").mkdir()
    if renamings == 1:
        shard.replace(shard.with_suffix(".old"))
    with closing(EmbeddedStore(tmp_path)) as store, replica(store) as (client, _):
        check(client, bank)
    assert list(tmp_path.glob("versions/*")) == [shard]


def test_a_damaged_patch_file_is_named(tmp_path):
    with closing(EmbeddedStore(tmp_path)) as store, replica(store) as (client, _):
        published(client, with_value_changed(published(client, random_bank()), 0))
        (patch,) = [path for path in tmp_path.glob("versions/*") if path.is_file()]
        patch.write_bytes(patch.read_bytes()[:-9])
        with pytest.raises(DamagedBank, match=patch.name):
            client.verify("math:2")


def test_a_parent_that_the_token_may_not_read_is_no_base(tmp_path):
    (tmp_path / "tokens").write_text(f'[[token]]\nsecret = "{"s" * 16}"\naccess = "write"\nnamespaces = ["mine/*"]')
    store, bank = RemoteStore(LocalQdrant()), random_bank(name="math")
    parent = Catalog(store).publish(bank.manifest, bank.parts())
    with (
        serving_in_thread(store, Config(tokens=Tokens.read(tmp_path / "tokens"))) as endpoints,
        BankClient(endpoints.target, token="s" * 16) as client,
    ):
        check(client, published(client, bank.derive(model="mine", parent=parent.address)))
    assert points(store)[0] == 40


def test_a_service_without_outlines_is_sent_everything(monkeypatch):
    async def unknown(_servicer, _request, context):
        await context.abort(grpc.StatusCode.UNIMPLEMENTED, "Method not found!")

    monkeypatch.setattr(Servicer, "GetOutline", unknown)
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        check(client, published(client, with_value_changed(bank := published(client, random_bank()), 0)))
        assert (
            client.outline(bank.manifest) is None and forget(client, "math", ["problem 0.3 ✓"]).manifest.entries == 19
        )
