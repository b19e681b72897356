"""What a host does while its bank is slow or away: it goes on uncorrected, and finds out on the side when to stop."""

import logging
import random
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial

from rlc_client.banks.bank import Bank
from rlc_client.banks.connection import ClientClosed
from rlc_proto.errors import BankNotFound, Conflict, InvalidInput, RlcError
from rlc_proto.manifest import Settings
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats

DEADLINE_SECONDS = 2.0
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5.0
_FOLLOW_PAUSE_SECONDS = 30.0
_OWN_MISTAKES = InvalidInput, ClientClosed
"""No wait will mend these."""

_log = logging.getLogger("rlc_client.outage")


class Breaker:
    """After one failure, lookups are not sent until a thread's trial lookups, ever further apart, get through."""

    def __init__(self) -> None:
        self._away = False
        self._follow_after = 0.0

    def lookup(self, bank: Bank, queries: Floats, settings: Settings, questions: Sequence[str] = ()) -> list[Lookup]:
        if not self._away:
            try:
                return bank.ask(queries, settings, questions)
            except _OWN_MISTAKES:
                raise
            except RlcError as error:
                self._away = True
                _log.warning("going on uncorrected until bank %s answers again: %s", bank.address, error)
                # The trial is the lookup that failed: a smaller one might pass where every real one is too slow.
                arguments = weakref.ref(self), bank.address, partial(_try, bank, queries, settings)
                threading.Thread(target=_watch, args=arguments, name="rlc_reconnect", daemon=True).start()
        return [Lookup(unavailable=True)] * len(queries)

    def follow(self, attempt: Callable[[], None]) -> None:
        """A failure here stops no lookup: the tag may be gone, or Qdrant away while the service has its cache."""
        if self._away or time.monotonic() < self._follow_after:
            return
        try:
            attempt()
            self._follow_after = 0.0
        except _OWN_MISTAKES:
            raise
        except RlcError as error:
            if not self._follow_after:
                _log.warning("keeping the present version, since its tag can't be followed: %s", error)
            self._follow_after = time.monotonic() + _FOLLOW_PAUSE_SECONDS


def _watch(owner: weakref.ref[Breaker], address: str, trial: Callable[[], None]) -> None:
    """Ends when the bank is back, its client is closed, or nobody holds the breaker any more."""
    pause = _FIRST_PAUSE_SECONDS
    while True:
        time.sleep(pause * random.uniform(0.5, 1))  # so that a fleet does not come back in step
        if owner() is None:
            return
        try:
            trial()
            _log.info("bank %s answers again", address)
        except _OWN_MISTAKES:
            pass  # the next lookup raises it to the caller
        except RlcError:
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            continue
        if breaker := owner():
            breaker._away, breaker._follow_after = False, 0.0
        return


def _try(bank: Bank, queries: Floats, settings: Settings) -> None:
    try:
        bank.lookup(queries, settings)
    except (BankNotFound, Conflict):  # the version is gone, but a followed tag may lead to another
        bank.current().lookup(queries, settings)
