"""One thread that owns the model and batches requests continuously. It knows nothing of HTTP."""

import dataclasses
import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from rlc_client.host.orders import Done, Event, Order
from rlc_client.host.preparing import Work, prepare
from rlc_client.host.recording import Recorder
from rlc_client.host.sending import AnswerSender, Given
from rlc_client.host.versions import BankSource, Versions
from rlc_client.method.corrector import Corrector
from rlc_client.method.hit_rate import HitRate
from rlc_client.method.jobs import Outcome, Steering
from rlc_proto.errors import Exhausted, InvalidInput, RlcError, is_out_of_memory
from rlc_proto.retrieval import Lookup
from rlc_proto.vectors import Floats

__all__ = ["Done", "Engine", "Event", "Loop", "Order"]

_MOST_PREPARING = 256
"""Threads are made only as needed. With few, orders that wait for the bank service would hold up the rest."""

_log = logging.getLogger(__name__)


class Loop:
    """`submit` and `cancel` may be called from any thread. With a `source`, orders can name versions of the bank.

    A `recorder` writes each answer to a file, and a `sender` sends it to the bank service.
    """

    def __init__(
        self,
        corrector: Corrector,
        max_prompt_tokens: int,
        recorder: Recorder | None = None,
        source: BankSource | None = None,
        sender: AnswerSender | None = None,
    ) -> None:
        self._decoder, self._recorder, self.sender = corrector.decoder, recorder, sender
        self._max_prompt_tokens = max_prompt_tokens
        self.versions = Versions(corrector, source)
        self.takes_tools = corrector.decoder.codec.takes_tools
        self.uncorrected_answers = 0
        """How many answers so far went out without their bank, wholly or in part, because it was unavailable."""
        self._preparers = ThreadPoolExecutor(_MOST_PREPARING, "rlc_prepare")
        self._preparing: set[Order] = set()
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._works: dict[int, Work] = {}
        self._reset()
        self._thread = threading.Thread(target=self._run, name="rlc_loop", daemon=True)
        self._thread.start()

    @property
    def hit_rate(self) -> HitRate | None:
        """Of the version that is being served."""
        return self.versions.main.hit_rate

    @property
    def bank_unavailable(self) -> bool:
        return self.versions.unavailable

    def submit(self, order: Order) -> None:
        self._preparing.add(order)
        self._preparers.submit(self._prepare, order)

    def cancel(self, order: Order) -> None:
        """Nothing more is written for it. It may have ended already."""
        self._preparing.discard(order)
        self._inbox.put(partial(self._cancel, order))

    def close(self) -> None:
        self.versions.close()
        self._preparers.shutdown(wait=False, cancel_futures=True)
        self._inbox.put(None)
        self._thread.join()

    def _prepare(self, order: Order) -> None:
        try:
            if order in self._preparing:
                self._inbox.put(partial(self._start, prepare(order, self.versions, self._max_prompt_tokens)))
        except Exception as error:  # a chat template can raise anything
            self._preparing.discard(order)
            order.tell(error)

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
        lost = (
            [number for number in self._works if number not in self._batch]
            if is_out_of_memory(error) or isinstance(error, Exhausted)
            else []
        )
        lost, known = lost or [*self._works], isinstance(error, RlcError) or is_out_of_memory(error)
        _log.error("%d of %d answers failed: %s", len(lost), len(self._works), error, exc_info=not known)
        for number in lost:
            self._works.pop(number).order.tell(error)
        if not self._works:
            self._reset()

    def _reset(self) -> None:
        """Also gives back the cache, which is as large as its longest row has made it."""
        self._batch = self._decoder.batch(self._decoder.batch_size)
        self._batch.interleave()

    def _start(self, work: Work) -> None:
        if work.order not in self._preparing:
            return
        self._preparing.discard(work.order)
        if work.steering and work.known_as is None:
            self._share_lookups(work, work.steering)
        try:
            number = self._batch.add(dataclasses.replace(work.job, on_token=partial(_write, work)), work.steering)
        except Exception as error:
            work.order.tell(error)
            return
        if work.known_as is None:
            work.known_as = number
            work.advisor.expect(number, work.messages, work.job.context)
        self._works[number] = work
        work.order.tell("")

    def _share_lookups(self, work: Work, steering: Steering) -> None:
        """Answers of one version are looked up in one call, from within the forward pass."""
        for other in self._works.values():
            if other.corrector is work.corrector and other.steering:
                work.advisor, work.steering = other.advisor, other.steering
                return
        work.steering = dataclasses.replace(steering, lookup=partial(self._look_up, steering))

    def _look_up(self, steering: Steering, jobs: list[int], queries: Floats) -> list[Lookup]:
        """It never raises, since that would end the forward pass for every row of the batch."""
        try:
            return steering.lookup(jobs, queries)
        except InvalidInput as error:  # the bank takes no query that is zero or not finite
            if len(jobs) > 1:
                return [self._look_up(steering, [job], queries[row : row + 1])[0] for row, job in enumerate(jobs)]
            if self._works[jobs[0]].corrector.strict:
                self._works[jobs[0]].error = error
            else:
                _log.warning("warning: an answer goes on uncorrected: %s", error)
        except Exception as error:
            for job in jobs:
                self._works[job].error = error
        return [Lookup(unavailable=True)] * len(jobs)

    def _cancel(self, order: Order) -> None:
        for number in [number for number, work in self._works.items() if work.order is order]:
            self._finish(self._batch.stop(number), hung_up=True)

    def _advance(self) -> None:
        for outcome in self._batch.advance():
            self._finish(outcome)
        for number in [number for number, work in self._works.items() if work.error or work.writer.stopped]:
            self._finish(self._batch.stop(number))

    def _finish(self, outcome: Outcome, hung_up: bool = False) -> None:
        work = self._works.pop(outcome.job)
        try:
            work.order.tell(self._ending(work, outcome, hung_up))
        except Exception as error:
            work.order.tell(error)
        if not self._works:
            self._reset()

    def _ending(self, work: Work, outcome: Outcome, hung_up: bool) -> Done | Exception:
        assert work.known_as is not None
        answer = work.advisor.finish(outcome._replace(job=work.known_as))
        if error := work.error or (work.job.constraint and work.job.constraint.error):
            return error
        if work.awaits_bank:
            steps = [dataclasses.replace(step, bank_unavailable=True) for step in answer.steps]
            answer = dataclasses.replace(answer, steps=steps)
        work.writer.close(answer.cut_off or hung_up)
        bank = work.advisor.bank.address if work.advisor.bank else None
        self.uncorrected_answers += bool(answer.unavailable_steps)
        whole = dataclasses.replace(answer, cut_off=False) if work.writer.stopped else answer
        if self._recorder:
            self._recorder.record(work.messages, whole, bank, hung_up, work.order.tools, work.order.id)
        if self.sender:
            self.sender.add(Given(work.order, work.messages, whole, bank, hung_up, work.key, time.time()))
        return Done(answer, len(work.job.context), bank, work.writer.stopped, work.writer.reasoning_tokens)


def _write(work: Work, token: int) -> None:
    try:
        if not work.error:
            work.writer.push(token)
    except Exception as error:  # it ends this answer alone
        work.error = error


Engine = Loop
"""Its released name."""
