"""Suspends torch.compile, whose code would skip hooks that were added after it was traced."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_lock = threading.Lock()
_suspension = ExitStack()
_users = 0


@contextmanager
def uncompiled() -> Iterator[None]:
    """torch has one setting for all threads, so the first to come makes it, and the last to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _suspension.enter_context(torch.compiler.set_stance("force_eager"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _suspension.close()
