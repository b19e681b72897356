"""The nodes of a Qdrant cluster, used one at a time: the next takes over when the present one fails or is slow."""

import logging
import re
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar
from urllib.parse import urlsplit

import grpc
from qdrant_client import QdrantClient

from rlc_bank.stores.bulk import Bulk
from rlc_bank.stores.points import point_id
from rlc_bank.stores.refusals import RateLimited, Unreachable, explained
from rlc_proto.errors import InvalidInput, RlcError, ServiceUnavailable
from rlc_proto.loopback import is_loopback

OLDEST = (1, 17)
"""Older servers ignore `update_mode`, and would give two publishers one number."""

_TIMEOUT, _QUICK_TIMEOUT = 60, 2
_SMALL_READ_SECONDS, _READ_SECONDS = 0.5, 5.0
"""After this long without an answer, the next node is asked too."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_FIRST_BULK_PAUSE, _LONGEST_BULK_PAUSE = 1.0, 60.0
_PORT_FAULTS = "UNAVAILABLE", "UNIMPLEMENTED", "DEADLINE_EXCEEDED"
_RATE_SECONDS = 50.0
_SAME_OUTAGE_SECONDS = 10.0
_USUAL_GRPC_PORT = {6333: 6334, 443: 6334}

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


def connect(
    url: str, api_key: str | None = None, ca_file: str | Path | None = None, timeout: int = _TIMEOUT
) -> QdrantClient:
    """Over REST, so that the URL's scheme and port are the only ones used."""
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
    except ValueError:
        valid = False
    if not valid:
        raise InvalidInput("the Qdrant URL must look like http://HOST:6333 or https://HOST, with no password in it")
    options: dict[str, Any] = {"trust_env": False} if is_loopback(parts.hostname or "") else {}
    if ca_file or options:  # without `trust_env`, SSL_CERT_FILE counts only in a context of our own
        options["verify"] = ssl.create_default_context(cafile=ca_file)
    port = 443 if parts.scheme == "https" else 6333
    return QdrantClient(url=url, port=port, api_key=api_key, timeout=timeout, check_compatibility=False, **options)


@dataclass
class Node:
    """`quick` is a client that soon gives up, for the calls that go to every node, of which one may be frozen."""

    client: QdrantClient
    name: str = "Qdrant"
    quick: QdrantClient | None = None
    bulk: Bulk | None = None
    checked: bool = False
    _bulk_works: bool = field(default=False, init=False)
    _bulk_after: float = field(default=0.0, init=False)
    _bulk_pause: float = field(default=0.0, init=False)

    @classmethod
    def at(
        cls, url: str, api_key: str | None = None, ca_file: str | Path | None = None, grpc_port: int | None = None
    ) -> "Node":
        """The gRPC port defaults to 6334 beside a usual REST port. No other is guessed, and 0 means none."""
        client, parts = connect(url, api_key, ca_file), urlsplit(url)
        tls, host = parts.scheme == "https", f"[{parts.hostname}]" if ":" in str(parts.hostname) else parts.hostname
        port = _USUAL_GRPC_PORT.get(parts.port or 6333) if grpc_port is None else grpc_port
        bulk = Bulk(f"{host}:{port}", tls, api_key, ca_file) if port else None
        return cls(client, url, connect(url, api_key, ca_file, _QUICK_TIMEOUT), bulk)

    def version(self) -> str:
        """Raises if it is too old. Empty if it does not tell."""
        version = ""
        with suppress(Exception):  # a node that is away fails the call that follows
            version = (self.quick or self.client).info().version
        if version and tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST:
            raise InvalidInput(
                f"{self.name} has version {version}, which would give two publishers one number; "
                f"rlc-bank needs Qdrant {OLDEST[0]}.{OLDEST[1]} or later"
            )
        return version

    def in_bulk(self, catalog: str, call: Callable[[Bulk], _T]) -> _T | None:
        """None if it must go over REST, which also tells the cause of a refusal."""
        if not self.bulk or self._bulk_after > time.monotonic():
            return None
        try:
            if not (self._bulk_works or self._shows_the_same(self.bulk, catalog)):
                self._pause_bulk(self.bulk, "it shows other data than the REST port")
                return None
            self._bulk_works = True
            result = call(self.bulk)
        except grpc.RpcError as error:
            if not self._bulk_works or error.code().name in _PORT_FAULTS:
                self._pause_bulk(self.bulk, str(error.details()))
            return None
        self._bulk_pause = 0.0
        return result

    def close(self) -> None:
        for each in (self.client, self.quick, self.bulk):
            if each:
                each.close()

    def _shows_the_same(self, bulk: Bulk, catalog: str) -> bool:
        """The port might be another Qdrant's."""
        marker = [point_id("format")]
        theirs, ours = bulk.retrieve(catalog, marker, (), _QUICK_TIMEOUT), self.client.retrieve(catalog, marker)
        return bool(ours) and [point.payload for point in theirs] == [ours[0].payload]

    def _pause_bulk(self, bulk: Bulk, cause: str) -> None:
        """For longer each time: a node that restarts is soon back, and a closed port stays closed."""
        if not self._bulk_pause:
            fields = {"grpc": bulk.target, "cause": cause[:300]}
            _log.info("vectors go over REST, which is slower; see --qdrant-grpc-ports", extra={"fields": fields})
        self._bulk_pause = min(max(2 * self._bulk_pause, _FIRST_BULK_PAUSE), _LONGEST_BULK_PAUSE)
        self._bulk_works, self._bulk_after = False, time.monotonic() + self._bulk_pause


class Nodes:
    """Every call must be safe to repeat. Through an outage, writes wait for `patience` seconds."""

    def __init__(self, nodes: Sequence[Node], patience: float = 0.0) -> None:
        self._nodes, self._patience = nodes, patience
        self._preferred = 0
        self._outage = (-float("inf"), -float("inf"))
        """When writes began to fail, and when one last did."""

    def __len__(self) -> int:
        return len(self._nodes)

    def read(self, call: Callable[[Node], _T], rate_seconds: float = _RATE_SECONDS) -> _T:
        """Each node is tried once. A rate limit is waited out, for `rate_seconds` at most."""
        return self._within_rate(call, rate_seconds, _READ_SECONDS)

    def read_small(self, call: Callable[[QdrantClient], _T]) -> _T:
        """For a read that a sound node answers at once, so that a frozen one delays it by little."""
        return self._within_rate(lambda node: call(node.client), _RATE_SECONDS, _SMALL_READ_SECONDS)

    def each_alone(self) -> list["Nodes"]:
        """For reading one node's own copy, with no other to take over."""
        return [Nodes([Node(node.quick or node.client, node.name, checked=True)]) for node in self._nodes]

    def write(self, call: Callable[[Node], _T], rate_seconds: float = _RATE_SECONDS) -> _T:
        """Writes that meet one outage share one wait, or each step of a failed upload would wait anew."""
        pause = _FIRST_PAUSE
        while True:
            started = time.monotonic()
            try:
                outcome = self._within_rate(call, rate_seconds, None)
            except ServiceUnavailable as error:
                since, last = self._outage
                since = since if started - last < _SAME_OUTAGE_SECONDS else started
                self._outage = since, time.monotonic()
                if time.monotonic() + pause > since + self._patience:
                    waited = f"; writes have failed for {time.monotonic() - since:.0f} s" * bool(self._patience)
                    raise ServiceUnavailable(f"{error}{waited}") from None
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._outage = (-float("inf"), -float("inf"))
                return outcome

    def check_versions(self) -> None:
        """Of the nodes that are up. The others are checked before their first use."""
        for node in self._nodes:
            node.checked = bool(node.version())

    def close(self) -> None:
        for node in self._nodes:
            node.close()

    def _within_rate(self, call: Callable[[Node], _T], rate_seconds: float, slow: float | None) -> _T:
        deadline = time.monotonic() + rate_seconds
        while True:
            try:
                return self._first_answer(call, slow)
            except RateLimited as limit:
                if time.monotonic() + limit.seconds > deadline:
                    raise
                time.sleep(max(limit.seconds, _FIRST_PAUSE))

    def _first_answer(self, call: Callable[[Node], _T], slow: float | None) -> _T:
        """Asks the next node when one fails, or has been silent for `slow` seconds. A silent node may still win."""
        count, first = len(self._nodes), self._preferred
        waiting = [number % count for number in range(first, first + count)]
        answers: SimpleQueue[tuple[int, _T | RlcError]] = SimpleQueue()
        silent: list[RlcError] = []
        refused: list[RlcError] = []

        def ask(number: int) -> None:
            try:
                answers.put((number, _checked_call(self._nodes[number], call)))
            except Exception as error:  # the client's errors have no common root
                answers.put((number, explained(error)))

        while len(silent) + len(refused) < count:
            if waiting and slow and count > 1 and self._nodes[waiting[0]].quick:
                threading.Thread(target=ask, args=(waiting.pop(0),), name="qdrant-read", daemon=True).start()
            elif waiting:
                ask(waiting.pop(0))
            try:
                number, outcome = answers.get(timeout=slow if waiting else None)
            except Empty:
                continue
            if not isinstance(outcome, RlcError):
                if number != first:
                    _log.warning("another Qdrant node takes over", extra={"fields": {"node": self._nodes[number].name}})
                    self._preferred = number
                return outcome
            if not isinstance(outcome, ServiceUnavailable):
                raise outcome
            (silent if isinstance(outcome, Unreachable) else refused).append(outcome)
        if silent and refused:  # a node that answers knows more of the cause than one that does not
            verb = "are" if len(silent) > 1 else "is"
            raise ServiceUnavailable(f"{len(silent)} of the {count} Qdrant nodes {verb} down: {refused[0]}")
        raise (silent or refused)[0]


def _checked_call(node: Node, call: Callable[[Node], _T]) -> _T:
    node.checked = node.checked or bool(node.version())
    outcome = call(node)
    if not node.checked and node.quick:
        _log.warning("%s does not tell its version, which must be %d.%d or later", node.name, *OLDEST)
    node.checked = True
    return outcome
