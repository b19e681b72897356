"""A version with skills in the service, on each store: looked up, moved, merged, shared, and kept from old clients."""

import dataclasses

import grpc
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load, load_file, save, save_file

from rlc_bank.server import Config, serving_in_thread
from rlc_client import BankClient, DamagedBank, InvalidInput, LocalBank
from rlc_client.banks import compare
from rlc_proto.bankfile import read_bank_file, write_bank_file
from rlc_proto.contents import Contents, pieces
from rlc_proto.sharing import Target
from rlc_proto.skills import metric_name, terms_name
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.v1.bank_pb2_grpc import BankServiceStub
from rlc_proto.vectors import pack
from tests.bank_service.test_retrieval import assert_matches
from tests.support.banks import formula, random_bank, same_content, with_skills
from tests.support.commands import ROOT

BANK = with_skills(random_bank(60, attachments={"router/notes": b"x"}, settings={"threshold": 0.8}))
QUERIES = np.random.default_rng(1).standard_normal((40, 8), np.float32)
FIXTURE = ROOT / "tests" / "fixtures" / "format-2.safetensors"


@pytest.mark.parametrize("budget", [1 << 30, 0], ids=["cached", "past-the-budget"])
def test_retrieval_equals_the_formula(store, budget):
    rng, outcomes = np.random.default_rng(0), []
    with serving_in_thread(store, Config(cache_bytes=budget)) as endpoints, BankClient(endpoints.target) as client:
        for seed, (entries, shifts) in enumerate([(0, [0]), (2, [0, 0, 0]), (40, [0]), (90, [-0.02, 0, -0.05])]):
            contents = with_skills(random_bank(entries, seed=seed), shifts, seed=seed)
            bank = client.open(client.publish(contents, f"b{seed}").address)
            for queries in QUERIES[:20].reshape(4, 5, 8):
                settings = int(rng.integers(1, 9)), rng.uniform(0.5, 0.95), 10 ** rng.uniform(-1.7, 0.5)
                for query, found in zip(queries, bank.retrieve(queries, *settings), strict=True):
                    assert_matches(found, formula(contents, query, *settings))
                    assert not found or {found.skill} == set(contents.entries.skills[list(found.ids)])
                    outcomes.append(found and found.skill)
    assert set(outcomes) == {None, 0, 1, 2}


def test_export_and_import_keep_every_bit_and_the_format_is_the_oldest_that_will_do(client, tmp_path):
    made = client.publish(BANK, "first")
    client.export_file("first", tmp_path / "file")
    again = client.import_file(tmp_path / "file", "second")
    assert (again.content_hash, again.skills, again.task) == (made.content_hash, BANK.manifest.skills, "math")
    assert same_content(client.download("second"), BANK) and compare.diff(client, "first", "second").identical

    client.export_file("first", tmp_path / "bare", evidence=False)
    found, wanted = (LocalBank(each).retrieve(QUERIES) for each in (read_bank_file(tmp_path / "bare"), BANK))
    assert [each and each.ids for each in found] == [each and each.ids for each in wanted]
    client.export_file(client.publish(random_bank(), "plain").address, tmp_path / "plain")
    numbers = [safe_open(tmp_path / name, "numpy").metadata()["format_version"] for name in ("file", "plain")]
    assert numbers == ["2", "1"]


def test_the_released_file_of_format_2_keeps_its_hash_and_its_answers(client):
    made = client.import_file(FIXTURE, "old")
    assert made.content_hash == read_bank_file(FIXTURE).manifest.content_hash != ""
    found = client.open("old").retrieve(9 * np.eye(8)[:4], top_k=2, threshold=-1)
    assert [(each.skill, each.ids) for each in found] == [(0, (0, 5)), (0, (5, 0)), (0, (5, 0)), (1, (2, 1))]


def test_a_share_outlives_its_source_with_its_skills(client):
    source = client.publish(BANK, "math")
    shared = client.share(source.address, Target(model="org/large", num_layers=9))
    client.delete(source.address)
    assert (shared.layer, shared.skills) == (6, source.skills) and same_content(client.download(shared.address), BANK)


def test_a_merge_keeps_each_skills_threshold_and_strength_and_has_none_twice(client):
    other = with_skills(random_bank(30, seed=1, settings={"threshold": 0.6, "alpha_result": 1}), [0], seed=1)
    other = other.derive(task="label")
    for name, contents in (("a", BANK), ("b", other)):
        client.publish(contents, name)
    merged = compare.merge(client, ["a", "b", "a"], "both")
    assert (merged.entries, merged.task, merged.settings.threshold) == (90, "math+label", 0.6)
    assert [skill.shift for skill in merged.skills] == pytest.approx([-0.2, -0.25, 0])
    scales = [
        load(files[terms_name(n)])["scale"]
        for files, n in ((client.download("both").attachments, 2), (other.attachments, 0))
    ]
    assert (scales[0] / scales[1]).tolist() == pytest.approx([1, 4])

    chosen = []
    for query, found in zip(QUERIES, client.open("both").retrieve(QUERIES), strict=True):
        own = [LocalBank(each).retrieve([query])[0] for each in (BANK, other)]
        margins = [hit.similarities[0] - least if hit else -1 for hit, least in zip(own, (0.8, 0.6), strict=True)]
        wanted = own[winner := int(np.argmax(margins))]
        assert_matches(found, wanted and ([60 * winner + n for n in wanted.ids], wanted.process, wanted.result))
        chosen.append(found and winner)
    assert {0, 1} <= set(chosen)
    assert compare.merge(client, ["both", "b"], "again").content_hash == merged.content_hash

    client.publish(random_bank(), "stepwise")
    with pytest.raises(InvalidInput, match="rlc tune --recipe skills --layer 3"):
        compare.merge(client, ["stepwise", "a"], "mixed")


def test_a_diff_shows_other_terms_under_the_same_entries(client):
    client.publish(BANK, "math")
    client.publish(
        BANK.derive(attachments={**BANK.attachments, terms_name(1): BANK.attachments[terms_name(0)]}), "math"
    )
    found = compare.diff(client, "math:1", "math:2")
    assert (found.identical, found.unchanged, list(found.fields)) == (False, 60, [terms_name(1)])


def test_a_client_that_names_no_format_is_refused_skills_and_served_the_rest(service, target, name):
    with grpc.insecure_channel(target) as channel:
        stub = BankServiceStub(channel)
        calls = [
            lambda: stub.GetVersion(pb.GetVersionRequest(address=name)),
            lambda: next(stub.Download(pb.DownloadRequest(address=name))),
            lambda: next(stub.Retrieve(iter([pb.RetrieveRequest(address=name, queries=pack(QUERIES), width=8)]))),
        ]
        service.publish(random_bank(), name)
        assert all(call().ByteSize() for call in calls)
        service.publish(BANK, name)
        for call in calls:
            with pytest.raises(grpc.RpcError, match=rf"(?s)FAILED_PRECONDITION.*{name}:2 has skills.*upgrade rlc-bank"):
                call()


def changed(file, **tensors):
    return BANK.derive(attachments={file: save(load(BANK.attachments[file]) | tensors)})


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (
            changed(metric_name(1), matrix=np.ones((9, 5), "f4")),
            r"1/metric.*'matrix' is float32 \[9, 5\], not .*\[8, 5\]",
        ),
        (changed(metric_name(0), matrix=np.ones((8, 9), "f4"), offset=np.ones(9, "f4")), "rank, 9, is above"),
        (changed(terms_name(0), up=np.ones((3, 4, 8), "f4")), r"'up' is float32 \[3, 4, 8\], not float32 \[3, 3, 8\]"),
        (changed(terms_name(0), scale=np.float32([1, np.nan])), "'scale' holds NaN"),
        (BANK.derive(attachments={terms_name(1): b"pickle"}), "is not a safetensors file"),
        (Contents(BANK.manifest, BANK.entries), "0/metric.safetensors is missing"),
        (BANK.derive(dataclasses.replace(BANK.entries, skills=[2] * 60)), "belongs to skill 2"),
        (BANK.derive(skills=()), "belongs to skill 1, and the manifest lists 0"),
    ],
)
def test_faulty_skills_are_named_and_nothing_is_published(service, name, contents, cause):
    with pytest.raises(InvalidInput, match=cause):
        service.publish(contents, name)
    assert name not in [each.name for each in service.versions()]


def test_a_skills_file_cant_grow_once_it_has_been_checked(service, name):
    with pytest.raises(InvalidInput, match="out of turn"):
        service.upload(BANK.manifest.replace(name=name), lambda: [*BANK.parts(), *pieces(terms_name(1), b"more")])


def test_an_edited_file_is_refused(tmp_path):
    write_bank_file(path := tmp_path / "file", BANK.manifest, BANK.parts())
    tensors, metadata = load_file(path), safe_open(path, "numpy").metadata()
    for more, fields, kind, cause in (
        ({"skills": 1 - tensors["skills"]}, {}, DamagedBank, "damaged or edited"),
        ({"skills": tensors["skills"][:5]}, {}, InvalidInput, "60 entries but skills for 5"),
        ({}, {"format_version": "1"}, InvalidInput, "makes it format 2"),
    ):
        save_file(tensors | more, tmp_path / "edited", metadata | fields)
        with pytest.raises(kind, match=cause):
            read_bank_file(tmp_path / "edited")
