"""From a rendered prompt to its ticket, in the API server, before vLLM admits the request."""

import asyncio
import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from rlc_client.engines.vllm.plugin.tickets import Ticket, packed
from rlc_client.host.versions import Versions
from rlc_client.method.batch import step_of
from rlc_client.method.conversation import Message, as_messages
from rlc_client.method.corrector import Corrector
from rlc_client.method.jobs import Outcome, Steering
from rlc_client.method.skills import SharedTerms
from rlc_client.method.steps import Answer
from rlc_client.method.turns import Turns
from rlc_proto.errors import InvalidInput
from rlc_proto.retrieval import Lookup

CORRECTED, MISS, UNAVAILABLE, SKIPPED = "corrected", "miss", "unavailable", "skipped"

_THREADS = 16
_T = TypeVar("_T")


class Chat(NamedTuple):
    """The messages behind a prompt. `twin` renders it again with MARK for its newest turn's text, if it can."""

    messages: Sequence[Mapping[str, Any]]
    twin: Callable[[], Awaitable[list[int] | None]]


class Found(NamedTuple):
    """Keep this until the engine has the request, since the workers keep its skill as long as `shared` lives."""

    outcome: str
    ticket: Ticket | None = None
    shared: SharedTerms | None = None


class Lookups:
    """`call` runs a method of the engine's `Core`. All that blocks runs on threads, so no stream waits for it."""

    def __init__(self, versions: Versions, call: Callable[..., Awaitable[Any]]) -> None:
        self._versions, self._call = versions, call
        self._threads = ThreadPoolExecutor(_THREADS, "rlc_lookups")
        self._keys: weakref.WeakKeyDictionary[SharedTerms, asyncio.Task[str]] = weakref.WeakKeyDictionary()

    async def choose(self, version: str | None, ids: Sequence[int], chat: Chat | None) -> Corrector:
        """A conversation's first user message decides its side of a trial."""
        said = (_text(message) for message in (chat.messages if chat else ()) if message.get("role") == "user")
        return await self._on_thread(self._versions.choose, version, next(said, None) or str(ids))

    async def find(self, corrector: Corrector, ids: Sequence[int], chat: Chat | None) -> Found:
        if not corrector.bank:
            return Found(UNAVAILABLE)
        steering, found, first = await self._on_thread(_look_up, corrector, ids, chat)
        if not (hit := found.correction):
            return Found(UNAVAILABLE if found.unavailable else MISS)
        if first is None:
            first = await self._on_thread(_first, corrector, ids, await chat.twin() if chat else None)
        shared, alphas = steering.skills[hit.skill], (steering.alpha_process, steering.alpha_result)
        if shared not in self._keys:
            self._keys[shared] = asyncio.create_task(self._send(shared, steering.layer))
        key = await asyncio.shield(self._keys[shared])  # other requests may wait for it too
        return Found(CORRECTED, Ticket.of(hit, alphas, shared, key, first, len(ids) - 1), shared)

    async def _send(self, shared: SharedTerms, layer: int) -> str:
        try:
            key, data = await self._on_thread(packed, shared, layer)
            await self._call("hold", key, data)
        except Exception:
            del self._keys[shared]
            raise
        weakref.finalize(shared, self._release, asyncio.get_running_loop(), key).atexit = False
        return key

    def _release(self, loop: asyncio.AbstractEventLoop, key: str) -> None:
        async def release() -> None:
            await self._call("release", key)

        if loop.is_running():
            asyncio.run_coroutine_threadsafe(release(), loop)

    async def _on_thread(self, work: Callable[..., _T], *arguments: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)


def _look_up(corrector: Corrector, ids: Sequence[int], chat: Chat | None) -> tuple[Steering, Lookup, int | None]:
    """The last is the newest turn's first token, if it was found on the way."""
    messages: list[Message] = []
    first = None
    with suppress(InvalidInput):  # vLLM takes kinds of tool call that we don't know
        messages = as_messages([_as_ours(message) for message in chat.messages]) if chat else []
    if not messages:
        text, (first, _) = corrector.decoder.codec.find_question(ids, corrector.system_prompt)
        messages = as_messages(text)
    advisor = corrector.advisor()
    steering = advisor.steering
    assert steering and steering.encode
    advisor.expect(0, messages)
    (found,) = steering.lookup([0], steering.encode([0]))
    advisor.finish(Outcome(0, Answer("", [], [step_of("", [], found)], False), {}))  # for its hit rate
    return steering, found, first


def _first(corrector: Corrector, ids: Sequence[int], twin: Sequence[int] | None) -> int:
    codec = corrector.decoder.codec
    if twin is None:
        return codec.find_question(ids, corrector.system_prompt).tokens[0]
    return Turns(codec.spell, codec.prompt, True).marked(ids, twin).tokens[0]


def _as_ours(message: Mapping[str, Any]) -> Message:
    role = message.get("role")
    return {**message, "role": "system" if role == "developer" else role, "content": _text(message)}


def _text(message: Mapping[str, Any]) -> str:
    content = message.get("content") or ""
    return content if isinstance(content, str) else "\n".join(str(part.get("text", "")) for part in content)
