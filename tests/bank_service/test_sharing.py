"""Sharing in the service: directly, through a map, against a deletion on another replica, and through a crash."""

import itertools
import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import pytest

from rlc_bank import catalog, shares
from rlc_bank.access import Grant, Tokens, _digest
from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.remote import RemoteStore
from rlc_client import AccessDenied, BankClient, BankNotFound, DamagedBank, InvalidInput, ServiceUnavailable
from rlc_proto.bankfile import read_bank_file
from rlc_proto.contents import Contents
from rlc_proto.manifest import Evaluation
from rlc_proto.sharing import Target, shared
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.vectors import pack
from tests.support.banks import random_bank, same_content
from tests.support.maps import random_map
from tests.support.stores import Interrupted, LocalQdrant

BIG = Target(model="org/big", num_layers=10)
BANK = random_bank(name="math", attachments={"router/a": b"x"}, origin={"validation": "9 of 9", "teacher": "t"})


def test_a_share_copies_nothing_outlives_its_source_and_exports_alone(client, store, tmp_path):
    evaluation = Evaluation(problems="p", arm="bank", total=9, native_correct=1, correct=8, p_value=0.01, verdict="v")
    source = client.set_evaluation(client.publish(BANK).address, evaluation)
    made = client.share("math", BIG, tags=["prod"])
    assert (made.address, made.num_layers, made.tags, made.evaluation) == ("org/big/7/math:1", 10, ("prod",), None)
    assert (made.content_hash, made.parent, made.shared_from) == (source.content_hash, source.address, source.address)
    assert made.origin == {"teacher": "t", "transfer": "direct", "source": source.address}
    onward = client.share(made.address, Target(model="org/huge", num_layers=20, layer=-1, name="sums"))
    assert (onward.address, onward.shared_from) == ("org/huge/19/sums:1", source.address)
    assert len(store.scan("contents")) == 1

    client.open(source.address).retrieve(BANK.entries.keys[:1])
    client.delete(source.address)
    assert Catalog(store).sweep() == 0
    assert client.open("math:prod").retrieve(BANK.entries.keys[4:5])[0].ids[0] == 4
    client.delete(made.address, force=True)
    client.export_file("sums", tmp_path / "file")
    exported = read_bank_file(tmp_path / "file")
    assert same_content(exported, BANK) and exported.manifest == onward
    client.delete(onward.address)
    assert store.scan("contents") == store.scan("manifests") == store.scan("shares") == []


@pytest.mark.parametrize(
    ("to", "cause"),
    [
        (BIG.replace(width=12), "width 8 and org/big has 12.*run `rlc transfer org/model/3/NAME:1 --to org/big`"),
        (BIG.replace(num_layers=0), "depth of org/big is not known"),
        (BIG.replace(num_layers=2), "3 blocks from the output, and org/big has only 2"),
        (BIG.replace(layer=10), "layer 10 is outside"),
        (BIG.replace(model="org/model", num_layers=6), "in the namespace org/model/3 already"),
        (BIG.replace(model=""), "model name ''"),
        (BIG.replace(name="a/b"), "bank name 'a/b'"),
    ],
)
def test_a_share_that_cannot_work_is_refused_with_its_cause(service, name, to, cause):
    service.publish(random_bank(), name)
    with pytest.raises(InvalidInput, match=cause.replace("NAME", name)):
        service.share(name, to)


def test_a_models_shape_is_taken_from_the_banks_built_for_it(service, name):
    source = service.publish(random_bank(), name).address
    for model, width in ((f"{name}-same", 8), (f"{name}-wide", 12)):
        service.publish(random_bank(model=model, num_layers=9, width=width), f"{name}-other")
    service.share(source, Target(model=f"{name}-same", num_layers=99))
    assert service.share(source, Target(model=f"{name}-same")).layer == 6
    with pytest.raises(InvalidInput, match=r"has 12.*rlc transfer"):
        service.share(source, Target(model=f"{name}-wide", num_layers=9))


def test_the_service_applies_a_map_that_spans_several_messages(client):
    centre = np.full(400, 0.5, np.float32)
    bank = random_bank(width=400, centre=pack(centre), attachments={"router/a": b"x"}, settings={"threshold": 0.7})
    mapping = random_map(client.publish(bank, "math"), width=500)
    made = client.download(client.share("math", Target(model="wide"), state_map=mapping).address)
    assert (made.manifest.address, made.manifest.shared_from, made.attachments) == ("wide/5/math:1", "", {})
    assert made.manifest.settings.threshold == pytest.approx(0.35)
    assert list(made.entries.evidence) == list(bank.entries.evidence)
    for found, expected in (
        (made.entries.keys, bank.entries.keys @ mapping.keys + mapping.offset),
        (made.manifest.centre_vector, centre @ mapping.keys + mapping.offset),
        (made.entries.process, bank.entries.process @ mapping.values),
        (made.entries.result, bank.entries.result @ mapping.values),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_map_for_something_else_or_cut_short_publishes_nothing(service, name):
    source = service.publish(random_bank(), name)
    for fitted, target, cause in (
        (source.replace(layer=2), BIG, "leads from org/model/2"),
        (source.replace(centre=pack(np.ones(8))), BIG, "only one of .* is centred"),
        (source, BIG, "leads to block 5 of 9"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            service.share(name, target, state_map=random_map(fitted))
    data, connection = random_map(source).to_bytes(), service._replicas.pick()
    for size, sent, error in ((len(data), b"", DamagedBank), (9, data[:9], InvalidInput), (3 << 30, b"", InvalidInput)):
        request = pb.ShareRequest(address=name, target=pb.ShareTarget(model="wide"), map_size=size, map=sent)
        with pytest.raises(error, match="map"), connection.translating():
            connection.stub.Share(iter([request]))
    assert [each.address for each in service.versions() if each.name == name] == [source.address]


def test_a_token_needs_both_namespaces():
    namespaces = {"source": ("org/model/*",), "target": ("wide/*",), "both": ("org/model/3", "wide/5")}
    tokens = Tokens({_digest(secret): Grant(secret, True, patterns) for secret, patterns in namespaces.items()})
    with serving_in_thread(RemoteStore(LocalQdrant()), Config(tokens=tokens)) as endpoints:
        with BankClient(endpoints.target, token="source") as client:
            source = client.publish(BANK)
        target = Target(model="wide", num_layers=9, layer=5)
        for secret, mapping in itertools.product(namespaces, (None, random_map(source))):
            with BankClient(endpoints.target, token=secret) as client:
                if secret == "both":
                    assert client.share(source.address, target, state_map=mapping).model == "wide"
                    continue
                with pytest.raises(AccessDenied):
                    client.share(source.address, target, state_map=mapping)


def share(shelf, source, model, upload_id=""):
    manifest = shared(shelf.manifest(source), Target(model=model, num_layers=6, name=model))
    return shelf.share(source, manifest, upload_id=upload_id)


def delete(shelf, version):
    shelf.delete(read_bank(shelf.store, version.model, version.layer, version.name), version.number)


def check_whole_then_empty(store, monkeypatch):
    """Every version that shows is whole, before and after a sweep; and without versions, nothing else stays."""
    with monkeypatch.context() as patch:
        patch.setattr(catalog, "LEASE_SECONDS", -1)
        shelf = Catalog(store)
        shelf.sweep()
        live = [version for bank in shelf.banks(lambda *_: True) for version in bank.live.values()]
        assert (len(store.scan("manifests")), len(store.scan("contents"))) == (len(live), bool(live))
        for version in live:
            assert same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), BANK)
            delete(shelf, version)
    assert store.scan("contents") == store.scan("manifests") == store.scan("shares") == []
    return {version.name for version in live}


@pytest.mark.parametrize("interrupted", ["sharer", "deleter", "sweeper"])
def test_wherever_another_replica_cuts_in_a_share_is_whole_or_refused(interrupted, monkeypatch):
    """The version `first` is shared on and deleted, around the deletion of the upload that it holds."""
    outcomes = set()
    for at in itertools.count():
        store = RemoteStore(LocalQdrant())
        one, other, made = Catalog(store), Catalog(store), set()
        original = one.publish(BANK.manifest, BANK.parts())
        first = share(one, original, "first")

        def share_on(shelf=one if interrupted == "sharer" else other, first=first, made=made):
            with suppress(BankNotFound, DamagedBank):
                made.add(share(shelf, first, "second").name)

        def cut_in(other=other, original=original, first=first, share_on=share_on):
            delete(other, original) if interrupted == "sharer" else share_on()
            delete(other, first)
            if interrupted == "sharer":
                other.sweep()

        one.store = Interrupted(store, at, cut_in)
        if interrupted == "sharer":
            share_on()
        else:
            delete(one if interrupted == "deleter" else other, original)
            one.sweep()
        if not one.store.reached:
            break
        assert check_whole_then_empty(store, monkeypatch) == made
        outcomes.add(bool(made))
    assert outcomes == ({True, False} if interrupted == "sharer" else {True})


def test_a_share_whose_claim_went_unacknowledged_is_retried_into_one_version(store, monkeypatch):
    shelf = Catalog(store)
    source = shelf.publish(BANK.manifest, BANK.parts())
    assert share(shelf, source, "big", "id") == share(shelf, source, "big", "id")
    assert len(shares.read_shares(store)) == 1
    assert check_whole_then_empty(store, monkeypatch) == {"math", "big"}


def test_qdrant_goes_away_at_every_call_of_a_share_and_its_deletions(monkeypatch):
    seen = []
    for at in itertools.count():
        qdrant = LocalQdrant()
        shelf = Catalog(store := RemoteStore(qdrant))
        source = shelf.publish(BANK.manifest, BANK.parts())
        shelf.store = Interrupted(store, at, lambda qdrant=qdrant: setattr(qdrant, "away", True))
        with suppress(ServiceUnavailable):
            made = share(shelf, source, "big")
            delete(shelf, source)
            delete(shelf, made)
        if not shelf.store.reached:
            break
        qdrant.away = False
        seen.append(check_whole_then_empty(store, monkeypatch))
    assert [names for names, _ in itertools.groupby(seen)] == [{"math"}, {"math", "big"}, {"big"}, set()]


# For each number that it reads, a child shares and deletes, and kills itself after that many writes to the store.
_DYING = """
import os, signal, sys
from pathlib import Path
from rlc_bank.catalog import Catalog
from rlc_bank.log import read_bank
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_proto.sharing import Target, shared
def dying(write):
    def call(*args):
        global left
        outcome = write(*args)
        if (left := left - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return outcome
    return call
for name in ("insert", "put", "remove", "drop"):
    setattr(EmbeddedStore, name, dying(getattr(EmbeddedStore, name)))
for left in map(int, sys.stdin):
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    shelf = Catalog(EmbeddedStore(Path(sys.argv[1])))
    source = read_bank(shelf.store, "org/model", 3, "math").resolve("latest")
    made = shelf.share(source, shared(shelf.manifest(source), Target(model="big", num_layers=6, name="big")))
    for version in (source, made):
        shelf.delete(read_bank(shelf.store, version.model, 3, version.name), version.number)
    os._exit(0)
"""


def test_kill_9_after_every_write_of_a_share_and_its_deletions(tmp_path, monkeypatch):
    seen, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _DYING, tmp_path / "data"], **pipes) as process:
        for at in itertools.count():
            with closing(EmbeddedStore(tmp_path / "data")) as store:
                if at:
                    seen.append(check_whole_then_empty(store, monkeypatch))
                    assert not any((tmp_path / "data" / "versions").iterdir())
                Catalog(store).publish(BANK.manifest, BANK.parts())
            print(at, file=process.stdin, flush=True)
            if (status := int(process.stdout.readline())) != -9:
                break
    assert status == 0
    assert [names for names, _ in itertools.groupby(seen)] == [{"math"}, {"math", "big"}, {"big"}, set()]
