"""The stock `vllm serve` on loopback, from the environment of this Python."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

QUIET = {"VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1", "VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
SMALL = {"VLLM_CPU_OMP_THREADS_BIND": "nobind", "OMP_NUM_THREADS": "1", "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
VLLM = Path(sys.executable).with_name("vllm")

fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def environment(folder, **variables):
    """The command asks for the version of the package `vllm`. For the CPU build, `folder` gets such a record."""
    ours = {name: value for name, value in os.environ.items() if not name.startswith(("VLLM_", "RLC_BANK"))}
    try:
        version("vllm")
    except PackageNotFoundError:
        release = f"{version('vllm-cpu')}+cpu"
        (record := folder / f"vllm-{release}.dist-info").mkdir(exist_ok=True)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: vllm\nVersion: {release}\n")
        ours["PYTHONPATH"] = os.pathsep.join(filter(None, [ours.get("PYTHONPATH"), str(folder)]))
    return {**ours, **QUIET, **SMALL, **variables}


@contextmanager
def vllm_serve(folder, model, *flags, **variables):
    """Yields (the process, its URL) once it is healthy. If it ends first, RuntimeError has the end of its log."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [VLLM, "serve", model, "--host", "127.0.0.1", "--port", str(port), *map(str, flags)]
    url, log = f"http://127.0.0.1:{port}", folder / "log"
    with (
        log.open("w") as file,
        subprocess.Popen(command, env=environment(folder, **variables), stdout=file, stderr=file) as process,
    ):
        try:
            deadline = time.monotonic() + 900
            while not _is_healthy(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"vLLM did not start (status {process.poll()}):\n{log.read_text()[-6000:]}")
                time.sleep(0.3)
            yield process, url
        finally:
            process.terminate()


def _is_healthy(url):
    try:
        with fetch(f"{url}/health", timeout=5):
            return True
    except OSError:
        return False


def metric(url, name, label=""):
    """The sum of a counter's series that have this text in their labels."""
    with fetch(f"{url}/metrics") as reply:
        lines = reply.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{name}_total") and label in line)
