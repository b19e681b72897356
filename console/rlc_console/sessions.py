"""Who is signed in. A browser holds only a random id, and the console asks the service in that person's name."""

import hashlib
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from rlc_client import BankClient
from rlc_console.drafts import Draft
from rlc_console.trials import Trial
from rlc_console.worker import Shelf
from rlc_proto.answers import Access
from rlc_proto.errors import AccessDenied, Unauthenticated

SECONDS = 12 * 3600
_MOST_SESSIONS = 200
"""Of one token. Beyond that, its oldest ends."""

Connect = Callable[[str | None], BankClient]
"""A client with this token, or for None, the client of a console that needs no sign-in."""


@dataclass
class Person:
    """The holder of one token, on any number of browsers. Drafts outlast a sign-out."""

    service: BankClient
    drafts: Shelf[Draft] = field(default_factory=Shelf)
    trials: Shelf[Trial] = field(default_factory=Shelf)


@dataclass(frozen=True)
class Session:
    """Every form must bring back `form_key`, which another site can't read."""

    person: Person
    ends: float
    form_key: str = field(default_factory=secrets.token_urlsafe)


class Sessions:
    """Unless it is `guarded`, everyone has the same session, and nobody signs in."""

    def __init__(self, connect: Connect, guarded: bool) -> None:
        self.guarded, self._connect = guarded, connect
        self._everyone = None if guarded else Session(Person(connect(None)), float("inf"))
        self._people: dict[bytes, Person] = {}
        self._sessions: dict[str, Session] = {}
        self._lock = threading.Lock()

    def find(self, id: str) -> Session | None:
        session = self._everyone or self._sessions.get(id)
        return session if session and time.monotonic() < session.ends else None

    def access(self, service: BankClient) -> Access:
        """It is asked anew for each request, so a token that is taken out of the service stops working here too."""
        access = service.answers.access()
        if self.guarded and not access.guarded:
            raise AccessDenied("the bank service no longer has tokens, so nobody can be signed in; restart the console")
        return access

    def sign_in(self, token: str) -> str:
        """The new session's id. Raises Unauthenticated unless the service knows the token."""
        if not (token := token.strip()) or not (token.isascii() and token.isprintable()):
            raise Unauthenticated("that is no token")  # an empty one would stand for this process's RLC_TOKEN
        service = self._connect(token)
        try:
            self.access(service)
        except BaseException:
            service.close()
            raise
        with self._lock:
            person = self._people.setdefault(hashlib.sha256(token.encode()).digest(), Person(service))
            for id in [id for id, each in self._sessions.items() if each.person is person][:-_MOST_SESSIONS]:
                del self._sessions[id]
            self._sessions[id := secrets.token_urlsafe()] = Session(person, time.monotonic() + SECONDS)
        if person.service is not service:
            service.close()
        return id

    def sign_out(self, id: str) -> None:
        with self._lock:
            self._sessions.pop(id, None)

    def close(self) -> None:
        for person in [*self._people.values(), *([self._everyone.person] if self._everyone else [])]:
            person.service.close()
