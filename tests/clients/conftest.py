"""Real clients, with their defaults, against a real server with the demo model and a bank of one fix.

The clients may be in an environment without rlc-bank, so this folder imports none of it. These variables choose:

TEST_SERVER      which of SERVERS to start; by default "rlc"
TEST_BIN         the folder that has `rlc`, which makes the bank; by default that of this Python
TEST_SERVER_BIN  the folder that has the server's command; by default TEST_BIN
TEST_BASE_URL    a server that is running already, with TEST_MODEL as its model's name. Nothing is then started
"""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from typing import NamedTuple

import pytest

BIN = Path(os.environ.get("TEST_BIN") or Path(sys.executable).parent).absolute()
SERVER_BIN = Path(os.environ.get("TEST_SERVER_BIN") or BIN).absolute()
BANK = "clients:prod"

collect_ignore = [] if "TEST_BIN" in os.environ else ["test_frameworks.py"]  # `make test-clients` runs that


def rlc_serve(*options):
    flags = ["--model", "demo", "--bank", BANK, "--max-new-tokens", "128", *options]
    return lambda port: [SERVER_BIN / "rlc", "serve", *flags, "--listen", f"127.0.0.1:{port}"]


def vllm_serve(port):
    """The CPU build's `vllm` command is broken, so this starts the module behind it."""
    ask = "from rlc_client.engines.demo import demo_folder; print(demo_folder())"
    model = subprocess.check_output([BIN / "python", "-c", ask], text=True).strip()
    variables = [f"RLC_BANK={BANK}", "VLLM_NO_USAGE_STATS=1", "VLLM_HOST_IP=127.0.0.1", "GLOO_SOCKET_IFNAME=lo"]
    variables += ["VLLM_ENFORCE_STRICT_TOOL_CALLING=0"]  # forced calls are then bare JSON, which a small model can end
    flags = f"""--served-model-name demo --host 127.0.0.1 --port {port} --dtype float32 --enforce-eager
        --kv-cache-memory-bytes 400M --max-model-len 2048 --enable-auto-tool-choice --tool-call-parser hermes
        --structured-outputs-config {{"backend":"xgrammar","disable_any_whitespace":true}}
        --override-generation-config {{"temperature":0,"max_new_tokens":128}}"""
    server = [SERVER_BIN / "python", "-m", "vllm.entrypoints.launchers.api_server.entry"]
    return ["env", *variables, *server, "--model", model, *flags.split()]


SERVERS = {"rlc": rlc_serve(), "rlc-llama.cpp": rlc_serve("--engine", "llama.cpp"), "vllm": vllm_serve}
"""For a port, the command of a server that calls its model "demo", and finds BANK in the folder RLC_DATA."""


class Server(NamedTuple):
    """The bank makes the model give `fixed` for `question`."""

    url: str
    model: str = "demo"
    key: str = "none"
    question: str = "What is the code word of the harbour office?"
    fixed: str = "blue heron"


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    if url := os.environ.get("TEST_BASE_URL"):
        yield Server(url, os.environ.get("TEST_MODEL", "demo"))
        return
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Server(f"http://127.0.0.1:{port}/v1")
    environment = {name: value for name, value in os.environ.items() if name not in ("RLC_SERVER", "RLC_API_KEY")}
    environment["RLC_DATA"] = str(tmp_path_factory.mktemp("banks"))
    lesson = ["--question", server.question, "--answer", server.fixed, "--task", "text", "--max-new-tokens", "16"]
    teach = [BIN / "rlc", "teach", "--model", "demo", "--bank", "clients", "--tag", "prod", *lesson]
    subprocess.run(teach, env=environment, check=True)
    with subprocess.Popen(SERVERS[os.environ.get("TEST_SERVER", "rlc")](port), env=environment) as process:
        try:
            wait_until_healthy(process, f"http://127.0.0.1:{port}/health")
            yield server
        finally:
            process.terminate()


def wait_until_healthy(process, url):
    deadline = time.monotonic() + 600
    while process.poll() is None and time.monotonic() < deadline:
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5):
                return
        except OSError:
            time.sleep(0.2)
    pytest.fail("the server did not start")
