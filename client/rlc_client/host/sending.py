"""`rlc serve --record-answers`: sends each answer to the bank service, from a thread of its own."""

import dataclasses
import json
import logging
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from rlc_client.banks.answers import Answers, QuestionKey
from rlc_client.host.orders import Order
from rlc_client.host.recording import hits_of, status_of
from rlc_client.method.conversation import Message, Tool, newest_turn
from rlc_client.method.routers import THRESHOLD
from rlc_client.method.steps import Answer
from rlc_proto.answers import MAX_BATCH, MAX_USER_LENGTH, RecordedAnswer, bank_of, check_answer
from rlc_proto.errors import InvalidInput

_EVERY_SECONDS = 1.0
_MOST_WAITING = 2000
_CLOSING_SECONDS = 3.0

_log = logging.getLogger(__name__)


class Given(NamedTuple):
    """An answer that a host has given to `messages`, at `time`. `version` is None for the plain model."""

    order: Order
    messages: Sequence[Message]
    answer: Answer
    version: str | None
    hung_up: bool
    key: QuestionKey | None
    time: float


class AnswerSender:
    """Answers that can't be sent are dropped and counted, and never tried again. No request waits for it.

    The plain model's answers are filed under `bank`, until a version's address tells the bank's true name.
    """

    def __init__(self, answers: Answers, bank: str) -> None:
        self._answers, self._bank = answers, bank_of(bank).bank
        self.sent = self._failed = self._unqueued = 0
        self._waiting: deque[Given] = deque()
        self._hurry, self._closed, self._warned = threading.Event(), False, False
        self._callers = ThreadPoolExecutor(16, "rlc_feedback")
        self._thread = threading.Thread(target=self._run, name="rlc_sender", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        return self._failed + self._unqueued

    def add(self, given: Given) -> None:
        """For the model's thread. It only takes a reference."""
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append(given)
        else:
            self._unqueued += 1

    def feedback(self, id: str, **feedback: Any) -> Future[None]:
        """Passes it on to the service. The answer may be any host's."""
        self._hurry.set()
        return self._callers.submit(self._answers.feedback, id, **feedback)

    def close(self) -> None:
        """What is waiting gets a few seconds to be sent."""
        self._closed = True
        self._hurry.set()
        self._callers.shutdown(wait=False, cancel_futures=True)
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        while not self._closed or self._waiting:
            if not self._closed:
                self._hurry.wait(_EVERY_SECONDS)
                self._hurry.clear()
            left = len(self._waiting)
            for start in range(0, left, MAX_BATCH):
                self._send([self._waiting.popleft() for _ in range(min(MAX_BATCH, left - start))])

    def _send(self, batch: Sequence[Given]) -> None:
        records, keys = [], []
        for given in batch:
            try:
                check_answer((record := self._record(given)).to_message())
            except (InvalidInput, TypeError, ValueError) as error:  # it must not take the others with it
                self._drop(1, error)
            else:
                records.append(record)
                keys.append(given.key)
        try:
            self._answers.record(records, keys)
        except Exception as error:  # this thread must outlive any fault
            self._drop(len(records), error)
        else:
            self.sent += len(records)
            self._warned = self._warned and not records

    def _drop(self, count: int, cause: Exception) -> None:
        self._failed += count
        if not self._warned:
            _log.warning("warning: answers are being dropped, and not recorded: %s", cause)
        self._warned = True

    def _record(self, given: Given) -> RecordedAnswer:
        order, version = given.order, given.version
        self._bank = bank_of(version).bank if version else self._bank
        record = record_of(order.id, self._bank, given.messages, order.tools, given.answer, version, given.hung_up)
        return dataclasses.replace(record, user=(order.user or "")[:MAX_USER_LENGTH], time=given.time)


def record_of(
    id: str,
    bank: str,
    messages: Sequence[Message],
    tools: Sequence[Tool],
    answer: Answer,
    version: str | None,
    hung_up: bool = False,
) -> RecordedAnswer:
    conversation, hits = {"messages": list(messages), **({"tools": list(tools)} if tools else {})}, hits_of(answer)
    nearest = [step.best_similarity for step in answer.steps if step.best_similarity is not None]
    return RecordedAnswer(
        id=id,
        bank=bank,
        question=newest_turn(messages),
        text=answer.text,
        conversation=json.dumps(conversation, ensure_ascii=False) if tools or len(messages) > 1 else "",
        version=version or "",
        status=status_of(answer, hung_up),
        entries=tuple(hits),
        similarities=tuple(hits.values()),
        best_similarity=max(nearest, default=None),
        fixes=answer.fixes,
        turned_away=_turned_away(answer),
    )


def _turned_away(answer: Answer) -> str:
    """Why something that was near did not answer, in a sentence. It is empty if nothing was."""
    if answer.turned_away:
        return f"A fix was near this question, but did not answer it: {answer.turned_away[0].reason}"
    if answer.bank_probability is not None and answer.bank_probability < THRESHOLD:
        return "The bank's router judged that the plain model does better on this question."
    return ""
