"""`forget` downloads no vector, unless it has to catch up with others' work."""

import pytest

from rlc_bank.server import serving_in_thread
from rlc_bank.stores.remote import RemoteStore
from rlc_builder import forget
from rlc_builder.teaching.edits import rows_of, select
from rlc_client import BankClient, LocalBank
from tests.support.banks import random_bank, same_content, with_skills, with_taught
from tests.support.edits import published, with_entry
from tests.support.proxy import CountingProxy
from tests.support.stores import LocalQdrant

BANK = with_taught(
    with_taught(with_skills(random_bank(100, 512, attachments={"a": b"x"})), ["1?"]), ["2?", "3?"], seed=1
)


@pytest.fixture
def proxied():
    with (
        serving_in_thread(RemoteStore(LocalQdrant())) as endpoints,
        CountingProxy(endpoints.target) as proxy,
        BankClient(proxy.target) as client,
    ):
        published(client, BANK, tags=["prod"])
        yield client, proxy


@pytest.mark.parametrize("question", ["problem 0.3 ✓", "1?", "2?"], ids=["fitted", "a skill's last", "taught"])
def test_little_travels_and_the_result_is_that_of_editing_the_whole_bank(proxied, question):
    client, proxy = proxied
    whole, wanted = proxy.bytes, select(BANK, ~rows_of(BANK, [question]))
    made = forget(client, "math:prod", [question], tags=["prod"]).manifest
    assert proxy.bytes - whole < whole / 50
    assert (made.content_hash, made.skills) == (LocalBank(wanted).manifest.content_hash, wanted.manifest.skills)
    assert made.tags == ("prod",) and made.parent.endswith("math:1") and same_content(client.download("math"), wanted)


def test_a_fix_that_is_taught_meanwhile_is_kept(proxied, monkeypatch):
    client, _ = proxied
    taught, find = with_entry(client.download("math"), "4?", 0), client.evidence_of
    monkeypatch.setattr(client, "evidence_of", lambda *asked: client.publish(taught, tags=["prod"]) and find(*asked))
    forget(client, "math:prod", ["2?"], tags=["prod"])
    assert [item.problem for item in client.open("math:prod").evidence()[-3:]] == ["1?", "3?", "4?"]
