"""Keeps the publishing or loading of one version from slowing the lookups of others."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_turn = threading.RLock()


def give_way() -> None:
    """Puts this thread behind lookups. Only on Linux has a thread a priority of its own."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), os.getpriority(os.PRIO_PROCESS, 0) + 5)


@contextmanager
def on_one_core() -> Iterator[None]:
    """One such block runs at a time. Meanwhile no matrix product has threads, which would spin waiting for a core."""
    with _turn, _pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _pools() -> Any:
    return ThreadpoolController()
