"""A batch on vLLM. Its workers may be other processes, so the bank is asked between two forward calls.

A bank with an encoder has answered before a request is admitted, and needs no more than that. For the others, a step's
last token is first fed as it is, for its state. If the bank then answers, the token that this gave is dropped,
and the last token is fed again with the process vector.
"""

import threading
import weakref
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

from vllm import SamplingParams
from vllm.v1.request import Request

from rlc_client.engines.vllm.scheduling import Scheduling
from rlc_client.method.corrections import Plan
from rlc_client.method.engine import Row, Runner
from rlc_client.method.request_state import look_up
from rlc_client.method.sampling import Sampling
from rlc_proto.errors import Exhausted


class SharedCore(Protocol):
    """What a runner needs of its engine."""

    context_limit: int
    shortcut: bool
    core: Any
    scheduling: Scheduling
    lock: threading.RLock
    names: Iterator[str]
    abandoned: deque[str]

    def call(self, method: str, *arguments: object) -> Any: ...
    def tell_workers(self, plans: Mapping[str, Plan | None], resume_at: int | None) -> None: ...


class VllmRunner(Runner):
    """A row is one request from its first token to its last. vLLM decides which of them run in a call."""

    def __init__(self, engine: SharedCore) -> None:
        super().__init__(engine.context_limit)
        self._engine, self._scheduling = engine, engine.scheduling
        self._queue = engine.scheduling.new_queue()
        self._names: dict[Row, str] = {}
        self._told: dict[Row, Plan | None] = {}
        """The plans that the workers have."""
        weakref.finalize(self, engine.abandoned.extend, self._names.values()).atexit = False

    def admit(self, row: Row) -> None:
        with self._turn():
            name, parameters = next(self._engine.names), _parameters(row)
            hasher = self._engine.core.request_block_hasher
            self._scheduling.add(Request(name, list(row.ids), parameters, None, block_hasher=hasher), row)
        self._names[row], row.fed = name, len(row.ids)  # how much to read in a call is for vLLM to say
        self.rows.append(row)

    def release(self, row: Row) -> None:
        with self._turn():
            self._scheduling.end(self._names.pop(row))
        self._told.pop(row, None)
        self.rows.remove(row)

    def advance(self) -> dict[Row, int]:
        if not self.rows:
            return {}
        with self._turn():
            if not self._engine.shortcut:  # the ended steps are read again among the other rows' tokens
                for row in self.rows:
                    if row.stale is not None:
                        self._rewind(row, row.stale)
                return self._step()[0]
            tokens, dropped = self._step()
            for layer in {row.course.plan.layer for row in dropped if row.course}:
                rows = [row for row in dropped if row.course and row.course.plan.layer == layer]
                while names := [self._names[row] for row in rows if row not in tokens]:
                    with self._scheduling.only(names):
                        tokens |= self._step(layer)[0]
            return tokens

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._engine.lock:
            while self._engine.abandoned:
                self._scheduling.end(self._engine.abandoned.pop())
            self._scheduling.serve(self._queue)
            yield

    def _step(self, resume_at: int | None = None) -> tuple[dict[Row, int], list[Row]]:
        """One forward call. Returns the tokens that stand, and the rows that must be fed again for theirs."""
        self._tell_workers(resume_at)
        engine, scheduler, rows = self._engine, self._scheduling.scheduler, self._scheduling.rows
        scheduled = scheduler.schedule()
        output = engine.core.model_executor.execute_model(scheduled)
        if not scheduled.num_scheduled_tokens:
            if not scheduled.preempted_req_ids:
                raise Exhausted("vLLM's cache has no room for one request; raise the option kv_cache_memory_bytes")
            return {}, []
        observed = [name for name in scheduled.num_scheduled_tokens if rows[name].job.observe]
        logits = dict(zip(observed, engine.call("rlc_logits", observed), strict=True)) if observed else {}
        masks = {name: rows[name].forbidden() for name in scheduled.num_scheduled_tokens if rows[name].job.constraint}
        if masks:
            engine.call("rlc_forbid", masks)
        output = output or engine.core.model_executor.sample_tokens(None)
        sampled = {rows[name]: ids for name, ids in zip(output.req_ids, output.sampled_token_ids, strict=True) if ids}
        again: dict[Row, int] = {}
        try:
            again = self._look_up(list(sampled))
            for row in again:
                sampled.pop(row).clear()
            tokens = {row: ids[0] for row, ids in sampled.items()}
        finally:
            scheduler.update_from_output(scheduled, output)
        for row, position in again.items():
            self._rewind(row, position)
        for row in tokens:
            row.observe(logits.get(self._names[row]))
        return tokens, list(again)

    def _look_up(self, rows: Sequence[Row]) -> dict[Row, int]:
        """For rows that have been read to their ends. Returns where those must go back to whose token is void."""
        due = {row: row.course for row in rows if row.course and row.course.plan.wanted}
        if due:
            look_up(list(due.values()), self._engine.call("rlc_queries", [self._names[row] for row in due]))
        corrected = {row: course.plan.start for row, course in due.items() if course.plan.addition}
        return corrected | {row: row.stale for row in rows if row.stale is not None}

    def _rewind(self, row: Row, position: int) -> None:
        self._scheduling.rewind(self._names[row], position)
        row.stale = None

    def _tell_workers(self, resume_at: int | None) -> None:
        plans: dict[str, Plan | None] = {}
        for row, name in self._names.items():
            if (plan := row.track.plan if row.track else None) is not self._told.get(row):
                plans[name] = self._told[row] = plan
        self._engine.tell_workers(plans, resume_at)


def _parameters(row: Row) -> Any:
    """Only the batch ends an answer."""
    sampling = row.job.sampling or Sampling(0)
    parameters = SamplingParams(
        temperature=0 if sampling.greedy else min(sampling.temperature, 2),
        top_p=max(sampling.top_p, 1e-6),
        top_k=sampling.top_k,
        presence_penalty=sampling.presence_penalty,
        frequency_penalty=sampling.frequency_penalty,
        seed=None if sampling.seed is None else sampling.seed % 2**63,
        max_tokens=row.job.max_new_tokens + 1,
        ignore_eos=True,
        detokenize=False,
    )
    if sampling.temperature > 2:  # the limit of OpenAI's API, which its sampler does not have
        parameters.temperature = sampling.temperature
    return parameters
