"""Erasing a problem's text from every version."""

import dataclasses
import itertools
import json
import random
import string
import tarfile
from contextlib import closing, suppress
from functools import partial

import pytest

from rlc_bank import catalog
from rlc_bank.catalog import Catalog
from rlc_bank.erasing import Eraser
from rlc_bank.log import read_bank
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.remote import RemoteStore
from rlc_client import Conflict, InvalidInput
from rlc_proto.contents import Contents
from rlc_proto.errors import ServiceUnavailable
from rlc_proto.manifest import Evidence
from rlc_proto.sharing import Target
from tests.bank_service.test_differences import check, child_of, points
from tests.bank_service.test_warmth import replica
from tests.support.banks import random_bank, same_content, with_skills, with_taught
from tests.support.commands import ROOT
from tests.support.edits import published, with_entry, without
from tests.support.stores import Interrupted, LocalQdrant

WORD = "".join(random.Random(0).choices(string.ascii_lowercase, k=24))
SECRET = f"Where does {WORD} live?"


def with_evidence(bank, changes):
    evidence = [changes.get(row, item) for row, item in enumerate(bank.entries.evidence)]
    return bank.derive(dataclasses.replace(bank.entries, evidence=evidence))


BANK = with_evidence(
    with_taught(with_skills(random_bank(name="math")), ["2 + 5?", None]),
    {3: Evidence(problem=SECRET, answer=WORD), 21: Evidence(guidance=json.dumps(["2 + 5?", SECRET]))},
)
ERASED = {3: Evidence(), 21: Evidence(guidance='["2 + 5?"]')}


def on_disk(folder):
    """A shard's files are large, and hold nothing but zeros after their start."""

    def start(path):
        with path.open("rb") as file:
            return file.read(1 << 20)

    return any(WORD.encode() in start(path) for path in folder.rglob("*") if path.is_file())


def test_the_text_leaves_every_version_and_numbers_tags_and_answers_stay(store, tmp_path):
    with replica(store) as (client, _):
        first = published(client, BANK, tags=["prod"])
        second = published(client, with_entry(first, "another", 1), tags=["prod"])
        share = client.share("math:1", Target(model="big", num_layers=6, name="lent"))
        clean = published(client, without(second, [3, 21]), tags=["prod"])
        pinned = client.open("math:1")
        answers = pinned.retrieve(BANK.entries.keys[:5])

        told = [(each.address, each.entries, each.erased) for each in client.erase("math", [SECRET.upper()])]
        assert told == [
            (first.manifest.address, 2, True),
            (second.manifest.address, 2, True),
            (share.address, 2, False),
        ]
        with pytest.raises(Conflict, match=r"lent:1 \(latest\) still has"):
            client.erase(None, [SECRET])
        assert on_disk(tmp_path) == store.exclusive
        assert [each.address for each in client.erase(None, [SECRET], force=True)] == [share.address]

        assert not on_disk(tmp_path) and client.erase(None, [SECRET]) == []
        for manifest, old in ((first.manifest, first), (second.manifest, second), (share, first)):
            now, wanted = client.manifest(manifest.address), with_evidence(old, ERASED)
            assert now.content_hash != manifest.content_hash and now.created_at == manifest.created_at
            check(client, Contents(now, wanted.entries, wanted.attachments))
        check(client, clean)
        assert client.manifest("math:prod") == clean.manifest and client.roll_back("math:prod").version == 2
        assert [each.ids for each in pinned.retrieve(BANK.entries.keys[:5])] == [each.ids for each in answers]
        for manifest in client.versions():
            client.delete(manifest.address, force=True)
    assert store.scan("contents") == store.scan("manifests") == store.scan("shares") == []


def test_text_that_a_deleted_version_left_in_a_shard_goes_too(tmp_path):
    with closing(EmbeddedStore(tmp_path)) as store, replica(store) as (client, _):
        clean = published(client, without(published(client, BANK), [3, 21]))
        client.delete("math:1")
        assert on_disk(tmp_path) and client.erase("math", [SECRET]) == [] and not on_disk(tmp_path)
        check(client, clean)


def test_an_entry_whose_chat_has_the_question_as_an_earlier_turn_loses_its_evidence():
    turns = [
        {"role": "user", "content": SECRET},
        {"role": "assistant", "content": "?"},
        {"role": "user", "content": "Now"},
    ]
    chats = {1: json.dumps({"messages": turns}), 2: json.dumps({"messages": turns[1:]}), 3: "[no chat"}
    bank = with_evidence(random_bank(), {row: Evidence(problem="Now", conversation=c) for row, c in chats.items()})
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        client.publish(bank, "math")
        client.erase("math", [SECRET])
        assert same_content(client.download("math"), with_evidence(bank, {1: Evidence()}))


def test_a_dry_run_and_a_wrong_request_change_nothing():
    with replica(RemoteStore(LocalQdrant())) as (client, _):
        bank = published(client, BANK)
        assert [each.erased for each in client.erase("math", [SECRET], dry_run=True)] == [False]
        for name, questions in (("", [SECRET]), ("math:1", [SECRET]), ("math", []), ("math", [" "]), ("math", SECRET)):
            with pytest.raises(InvalidInput):
                client.erase(name, questions, force=True)
        check(client, bank)


@pytest.mark.parametrize("event", ["outage", "child", "deletion"])
def test_whatever_cuts_in_all_versions_stay_whole_and_a_second_run_finishes(event, monkeypatch):
    monkeypatch.setattr(catalog, "LEASE_SECONDS", -1)
    bank = with_evidence(random_bank(2, name="math"), {0: Evidence(problem=SECRET)})
    erased = with_evidence(bank, {0: Evidence()})
    for at in itertools.count():
        other, shelf = Catalog(RemoteStore(qdrant := LocalQdrant())), Catalog(RemoteStore(qdrant))
        first, where = other.publish(bank.manifest, bank.parts()), read_bank(other.store, "org/model", 3, "math")
        publish = child_of(other, first, bank, "math")

        def child(publish=publish):
            with suppress(ServiceUnavailable):
                publish()

        def versions(other=other):
            live = read_bank(other.store, "org/model", 3, "math").live.values()
            return [Contents.collect(other.manifest(each), other.parts(each)) for each in live]

        events = {"outage": partial(setattr, qdrant, "away", True), "deletion": partial(other.delete, where, 1)}
        shelf.store = Interrupted(shelf.store, at, events.get(event, child))
        with suppress(ServiceUnavailable):
            list(Eraser(shelf, [SECRET]).run([where], [], True, False))
        if not shelf.store.reached:
            break
        qdrant.away = False
        assert all(same_content(each, bank) or same_content(each, erased) for each in versions())
        list(Eraser(other, [SECRET]).run([where], [], True, False))
        assert bool(versions()) == (event != "deletion") and all(same_content(each, erased) for each in versions())
        assert points(other.store)[0] == len(versions()) + bool(versions())
    assert at > 10


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_version_of_an_older_release_is_built_on_and_erased_from(number, tmp_path):
    with tarfile.open(ROOT / "tests" / "fixtures" / f"format-{number}-data.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    with closing(EmbeddedStore(tmp_path)) as store:
        with replica(store) as (client, _):
            old = client.download(client.versions()[0].address)
            child = published(client, without(old, [0]), old.manifest.name)
            assert len([path for path in tmp_path.glob("versions/*") if path.is_dir()]) == 1
        with replica(store) as (client, _):
            grandchild = published(client, without(child, [1]), old.manifest.name)
            (found,) = client.erase(None, [old.entries.evidence[0].problem], force=True)
            assert same_content(client.download(found.address), with_evidence(old, {0: Evidence()}))
            for gone in (old, child):
                client.delete(gone.manifest.address, force=True)
            check(client, grandchild)
            client.delete(grandchild.manifest.address)
        assert store.scan("contents") == []
