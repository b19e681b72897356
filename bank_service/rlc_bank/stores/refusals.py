"""What a Qdrant server's errors mean. Only a ServiceUnavailable is an outage, worth another node or another try."""

import json
import re
from contextlib import suppress

from qdrant_client.common.client_exceptions import ResourceExhaustedResponse
from qdrant_client.http.exceptions import UnexpectedResponse

from rlc_bank.stores import Full
from rlc_proto.errors import AccessDenied, Exhausted, RlcError, ServiceUnavailable

_OVER_A_LIMIT = re.compile(r"Limit exceeded (\d+) > (\d+)")
_FULL = re.compile(r"no space left|disk space|out of disk|insufficient storage", re.IGNORECASE)
_MEMORY = re.compile(r"memory usage|max_resident_memory", re.IGNORECASE)
_PEERS_AWAY = re.compile(r"Tonic status error|Failed to connect to|tcp connect error|read operations failed")
_REMEDIES = {
    "Strong ordering": "the Qdrant node that orders writes, the one with the highest peer id, is away. Start it again; "
    "if it is lost for good, send DELETE /cluster/peer/ID?force=true to another node",
    "enough active replicas": "too few of Qdrant's copies are active. Start the nodes that are down",
}


class Unreachable(ServiceUnavailable):
    """No answer came from the node."""


class RateLimited(Exhausted):
    """`seconds` is how long Qdrant asks to be left alone."""

    def __init__(self, words: str, seconds: float) -> None:
        super().__init__(
            f"Qdrant's strict mode limits the rate of this service; raise its limit, or try later ({words})"
        )
        self.seconds = seconds


class TooMany(Exhausted):
    """A request had `asked` items where `most` are allowed. Both are None if Qdrant does not say."""

    def __init__(self, words: str, asked: int | None = None, most: int | None = None) -> None:
        super().__init__(f"Qdrant's strict mode refuses a request of this size; raise its limit ({words})")
        self.asked, self.most = asked, most


def explained(error: Exception) -> RlcError:
    if isinstance(error, RlcError):
        return error
    status, words = _parts(error)
    if status == 401:
        return AccessDenied(f"Qdrant does not accept the bank service's key; set its QDRANT_API_KEY (401: {words})")
    if status == 403:
        return AccessDenied(
            f"the bank service's QDRANT_API_KEY may only read; give it a key that writes (403: {words})"
        )
    if status in (400, 507) and _MEMORY.search(words):
        return Full(f"Qdrant is over its memory quota; delete or prune versions, or raise the quota ({words})")
    if status == 507 or _FULL.search(words):
        return Full(f"Qdrant's disk is full; delete or prune versions, or make room ({words})")
    if status == 429:
        stated = re.search(r"[Rr]etry after (\d+)", words)
        seconds = getattr(error, "retry_after_s", int(stated[1]) if stated else None)
        return (
            TooMany(words)
            if seconds is None and "split" in words
            else RateLimited(words, 1 if seconds is None else seconds)
        )
    if status == 413 or "larger than allowed" in words:
        return TooMany(words)
    if over := _OVER_A_LIMIT.search(words):
        return TooMany(words, int(over[1]), int(over[2]))
    if status in (400, 422):
        kind = Exhausted if re.search("strict|limit|quota", words, re.IGNORECASE) else RlcError
        return kind(f"Qdrant refuses the request: {words}")
    for sign, remedy in _REMEDIES.items():
        if sign in words:
            return ServiceUnavailable(f"{remedy} ({words})")
    if _PEERS_AWAY.search(words):
        peer = re.search(r"connect to (http[^\s,]+)", words)
        return ServiceUnavailable(
            "the Qdrant node that answered can't reach enough of the others. With three copies, a write needs two "
            f"nodes; start the nodes that are down{f', such as {peer[1]}' if peer else ''}"
        )
    return (ServiceUnavailable if status else Unreachable)(f"Qdrant can't be reached or refuses: {words}")


def _parts(error: Exception) -> tuple[int | None, str]:
    """The HTTP status, and Qdrant's own words."""
    status, words = 429 if isinstance(error, ResourceExhaustedResponse) else None, str(error)
    if isinstance(error, UnexpectedResponse):
        status, words = error.status_code, error.content.decode(errors="replace") or f"status {error.status_code}"
        with suppress(ValueError, KeyError, TypeError):
            words = str(json.loads(words)["status"]["error"])
    return status, " ".join(words.split())[:300] or type(error).__name__
