"""The server store without a server: on qdrant-client's local mode, or on the Qdrant at QDRANT_URL."""

import os
import threading
import uuid
import warnings
from contextlib import closing, contextmanager

import pytest
from qdrant_client import QdrantClient

from rlc_bank.stores.embedded import EmbeddedStore
from rlc_bank.stores.nodes import Node
from rlc_bank.stores.remote import Layout, RemoteStore, connect

KINDS = ("embedded", "local-mode", "server")


class LocalQdrant:
    """Local mode is not thread-safe, so calls take turns. While `away` is set, they fail as a lost connection does."""

    def __init__(self):
        self.client = QdrantClient(":memory:")
        self.away = False
        self._lock = threading.Lock()

    def close(self):
        """Replicas share it."""

    def __getattr__(self, name):
        def call(*args, **kwargs):
            if self.away:
                raise ConnectionError("Connection refused")
            with self._lock, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that it has no payload indexes
                return getattr(self.client, name)(*args, **kwargs)

        return call


class Interrupted:
    """A store that runs `event` just before its call number `at`."""

    def __init__(self, store, at, event):
        self._store, self._left, self._event, self.exclusive = store, at, event, store.exclusive

    @property
    def reached(self):
        return self._left < 0

    def __getattr__(self, name):
        def call(*args):
            self._left -= 1
            if self._left == -1:
                self._event()
            return getattr(self._store, name)(*args)

        return call


class Killed(BaseException):
    """No handler of the service's catches it."""


class Mortal:
    """A Qdrant client whose process is killed once `life.calls` more calls are made. With None, it lives on."""

    def __init__(self, client, life, error=Killed):
        self._client, self._life, self._error = client, life, error

    def __getattr__(self, name):
        def call(*args, **kwargs):
            if (left := getattr(self._life, "calls", None)) is not None:
                if not left:
                    raise self._error
                self._life.calls -= 1
            return getattr(self._client, name)(*args, **kwargs)

        return call


class Forgetful:
    """A store whose scans of the scopes that start with `prefix` end after `kept` records."""

    def __init__(self, store, prefix, kept=0):
        self._store, self._prefix, self._kept = store, prefix, kept

    def scan(self, scope):
        return self._store.scan(scope)[: self._kept if scope.startswith(self._prefix) else None]

    def __getattr__(self, name):
        return getattr(self._store, name)


def cluster_stores(cluster, patience=0):
    """One through each node. With `patience`, each has the others to fail over to."""
    count = len(cluster.copies)
    orders = [[(first + n) % count for n in range(count if patience else 1)] for first in range(count)]
    return [RemoteStore([Node(cluster.node(n)) for n in order], Layout(replicas=count), patience) for order in orders]


@contextmanager
def open_store(kind, folder):
    if kind == "embedded":
        with closing(EmbeddedStore(folder)) as store:
            yield store
    elif kind == "local-mode":
        yield RemoteStore(LocalQdrant())
    elif url := os.environ.get("QDRANT_URL"):
        prefix = f"rlc_test_{uuid.uuid4().hex[:8]}"
        with closing(connect(url, os.environ.get("QDRANT_API_KEY"))) as client:
            try:
                yield RemoteStore(client, Layout(prefix))
            finally:
                for collection in client.get_collections().collections:
                    if collection.name.startswith(prefix):
                        client.delete_collection(collection.name)
    else:
        pytest.skip("QDRANT_URL names no Qdrant server")
