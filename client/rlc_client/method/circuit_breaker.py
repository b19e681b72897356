"""While a version of a bank is slow or away, a host answers uncorrected, and a thread checks when it is back."""

import logging
import random
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from rlc_client.banks.bank import Bank
from rlc_client.banks.connection import ClientClosed
from rlc_proto.errors import InvalidInput, RlcError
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
    """Guards one version, so that a version that fails, or has been deleted, harms no other.

    After one failure it is `away`: no lookups are sent until one of a thread's trials gets through.
    """

    def __init__(self) -> None:
        self.away = False
        self._tag_moved = False
        self._follow_after = 0.0

    def lookup(self, bank: Bank, queries: Floats, settings: Settings, questions: Sequence[str] = ()) -> list[Lookup]:
        if not self.away:
            try:
                return bank.ask(queries, settings, questions)
            except _OWN_MISTAKES:
                raise
            except RlcError as error:
                self.away, self._tag_moved = True, False
                _log.warning("going on uncorrected until bank %s answers again: %s", bank.address, error)
                # The trial is the lookup that failed: a smaller one might pass where every real one is too slow.
                arguments = weakref.ref(self), bank, partial(bank.lookup, queries, settings)
                threading.Thread(target=_watch, args=arguments, name="rlc_reconnect", daemon=True).start()
        return [Lookup(unavailable=True)] * len(queries)

    def follow(self, attempt: Callable[[], None]) -> None:
        """A failure here stops no lookup: the tag may be gone, or Qdrant away while the service has its cache."""
        if (self.away and not self._tag_moved) or time.monotonic() < self._follow_after:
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


def _watch(owner: weakref.ref[Breaker], bank: Bank, trial: Callable[[], object]) -> None:
    """Ends when the bank is back, its client is closed, or nobody holds the breaker any more."""
    pause = _FIRST_PAUSE_SECONDS
    while True:
        time.sleep(pause * random.uniform(0.5, 1))  # so that a fleet does not come back in step
        if owner() is None:
            return
        try:
            trial()
            _log.info("bank %s answers again", bank.address)
        except _OWN_MISTAKES:
            pass  # the next lookup raises it to the caller
        except RlcError:
            _look_at_tag(owner, bank)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            continue
        if breaker := owner():
            breaker.away, breaker._follow_after = False, 0.0
        return


def _look_at_tag(owner: weakref.ref[Breaker], bank: Bank) -> None:
    """If a followed tag has moved on from the failing version, the host may follow it at once."""
    with suppress(RlcError):
        if bank.current() is not bank and (breaker := owner()) and not breaker._tag_moved:
            breaker._tag_moved, breaker._follow_after = True, 0.0
