"""A data folder's service: the one that is running on it already, or else one started in this process."""

import json
import logging
import secrets
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from rlc_bank.access import Tokens
from rlc_bank.server import Config, serving_in_thread
from rlc_bank.stores.embedded import EmbeddedStore, FolderInUse
from rlc_proto.errors import RlcError
from rlc_proto.files import replacing

COPIES = "copies"
_ELSEWHERE = "elsewhere"
_NOTICE = "service.json"
_GUESTS = "guests"
_PATIENCE_SECONDS = 30.0
_WILDCARDS = {"0.0.0.0": "localhost", "[::]": "localhost"}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notice:
    """How to reach a folder's service. It is a file in the folder, which only its owner can read."""

    target: str
    token: str | None = None
    ca_file: str | None = None


def open_folder(folder: Path) -> EmbeddedStore:
    """Whoever gets the folder's lock knows that any notice in it is left from a process that died."""
    store = EmbeddedStore(folder)
    (folder / _NOTICE).unlink(missing_ok=True)
    return store


@contextmanager
def announcing(
    folder: Path, target: str, token: str | None = None, certificate: Path | None = None
) -> Iterator[Notice]:
    host, _, port = target.rpartition(":")
    notice = Notice(f"{_WILDCARDS.get(host, host)}:{port}", token, str(certificate.resolve()) if certificate else None)
    with replacing(folder / _NOTICE) as draft:
        draft.chmod(0o600)
        draft.write_text(json.dumps(asdict(notice)), encoding="utf-8")
    try:
        yield notice
    finally:
        (folder / _NOTICE).unlink(missing_ok=True)


@contextmanager
def standing_in(folder: Path, target: str, certificate: Path | None = None) -> Iterator[None]:
    """Tells commands that would use this folder by default of a service whose banks are on a Qdrant server."""
    with ExitStack() as stack:
        # The folder may be read-only, or another replica may stand in: a Timeout is an OSError.
        with suppress(OSError, RlcError):
            (folder / _ELSEWHERE).mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / _ELSEWHERE / "lock", timeout=1))
            stack.enter_context(announcing(folder / _ELSEWHERE, target, certificate=certificate))
        yield


def stand_in(folder: Path) -> Notice | None:
    """Of the service that is `standing_in`, unless it has died."""
    try:
        if notice := _read_notice(folder / _ELSEWHERE):
            with FileLock(folder / _ELSEWHERE / "lock", timeout=0):
                return None
    except Timeout:
        return notice
    except OSError:  # opening the folder will tell what is wrong with it
        pass
    return None


@contextmanager
def service_of(folder: Path, cache_bytes: int = Config.cache_bytes) -> Iterator[Notice]:
    """A service started here stays up until the other commands that found it have finished."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            store = open_folder(folder)
            break
        except FolderInUse:
            if time.monotonic() > deadline:
                raise
        # A guest signs in before it reads the notice, and a host takes the notice down before its last look.
        with _signed_in(folder):
            if notice := _read_notice(folder):
                yield notice
                return
        time.sleep(0.1)

    token = secrets.token_urlsafe()  # so that other users of the machine can't reach the folder through the port
    config = Config(tokens=Tokens.single(token), cache_bytes=cache_bytes, copies=folder / COPIES, preload=False)
    with closing(store), serving_in_thread(store, config) as endpoints:
        with announcing(folder, endpoints.target, token) as notice:
            try:
                yield notice
            except Exception:
                _wait_for_guests(folder)
                raise
            _wait_for_guests(folder)
        _wait_for_guests(folder)


def _read_notice(folder: Path) -> Notice | None:
    """None while the folder's service is starting or stopping."""
    try:
        return Notice(**json.loads((folder / _NOTICE).read_text(encoding="utf-8")))
    except FileNotFoundError:
        return None


@contextmanager
def _signed_in(folder: Path) -> Iterator[None]:
    """A lock, because the system lets go of it even if this process is killed."""
    path = folder / _GUESTS / uuid.uuid4().hex
    try:
        with FileLock(path):
            yield
    finally:
        path.unlink(missing_ok=True)


def _wait_for_guests(folder: Path) -> None:
    while path := next((folder / _GUESTS).glob("*"), None):
        lock = FileLock(path)
        try:
            lock.acquire(timeout=3)
        except Timeout:
            _log.warning("Staying up for another command that uses %s; `rlc-bank serve` avoids this wait", folder)
            lock.acquire()
        path.unlink(missing_ok=True)
        lock.release()
