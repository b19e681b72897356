"""Prompts to an OpenAI-compatible API: many at once, each paid for once. It knows nothing of what they ask."""

import logging
import os
import re
import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import openai

from rlc_builder.teachers.replies import ApiReply, goes_in_circles, read_reply, was_misread, words_of
from rlc_builder.teachers.spending import Spending
from rlc_client.method.reasoning import split_reasoning
from rlc_evaluator.journal import Journal, digest
from rlc_evaluator.progress import progress
from rlc_proto.errors import InvalidInput, RlcError
from rlc_proto.loopback import is_loopback

MAX_TOKENS = 1024
CONCURRENCY = 8

_RETRIES = 6
_PAUSES = (0.5, 2.0)
"""Seconds before each further try after an error inside a reply, which the `openai` package does not see."""
_PATIENCE, _PATIENCE_A_TOKEN = 600.0, 0.1
"""Seconds to wait for a remote API's reply. A call that times out starts again from nothing, so this is generous."""
_BUDGET_FACTORS = (1, 4, 16)
_LEAST_BUDGET = 16
_ENOUGH_TO_TELL = 8
_OUR_FIELDS = ("model", "messages", "stream", "n", "max_tokens", "max_completion_tokens")

_TOO_LARGE = re.compile(
    r"too (?:large|high|big)|at most|exceed|less than|greater than|maximum|range|must be|<=|>", re.I
)
_OF_THE_ACCOUNT = re.compile(r"credit|billing|balance|insufficient.(?:quota|funds)|payment|arrear", re.I)
_OF_THE_PROMPT = re.compile(r"too long|context|filter|policy|safety|inappropriate|cut off|gave no reply", re.I)

_log = logging.getLogger(__name__)


class TeacherError(RlcError):
    """The teacher's API can't be used."""


class Completion(NamedTuple):
    """`text` is empty if there is no whole reply. Then `refusal` says why, in the provider's words if it gave any."""

    text: str
    tokens: int
    refusal: str = ""


class Chat:
    """The key comes from OPENAI_API_KEY alone, so it is in no command line; it is never logged or stored.

    The `openai` package retries rate limits and server faults with backoff, and honours Retry-After.
    `options` are further fields of each request, such as a provider's own `enable_thinking`.
    """

    def __init__(
        self,
        model: str,
        base_url: str | None = None,
        *,
        journal: Journal | None = None,
        spending: Spending | None = None,
        max_tokens: int = MAX_TOKENS,
        concurrency: int = CONCURRENCY,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if ours := [name for name in options or () if name in _OUR_FIELDS]:
            raise InvalidInput(f"{ours[0]} can't be a teacher option; the reply's budget is --teacher-max-tokens")
        base_url = base_url or os.environ.get("OPENAI_BASE_URL")
        self._key = os.environ.get("OPENAI_API_KEY", "").strip()
        if not self._key and not base_url:
            raise InvalidInput(f"teacher {model} needs OPENAI_API_KEY, or --teacher-url for a server without keys")
        if not (self._key.isascii() and self._key.isprintable()):
            raise InvalidInput("OPENAI_API_KEY holds characters that no key has")
        self.model = model
        self.spending = spending or Spending()
        self._local = is_loopback(urlsplit(base_url or "").hostname or "")
        direct = openai.DefaultHttpxClient(trust_env=False) if self._local else None
        self._client = openai.OpenAI(
            api_key=self._key or "none", base_url=base_url, max_retries=_RETRIES, http_client=direct
        )
        self._journal = journal or Journal()
        self._max_tokens = max_tokens
        self._concurrency = concurrency
        self._budget_name = "max_tokens"
        self._options: dict[str, Any] = {"temperature": 0}
        self._extra = dict(options or {})
        self._asked = self._failed = self._in_a_row = 0
        self._replied = False

    def complete(self, prompts: Sequence[str]) -> list[Completion]:
        """Prompts that fail are warned of. Raises TeacherError once failing is the rule."""
        distinct, causes = list(dict.fromkeys(prompts)), Counter[str]()
        pool = ThreadPoolExecutor(self._concurrency, "teacher")
        bar, counting = progress(f"Asking {self.model}", len(distinct)), threading.Lock()

        def complete(prompt: str) -> Completion:
            completion = self._complete(prompt)
            with counting:
                bar.update()
            return completion

        try:
            futures = {prompt: pool.submit(complete, prompt) for prompt in distinct}
            for future in futures.values():  # in order, or on a rerun all failures would come together, last
                causes[self._counted(future.result().refusal)] += 1
        finally:
            pool.shutdown(cancel_futures=True)  # calls under way are paid for: they finish and are journalled
            bar.close()
        del causes[""]
        if causes:
            commonest = causes.most_common(1)[0][0]
            if not self._replied or (self._asked >= _ENOUGH_TO_TELL and 2 * self._failed > self._asked):
                raise self._stop(commonest)
            failed = self.model, causes.total(), len(distinct), commonest
            _log.warning("warning: teacher %s gave no usable reply to %d of %d prompts: %s", *failed)
        return [futures[prompt].result() for prompt in prompts]

    def _counted(self, refusal: str) -> str:
        self._asked, self._failed = self._asked + 1, self._failed + bool(refusal)
        self._in_a_row = self._in_a_row + (not _OF_THE_PROMPT.search(refusal)) if refusal else 0
        mostly = self._asked >= 4 * _ENOUGH_TO_TELL and 4 * self._failed > 3 * self._asked
        if refusal and (mostly or self._in_a_row >= _ENOUGH_TO_TELL or _OF_THE_ACCOUNT.search(refusal)):
            raise self._stop(refusal)
        return refusal

    def _stop(self, cause: str) -> TeacherError:
        return TeacherError(
            f"teacher {self.model} failed on {self._failed} of {self._asked} prompts: {cause}. "
            "All replies are kept; run the same command again to go on"
        )

    def _complete(self, prompt: str) -> Completion:
        """A reply that is cut off, as by long reasoning, is asked for again with a larger budget, unless it loops."""
        tokens = granted = 0
        for factor in _BUDGET_FACTORS:
            budget = self._max_tokens * factor
            key = digest("reply", str(self._client.base_url), self.model, prompt, budget, *filter(None, [self._extra]))
            if (kept := self._journal.get_json(key)) is not None and not was_misread(kept):
                self.spending.reuse()
            else:
                reply, given = self._ask(prompt, budget, granted)
                if reply.finish == "error":
                    if granted and _TOO_LARGE.search(reply.text):
                        break
                    return Completion("", tokens, self._redacted(reply.text))
                text = self._redacted(reply.text, whole=True)
                kept = {"text": text, "finish": reply.finish, "tokens": reply.written, "budget": given}
                self._journal.put_json(key, kept)
            self._replied = True
            tokens, granted = tokens + kept["tokens"], kept.get("budget", budget)
            if kept["finish"] in ("filtered", "content_filter"):
                return Completion("", tokens, f"its filter stopped it: {self._redacted(kept['text'])}")
            if kept["finish"] != "length":
                text = split_reasoning(kept["text"])[1].strip()
                return Completion(text, tokens, "" if text else "it gave no reply but an empty one")
            if factor > 1 and goes_in_circles(kept["text"]):  # at first, it may be a list of cases that ends
                return Completion("", tokens, f"it repeated itself until it was cut off at {granted} tokens")
        return Completion("", tokens, f"it was cut off at {granted} tokens; see --teacher-max-tokens")

    def _ask(self, prompt: str, budget: int, too_small: int) -> tuple[ApiReply, int]:
        """With the budget that the API took. What one call learns of the fields that it knows, later ones keep to."""
        pauses = iter(_PAUSES)
        while True:
            options = {**self._options, self._budget_name: budget}
            try:
                reply = self._request(prompt, budget, options)
            except (openai.BadRequestError, openai.UnprocessableEntityError) as error:
                said = words_of(error.body or error)
                of_budget = re.search(r"max[_ ](?:\w+[_ ])?tokens|context length", said, re.I)
                if "temperature" in options and "temperature" in said:
                    self._options = {}
                elif of_budget and _TOO_LARGE.search(said) and budget // 2 > max(too_small, _LEAST_BUDGET - 1):
                    budget //= 2
                elif "max_tokens" in options and "max_tokens" in said and not _TOO_LARGE.search(said):
                    self._budget_name = "max_completion_tokens"
                else:
                    return ApiReply(said, "error", 0, 0), budget
                continue
            if reply.finish != "error" or _OF_THE_ACCOUNT.search(reply.text) or (pause := next(pauses, None)) is None:
                return reply, budget
            time.sleep(pause)

    def _request(self, prompt: str, budget: int, options: dict[str, Any]) -> ApiReply:
        most = len(prompt.encode()) + 64  # no token is shorter than a byte; the rest is for the chat template
        # On this machine a connection is never lost unnoticed, and a server may be as slow as it likes.
        seconds = None if self._local else _PATIENCE + _PATIENCE_A_TOKEN * budget
        timeout = openai.Timeout(seconds, connect=openai.DEFAULT_TIMEOUT.connect)
        with self.spending.reserving(most, budget):
            try:
                response = self._client.chat.completions.with_raw_response.create(
                    model=self.model,
                    messages=[{"role": "user", "content": prompt}],
                    extra_body=self._extra,
                    timeout=timeout,
                    **options,
                )
                reply = read_reply(response.http_response.json(), prompt)
            except (openai.BadRequestError, openai.UnprocessableEntityError):
                raise
            except openai.OpenAIError as error:
                raise TeacherError(f"teacher {self.model} failed: {self._redacted(error)}") from None
            except ValueError:
                reply = None
            if reply is None:
                raise TeacherError(f"teacher {self.model} answered with something other than a chat completion")
            self.spending.charge(reply.read, reply.written, budget)
        return reply

    def _redacted(self, said: object, whole: bool = False) -> str:
        """APIs quote the key that they reject."""
        text = str(said).replace(self._key, "[key]") if len(self._key) >= 8 else str(said)
        return text if whole else " ".join(text.split())[:300]
