"""The documented configuration in a real nginx, before two replicas."""

import os
import re
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from rlc_client import BankClient, Exhausted, ServiceUnavailable
from tests.support.banks import random_bank
from tests.support.commands import ROOT, dead_port, eventually, server_process
from tests.support.qdrant_https import QdrantOverHttps

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
(DOCUMENTED,) = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs" / "service.md").read_text(), re.DOTALL)
BANK = random_bank(entries=24, width=5120)
"""More than nginx's default of 1 MB, which a stream of 52 lookups is too."""

pytestmark = pytest.mark.skipif(not NGINX and "CI" not in os.environ, reason="nginx is not installed")


@pytest.fixture
def replicas(tmp_path, monkeypatch):
    monkeypatch.setenv("QDRANT_API_KEY", "key")
    qdrant = QdrantOverHttps(tmp_path, "key")
    with ExitStack() as stack:
        flags = "--qdrant", stack.enter_context(qdrant.listening()), "--qdrant-ca-file", qdrant.ca_file
        yield [stack.enter_context(server_process(*flags)) for _ in range(2)]


@contextmanager
def balancer(folder, replicas, text):
    """Only the addresses are changed, to ones on loopback. Yields a client."""
    with dead_port() as address:
        text = text.replace("listen 50051", f"listen {address}")
    for number, (_, target) in enumerate(replicas, 1):
        text = text.replace(f"bank-{number}:50051", target)
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main = "daemon off; master_process off; pid nginx.pid; events {}"
    (folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {temporary}\n{text} }}")

    def up():
        try:
            return client.check_health() is None
        except ServiceUnavailable:
            return False

    with (
        subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "error.log"]) as nginx,
        BankClient(address) as client,
    ):
        try:
            eventually(up)
            yield client
        finally:
            nginx.kill()


def look_up(bank, times):
    for number in range(times):
        assert bank.retrieve(BANK.entries.keys[[number % 24]])[0].ids[0] == number % 24


def test_the_file_that_compose_mounts_is_the_documented_text():
    assert (ROOT / "deploy" / "nginx.conf").read_text() == DOCUMENTED


@pytest.mark.parametrize("killed", range(2))
def test_a_host_sees_nothing_of_a_replicas_death(replicas, tmp_path, killed):
    with balancer(tmp_path, replicas, DOCUMENTED) as client, BankClient(client._replicas.pick().target) as second:
        address = client.publish(BANK, "math", tags=["prod"]).address
        banks = [each.open(address) for each in (client, second)]
        for bank in banks:  # one stream to each replica
            look_up(bank, 60)
        replicas[killed][0].kill()
        for bank in banks:
            look_up(bank, 60)
        assert client.open("math:prod", follow=True).current() and client.publish(BANK, "math").version == 2


def test_under_nginxs_defaults_lookups_outlast_resets_and_a_413_is_explained(replicas, tmp_path):
    with BankClient(replicas[0][1]) as direct:
        direct.publish(BANK, "math")
    text = DOCUMENTED.replace("client_max_body_size 0;", "").replace("grpc_read_timeout 1h", "grpc_read_timeout 2s")
    with balancer(tmp_path, replicas, text) as client:
        look_up(bank := client.open("math"), 303)
        time.sleep(2.2)
        look_up(bank, 1)
        with pytest.raises(Exhausted, match="client_max_body_size 0"):
            client.publish(random_bank(entries=24, width=5120, seed=1), "math")  # a copy would send no entries
    assert "too large" in (tmp_path / "error.log").read_text()
