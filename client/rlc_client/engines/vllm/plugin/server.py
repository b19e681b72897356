"""The plugin's part in vLLM's API server. Every endpoint's requests pass through the engine client's `add_request`."""

import asyncio
import copy
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from http import HTTPStatus
from typing import Any, NoReturn

import numpy as np
from prometheus_client import Counter
from transformers import AutoTokenizer
from vllm import SamplingParams
from vllm.entrypoints.generate.base.serving import GenerateBaseServing
from vllm.exceptions import GracefulHTTPError, VLLMValidationError

from rlc_client.banks.bank import Bank
from rlc_client.engines.vllm.plugin import replies
from rlc_client.engines.vllm.plugin.lookups import SKIPPED, UNAVAILABLE, Chat, Found, Lookups
from rlc_client.engines.vllm.plugin.served import ServedCorrector, ServedDecoder, ServedEngine
from rlc_client.engines.vllm.plugin.settings import PluginSettings, refusing
from rlc_client.engines.vllm.plugin.tickets import KEY
from rlc_client.host.errors import NoSuchVersion
from rlc_client.host.versions import Versions
from rlc_client.method.conversation import newest_messages
from rlc_client.method.turns import MARK
from rlc_proto.errors import InvalidInput, RlcError

_CHAT = "rlc_chat"

_log = logging.getLogger(__name__)


class Server:
    """An endpoint plugin, in vLLM's terms. Without a `bank`, it waits for the one that `settings` name."""

    name = "rlc_bank"
    required_tasks = None

    def __init__(self, settings: PluginSettings, bank: Bank | None) -> None:
        self._settings, self._bank = settings, bank

    def attach_router(self, app: Any) -> None:
        app.add_middleware(replies.ExchangeMiddleware)

    async def init_state(self, client: Any, state: Any, _arguments: Any) -> None:
        """After the engine has started, and before the first request."""

        def call(method: str, *arguments: Any) -> Awaitable[Any]:
            answer: Awaitable[Any] = client.engine_core.call_utility_async("rlc", method, arguments)
            return answer

        with refusing():
            versions = self._versions(client.model_config, await call("start"))
        self._lookups, self._vocabulary = Lookups(versions, call), client.model_config.get_vocab_size()
        self._requests = Counter("rlc_requests", "Requests, by what the bank did for them.", ["outcome"])
        client.add_request = partial(self._add_request, client.add_request)
        client.renderer.render_chat_async = partial(_render_chat, client.renderer.render_chat_async)
        GenerateBaseServing.beam_search = _refuse_beams
        GenerateBaseServing.system_fingerprint = property(_fingerprint)

    def _versions(self, model: Any, report: dict[str, Any]) -> Versions:
        if obstacle := report.get("obstacle"):
            raise InvalidInput(f"the plugin can't correct {model.model} exactly: {obstacle}; try `rlc serve`")
        engine, settings = ServedEngine(model, report["columns"]), self._settings
        states = np.frombuffer(report["states"], np.float32).reshape(engine.num_layers, -1, engine.width)
        where = {"revision": model.tokenizer_revision, "trust_remote_code": model.trust_remote_code}
        decoder = ServedDecoder(engine, AutoTokenizer.from_pretrained(model.tokenizer, **where), report["ids"], states)
        corrector = ServedCorrector.on(decoder, self._bank, strict=settings.strict, deadline=settings.deadline)
        if self._bank:
            _log.info("correcting with bank %s", self._bank.address)
            if self._bank.manifest.template_args:
                _log.info("it was built with the chat template arguments %s", self._bank.manifest.template_args)
        return Versions(corrector, settings.source(model.model))

    async def _add_request(
        self, stock: Callable[..., Any], request_id: str, prompt: Any, params: Any, *others: Any, **keywords: Any
    ) -> Any:
        exchange = replies.current.get() or replies.Exchange()
        found = Found(SKIPPED)
        if isinstance(params, SamplingParams):
            if exchange.asked != replies.PLAIN and self._is_text(prompt) and not keywords.get("lora_request"):
                found = await self._find(exchange, prompt["prompt_token_ids"], prompt.get(_CHAT))
            params = copy.copy(params)  # a caller can write to `extra_args` too, so the ticket is always replaced
            params.extra_args = {**(params.extra_args or {}), KEY: found.ticket}
        exchange.outcomes.append(found.outcome)
        self._requests.labels(found.outcome).inc()
        return await stock(request_id, prompt, params, *others, **keywords)

    def _is_text(self, prompt: Any) -> bool:
        """Tokens that the model lacks are left for vLLM to refuse."""
        ids = prompt["prompt_token_ids"] if isinstance(prompt, dict) and prompt.get("type") == "token" else ()
        return bool(ids) and 0 <= min(ids) <= max(ids) < self._vocabulary

    async def _find(self, exchange: replies.Exchange, ids: list[int], chat: Chat | None) -> Found:
        exchange.choice = exchange.choice or asyncio.ensure_future(self._lookups.choose(exchange.asked, ids, chat))
        try:
            corrector = await exchange.choice
            exchange.bank = corrector.bank.address if corrector.bank else None
            return await self._lookups.find(corrector, ids, chat)
        except NoSuchVersion as error:
            raise GracefulHTTPError(str(error), HTTPStatus.NOT_FOUND) from None
        except InvalidInput as error:
            raise VLLMValidationError(str(error)) from None
        except RlcError as error:
            exchange.outcomes.append(UNAVAILABLE)
            self._requests.labels(UNAVAILABLE).inc()
            raise GracefulHTTPError(str(error), HTTPStatus.SERVICE_UNAVAILABLE) from None


async def _render_chat(stock: Callable[..., Any], chats: Sequence[Any], *others: Any, **keywords: Any) -> Any:
    """vLLM's own prompts, each with a note of the messages behind it."""

    async def twin(messages: Sequence[Any]) -> list[int] | None:
        at = newest_messages(messages)[0]
        marked = [*messages[:at], {**messages[at], "content": MARK}, *messages[at + 1 :]]
        try:
            ids: list[int] = (await stock([marked], *others, **keywords))[1][0]["prompt_token_ids"]
        except Exception:  # it may just exceed the context, or a template may want another form of content
            return None
        return ids

    conversations, prompts = await stock(chats, *others, **keywords)
    for messages, parsed, prompt in zip(chats, conversations, prompts, strict=True):
        prompt[_CHAT] = Chat(parsed, partial(twin, messages))
    return conversations, prompts


def _refuse_beams(*_arguments: Any, **_keywords: Any) -> NoReturn:
    """Each step of vLLM's beam search is a new request, whose answer so far would be corrected as a prompt."""
    raise VLLMValidationError("a server with a bank has no beam search", parameter="use_beam_search")


def _fingerprint(serving: Any) -> str | None:
    """vLLM's own `system_fingerprint`, followed by the version that answers."""
    stock, exchange = vars(serving).get("system_fingerprint"), replies.current.get()
    return f"{stock} {exchange.bank}" if stock and exchange and exchange.bank else stock
