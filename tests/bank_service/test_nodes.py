"""Staying up when nodes are lost, and telling Qdrant's refusals from its outages."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest

from rlc_bank.catalog import Catalog
from rlc_bank.server import serving_in_thread
from rlc_bank.stores.nodes import Node, Nodes
from rlc_bank.stores.remote import Layout, RemoteStore
from rlc_client import AccessDenied, BankClient, Exhausted, InvalidInput, ServiceUnavailable
from rlc_proto.contents import Contents
from tests.support.banks import random_bank, same_content, with_skills
from tests.support.cluster import QUOTAS, Cluster
from tests.support.commands import as_json, dead_port, eventually, invoke, server_process
from tests.support.qdrant_https import QdrantOverHttps
from tests.support.stores import cluster_stores

KEY = "the-key"


@pytest.fixture
def qdrant(tmp_path):
    server = QdrantOverHttps(tmp_path, KEY)
    with server.listening() as server.url:
        yield server


def store_on(qdrant, *urls, key=KEY, grpc_port=None, replicas=1):
    nodes = [Node.at(url, key, qdrant.ca_file, grpc_port) for url in urls or [qdrant.url]]
    return closing(RemoteStore(nodes, Layout(replicas=replicas), patience=45))


def round_trip(store, bank):
    shelf = Catalog(store)
    version = shelf.publish(bank.manifest.replace(name="math"), bank.parts())
    assert same_content(Contents.collect(shelf.manifest(version), shelf.parts(version)), bank)
    return version


@pytest.mark.parametrize("lost", range(3))
def test_with_any_node_dead_a_service_starts_reads_and_is_healthy(lost):
    cluster = Cluster()
    round_trip(cluster_stores(cluster)[0], bank := random_bank())
    cluster.down.add(lost)
    with serving_in_thread(cluster_stores(cluster, 0.3)[lost]) as endpoints, BankClient(endpoints.target) as client:
        client.check_health()
        assert client.open("math", follow=True).current().retrieve(bank.entries.keys[4:5])[0].ids[0] == 4
        if lost == 2:
            with pytest.raises(ServiceUnavailable, match=r"orders writes.*DELETE /cluster/peer/ID.*have failed for"):
                client.set_tag("math:1", "prod")
        else:
            assert client.set_tag("math:1", "prod").tags == ("prod",)


def test_writes_wait_for_the_ordering_node_and_hold_up_no_read():
    cluster = Cluster()
    store = cluster_stores(cluster, 45)[0]
    round_trip(store, random_bank())
    cluster.down.add(2)
    with serving_in_thread(store) as endpoints, BankClient(endpoints.target) as client, ThreadPoolExecutor(12) as pool:
        moves = [pool.submit(client.set_tag, "math:1", f"tag{number}") for number in range(12)]
        time.sleep(0.5)
        assert not client.manifest("math").tags and not any(move.done() for move in moves)
        cluster.thaw(2)
        assert all(move.result() for move in moves) and len(client.manifest("math").tags) == 12


@pytest.mark.parametrize("fate", ["lost", "applied", "late"])
def test_a_write_that_is_tried_again_happens_once(fate):
    cluster = Cluster()
    store, other, _ = cluster_stores(cluster, 45)
    fates = iter([fate] * 4)
    cluster.fault = lambda: next(fates, None)
    assert store.insert("key", "scope", {"n": 1}) and not other.insert("key", "scope", {"n": 2})
    cluster.deliver()
    assert store.scan("scope") == [{"n": 1}]


def test_a_dead_and_a_frozen_node_are_passed_over(qdrant):
    with dead_port() as dead, socket.create_server(("127.0.0.1", 0)) as frozen:
        urls = f"https://{dead}", f"https://127.0.0.1:{frozen.getsockname()[1]}", qdrant.url
        with store_on(qdrant, *urls) as store:
            assert round_trip(store, random_bank()).number == 1


@pytest.mark.parametrize(("urls", "told"), [(3, "2 of the 3 Qdrant nodes are down"), (1, "a write needs two nodes")])
def test_with_two_nodes_down_a_write_says_so(urls, told):
    cluster = Cluster()
    store = cluster_stores(cluster, 0.01 * (urls > 1))[2]
    cluster.down.update((0, 1))
    with pytest.raises(ServiceUnavailable, match=told) as caught:
        store.put("key", "scope", {})
    assert "Tonic" not in str(caught.value) and "such as http://q1:6335/" in str(caught.value)


def test_a_read_takes_the_first_answer_without_waiting_for_a_frozen_node_or_giving_up_on_a_slow_one():
    thaw, asked = threading.Event(), []

    def read(name):
        asked.append(name)
        if name == "last":
            thaw.set()
        if name != "slow":
            threading.Event().wait(30)
        thaw.wait()
        return name

    nodes = Nodes([Node(name, quick=name, checked=True) for name in ("frozen", "slow", "last")])
    assert [nodes.read_small(read), nodes.read_small(read)] == ["slow", "slow"]
    assert asked == ["frozen", "slow", "last", "slow"]


def test_a_server_that_is_too_old_is_refused_also_when_it_joins_later(qdrant, tmp_path):
    old = QdrantOverHttps(tmp_path, KEY, qdrant.local)
    old.version = "1.16.3"
    with old.listening() as url, pytest.raises(InvalidInput, match=r"version 1\.16\.3.*1\.17 or later"):
        store_on(qdrant, qdrant.url, url)
    with store_on(qdrant, qdrant.url, url) as store, old.listening(), pytest.raises(InvalidInput, match=r"1\.16\.3"):
        qdrant.refuse = lambda *_: (503, "going down", {})
        store.insert("key", "scope", {})


def test_a_wrong_key_and_too_few_copies_are_told_at_start(qdrant):
    with pytest.raises(AccessDenied, match="QDRANT_API_KEY"):
        store_on(qdrant, key="another")
    for replicas, told in ((1, []), (3, ["rlc_catalog has 1 of the 3 copies asked for; add them in Qdrant"])):
        with store_on(qdrant, replicas=replicas) as store:
            assert store.cautions() == told


@pytest.mark.parametrize(
    ("refusal", "error", "sentence"),
    [
        ((403, "Forbidden: Global manage access is required", {}), AccessDenied, "may only read"),
        ((500, "Service internal error: No space left on device", {}), Exhausted, "disk is full"),
        ((507, QUOTAS["disk"], {}), Exhausted, "disk is full"),
        ((507, QUOTAS["memory"], {}), Exhausted, "over its memory quota"),
        ((400, "Bad request: Max points count limit of 9 reached", {}), Exhausted, "limit of 9"),
        ((429, "Write rate limit exceeded", {"Retry-After": "3600"}), Exhausted, "limits the rate"),
    ],
)
def test_a_refusal_has_its_own_sentence_and_is_not_tried_again(qdrant, refusal, error, sentence):
    with store_on(qdrant) as store:
        qdrant.refuse, qdrant.requests = lambda method, *_: refusal if method == "PUT" else None, []
        with pytest.raises(error, match=sentence):
            store.put("key", "scope", {})
    assert len(qdrant.requests) == 1


def test_batches_are_split_to_the_limit_and_retry_after_is_honoured(qdrant):
    limited = []

    def strict(method, route, body):
        size = len(body.get("points") or body.get("ids") or body.get("searches") or ()) or body.get("limit", 0)
        if size > 7:
            return 400, f'Bad request: Limit exceeded {size} > 7 for "upsert limit"', {}
        if size == 7 and method == "PUT":
            limited.append(time.monotonic())
            return (429, "Write rate limit exceeded. Retry after 1s", {}) if len(limited) == 1 else None
        return None

    qdrant.refuse = strict
    with store_on(qdrant) as store:
        version = round_trip(store, bank := random_bank())
        assert [ids[0] for ids in store.search(version.content, bank.entries.keys, 3)] == list(range(len(bank.entries)))
    assert limited[1] - limited[0] >= 1


@pytest.mark.parametrize("width", [8, 32, 5120])
def test_vectors_go_over_grpc_bit_for_bit_and_can_be_read_over_rest(qdrant, width):
    bank = with_skills(random_bank(width=width, attachments={"a": b"x"}))
    bank.entries.process[0, :3] = np.array([1e-45, -0.0, 3.4e38], np.float32)
    with qdrant.listening_for_grpc() as port, store_on(qdrant, grpc_port=port) as store:
        version = round_trip(store, bank)
    assert qdrant.vectors_over_grpc == 2 * len(bank.entries)
    with store_on(qdrant) as store:
        assert same_content(Contents.collect(Catalog(store).manifest(version), Catalog(store).parts(version)), bank)


def test_a_grpc_port_that_is_dead_or_another_servers_is_not_used(qdrant, tmp_path):
    other = QdrantOverHttps(tmp_path, KEY)
    with other.listening() as other.url, store_on(other) as store:
        round_trip(store, random_bank())
    with other.listening_for_grpc() as port, dead_port() as dead:
        for grpc_port in (port, int(dead.split(":")[1])):
            with store_on(qdrant, grpc_port=grpc_port) as store:
                round_trip(store, random_bank())
    assert not other.vectors_over_grpc


def test_a_grpc_port_that_was_away_is_soon_used_again(qdrant):
    with qdrant.listening_for_grpc() as port, store_on(qdrant, grpc_port=port) as store:
        qdrant.grpc_is_away = True
        version = round_trip(store, random_bank())
        assert not qdrant.vectors_over_grpc
        qdrant.grpc_is_away = False
        eventually(lambda: list(Catalog(store).parts(version)) and qdrant.vectors_over_grpc)


def test_a_command_beside_a_service_on_a_server_goes_to_that_service(qdrant, tmp_path, monkeypatch):
    """As in the image, where RLC_DATA is set and its folder is not served."""
    monkeypatch.setenv("QDRANT_API_KEY", KEY)
    with ExitStack() as stack, dead_port() as dead:
        flags = "--qdrant", f"https://{dead},{qdrant.url}", "--qdrant-ca-file", qdrant.ca_file
        process, target = stack.enter_context(server_process(*flags))
        stack.enter_context(BankClient(target)).publish(random_bank(), "math")
        assert [each["name"] for each in as_json("rlc-bank", "list")] == ["math"]
        assert as_json("rlc-bank", "list", "--data", tmp_path / "data") == []
        process.kill()
        eventually(lambda: process.poll() is not None)
        monkeypatch.setenv("RLC_QDRANT", qdrant.url)
        with pytest.raises(Exception, match="RLC_QDRANT is set"):
            invoke("rlc-bank", "list")
