import gc
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from rlc_client import BankClient, ServiceUnavailable
from tests.support.banks import random_bank
from tests.support.commands import dead_port, eventually, run

# Its own exit handler is registered first, and so runs last.
_HOST = """
import atexit, sys, threading
atexit.register(lambda: print(threading.active_count()))
from rlc_client import BankClient, connection
client = BankClient(sys.argv[1])
client.open(sys.argv[2]).retrieve([[1] * 8])
print(len(connection._call_threads()))
"""


@pytest.mark.parametrize("ending", ["client.close()", "pass"])
def test_no_thread_is_left_running_at_exit(service, target, name, ending):
    service.publish(random_bank(), name)
    done = subprocess.run(
        [sys.executable, "-c", _HOST + ending, target, name], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, ["3", "1"], "")


def test_a_forgotten_client_lets_go_of_its_stream(service, target, name):
    service.publish(random_bank(), name)
    before = set(threading.enumerate())
    BankClient(target).open(name).retrieve(np.ones((1, 8)))
    gc.collect()
    eventually(lambda: not [t for t in set(threading.enumerate()) - before if t.name == "rlc_replies"])


def test_a_dead_server_and_a_closed_client_are_typed_errors(service, name):
    with dead_port() as port, BankClient(port) as client, pytest.raises(ServiceUnavailable, match=port):
        client.open("math")
    bank = service.open(service.publish(random_bank(), name).address)
    service.close()
    with pytest.raises(ServiceUnavailable, match="closed"):
        bank.retrieve(np.ones((1, 8)))


_FORKING = """
import os, signal, sys
from rlc_client import BankClient, RlcError
client = BankClient(sys.argv[1])
bank = client.open(sys.argv[2])
bank.retrieve([[1] * 8])
if not os.fork():
    signal.alarm(30)
    for each in (lambda: bank, lambda: BankClient(sys.argv[1]).open(sys.argv[2])):
        try:
            print(len(each().retrieve([[1] * 8])), flush=True)
        except RlcError as error:
            print("told" if "forked" in str(error) else error, flush=True)
    os._exit(0)
print(os.wait()[1], len(bank.retrieve([[1] * 8])))
"""


@pytest.mark.parametrize(("support", "child"), [(None, "1"), ("1", "1"), ("0", "told")])
def test_a_forked_child_connects_anew_or_is_told_why_it_cannot(service, target, name, monkeypatch, support, child):
    service.publish(random_bank(), name)
    monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", support or "")
    if not support:
        monkeypatch.delenv("GRPC_ENABLE_FORK_SUPPORT")
    done = subprocess.run([sys.executable, "-c", _FORKING, target, name], capture_output=True, text=True, timeout=90)
    assert done.stdout.split() == [child, child, "0", "1"], done.stderr


def test_proxy_variables_leave_loopback_alone_and_hold_for_other_machines(target, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        for variable in ("no_proxy", "NO_PROXY", "no_grpc_proxy", "grpc_proxy"):
            monkeypatch.delenv(variable, raising=False)
        for variable in ("http_proxy", "https_proxy"):
            monkeypatch.setenv(variable, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        assert run("rlc-bank", "list").returncode == run("rlc-bank", "health", "--server", target).returncode == 0
        with BankClient("banks.invalid:50051", timeout=0.5) as client, pytest.raises(ServiceUnavailable):
            client.check_health()
        proxy.settimeout(30)
        with proxy.accept()[0] as asked:
            assert asked.recv(99).startswith(b"CONNECT banks.invalid:50051")
