"""What an HTTP request says about the bank, and what its reply says: the headers x-rlc-bank and x-rlc-outcome."""

import asyncio
from contextvars import ContextVar
from dataclasses import dataclass, field

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rlc_client.method.corrector import Corrector

PLAIN = "plain"


@dataclass
class Exchange:
    """One HTTP request, which may have several prompts. One version answers them all.

    `asked` is the tag or number that it names, or PLAIN. `bank` is the address of the version that answers.
    """

    asked: str | None = None
    choice: asyncio.Future[Corrector] | None = None
    bank: str | None = None
    outcomes: list[str] = field(default_factory=list)

    def headers(self) -> list[tuple[bytes, bytes]]:
        said = {b"x-rlc-bank": self.bank, b"x-rlc-outcome": ", ".join(dict.fromkeys(self.outcomes))}
        return [(name, value.encode("ascii", "backslashreplace")) for name, value in said.items() if value]


current: ContextVar[Exchange | None] = ContextVar("rlc_exchange", default=None)


class ExchangeMiddleware:
    """vLLM starts a stream before it asks its engine, so a stream's first messages wait here for the lookup."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST":
            return await self._app(scope, receive, send)
        exchange, held, started = Exchange(Headers(scope=scope).get("x-rlc-version")), list[Message](), False

        async def send_labelled(message: Message) -> None:
            nonlocal started
            if started:
                return await send(message)
            held.append(message)
            if len(held) > 1 and (exchange.outcomes or not message.get("more_body")):
                started, held[0]["headers"] = True, [*held[0].get("headers", ()), *exchange.headers()]
                for each in held:
                    await send(each)
            return None

        token = current.set(exchange)
        try:
            return await self._app(scope, receive, send_labelled)
        finally:
            current.reset(token)
