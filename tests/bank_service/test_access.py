import hashlib
import itertools
from contextlib import closing

import grpc
import numpy as np
import pytest
import trustme
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from rlc_bank.access import Tokens
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore
from rlc_client import AccessDenied, BankClient, BankNotFound, InvalidInput, ServiceUnavailable
from rlc_client.banks.bank import RemoteBank
from rlc_proto.v1 import bank_pb2 as pb
from rlc_proto.wire import SERVICE_NAME
from tests.support.banks import random_bank

WRITER, READER, NARROW = "writer-secret-0123", "reader-secret-0123", "narrow-secret-0123"
METHODS = [method.name for method in pb.DESCRIPTOR.services_by_name["BankService"].methods]
WRITING = {"Upload", "Share", "SetTag", "RollBackTag", "DeleteTag", "DeleteVersion", "SetEvaluation", "EraseProblems"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "tokens.toml").write_text(f"""
        [[token]]
        name = "ci"
        secret = "{WRITER}"
        access = "write"
        [[token]]
        sha256 = "{hashlib.sha256(READER.encode()).hexdigest()}"
        access = "read"
        [[token]]
        secret = "{NARROW}"
        access = "write"
        namespaces = ["other/*"]
    """)
    config = Config(tokens=Tokens.read(folder / "tokens.toml"))
    with closing(EmbeddedStore(folder)) as store, serving_in_thread(store, config) as endpoints:
        with BankClient(endpoints.target, token=WRITER) as client:
            client.publish(random_bank(), "math", tags=["prod"])
        yield endpoints.target


def status_of(target, method, token, request=b""):
    with grpc.insecure_channel(target) as channel:
        metadata = [("authorization", f"Bearer {token}")] if token else []
        call = channel.stream_stream(f"/{SERVICE_NAME}/{method}")(iter([request]), metadata=metadata, timeout=30)
        try:
            list(call)
        except grpc.RpcError as error:
            return error.code().name
        return "OK"


@pytest.mark.parametrize("method", METHODS)
def test_every_call_checks_the_token(guarded, method):
    assert status_of(guarded, method, None) == status_of(guarded, method, "wrong") == "UNAUTHENTICATED"
    assert (status_of(guarded, method, READER) == "PERMISSION_DENIED") == (method in WRITING)
    assert status_of(guarded, method, WRITER) in ("OK", "INVALID_ARGUMENT")


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"Upload", "ListVersions"}))
def test_every_address_is_checked_against_the_namespaces(guarded, method):
    request = getattr(pb, f"{method}Request")
    assert (
        status_of(guarded, method, NARROW, request(address="org/model/3/math:1").SerializeToString())
        == "PERMISSION_DENIED"
    )
    assert status_of(guarded, method, NARROW, request(address="math:1").SerializeToString()) == "NOT_FOUND"


def test_maintenance_checks_the_token_and_its_namespaces(guarded):
    with BankClient(guarded, token=READER) as reader, BankClient(guarded, token=NARROW) as narrow:
        assert [check.bank for check in reader.maintenance.verify_logs()] == ["org/model/3/math"]
        assert narrow.maintenance.verify_logs() == narrow.maintenance.prune() == []
        for client, call in itertools.product((reader, narrow), ("prune", "repair")):
            with pytest.raises(AccessDenied):
                getattr(client.maintenance, call)("org/model/3/math")


def test_a_limited_token_sees_only_its_own_even_of_what_is_cached(guarded):
    with BankClient(guarded, token=READER) as reader, BankClient(guarded, token=NARROW) as narrow:
        bank = reader.open("math")
        bank.retrieve(np.ones((1, 8)))
        assert reader.tag_history("math:prod")[0].moved_by == "ci"
        with pytest.raises(AccessDenied):
            RemoteBank(narrow._replicas, bank.manifest).retrieve(np.ones((1, 8)))
        with pytest.raises(AccessDenied, match="org/model/3"):
            narrow.publish(random_bank(), "mine")
        with pytest.raises(BankNotFound) as caught:
            narrow.open("other/3/math")
        assert "org/model" not in str(caught.value)
        narrow.publish(random_bank(model="other"), "mine")
        assert [each.address for each in narrow.versions()] == ["other/3/mine:1"]


def test_health_needs_no_token_and_reflection_does(guarded):
    with BankClient(guarded) as anonymous:
        anonymous.check_health()
    with grpc.insecure_channel(guarded) as channel, pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
        ProtoReflectionDescriptorDatabase(channel).get_services()


def test_listening_beyond_loopback_needs_tokens_or_a_flag():
    with pytest.raises(InvalidInput, match="--allow-anonymous"):
        Config(listen="0.0.0.0:1")
    assert Config(listen="0.0.0.0:1", allow_anonymous=True)
    assert Config(listen="[::]:1", tokens=Tokens.single(WRITER))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('secret = "short"\naccess = "read"', "16 or more"),
        (f'secret = "{WRITER}"', "access must be"),
        (f'secret = "{WRITER}"\naccess = "read"\nnamespace = ["a/1"]', "unknown key 'namespace'"),
        (f'secret = "{WRITER}"\naccess = "read"\nnamespaces = "a/1"', "must be a list"),
        (f"secret = {WRITER}", "not TOML"),
    ],
)
def test_a_doubtful_token_file_is_refused_without_quoting_secrets(tmp_path, table, cause):
    (tmp_path / "tokens").write_text(f"[[token]]\n{table}")
    with pytest.raises(InvalidInput, match=cause) as caught:
        Tokens.read(tmp_path / "tokens")
    assert WRITER not in str(caught.value)


def test_tls_serves_those_who_trust_its_authority(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    issued.private_key_pem.write_to_path(tmp_path / "key")
    config = Config(tls_cert=tmp_path / "cert", tls_key=tmp_path / "key")
    with closing(EmbeddedStore(tmp_path / "data")) as store, serving_in_thread(store, config) as endpoints:
        with BankClient(f"grpcs://{endpoints.target}", ca_file=tmp_path / "ca") as client:
            assert client.publish(random_bank(), "math").version == 1
        for options in ({}, {"tls": True}):
            with BankClient(endpoints.target, **options) as client, pytest.raises(ServiceUnavailable):
                client.versions()


def test_the_right_to_publish_can_be_checked_without_publishing(guarded):
    manifest = random_bank().manifest.replace(name="unborn")
    for token, cause in ((READER, "read-only"), (NARROW, "may not use the namespace org/model/3")):
        with BankClient(guarded, token=token) as client, pytest.raises(AccessDenied, match=cause):
            client.check_upload(manifest)
    with BankClient(guarded, token=WRITER) as client:
        client.check_upload(manifest)
        assert client.publish(random_bank(), "unborn").version == 1
