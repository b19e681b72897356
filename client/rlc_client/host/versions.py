"""Which version of the host's bank answers a request: the host's own, one that the request names, or one on trial."""

import copy
import hashlib
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from rlc_client.banks.bank import Bank
from rlc_client.host.errors import NoSuchVersion
from rlc_client.method.circuit_breaker import DEADLINE_SECONDS
from rlc_client.method.corrector import Corrector
from rlc_proto.errors import BankNotFound, InvalidInput, RlcError, ServiceUnavailable

_POLL_SECONDS = 1.0
_MOST_KEPT = 8
"""So many named versions stay loaded."""
_K = TypeVar("_K")
_V = TypeVar("_V")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BankSource:
    """`open` gives a tag of the host's bank, followed, or a number; for None, the version that the host was told.

    A `trial_share` of users get the tag `trial`, while there is such a tag.
    """

    open: Callable[[str | None], Bank]
    trial: str | None = None
    trial_share: float = 0.0


class Versions:
    """Any thread may ask. Each Corrector that it gives keeps its version, however tags move afterwards.

    If there is a `source` and `corrector` has no bank, the host waits for it, and answers uncorrected meanwhile.
    """

    def __init__(self, corrector: Corrector, source: BankSource | None = None) -> None:
        self._following, self._source = corrector, source
        self.main, self.expects_bank = copy.copy(corrector), source is not None
        self._trial: Corrector | None = None
        self._banks: dict[str, Bank] = {}
        self._loaded: dict[tuple[str, str], Corrector] = {}
        self._moving, self._loading, self._keeping = threading.Lock(), threading.Lock(), threading.Lock()
        self._warned: dict[str, str] = {}
        self._closed = threading.Event()
        if source and (source.trial or self.awaited):
            if not self.awaited:
                self._poll(source)
            threading.Thread(target=self._keep_polling, args=(source,), name="rlc_versions", daemon=True).start()

    @property
    def awaited(self) -> bool:
        """Whether the host's bank has yet to appear."""
        return self.expects_bank and self.main.bank is None

    @property
    def unavailable(self) -> bool:
        return self.awaited or any(each and each.bank_unavailable for each in (self.main, self._trial))

    def close(self) -> None:
        self._closed.set()

    def choose(self, version: str | None = None, user: str = "") -> Corrector:
        """The same user always falls on the same side of a trial, on every host."""
        if version is not None:
            return self._named(version)
        if (trial := self._trial) and (source := self._source):
            digest = hashlib.sha256(f"{source.trial}\n{user}".encode(errors="replace")).digest()
            if int.from_bytes(digest[:8]) < source.trial_share * 2**64:
                return trial
        if self.awaited and self.main.strict:
            raise ServiceUnavailable("this host's bank is not there yet")
        self._follow()
        return self.main

    def _follow(self) -> None:
        """While one request looks at the tag or loads its version, the others take the present one."""
        if not self._moving.acquire(blocking=False):
            return
        try:
            self._following.follow()
            if (bank := self._following.bank) and bank is not self.main.bank:
                self.main = copy.copy(self._following)
                _log.info("now serving %s", bank.address)
        except InvalidInput as error:
            self._warn("keeping the present version", error)
        finally:
            self._moving.release()

    def _named(self, version: str) -> Corrector:
        if not self._source:
            raise NoSuchVersion(f"this host has no bank, so no version {version!r}")
        known = self._banks.get(version)
        try:
            bank = known.current() if known else self._source.open(version).within(DEADLINE_SECONDS)
        except (BankNotFound, InvalidInput) as error:
            self._banks.pop(version, None)
            raise NoSuchVersion(str(error)) from None
        except RlcError:
            if not known:
                raise
            bank = known
        self._keep(self._banks, version, bank)
        main, key = self.main, _identity(bank)
        if main.bank and _identity(main.bank) == key:
            return main
        if not (corrector := self._loaded.get(key)):
            with self._loading:
                corrector = self._loaded.get(key) or main.with_bank(bank)
                self._keep(self._loaded, key, corrector)
        self._keep(self._loaded, key, corrector)
        return corrector

    def _keep(self, cache: dict[_K, _V], key: _K, value: _V) -> None:
        with self._keeping:
            cache.pop(key, None)
            cache[key] = value
            if len(cache) > _MOST_KEPT:
                del cache[next(iter(cache))]

    def _keep_polling(self, source: BankSource) -> None:
        while (source.trial or self.awaited) and not self._closed.wait(_POLL_SECONDS):
            self._poll(source)

    def _poll(self, source: BankSource) -> None:
        if self.awaited:
            try:
                self._following = self.main.with_bank(source.open(None))
                self._follow()
            except RlcError as error:
                self._warn("still waiting for the bank", error)
        if source.trial:
            try:
                before, self._trial = self._trial, self._named(source.trial)
                if self._trial is not before and self._trial.bank:
                    _log.info("%g%% of users now get %s", 100 * source.trial_share, self._trial.bank.address)
            except RlcError as error:
                self._trial = None
                self._warn(f"no user gets the tag {source.trial}", error)

    def _warn(self, outcome: str, error: Exception) -> None:
        """Once for each cause."""
        if self._warned.get(outcome) != str(error) and not self._closed.is_set():
            self._warned[outcome] = str(error)
            _log.warning("warning: %s: %s", outcome, error)


def _identity(bank: Bank) -> tuple[str, str]:
    return bank.address, bank.manifest.content_hash
