"""Two services on one Qdrant."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from rlc_bank import retriever, server
from rlc_bank.stores.remote import RemoteStore
from rlc_client import BankClient, BankNotFound, RlcError, ServiceUnavailable
from tests.support.banks import random_bank
from tests.support.commands import eventually
from tests.support.stores import LocalQdrant

QUERY = np.ones((1, 8))


@pytest.fixture
def qdrant():
    return LocalQdrant()


@pytest.fixture
def replicas(qdrant, monkeypatch):
    monkeypatch.setattr(retriever, "_RECHECK_SECONDS", 0)
    monkeypatch.setattr(server, "_HEALTH_SECONDS", 0.05)
    with ExitStack() as stack:
        targets = [stack.enter_context(server.serving_in_thread(RemoteStore(qdrant))).target for _ in range(2)]
        yield [stack.enter_context(BankClient(target)) for target in targets]


def fails(call, kind):
    try:
        call()
    except kind:
        return True
    return False


def test_publishers_on_two_replicas_get_distinct_numbers(replicas):
    with ThreadPoolExecutor(12) as pool:
        made = list(pool.map(lambda n: replicas[n % 2].publish(random_bank(seed=n), "math", tags=["new"]), range(12)))
    assert sorted(each.version for each in made) == list(range(1, 13))
    assert all(replicas[0].verify(each.address).content_hash == each.content_hash for each in made)
    assert len(replicas[1].tag_history("math:new")) == 12


def test_a_deletion_reaches_the_other_replicas_cache(replicas):
    bank = replicas[1].open(replicas[0].publish(random_bank(), "math").address)
    bank.retrieve(QUERY)
    replicas[0].delete("math:1")
    eventually(lambda: fails(lambda: bank.retrieve(QUERY), BankNotFound))


def test_while_qdrant_is_away_cached_versions_answer_and_afterwards_everything_does(replicas, qdrant):
    client = replicas[0]
    bank = client.open(client.publish(random_bank(settings={"threshold": -1}), "math").address)
    before = bank.retrieve(QUERY)[0].ids
    qdrant.away = True
    eventually(lambda: fails(client.check_health, ServiceUnavailable))
    assert [bank.retrieve(QUERY)[0].ids for _ in range(3)] == [before] * 3
    with pytest.raises(ServiceUnavailable, match="Qdrant can't be reached"):
        client.publish(random_bank(), "math")
    qdrant.away = False
    eventually(lambda: not fails(client.check_health, RlcError))
    assert client.publish(random_bank(), "math").version == 2


def test_an_upload_whose_commit_went_unacknowledged_is_retried_into_one_version(replicas, qdrant):
    upsert, lost = qdrant.upsert, []

    def losing_the_reply(collection, points, **options):
        result = upsert(collection, points, **options)
        if '"change"' in points[0].payload.get("record", "") and not lost:
            lost.append(collection)
            raise ConnectionError("Connection reset")
        return result

    qdrant.upsert = losing_the_reply
    assert replicas[0].publish(random_bank(), "math", tags=["prod"]).version == 1
    assert lost
    assert [replicas[1].verify(each.address).tags for each in replicas[1].versions()] == [("prod",)]
