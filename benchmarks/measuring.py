"""What the timed benchmarks share: a clock, a verdict on each target, and a bank service in a process of its own."""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

_misses: list[str] = []


def seconds(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def judge(what: str, value: float, *, most: float = math.inf, least: float = -math.inf) -> None:
    met = least <= value <= most
    bound = f"at most {most:g}" if most < math.inf else f"at least {least:g}"
    print(f"{what}: {value:.4g} ({bound}) {'met' if met else 'MISSED'}", flush=True)
    _misses.extend([] if met else [what])


def finish() -> NoReturn:
    raise SystemExit(f"missed: {', '.join(_misses)}" if _misses else 0)


@contextmanager
def bank_service(cache_mb: int = 4096, data: Path | None = None) -> Iterator[tuple[subprocess.Popen[str], str, str]]:
    """Yields the process, its address and that of its metrics."""
    with tempfile.TemporaryDirectory() as folder:
        options = [
            "--data",
            str(data or folder),
            "--listen",
            "127.0.0.1:0",
            "--metrics",
            "127.0.0.1:0",
            "--cache-mb",
            str(cache_mb),
        ]
        command = [sys.executable, "-m", "rlc_cli.rlc_bank", "serve", *options, "--log-level", "warning"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                target, metrics = (process.stdout.readline().split()[-1] for _ in range(2))
                yield process, target, metrics
            finally:
                process.terminate()
