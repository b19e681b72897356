"""Taught entries in the service, on each store, and publishing on a condition."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rlc_bank.server import Config, serving_in_thread
from rlc_client import BankClient, Conflict, DamagedBank, InvalidInput, LocalBank
from rlc_client.banks import compare
from rlc_proto.bankfile import read_bank_file
from rlc_proto.contents import Contents
from rlc_proto.sharing import Target
from tests.bank_service.test_retrieval import assert_matches
from tests.support.banks import formula, random_bank, same_content, with_skills, with_taught
from tests.support.commands import ROOT

QUESTIONS = ["1 and 2", "3 and 4", "no numbers"]
FITTED = with_skills(random_bank(40, settings={"threshold": 0.8}))
BANK = with_taught(FITTED, [*QUESTIONS * 6, None, None, None])


@pytest.mark.parametrize("budget", [1 << 30, 0], ids=["cached", "past-the-budget"])
def test_a_taught_entry_answers_alone_within_its_reach_and_for_its_numbers(store, budget):
    rng, kinds = np.random.default_rng(0), set()
    queries = rng.standard_normal((60, 8), np.float32)
    asked = rng.choice([*QUESTIONS, "2 and 1"], len(queries)).tolist()
    with serving_in_thread(store, Config(cache_bytes=budget)) as endpoints, BankClient(endpoints.target) as client:
        bank = client.open(client.publish(BANK, "b").address)
        for query, question, found in zip(queries, asked, bank.retrieve(queries, questions=asked), strict=True):
            assert_matches(found, formula(BANK, query, 3, 0.8, 0.1, question))
            kinds.add(found and (len(found.ids), bool(BANK.entries.guards[found.ids[0]]["numbers"])))
        assert kinds == {None, (3, False), (1, True), (1, False)}

        own = BANK.entries.keys[40:41]
        assert bank.retrieve(own, questions=QUESTIONS[:1], top_k=1, threshold=1)[0].ids == (40,)
        assert bank.retrieve(own, questions=QUESTIONS[:1], threshold=1.1) == [None]
        assert_matches(bank.retrieve(own)[0], formula(BANK, own[0], 3, 0.8, 0.1))
        with pytest.raises(InvalidInput, match="1 queries but the numbers of 3"):
            bank.retrieve(own, questions=QUESTIONS)


def test_they_survive_export_import_share_and_merge_and_show_in_a_diff(client, tmp_path):
    made = client.publish(BANK, "first")
    client.export_file("first", tmp_path / "file")
    assert client.import_file(tmp_path / "file", "second").content_hash == made.content_hash
    shared = client.share(made.address, Target(model="org/large", num_layers=9, name="shared"))
    assert same_content(client.download("second"), BANK) and same_content(client.download(shared.address), BANK)

    client.publish(with_taught(FITTED, ["5 and 6"], seed=1), "other")
    merged = compare.merge(client, ["first", "other", "second"], "both")
    assert (merged.entries, merged.settings.threshold) == (62, 0.8)
    keys = client.download("both").entries.keys[[40, 61]]
    assert [hit.ids for hit in client.open("both").retrieve(keys, questions=["1 and 2", "5 and 6"])] == [(40,), (61,)]

    client.publish(guarded(40, reach=0.99), "first")
    assert compare.diff(client, "first:1", "first:2").changed == 1


def test_the_released_file_keeps_its_hash_and_its_answers(service, name):
    contents = read_bank_file(path := ROOT / "tests" / "fixtures" / "format-2-taught.safetensors")
    assert service.import_file(path, name).content_hash == contents.manifest.content_hash != ""
    found = service.open(name).retrieve(contents.entries.keys[6:], questions=["one 1, two", "3, 4", "9"])
    assert [(each.skill, each.ids) for each in found] == [(2, (6,)), (2, (7,)), (2, (8,))]


def guarded(row, **fields):
    guards = BANK.entries.guards.copy()
    for field, value in fields.items():
        guards[field][row] = value
    return BANK.derive(dataclasses.replace(BANK.entries, guards=guards))


@pytest.mark.parametrize(("row", "reach"), [(41, 0), (41, 1.5), (41, np.nan), (3, 0.5)])
def test_a_faulty_reach_is_named(service, name, row, reach):
    with pytest.raises(InvalidInput, match=f"row {row} has the reach"):
        service.publish(guarded(row, reach=reach), name)


def test_the_hash_covers_the_numbers():
    edited = guarded(40, numbers=5)
    with pytest.raises(DamagedBank):
        LocalBank(Contents(LocalBank(BANK).manifest, edited.entries, edited.attachments))


def test_of_publishers_that_expect_the_same_one_wins(client):
    def attempt(expect):
        try:
            return client.publish(random_bank(), "math", tags=["prod"], expect=expect).version
        except Conflict:
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(attempt, [{"latest": 0}] * 4)) == [0, 0, 0, 1]
        client.publish(random_bank(), "math")
        assert sorted(pool.map(attempt, [{"prod": 1, "unset": 0}] * 4)) == [0, 0, 0, 3]
    with pytest.raises(Conflict, match="math:latest means 3 now, not 2"):
        client.publish(random_bank(), "math", expect={"latest": 2})
    assert [each.version for each in client.versions()] == [1, 2, 3]
