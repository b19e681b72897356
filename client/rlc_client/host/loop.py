"""One thread that owns the model and batches requests continuously. It knows nothing of HTTP."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from rlc_client.host.recording import Recorder
from rlc_client.method.advisor import Advisor
from rlc_client.method.corrector import Corrector
from rlc_client.method.hit_rate import HitRate
from rlc_client.method.jobs import Job, Outcome
from rlc_client.method.reasoning import Parting
from rlc_client.method.sampling import Sampling
from rlc_client.method.steps import Answer, Message, as_messages
from rlc_client.method.streaming import Spool
from rlc_proto.errors import InvalidInput, RlcError, is_out_of_memory

_FOLLOW_SECONDS = 1.0
_FOLLOW_SHARE = 0.05
"""Of a busy host's time, at most this goes to asking where its tag points. It asks at least every second even so."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Done:
    """`bank` is the version that was asked, if any. `stopped` means that a stop string ended the answer."""

    answer: Answer
    prompt_tokens: int
    bank: str | None
    stopped: bool


Event = str | Done | Exception
"""Text, the empty string first, as a sign that the request was taken; then how it ended.

In a chat, a thinking model's reasoning comes as Thoughts, without its marks.
"""


@dataclass(frozen=True, eq=False)
class Order:
    """One answer to write. `tell` is called on the loop's thread, and must not block.

    `variables` are for the chat template. A `prompt`, as text or tokens, is continued as it is, in place of `messages`.
    """

    messages: Sequence[Message]
    max_new_tokens: int
    tell: Callable[[Event], object]
    sampling: Sampling | None = None
    stop: Sequence[str] = ()
    use_bank: bool = True
    variables: Mapping[str, Any] | None = None
    prompt: str | Sequence[int] | None = None


@dataclass
class _Work:
    order: Order
    advisor: Advisor
    spool: Spool
    prompt_tokens: int
    messages: Sequence[Message]
    parting: Parting | None

    def write(self, text: str, last: bool = False) -> None:
        for piece in filter(None, self.parting.push(text, last) if self.parting else [text]):
            self.order.tell(piece)


class Loop:
    """`submit` and `cancel` may be called from any thread."""

    def __init__(self, corrector: Corrector, max_prompt_tokens: int, recorder: Recorder | None = None) -> None:
        self._corrector, self._recorder = corrector, recorder
        self._max_prompt_tokens = max_prompt_tokens
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._works: dict[int, _Work] = {}
        self._advisor = corrector.advisor()
        self._plain = Advisor(None, corrector.settings, None, None)
        self._follow_after, self._refused = 0.0, ""
        self.uncorrected_answers = 0
        """How many answers so far went out without their bank, wholly or in part, because it was unavailable."""
        self.takes_tools = corrector.decoder.codec.takes_tools
        self._reset()
        self._thread = threading.Thread(target=self._run, name="rlc_loop", daemon=True)
        self._thread.start()

    @property
    def hit_rate(self) -> HitRate | None:
        """Of the version that is being served."""
        return self._corrector.hit_rate

    @property
    def bank_unavailable(self) -> bool:
        return self._corrector.bank_unavailable

    def submit(self, order: Order) -> None:
        self._inbox.put(partial(self._start, order))

    def cancel(self, order: Order) -> None:
        """Nothing more is written for it. It may have ended already."""
        self._inbox.put(partial(self._cancel, order))

    def close(self) -> None:
        self._inbox.put(None)
        self._thread.join()

    def _run(self) -> None:
        while True:
            try:
                while not self._works or not self._inbox.empty():
                    if (command := self._inbox.get()) is None:
                        return
                    command()
                self._advance()
            except Exception as error:
                self._fail(error)

    def _fail(self, error: Exception) -> None:
        """A row that does not fit in memory fails alone. After any other fault, the cache can't be trusted."""
        lost = [number for number in self._works if number not in self._batch] if is_out_of_memory(error) else []
        lost, known = lost or [*self._works], isinstance(error, RlcError) or is_out_of_memory(error)
        _log.error("%d of %d answers failed: %s", len(lost), len(self._works), error, exc_info=not known)
        for number in lost:
            self._works.pop(number).order.tell(error)
        if not self._works:
            self._reset()

    def _reset(self) -> None:
        """Also gives back the cache, which is as large as its longest row has made it."""
        self._works.clear()
        self._batch = self._corrector.decoder.batch(self._corrector.decoder.batch_size)
        self._advisor = self._corrector.advisor()

    def _start(self, order: Order) -> None:
        corrector = self._corrector
        try:
            self._follow()
            advisor, codec = self._advisor if order.use_bank else self._plain, corrector.decoder.codec
            job, messages = self._job(order, lambda token: work.write(work.spool.push(token)))
            if (length := len(job.context)) > self._max_prompt_tokens:
                raise InvalidInput(f"the prompt has {length} tokens; this host takes {self._max_prompt_tokens}")
            number = self._batch.add(job, advisor.steering)
        except Exception as error:  # a chat template can raise anything; the other requests go on
            order.tell(error)
            return
        advisor.expect(number, messages, job.context)
        parting = (
            Parting(codec.thinks, codec.is_thinking(job.context)) if codec.thinks and order.prompt is None else None
        )
        work = self._works[number] = _Work(order, advisor, Spool(codec.decode, order.stop), length, messages, parting)
        order.tell("")

    def _job(self, order: Order, on_token: Callable[[int], None]) -> tuple[Job, Sequence[Message]]:
        """With the messages that it answers. For a bare prompt, that is the question found in it."""
        corrector, codec, budget = self._corrector, self._corrector.decoder.codec, order.max_new_tokens
        options: dict[str, Any] = {"sampling": order.sampling, "on_token": on_token}
        if order.prompt is None:
            job = corrector.job(order.messages, budget, corrector.system_prompt, order.variables, **options)
            return job, order.messages
        context = codec.bare_prompt(order.prompt)
        turn = codec.find_question(context[: self._max_prompt_tokens], corrector.system_prompt)
        return Job(context, budget, question=turn.tokens, **options), as_messages(turn.text)

    def _follow(self) -> None:
        """Answers under way keep the advisor, and so the version, that they began with."""
        started, before = time.monotonic(), self._corrector.bank
        if self._works and started < self._follow_after:
            return
        try:
            self._corrector.follow()
        except InvalidInput as error:
            if str(error) != self._refused:
                _log.warning("keeping the present version: %s", error)
            self._refused = str(error)
        self._follow_after = started + min(_FOLLOW_SECONDS, (time.monotonic() - started) / _FOLLOW_SHARE)
        if (bank := self._corrector.bank) and bank is not before:
            _log.info("now serving %s", bank.address)
            self._advisor = self._corrector.advisor()

    def _cancel(self, order: Order) -> None:
        for number in [number for number, work in self._works.items() if work.order is order]:
            self._finish(self._batch.stop(number), hung_up=True)

    def _advance(self) -> None:
        outcomes = self._batch.advance()
        outcomes += [self._batch.stop(number) for number in self._batch.running if self._works[number].spool.stopped]
        for outcome in outcomes:
            self._finish(outcome)

    def _finish(self, outcome: Outcome, hung_up: bool = False) -> None:
        work = self._works.pop(outcome.job)
        work.write(work.spool.flush(), last=True)
        bank = work.advisor.bank.address if work.advisor.bank else None
        answer = work.advisor.finish(outcome)
        self.uncorrected_answers += bool(answer.unavailable_steps)
        if self._recorder:
            self._recorder.record(work.messages, answer, bank, hung_up)
        work.order.tell(Done(answer, work.prompt_tokens, bank, work.spool.stopped))
        if not self._works:
            self._reset()


Engine = Loop
"""Its released name."""
