"""The HTTP side: the key, the limits, and replies that stop when their caller leaves."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from rlc_client.host import protocol
from rlc_client.host.loop import Done, Event, Loop, Order
from rlc_client.host.protocol import Json, Refusal
from rlc_client.method.reasoning import Thought
from rlc_proto.errors import OUT_OF_MEMORY, InvalidInput, RlcError, is_out_of_memory

PLAIN_SUFFIX = ":plain"
MAX_BODY_BYTES = 1 << 20

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Policy:
    """The first of `names` is the model's listed id. `max_requests` counts the answers under way or waiting."""

    names: Sequence[str]
    max_new_tokens: int
    max_requests: int
    api_key: str | None = None


def create_app(engine: Loop, policy: Policy) -> Starlette:
    api = _Api(engine, policy)
    routes = [
        Route("/health", api.health),
        Route("/v1/models", api.models),
        Route("/v1/models/{name:path}", api.model),
        Route("/v1/chat/completions", api, methods=["POST"]),
        Route("/v1/completions", api, methods=["POST"]),
    ]
    return Starlette(routes=routes, exception_handlers={Refusal: _refuse, HTTPException: _refuse})


class _Api:
    def __init__(self, engine: Loop, policy: Policy) -> None:
        self._loop = engine
        self._policy = policy
        self._started = int(time.time())
        self._open = 0

    async def health(self, _request: Request) -> Response:
        """It needs no key, so it tells no bank's name."""
        loop = self._loop
        health: Json = {"status": "uncorrected" if loop.bank_unavailable else "serving"}
        if hits := loop.hit_rate:
            health |= {"hit_rate": hits.rate, "answers": hits.answers, "uncorrected_answers": loop.uncorrected_answers}
        return JSONResponse(health)

    async def models(self, request: Request) -> Response:
        self._check_key(request)
        name = self._policy.names[0]
        return JSONResponse({"object": "list", "data": [self._card(name), self._card(name + PLAIN_SUFFIX)]})

    async def model(self, request: Request) -> Response:
        self._check_key(request)
        return JSONResponse(self._card(self._known(request.path_params["name"])))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Either kind of completion, as bare ASGI, so that it can watch for the caller's leaving."""
        request = Request(scope, receive)
        self._check_key(request)
        kind = protocol.ChatRequest if scope["path"].endswith("/chat/completions") else protocol.CompletionRequest
        try:
            asked = kind.parse(await _body(request))
        except ClientDisconnect:
            return
        events: asyncio.Queue[tuple[int, Event]] = asyncio.Queue()
        orders = self._orders(asked, events)
        if self._open + len(orders) > self._policy.max_requests:
            raise Refusal(429, f"this host takes {self._policy.max_requests} answers at once", "rate_limit_exceeded")
        self._open += len(orders)
        for order in orders:
            self._loop.submit(order)
        tasks = [asyncio.ensure_future(each) for each in (_answer(asked, len(orders), events, scope, send), receive())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)  # all that is left to receive is a farewell
            if tasks[0].done():
                tasks[0].result()
        finally:
            self._open -= len(orders)
            for order in orders:
                self._loop.cancel(order)
            for task in tasks:
                task.cancel()

    def _orders(self, asked: protocol.Request, events: asyncio.Queue[tuple[int, Event]]) -> list[Order]:
        use_bank = asked.rlc and not self._known(asked.model).endswith(PLAIN_SUFFIX)
        most, loop = self._policy.max_new_tokens, asyncio.get_running_loop()
        budget = min(asked.max_completion_tokens or asked.max_tokens or asked.usual_max_tokens or most, most)

        def tell(choice: int, event: Event) -> None:
            with suppress(RuntimeError):  # the loop has closed, at shutdown
                loop.call_soon_threadsafe(events.put_nowait, (choice, event))

        options: dict[str, Any] = {"max_new_tokens": budget, "stop": asked.stops(), "use_bank": use_bank}
        choices = product(asked.prompts(self._loop.takes_tools), range(asked.n or 1))
        return [
            Order(tell=partial(tell, choice), sampling=asked.sampling(draw), **prompt, **options)
            for choice, (prompt, draw) in enumerate(choices)
        ]

    def _check_key(self, request: Request) -> None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        key = self._policy.api_key
        if key and not (scheme.lower() == "bearer" and secrets.compare_digest(given.strip().encode(), key.encode())):
            raise Refusal(401, "the API key is missing or wrong", "invalid_api_key")

    def _known(self, name: str) -> str:
        if name.removesuffix(PLAIN_SUFFIX) not in self._policy.names:
            raise Refusal(
                404, f"this host serves {self._policy.names[0]}, not {name[:200]!r}", "model_not_found", "model"
            )
        return name

    def _card(self, name: str) -> Json:
        return {"id": name, "object": "model", "created": self._started, "owned_by": "rlc-bank"}


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_BODY_BYTES:
            raise Refusal(413, f"a request may have {MAX_BODY_BYTES} bytes at most")
    return bytes(body)


async def _answer(
    asked: protocol.Request, count: int, events: asyncio.Queue[tuple[int, Event]], scope: Scope, send: Send
) -> None:
    reply, ends = asked.reply(), dict[int, Done]()

    async def next_event() -> tuple[int, str | Done]:
        choice, event = await events.get()
        if isinstance(event, Exception):
            raise _refusal_of(event)
        if isinstance(event, Done):
            ends[choice] = event
        return choice, event

    async def lines(first: tuple[int, str | Done]) -> AsyncIterator[str]:
        yield _line(reply.chunk(*first))
        try:
            while len(ends) < count:
                yield _line(reply.chunk(*await next_event()))
        except Refusal as refusal:
            yield _line(refusal.body)
            return
        if asked.stream_options and asked.stream_options.include_usage:
            yield _line(reply.usage_chunk([ends[choice] for choice in range(count)]))
        yield "data: [DONE]\n\n"

    if asked.stream:  # the first event is awaited before the headers, so that a refusal gets its status
        headers = {"cache-control": "no-cache", "x-accel-buffering": "no"}
        await StreamingResponse(lines(await next_event()), 200, headers, "text/event-stream").stream_response(send)
        return
    texts, thoughts = [""] * count, [""] * count
    while len(ends) < count:
        choice, event = await next_event()
        if isinstance(event, str):
            (thoughts if isinstance(event, Thought) else texts)[choice] += event
    whole = reply.whole(texts, [ends[choice] for choice in range(count)], thoughts)
    await JSONResponse(whole)(scope, asyncio.Queue().get, send)


def _line(data: Json) -> str:
    return f"data: {json.dumps(data)}\n\n"


def _refusal_of(error: Exception) -> Refusal:
    if isinstance(error, RlcError):
        return Refusal(400 if isinstance(error, InvalidInput) else 503, str(error))
    if is_out_of_memory(error):
        return Refusal(503, f"the host is {OUT_OF_MEMORY}")
    _log.error("a request failed: %r", error)
    return Refusal(500, "the host failed; its log has the cause")


async def _refuse(_request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        error = Refusal(
            error.status_code, f"{error.detail}; this host serves /v1/chat/completions, /v1/completions and /v1/models"
        )
    assert isinstance(error, Refusal)
    return JSONResponse(error.body, error.status, {"retry-after": "1"} if error.status == 429 else None)
