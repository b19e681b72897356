"""The HTTP side: the key, the limits, and replies that stop when their caller leaves."""

import asyncio
import json
import re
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
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from rlc_client.host import protocol
from rlc_client.host.errors import Refusal, refusal_of
from rlc_client.host.feedback import Feedback
from rlc_client.host.loop import Loop
from rlc_client.host.orders import Done, Event, Order, Progress
from rlc_client.host.replies import BaseReply, Json
from rlc_client.host.responses import ResponsesRequest
from rlc_proto.answers import choice_id
from rlc_proto.errors import InvalidInput, RlcError

PLAIN_SUFFIX = ":plain"
MAX_BODY_BYTES = 1 << 20

_ENDPOINTS: dict[str, type[protocol.Request]] = {
    "/v1/chat/completions": protocol.ChatRequest,
    "/v1/responses": ResponsesRequest,
    "/v1/completions": protocol.CompletionRequest,
}
_VERSION = re.compile(r"[\w.-]{1,128}", re.ASCII)
_Events = asyncio.Queue[tuple[int, Event]]


@dataclass(frozen=True)
class Policy:
    """The first of `names` is the model's listed id. `max_requests` counts the answers under way or waiting.

    Browsers may call the host from pages of `cors_origins`.
    """

    names: Sequence[str]
    max_new_tokens: int
    max_requests: int
    api_key: str | None = None
    cors_origins: Sequence[str] = ()


def create_app(engine: Loop, policy: Policy) -> Starlette:
    api = _Api(engine, policy)
    routes = [
        Route("/health", api.health),
        Route("/v1/models", api.models),
        Route("/v1/models/{name:path}", api.model),
        Route("/v1/feedback", api.feedback, methods=["POST"]),
        *(Route(path, api, methods=["POST"]) for path in _ENDPOINTS),
    ]
    allowed: dict[str, Any] = {"allow_methods": ["GET", "POST"], "allow_headers": ["*"], "allow_private_network": True}
    cors = Middleware(CORSMiddleware, policy.cors_origins, expose_headers=["retry-after"], **allowed)
    handlers = dict.fromkeys([Refusal, HTTPException, InvalidInput], _refuse)
    app = Starlette(routes=routes, middleware=[cors] if policy.cors_origins else [], exception_handlers=handlers)
    app.state.cut_answers = api.cut_answers
    return app


class _Api:
    def __init__(self, engine: Loop, policy: Policy) -> None:
        self._loop = engine
        self._policy = policy
        self._started = int(time.time())
        self._open: dict[_Events, int] = {}
        """For each request under way, its events and its number of answers."""

    def cut_answers(self) -> int:
        """Ends every request under way with an error, and returns how many there were."""
        for events in self._open:
            events.put_nowait((0, Refusal(503, "the host is stopping; send the request again", "shutting_down")))
        return len(self._open)

    async def health(self, _request: Request) -> Response:
        """It needs no key, so it tells no bank's name."""
        loop = self._loop
        health: Json = {"status": "uncorrected" if loop.bank_unavailable else "serving"}
        if hits := loop.hit_rate:
            health |= {"hit_rate": hits.rate, "answers": hits.answers}
        if hits or loop.bank_unavailable:
            health["uncorrected_answers"] = loop.uncorrected_answers
        if loop.sender:
            health |= {"recorded_answers": loop.sender.sent, "dropped_answers": loop.sender.dropped}
        return JSONResponse(health)

    async def feedback(self, request: Request) -> Response:
        self._check_key(request)
        if not self._loop.sender:
            raise Refusal(404, "this host takes no feedback; start it with --record-answers", "not_recording")
        try:
            given = Feedback.parse(await _body(request))
            await asyncio.wrap_future(self._loop.sender.feedback(**given.model_dump()))
        except ClientDisconnect:
            return Response(status_code=400)
        except RlcError as error:
            raise refusal_of(error) from None
        return _json({"object": "feedback", **given.model_dump(exclude_unset=True)})

    async def models(self, request: Request) -> Response:
        self._check_key(request)
        name = self._policy.names[0]
        return JSONResponse({"object": "list", "data": [self._card(name), self._card(name + PLAIN_SUFFIX)]})

    async def model(self, request: Request) -> Response:
        self._check_key(request)
        if (version := self._version(name := request.path_params["name"])) not in (None, PLAIN_SUFFIX[1:]):
            try:
                await asyncio.to_thread(self._loop.versions.choose, version)
            except Exception as error:
                raise refusal_of(error) from None
        return JSONResponse(self._card(name))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Any of the endpoints that write, as bare ASGI, so that it can watch for the caller's leaving."""
        request = Request(scope, receive)
        self._check_key(request)
        kind = next(kind for path, kind in _ENDPOINTS.items() if scope["path"].endswith(path))
        try:
            asked = kind.parse(await _body(request))
        except ClientDisconnect:
            return
        events, reply = _Events(), asked.reply()
        orders = self._orders(asked, events, reply.id)
        if sum(self._open.values()) + len(orders) > self._policy.max_requests:
            raise Refusal(429, f"this host takes {self._policy.max_requests} answers at once", "rate_limit_exceeded")
        self._open[events] = len(orders)
        for order in orders:
            self._loop.submit(order)
        answering = _answer(asked, reply, len(orders), events, scope, send)
        tasks = [asyncio.ensure_future(each) for each in (answering, receive())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)  # all that is left to receive is a farewell
            if tasks[0].done():
                tasks[0].result()
        except asyncio.CancelledError:
            pass  # the server has stopped waiting for a caller who does not read, and would log a traceback
        finally:
            del self._open[events]
            for order in orders:
                self._loop.cancel(order)
            for task in tasks:
                task.cancel()

    def _orders(self, asked: protocol.Request, events: _Events, id: str) -> list[Order]:
        version, most, loop = self._version(asked.model), self._policy.max_new_tokens, asyncio.get_running_loop()
        plain = version == PLAIN_SUFFIX[1:]

        def tell(choice: int, event: Event) -> None:
            with suppress(RuntimeError):  # the loop has closed, at shutdown
                loop.call_soon_threadsafe(events.put_nowait, (choice, event))

        options: dict[str, Any] = {"max_new_tokens": min(asked.budget() or most, most), "stop": asked.stops()}
        options |= {"use_bank": asked.rlc and not plain, "version": None if plain else version}
        options["user"] = asked.user or asked.safety_identifier
        choices = product(asked.prompts(self._loop.takes_tools), range(asked.n or 1))
        return [
            Order(
                tell=partial(tell, choice), id=choice_id(id, choice), sampling=asked.sampling(draw), **prompt, **options
            )
            for choice, (prompt, draw) in enumerate(choices)
        ]

    def _check_key(self, request: Request) -> None:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        key = self._policy.api_key
        if key and not (scheme.lower() == "bearer" and secrets.compare_digest(given.strip().encode(), key.encode())):
            raise Refusal(401, "the API key is missing or wrong", "invalid_api_key")

    def _version(self, model: str) -> str | None:
        """What follows the model's name and a colon: "plain", or a tag or number of the bank."""
        name, _, version = model.rpartition(":")
        if model in self._policy.names:
            return None
        if name in self._policy.names and _VERSION.fullmatch(version):
            return version
        raise Refusal(404, f"this host serves {self._policy.names[0]}, not {model[:200]!r}", "model_not_found", "model")

    def _card(self, name: str) -> Json:
        return {"id": name, "object": "model", "created": self._started, "owned_by": "rlc-bank"}


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_BODY_BYTES:
            raise Refusal(413, f"a request may have {MAX_BODY_BYTES} bytes at most", "context_length_exceeded")
    return bytes(body)


async def _answer(
    asked: protocol.Request, reply: BaseReply, count: int, events: _Events, scope: Scope, send: Send
) -> None:
    ends = dict[int, Done]()

    async def next_event() -> tuple[int, Progress]:
        choice, event = await events.get()
        if isinstance(event, Exception):
            raise refusal_of(event)
        if isinstance(event, Done):
            ends[choice] = event
        return choice, event

    async def lines(first: tuple[int, Progress]) -> AsyncIterator[str]:
        yield reply.stream(*first)
        try:
            while len(ends) < count:
                yield reply.stream(*await next_event())
            yield reply.stream_end([ends[choice] for choice in range(count)])
        except Refusal as refusal:
            yield reply.stream_error(refusal)

    if asked.stream:  # the first event is awaited before the headers, so that a refusal gets its status
        headers = {"cache-control": "no-cache", "x-accel-buffering": "no"}
        await StreamingResponse(lines(await next_event()), 200, headers, "text/event-stream").stream_response(send)
        return
    while len(ends) < count:
        reply.add(*await next_event())
    await _json(reply.body([ends[choice] for choice in range(count)]))(scope, asyncio.Queue().get, send)


def _json(body: Json, status: int = 200) -> Response:
    """A model's JSON can spell half a character, which UTF-8 can't hold, so that stays an escape."""
    data = json.dumps(body, ensure_ascii=False).encode(errors="backslashreplace")
    return Response(data, status, {"retry-after": "1"} if status == 429 else None, "application/json")


async def _refuse(_request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        error = Refusal(error.status_code, f"{error.detail}; this host serves {', '.join(_ENDPOINTS)} and /v1/models")
    refusal = refusal_of(error)
    return _json(refusal.body, refusal.status)
